"""Signals, kills, full disks and dying engines, on real processes."""

import os
import resource
import shlex
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from helpers import checkpoint, scalars, tiny_flags, train, wait_until

import a2c
import arm_onpolicy
import ddqn_dueling
import envs

ENDLESS = 10**7


def engines(pid):
    return [child for child in psutil.Process(pid).children() if child.name() == "vizdoom"]


def instance_id(engine):
    command = engine.cmdline()
    return command[command.index("+viz_instance_id") + 1]


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def wait_for_progress():
    wait_until(lambda: Path("run/checkpoint.pt").exists() and checkpoint()["global_step"] > 0)


def assert_resumes_without_doubled_points(script):
    step = checkpoint()["global_step"]
    assert script.train(script.Args(resume="run", total_timesteps=step + 300))["global_step"] == step + 300
    for points in scalars().values():
        steps = [step for step, _ in points]
        assert len(set(steps)) == len(steps)
    assert max(step for step, _ in scalars()["charts/episodic_return"]) > step


def test_ctrl_c_saves_the_run_and_leaves_no_engine(script, launch):
    process = launch(script, *tiny_flags(script, env_id="Corridor+", total_timesteps=ENDLESS))
    wait_for_progress()
    children = engines(process.pid)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does: the engines get it too
    output = process.finish(10)
    assert process.returncode == 130 and "Traceback" not in output and "Warning" not in output
    assert len(children) == 2 and not any(map(alive, children))
    assert shlex.split(output.splitlines()[-1])[1:] == [script.__file__, "--resume", str(Path("run").absolute())]
    assert_resumes_without_doubled_points(script)


def test_sigterm_ends_a_long_fit(script, launch):
    slow = {"gradient_steps": 100_000}
    if script is ddqn_dueling:
        slow = {"train_frequency": 1, "batch_size": 20_000}
    elif script is a2c:
        slow = {"num_steps": ENDLESS // 20}  # its fit is a single step, so here the rollout is long
    process = launch(script, *tiny_flags(script, total_timesteps=ENDLESS, **slow))
    process.read_until("Writing to")
    time.sleep(1)
    process.terminate()
    assert "--resume" in process.finish(10) and process.returncode == 130
    assert checkpoint()["global_step"] == 0 and scalars() == {}


def test_sigkill_leaves_a_checkpoint_and_no_engine(script, launch):
    process = launch(script, *tiny_flags(script, env_id="Corridor+", total_timesteps=ENDLESS))
    wait_for_progress()
    children = engines(process.pid)
    home, instance = Path(children[0].cwd()), instance_id(children[0])
    process.kill()
    process.finish(5)
    wait_until(lambda: not (any(map(alive, children)) or home.exists()), 5)
    assert not list(Path("/dev/shm").glob(f"*{instance}"))
    assert_resumes_without_doubled_points(script)


def test_sigkill_while_engines_start_leaves_none(launch):
    process = launch(arm_onpolicy, "--env-id", "MyWayHome")
    wait_until(lambda: engines(process.pid))
    children = engines(process.pid)
    process.kill()
    process.finish(5)
    wait_until(lambda: not any(map(alive, children)), 5)


def test_a_write_that_fails_halfway_spares_the_last_checkpoint(launch):
    train(arm_onpolicy, hidden_size=128)
    process = launch(arm_onpolicy, "--resume", "run", "--total-timesteps", ENDLESS)
    wait_until(lambda: checkpoint()["global_step"] > 128)
    psutil.Process(process.pid).rlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
    process.terminate()
    output = process.finish()
    assert process.returncode == 1 and "cannot write run/checkpoint.pt" in output and "Traceback" not in output
    assert not list(Path("run").glob("*.partial"))
    assert_resumes_without_doubled_points(arm_onpolicy)


@pytest.mark.parametrize("env_id", ["MyWayHome", "BlockworldL1"])
def test_a_dead_engine_cuts_the_episode_and_is_restarted(env_id):
    with envs.make_env(env_id) as env:
        others = engines(os.getpid())
        env.reset(seed=0)
        (engine,) = set(engines(os.getpid())) - set(others)
        engine.kill()
        with pytest.warns(UserWarning, match="a Doom engine failed"):
            _, reward, terminated, truncated, _ = env.step(2)
        assert (terminated, truncated) == (False, True) and abs(reward) < 0.01
        env.reset()
        assert env.step(2)[2:4] == (False, False)


def test_an_engine_that_dies_in_a_reset_is_restarted_whole():
    with envs.make_env("Corridor+") as env:
        others = engines(os.getpid())
        env.reset(seed=0)
        (engine,) = set(engines(os.getpid())) - set(others)
        engine.kill()
        with pytest.warns(UserWarning, match="a Doom engine failed"):
            env.reset()
        while not env.step(0)[2]:
            pass
        env.reset()
        assert env.step(0)[2:4] == (False, False)


def test_repeated_engine_failure_ends_the_run_with_a_checkpoint(launch):
    process = launch(arm_onpolicy, *tiny_flags(arm_onpolicy, env_id="MyWayHome", total_timesteps=ENDLESS, num_envs=1))
    wait_for_progress()
    for _ in range(3):
        wait_until(lambda: any(map(alive, engines(process.pid))))  # the last one may not have been reaped yet
        (engine,) = filter(alive, engines(process.pid))
        wait_until(Path(engine.cwd(), f"{instance_id(engine)}.id").exists)  # it has started
        time.sleep(0.3)  # and is past its first reset, in which its death can hang ViZDoom; this task has few others
        engine.kill()
        wait_until(lambda engine=engine: not alive(engine))
    output = process.finish()
    assert process.returncode == 1 and "failed three times" in output and "--resume" in output
    assert "Traceback" not in output and checkpoint()["global_step"] > 0


def test_eight_runs_at_once_do_not_collide(launch):
    flags = tiny_flags(arm_onpolicy, env_id="Corridor+", run_dir=None)
    processes = [launch(arm_onpolicy, *flags) for _ in range(8)]
    with ThreadPoolExecutor(8) as pool:
        outputs = list(pool.map(lambda process: process.finish(300), processes))
    assert [process.returncode for process in processes] == [0] * 8, outputs
    curves = [scalars(directory)["charts/episodic_return"] for directory in Path("runs").iterdir()]
    assert curves == [curves[0]] * 8 and os.listdir() == ["runs"]


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="needs a directory that not even root can write to")
def test_a_read_only_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir("/proc")
    assert train(arm_onpolicy, env_id="Corridor+", run_dir=str(tmp_path / "run"))["global_step"] == 128
