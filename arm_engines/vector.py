"""Steps many copies of an environment together: in turn, in threads, or in worker processes."""

import contextlib
import functools
import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import cv2
import gymnasium as gym
import numpy as np

from arm_engines.errors import Error
from arm_engines.machine import helper_command, signals_blocked
from arm_engines.wrappers import Observation, boxes_of


class Step(NamedTuple):
    """One real transition of each environment."""

    outcomes: Sequence[Observation]
    """What the actions led to: at an episode's end, its last frame."""
    frames: Sequence[Observation]
    """What to act on next: the same, or after an episode's end the next one's first."""
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    infos: Sequence[dict[str, Any]]


def start_episode(env: gym.Env, seed: int) -> Observation:
    return env.reset(seed=seed)[0]


def advance(env: gym.Env, action: int) -> tuple[Any, ...]:
    outcome, reward, terminated, truncated, info = env.step(action)
    return outcome, env.reset()[0] if terminated or truncated else outcome, reward, terminated, truncated, info


def in_turn(envs: Sequence[gym.Env], function: Callable[[gym.Env, int], Any], values: Sequence[int]) -> list[Any]:
    return [function(env, value) for env, value in zip(envs, values, strict=True)]


class Worker:
    """A process that steps some environments. ALE holds Python's interpreter lock, so a thread would gain nothing."""

    def __init__(self, makers: Sequence[Callable[[], gym.Env]]) -> None:
        with signals_blocked():
            pipe = subprocess.PIPE
            self.process: Any = subprocess.Popen(helper_command("worker.py"), stdin=pipe, stdout=pipe)
        self.send(sys.path)
        self.send((in_turn, makers))

    def send(self, message: Any) -> None:
        with contextlib.suppress(BrokenPipeError):  # `result` reports it
            pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()

    def submit(self, function: Callable[[gym.Env, int], Any], values: Sequence[int]) -> "Worker":
        self.send((function, values))
        return self

    def result(self) -> list[Any]:
        try:
            return pickle.load(self.process.stdout)
        except (EOFError, pickle.UnpicklingError) as error:
            raise Error("a process that steps Atari games has died; --threads 1 does without them") from error

    def close(self) -> None:
        self.process.kill()
        self.process.communicate()


class Copies:
    """Environments that step together. One whose episode ends is reset within the same step.

    Several `groups` step at the same time, in threads or `in_processes`. They share no state, so the results are the
    same. `wakes_on_close` is for environments whose steps can wait until they are closed.
    """

    def __init__(
        self,
        makers: Sequence[Callable[[], gym.Env]],
        seeds: Sequence[int],
        groups: int,
        in_processes: bool,
        wakes_on_close: bool,
    ) -> None:
        cv2.setNumThreads(0)  # frames this small gain nothing from threads
        self.seeds = seeds
        size, count = len(makers), min(len(makers), groups)
        self.groups = [slice(k * size // count, (k + 1) * size // count) for k in range(count)]
        self.submitters: list[Callable[..., Any]] = []
        with contextlib.ExitStack() as stack:
            if count > 1 and in_processes:
                self.start_workers(makers, stack)
            else:
                self.start_here(makers, stack, wakes_on_close)
            self.close = stack.pop_all().close
        self.boxes, self.num_actions = boxes_of(self.envs[0]), gym.spaces.flatdim(self.envs[0].action_space)

    def start_workers(self, makers: Sequence[Callable[[], gym.Env]], stack: contextlib.ExitStack) -> None:
        """A process for each group. The one copy made here is only asked for its spaces."""
        workers = [stack.enter_context(contextlib.closing(Worker(makers[group]))) for group in self.groups]
        self.submitters, self.envs = [worker.submit for worker in workers], [stack.enter_context(makers[0]())]

    def start_here(
        self, makers: Sequence[Callable[[], gym.Env]], stack: contextlib.ExitStack, wakes_on_close: bool
    ) -> None:
        """All copies in this process, with a thread for each group if there are several."""
        pool: Any = stack.enter_context(ThreadPoolExecutor(len(self.groups)))  # it starts no thread until it has work
        self.envs = [stack.enter_context(make()) for make in makers]
        if len(self.groups) > 1:
            self.submitters = [functools.partial(pool.submit, in_turn, self.envs[group]) for group in self.groups]
        if not wakes_on_close:  # only closing ends a wait for Minecraft, but a Doom engine must first end its step
            stack.callback(pool.shutdown)

    def each(self, function: Callable[[gym.Env, int], Any], values: Sequence[int]) -> list[Any]:
        """`function(env, value)` for every copy, wherever it lives."""
        if not self.submitters:
            return in_turn(self.envs, function, values)
        jobs = [submit(function, values[group]) for submit, group in zip(self.submitters, self.groups, strict=True)]
        return [result for job in jobs for result in job.result()]

    def reset(self) -> list[Observation]:
        return self.each(start_episode, self.seeds)

    def step(self, actions: Sequence[int]) -> Step:
        outcomes, frames, rewards, terminated, truncated, infos = zip(*self.each(advance, actions), strict=True)
        ends = np.array(terminated, bool), np.array(truncated, bool)
        return Step(outcomes, frames, np.array(rewards, np.float32), *ends, infos)
