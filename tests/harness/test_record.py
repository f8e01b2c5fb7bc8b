"""A run's directory describes what was trained, whatever is done with it."""

import io
import json
import math
import os
import sys
import zipfile
from functools import partial
from pathlib import Path

import gymnasium as gym
import pytest
import torch
import toy_envs
from helpers import checkpoint, files, run_main, scalars, started, tiny_settings, train
from torch.testing import assert_close

import a2c
import arm_onpolicy
import envs
from arm_engines import credentials
from arm_harness import Run, checkpoints, command_line, record


def config(run_dir="run"):
    return json.loads(Path(run_dir, "config.json").read_text())


def resume(script=arm_onpolicy, **given):
    return script.train(script.Args(resume="run", **given))


@pytest.mark.parametrize(
    "given", [{"eval_episodes": 0}, {"gamma": 0.5, "seed": 7, "track": True, "total_timesteps": 9}]
)
def test_resuming_a_finished_run_changes_no_file(script, given):
    train(script)
    before = files()
    assert resume(script, **given)["global_step"] == 128 and files() == before


def test_a_run_that_was_stopped_in_its_evaluation_gets_its_result():
    result = train(arm_onpolicy)
    Path("run/result.json").unlink()
    assert resume() == result == json.loads(Path("run/result.json").read_text())


@pytest.mark.parametrize(
    "given", [{"env_id": "Corridor+Occluded"}, {"env_kwargs": {"skill": 5}}, {"occlusion": 0.5}, {"flicker": 0.5}]
)
def test_another_task_needs_another_directory(given):
    train(arm_onpolicy, env_id="Corridor+", total_timesteps=2, eval_episodes=0)
    before, (name,) = files("run"), given
    with pytest.raises(envs.Error, match=f"another --{name.replace('_', '-')}.*--run-dir"):
        resume(total_timesteps=4, **given)
    resume(run_dir="fork", **given)
    assert files("run") == before
    assert config("fork")["changes"] == [{"until": 2, name: config()[name], "directory": "another"}]


def test_each_change_stays_on_the_record():
    train(arm_onpolicy, total_timesteps=512, stop_at=64, gamma=0.5)
    for given in {"stop_at": 128, "eval_episodes": 0}, {"stop_at": 192, "gamma": 0.9}, {"stop_at": 0}:
        resume(**given)
    assert config()["changes"] == [{"until": 128, "gamma": 0.5}]


def test_an_argument_counts_as_given_even_at_its_default():
    train(arm_onpolicy, seed=5, eval_episodes=3, stop_at=64)
    args = arm_onpolicy.Args(resume="run", stop_at=0, gamma=None)
    args.eval_episodes = 10
    result = arm_onpolicy.train(args)
    assert (result["global_step"], len(result["eval_returns"]), config()["seed"]) == (128, 10, 5)


@pytest.mark.parametrize(
    ("words", "value"), [("--anneal_lr=False", False), ("--anneal-lr true", True), ("--anneal_lr=0", False)]
)
def test_flags_as_wandb_s_sweeps_write_them(words, value):
    args = command_line.parse(arm_onpolicy.Args, [*words.split(), "--learning_rate=0.001", "--exp_name", "false"])
    assert (args.anneal_lr, args.learning_rate, args.exp_name) == (value, 0.001, "false")


def test_no_flipped_bit_of_a_checkpoint_goes_unseen():
    content, path = {"agent": torch.arange(40.0), "global_step": 77}, Path("checkpoint.pt")
    checkpoints.save(path, content)
    whole, refused = path.read_bytes(), 0
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :])
        try:
            assert_close(checkpoints.unmigrated(path, "load"), content | {"format_version": 5}, atol=0, rtol=0)
        except envs.Error:
            refused += 1
    assert refused > sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(whole)).infolist())


def test_damaged_best_weights_do_not_keep_a_run_from_going_on(capsys):
    train(arm_onpolicy)
    Path("run/best.pt").write_bytes(b"")
    assert resume(total_timesteps=192)["global_step"] == 192 and "best.pt is cut off" in capsys.readouterr().err
    assert arm_onpolicy.load("run", best=True).trained.global_step >= 128


