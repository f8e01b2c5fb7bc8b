"""A mistake gets one line, before any training, and leaves nothing behind."""

import os
import re
from pathlib import Path

import pytest
import torch
from helpers import checkpoint, files, run_main, tiny_flags, train

import a2c
import arm_onpolicy
import envs


def assert_refused(script, flags, cause):
    before = files()
    with pytest.raises(SystemExit) as stop:
        run_main(script, *flags)
    assert re.fullmatch(f"error: .*{cause}.*", stop.value.code) and files() == before


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--env-id Corridor+Ocluded", r"try Corridor\+Occluded"),
        ("--env-id Brekout", "try Breakout"),
        ("--env-id cartpole-v1", "try CartPole-v1"),
        ("--env-id CartPole-v9", "CartPole-v1"),
        ("--env-id no_such_module:Env-v0", "no_such_module"),
        ("--env-id a:b:c", "cannot make"),
        ("--env-id Pendulum-v1", "continuous actions"),
        ("--env-id toy_envs:Sequence-v0", "cannot be flattened"),
        ("--gamma 1.5", "--gamma must be between 0 and 1"),
        ("--gamma nan", "--gamma"),
        ("--learning-rate 0", "--learning-rate must be above 0"),
        ("--num-envs 0", "--num-envs must be at least 1"),
        ("--total-timesteps -5", "--total-timesteps"),
        ("--seed -1", "--seed"),
        ("--frame-history 0", "--frame-history"),
        ("--frame-history 500", "--frame-history must be at most 32"),
        ("--frame-history 9000000", "--frame-history must be at most 32"),
        ("--env-id toy_envs:Countless-v0", "an action space of 100,000,000 needs"),
        pytest.param('--env-kwargs {"a":' + "[" * 40 + "]" * 40 + "}", "nested more than 32 deep", id="deep"),
        pytest.param('--env-kwargs {"a":' + "[" * 9999 + "]" * 9999 + "}", "takes a JSON object", id="deeper"),
        ("--frame-size 12", "--frame-size is too small"),
        ("--env-id toy_envs:Memory-v0 --capture-video", "renders"),
        ("""--env-id toy_envs:Filmed-v0 --env-kwargs {"frames":0} --capture-video""", "out of paint"),
        ("--env-id toy_envs:NeedsArgument-v0", "'prize'.*--env-kwargs"),
        ("--env-kwargs {prize:3}", "--env-kwargs takes a JSON object"),
        ("--env-kwargs [3]", "--env-kwargs takes a JSON object"),
        ("""--env-kwargs {"prize":3}""", "Corridor.Occluded got an unexpected keyword argument 'prize'"),
        ("""--env-id Pong --env-kwargs {"prize":3}""", "'prize'"),
        ("--env-id missing.cfg", "cannot read the scenario"),
        ("--env-id toy_envs:Halves-v0 --observations lens=image", "no part `lens`; there are camera, more.0, more.1"),
        ("--env-id CartPole-v1 --observations image", "cannot be read as image"),
        ("--env-id CartPole-v1 --observations picture", "--observations takes"),
        ("--env-id toy_envs:Grid-v0 --observations codes:2", "read as 2 codes"),
        ("--total-timesteps 1.5", "whole number"),
        ("--total-timesteps inf", "whole number"),
        ("--cuda", "CleanRL.*--device"),
        ("--no-cuda", "CleanRL.*--device"),
        ("--save-model", "CleanRL.*checkpoint.pt"),
        ("--num-steps=128", "CleanRL.*--batch-size"),
        ("--frame-size 100000", "--frame-size must be at most 1,024"),
        ("--hidden-size 10000000", "--hidden-size must be at most"),
        ("--num-envs 100000", "--num-envs must be at most"),
        ("--minibatch-size 1000000000", "--minibatch-size must be at most"),
        ("--n-steps 1000000000", "--n-steps must be at most"),
        ("--gradient-steps 1000000000000", "--gradient-steps must be at most"),
        ("--frame-size 1024 --hidden-size 32768 --first-stride 1", "--hidden-size with this --frame-size needs"),
        ("--env-id CartPole-v1 --gradient-steps 1e6 --minibatch-size 1e6", "--gradient-steps needs"),
        ("--resume run/best.pt", "name the run directory run"),
        ("--resume nowhere", "there is no nowhere.checkpoint.pt"),
        (f"--env-id CartPole-v1 --run-dir {os.devnull}/run", "cannot make the run directory"),
        pytest.param(
            "--device cuda", "no such device", marks=pytest.mark.skipif(torch.cuda.is_available(), reason="GPU")
        ),
    ],
)
def test_bad_flags(flags, cause):
    assert_refused(arm_onpolicy, flags.split(), cause)


