"""Signals, kills and full disks, on real processes."""

import os
import shlex
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
from helpers import checkpoint, scalars, tiny_flags, train, wait_until
from processes import ENDLESS, alive, engines, instance_id, wait_for_progress
from torch.testing import assert_close

import arm_onpolicy
import envs


def assert_resumes_without_doubled_points(script):
    step = checkpoint()["global_step"]
    assert script.train(script.Args(resume="run", total_timesteps=step + 300))["global_step"] == step + 300
    for points in scalars().values():
        steps = [step for step, _ in points]
        assert len(set(steps)) == len(steps)
    assert max(step for step, _ in scalars()["charts/episodic_return"]) > step


def test_ctrl_c_saves_the_run_and_leaves_no_engine(launch):
    process = launch(arm_onpolicy, *tiny_flags(arm_onpolicy, env_id="Corridor+", total_timesteps=ENDLESS))
    wait_for_progress()
    children = engines(process.pid)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does: the engines get it too
    output = process.finish(10)
    assert process.returncode == 130 and "Traceback" not in output and "Warning" not in output
    assert len(children) == 2 and not any(map(alive, children))
    assert shlex.split(output.splitlines()[-1])[1:] == [arm_onpolicy.__file__, "--resume", str(Path("run").absolute())]
    assert_resumes_without_doubled_points(arm_onpolicy)


def test_sigterm_ends_a_long_fit(launch):
    process = launch(arm_onpolicy, *tiny_flags(arm_onpolicy, total_timesteps=ENDLESS, gradient_steps=100_000))
    process.read_until("Writing to")
    time.sleep(1)
    process.terminate()
    assert "--resume" in process.finish(10) and process.returncode == 130
    assert checkpoint()["global_step"] == 0 and scalars() == {}


def test_sigterm_to_every_process_leaves_no_file_of_an_engine(launch):
    process = launch(arm_onpolicy, *tiny_flags(arm_onpolicy, env_id="Corridor+", total_timesteps=ENDLESS))
    wait_for_progress()
    home = Path(engines(process.pid)[0].cwd())
    for child in psutil.Process(process.pid).children(recursive=True):  # as Slurm and systemd do
        child.terminate()
    process.terminate()
    assert "--resume" in process.finish(10) and process.returncode == 130
    wait_until(lambda: not home.exists(), 5)


def test_sigkill_leaves_a_checkpoint_no_lock_and_no_engine(launch):
    process = launch(arm_onpolicy, *tiny_flags(arm_onpolicy, env_id="Corridor+", total_timesteps=ENDLESS))
    wait_for_progress()
    children = engines(process.pid)
    home, instance = Path(children[0].cwd()), instance_id(children[0])
    with pytest.raises(envs.Error, match="another process is writing run"):
        arm_onpolicy.train(arm_onpolicy.Args(resume="run"))
    process.kill()
    process.finish(5)
    wait_until(lambda: not (any(map(alive, children)) or home.exists()), 5)
    assert not list(Path("/dev/shm").glob(f"*{instance}"))
    assert_resumes_without_doubled_points(arm_onpolicy)


@pytest.mark.parametrize("env_id", ["MyWayHome", "vizdoom.gymnasium_wrapper:VizdoomBasic-v1"])
def test_sigkill_while_engines_start_leaves_none(launch, env_id):
    process = launch(arm_onpolicy, "--env-id", env_id)
    wait_until(lambda: engines(process.pid))
    children = engines(process.pid)
    process.kill()
    process.finish(5)
    wait_until(lambda: not any(map(alive, children)), 5)


def test_a_write_that_fails_halfway_spares_the_last_checkpoint(launch):
    # The task sends the signal. One from here could come during a save, which would leave nothing more to write.
    flags = tiny_flags(arm_onpolicy, env_id="toy_envs:FullDisk-v0", num_envs=1, hidden_size=128, total_timesteps=1000)
    process = launch(arm_onpolicy, *flags, env=os.environ | {"DISK_FILLS": "1"})
    output = process.finish()
    assert process.returncode == 1 and "cannot write run/checkpoint.pt" in output and "Traceback" not in output
    assert not list(Path("run").glob("*.partial")) and 0 < checkpoint()["global_step"] < 200
    assert_resumes_without_doubled_points(arm_onpolicy)


def test_two_runs_at_once_do_not_collide_and_are_the_same_with_the_default_threads(launch):
    """Each finds the other on its cores."""
    task = {"env_id": "Corridor+", "total_timesteps": 384, "hidden_size": 256, "eval_episodes": 0, "run_dir": None}
    variables = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    processes = [launch(arm_onpolicy, *tiny_flags(arm_onpolicy, **task), env=variables) for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        outputs = list(pool.map(lambda process: process.finish(300), processes))
    assert [process.returncode for process in processes] == [0] * 2, outputs
    curves = [scalars(directory)["charts/episodic_return"] for directory in Path("runs").iterdir()]
    assert curves == [curves[0]] * 2 and os.listdir() == ["runs"]
    assert_close(*(checkpoint(directory)["agent"] for directory in Path("runs").iterdir()), atol=0, rtol=0)


@pytest.mark.skipif(not Path("/proc").is_dir(), reason="needs a directory that not even root can write to")
def test_a_read_only_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir("/proc")
    assert train(arm_onpolicy, env_id="Corridor+", run_dir=str(tmp_path / "run"))["global_step"] == 128
