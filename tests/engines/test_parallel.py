"""Environments that step at the same time against those that step in turn, and `--threads`."""

import copy
import os
import signal
import threading

import cv2
import numpy as np
import psutil
import pytest
import torch
from helpers import checkpoint, tiny_flags, tiny_settings, wait_until
from processes import ENDLESS, alive, engines, wait_for_progress
from threadpoolctl import threadpool_info

import arm_onpolicy
import envs


def workers(pid):
    return [
        child for child in psutil.Process(pid).children() if alive(child) and "worker.py" in " ".join(child.cmdline())
    ]


def play(env_id, cores, start):
    vector = envs.VectorEnv(envs.find_task(env_id), 3, 0, start, cores, 4, frame_size=24)
    try:
        vector.reset()
        actions = np.random.default_rng(0).integers(vector.num_actions, size=(150, 3))
        return [copy.deepcopy(vector.step(row.tolist())) for row in actions], len(vector.groups)
    finally:
        vector.close()


@pytest.mark.parametrize("env_id", ["Corridor+Occluded", "Breakout", "BlockworldCurriculum"])
def test_more_cores_give_the_same_steps(env_id):
    (in_turn, one), (together, several) = (play(env_id, cores, start=62_200) for cores in (1, 2))
    assert (one, several) == (1, 2) and not workers(os.getpid())
    assert any(step.terminated.any() for step in in_turn)
    np.testing.assert_equal(together, in_turn)
    assert env_id != "BlockworldCurriculum" or [info["level"] for info in together[-1].infos] == [2] * 3


def test_other_people_s_environments_step_in_turn():
    assert [envs.count_groups(envs.find_task(name), 8) for name in ("CartPole-v1", "toy_envs:Counter-v0")] == [1, 1]


@pytest.mark.parametrize("env_id", ["Pong", "Corridor+"])
def test_one_thread_means_one_in_every_library(env_id):
    torch.set_num_threads(2)
    cv2.setNumThreads(2)
    threads = set(threading.enumerate())
    with arm_onpolicy.Run(arm_onpolicy.Args(**tiny_settings(arm_onpolicy, env_id=env_id, threads=1))) as run:
        run.envs.reset()
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        assert torch.get_num_threads() == cv2.getNumThreads() == 1
        assert set(threading.enumerate()) <= threads and not workers(os.getpid())


@pytest.mark.parametrize(
    ("event", "exit_code", "message"), [("ctrl-c", 130, "--resume"), ("kill", -9, ""), ("worker dies", 1, "has died")]
)
def test_no_worker_and_none_of_its_engines_outlives_its_run(launch, event, exit_code, message):
    process = launch(arm_onpolicy, *tiny_flags(arm_onpolicy, env_id="Corridor+", threads=2, total_timesteps=ENDLESS))
    wait_for_progress()
    (worker,) = workers(process.pid)
    children = [worker, *engines(worker.pid)]
    {"ctrl-c": lambda: os.killpg(process.pid, signal.SIGINT), "kill": process.kill, "worker dies": worker.kill}[event]()
    output = process.finish(20)
    assert process.returncode == exit_code and message in output and "Traceback" not in output
    assert len(children) == 2 and checkpoint()["global_step"] > 0
    wait_until(lambda: not any(map(alive, children)), 5)