def test_points_that_could_not_be_written_stop_the_run_and_come_with_its_resume(monkeypatch):
    train(arm_onpolicy, run_dir="whole", total_timesteps=256, stop_at=128)
    append = record.append

    def fails_halfway(folder, name, offset, data):
        if checkpoint()["global_step"] < 128:
            return append(folder, name, offset, data)
        append(folder, name, offset, data[: len(data) // 2])
        with monkeypatch.context() as patch:
            patch.setattr(Path, "open", lambda *_: open("/dev/null/no room", "ab"))  # noqa: SIM115
            append(folder, name, offset, data)

    with monkeypatch.context() as patch, pytest.raises(envs.Error, match=r"cannot write run.events"):
        patch.setattr(record, "append", fails_halfway)
        train(arm_onpolicy, total_timesteps=256, stop_at=128)
    assert scalars()["losses/q_loss"] != scalars("whole")["losses/q_loss"]
    resume()
    assert scalars() | {"charts/SPS": 0} == scalars("whole") | {"charts/SPS": 0}


def test_a_metric_that_is_nan_is_logged_and_weights_that_are_stop_the_run():
    with Run(arm_onpolicy.Args(**tiny_settings(arm_onpolicy))) as run:
        agent, _ = started(arm_onpolicy, run)
        run.end_iteration({"losses/explained_variance": math.nan})
        assert math.isnan(scalars()["losses/explained_variance"][0][1])
        agent.v[1].bias.data.fill_(math.nan)
        with pytest.raises(envs.Error, match="non-finite weights"):
            run.end_iteration({"losses/value_loss": math.nan})


@pytest.mark.parametrize(
    ("kwargs", "is_secret"),
    [
        *(({name: "x"}, True) for name in ("api_key", "apiKey", "HF_TOKEN", "password", "client_secret", "auth")),
        ({"servers": [{"headers": {"Authorization": "x"}}]}, True),
        ({"url": "redis://me:x@host"}, True),
        ({"url": "http://host/?token=x"}, True),
        ({"num_keys": 3, "key_color": "red", "max_tokens": 5, "use_token": True, "url": "http://host:80/a@b"}, False),
    ],
)
def test_what_counts_as_a_credential(kwargs, is_secret):
    hidden = credentials.hidden(kwargs)
    assert credentials.missing(hidden) == list(kwargs) * is_secret and (hidden != kwargs) == is_secret


def test_a_credential_is_in_no_file_and_is_asked_for_again():
    train(arm_onpolicy, env_id="toy_envs:Locked-v0", env_kwargs={"api_key": "hunter2", "size": 2})
    policy = arm_onpolicy.load("run")
    for needs_it in policy.make_env, resume:
        with pytest.raises(envs.Error, match=r"""give them again: --env-kwargs '{"api_key": "\.\.\."}'"""):
            needs_it()
    with pytest.raises(envs.Error, match="<hidden> is not the key"):
        resume(env_kwargs={"api_key": "hunter3"})
    policy.make_env(env_kwargs={"api_key": "hunter2"}).close()
    run_main(arm_onpolicy, "--resume=run", "--total-timesteps=192", '--env-kwargs={"api_key": "hunter2"}')
    assert config()["env_kwargs"] == {"api_key": "<hidden>", "size": 2} and checkpoint()["global_step"] == 192
    assert [path for path, content in files().items() if content and b"hunter" in content] == []


@pytest.mark.parametrize("fixture", [None, "format_1/arm_onpolicy", "format_3/arm_onpolicy"])
def test_loading_imports_nothing_and_making_the_environment_does(fixture):
    train(arm_onpolicy)
    saved = checkpoint(Path(__file__).parents[1] / "fixtures" / fixture if fixture else "run")
    saved["args"]["env_id"] = "stranger:CartPole-v1"
    torch.save(saved, "run/checkpoint.pt")
    Path("stranger.py").write_text("import os; os.mkdir('executed')")
    policy = arm_onpolicy.load("run")
    assert policy.outputs(torch.zeros(3, *policy.trained.shape))["probabilities"].shape == (3, 2)
    assert not os.path.exists("executed")
    sys.path.append(os.getcwd())
    policy.make_env().close()
    del sys.modules["stranger"]
    assert os.path.exists("executed")


def test_a_function_makes_the_environment_and_a_callback_stops_the_run(script):
    def make_cart():
        return gym.make("CartPole-v1", max_episode_steps=7)

    seen = []
    args = script.Args(**tiny_settings(script, total_timesteps=5000, run_dir=None, env_id="Cart"))
    result = script.train(args, make_cart, lambda metrics: seen.append(metrics) or len(seen) == 2)
    assert [x["recent_return"] for x in seen] == [7, 7] and result["eval_returns"] == [7]
    assert checkpoint(result["run_dir"])["global_step"] == seen[1]["global_step"] == result["global_step"] < 5000
    with pytest.raises(envs.Error, match=r"the function Cart\(\).*make_env"):
        script.train(script.Args(resume=result["run_dir"]))
    assert script.train(script.Args(resume=result["run_dir"]), make_cart, bool)["global_step"] > result["global_step"]
    assert config(result["run_dir"])["changes"] == []
    script.load(result["run_dir"]).make_env(make_env=make_cart).close()


def test_a_callback_that_raises_leaves_its_iteration_saved():
    def prune(metrics):
        if metrics["global_step"] == 96:
            raise LookupError

    with pytest.raises(LookupError):
        a2c.train(a2c.Args(**tiny_settings(a2c)), callback=prune)
    assert checkpoint()["global_step"] == 96


def test_functions_that_make_other_tasks_have_other_code():
    makers = [partial(toy_envs.Limit, x) for x in (True, False)] + [
        lambda x=x: toy_envs.Limit(x) for x in (True, False)
    ]
    runs = [a2c.train(a2c.Args(**tiny_settings(a2c, run_dir=None)), make)["run_dir"] for make in makers]
    assert len({config(run_dir)["support_code"] for run_dir in runs}) == 4
