"""Environments that step at the same time against those that step in turn, and `--threads`."""

import contextlib
import copy
import os
import signal
import threading
from dataclasses import replace

import cv2
import numpy as np
import psutil
import pytest
import torch
from helpers import checkpoint, tiny_flags, tiny_settings, wait_until
from processes import ENDLESS, alive, engines, wait_for_progress
from threadpoolctl import threadpool_info
from toy_envs import Sleepy

import arm_onpolicy
import envs
from arm_engines.vector import Layout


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


@pytest.mark.parametrize(
    ("working", "waiting", "groups"), [(1e-5, 0, 1), (2e-3, 0, 4), (1e-5, 5e-3, 32)], ids=["cheap", "busy", "waiting"]
)
def test_someone_else_s_copies_get_processes_when_that_pays(working, waiting, groups):
    task = envs.find_task("CartPole-v1")
    task = replace(task, trial=task.trial._replace(working=working, waiting=waiting))
    assert envs.layout(task, copies=64, cores=4) == Layout(groups)


def processes_of(make):
    task = envs.find_task("mine", make=make)
    with contextlib.closing(envs.VectorEnv(task, 3, 0, 0, cores=1, frame_history=1)) as vector:
        vector.reset()
        return len({info["level"] for info in vector.step([0] * 3).infos})


def test_copies_that_wait_do_so_together_even_if_no_module_has_their_class():
    class InNotebook(Sleepy): ...

    assert processes_of(InNotebook) == 3


def test_copies_that_cannot_be_sent_to_a_process_step_in_turn(capsys):
    lock = threading.Lock()
    assert processes_of(lambda: lock and Sleepy()) == 1
    assert "the copies step in turn" in capsys.readouterr().err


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