def test_sizes_out_of_range(script):
    names = {"n_steps", "num_steps", "batch_size", "minibatch_size", "gradient_steps", "buffer_size"} & {*script.PAPER}
    for flag in (f"--{name.replace('_', '-')}" for name in names):
        assert_refused(script, [flag, "0"], f"{flag} must be at least 1")
    if "buffer_size" in names:
        assert_refused(script, ["--buffer-size", "3"], "--buffer-size must")


def test_what_cannot_fit_in_memory_is_refused_with_its_size(script):
    flag = (
        "--num-steps"
        if "num_steps" in script.PAPER
        else "--buffer-size"
        if "buffer_size" in script.PAPER
        else "--batch-size"
    )
    assert_refused(script, [flag, "1000000000", "--total-timesteps", "1000000000"], rf"{flag} needs [\d,.]+ GB")


class Exploit:
    def __reduce__(self):
        return os.mkdir, ("executed",)


def test_checkpoints_that_cannot_be_resumed():
    train(arm_onpolicy)
    path, good = Path("run/checkpoint.pt"), checkpoint()
    whole, other = path.read_bytes(), a2c
    assert_refused(other, ["--resume", "run"], f"written by {arm_onpolicy.ALGORITHM}, not {other.ALGORITHM}")
    assert_refused(arm_onpolicy, ["--resume", "run", "--hidden-size", "9"], "network or update: --hidden-size was 8")
    assert_refused(arm_onpolicy, ["--resume=run", "--run-dir=new", "--env-id=Acrobot-v1"], "does not fit Acrobot-v1")
    assert_refused(arm_onpolicy, tiny_flags(arm_onpolicy), "already holds a run")
    for data in b"", whole[:100], whole[:-100]:
        path.write_bytes(data)
        assert_refused(arm_onpolicy, ["--resume", "run"], "cut off")
    for content, cause in (
        (good | {"format_version": 6}, "newer format 6"),
        (good | {"args": Exploit()}, "not a checkpoint of ours"),
        (good["agent"], "not a checkpoint of ours"),
    ):
        torch.save(content, path)
        assert_refused(arm_onpolicy, ["--resume", "run"], cause)


@pytest.mark.parametrize("name", ["../../up: é/ü", "a" * 400, "$(touch x);`y`"])
def test_any_name_makes_one_safe_directory(name):
    train(arm_onpolicy, env_id="toy_envs:Memory-v0", exp_name=name, run_dir=None)
    (directory,) = Path("runs").iterdir()
    assert re.fullmatch(r"toy_envs-Memory-v0__[\w-]+__1__[\d-]+", directory.name, re.ASCII)
    assert os.listdir() == ["runs"] and checkpoint(directory)["args"]["exp_name"] == name


def test_a_real_process_prints_one_line(launch):
    process = launch(arm_onpolicy, "--env-id", "Corridor")
    assert process.finish().startswith("error: unknown environment 'Corridor'; try Corridor+")
    assert process.returncode == 1


def test_a_preset_that_does_not_exist():
    with pytest.raises(envs.Error, match="--preset must be paper or fast"):
        train(arm_onpolicy, preset="quick")
