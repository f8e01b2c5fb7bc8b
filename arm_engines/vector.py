"""Steps many copies of an environment together: in turn, in threads, or in worker processes."""

import contextlib
import functools
import os
import pickle
import subprocess
import sys
import tempfile
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import cv2
import gymnasium as gym
import numpy as np

from arm_engines.errors import Error
from arm_engines.machine import helper_command, require_bytes, signals_blocked
from arm_engines.probes import seed_globals
from arm_engines.wrappers import Observation, boxes_of, by_part

Maker = Callable[[], gym.Env]
REPORTED = "game", "level", "is_success", "screen"  # the rest of an `info` stays with its environment
SECONDS_TO_CLOSE = 5
MOST_PROCESSES = 32  # unless each copy needs its own
PROCESS_BYTES = 50e6


class Layout(NamedTuple):
    groups: int
    in_threads: bool = False
    is_needed: bool = False
    """Otherwise the groups only save time."""


class Step(NamedTuple):
    """One real transition of each environment. The next step writes over its frames, which are [envs, ...]."""

    frames: Observation
    """What to act on next: after an episode's end, the next one's first frame."""
    last_frames: Observation
    """Where an episode has ended, its last frame."""
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    infos: Sequence[dict[str, Any]]


class Group:
    """Copies that step in turn, and write their frames into their own places of arrays that all groups share."""

    def __init__(self, envs: Sequence[gym.Env]) -> None:
        self.envs = envs

    def attach(self, shared: Any, first: int) -> None:
        """`shared` has an array [2, envs, ...] for each part of an observation, or the path of one."""
        self.arrays = by_part(lambda x: np.asarray(np.load(x, "r+")) if isinstance(x, Path) else x, shared)
        self.first = first

    def write(self, row: int, number: int, frame: Observation) -> None:
        if isinstance(frame, dict):
            for name, part in frame.items():
                self.arrays[name][row, self.first + number] = part
        else:
            self.arrays[row, self.first + number] = frame

    def reset(self, seeds: Sequence[int]) -> None:
        for number, (env, seed) in enumerate(zip(self.envs, seeds, strict=True)):
            self.write(0, number, env.reset(seed=seed)[0])

    def step(self, actions: Sequence[int]) -> list[tuple[Any, ...]]:
        results = []
        for number, (env, action) in enumerate(zip(self.envs, actions, strict=True)):
            frame, reward, terminated, truncated, info = env.step(action)
            if terminated or truncated:
                self.write(1, number, frame)
                frame = env.reset()[0]
            self.write(0, number, frame)
            results.append((reward, terminated, truncated, {key: info[key] for key in REPORTED if key in info}))
        return results


class Worker:
    """A process with a `Group`. Only actions, rewards and the ends of episodes go through its pipes."""

    def __init__(self, makers: Sequence[Maker]) -> None:
        pickled, pipe = cloudpickle.dumps(makers), subprocess.PIPE  # it can also take a class from a notebook
        variables = os.environ | {"OMP_NUM_THREADS": "1"}  # each group has one core
        with signals_blocked():
            self.process: Any = subprocess.Popen(helper_command("worker.py"), stdin=pipe, stdout=pipe, env=variables)
        self.send(sys.path)
        self.send((Group, pickled))

    def send(self, message: Any) -> None:
        with contextlib.suppress(BrokenPipeError):  # `result` reports it
            pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()

    def submit(self, method: Callable[..., Any], *arguments: Any) -> "Worker":
        self.send((method, arguments))
        return self

    def result(self) -> Any:
        try:
            reply = pickle.load(self.process.stdout)
        except (EOFError, pickle.UnpicklingError) as error:
            raise Error("a process that steps environments has died; --num-envs 1 does without them") from error
        if isinstance(reply, Exception):
            raise reply
        return reply

    def close(self) -> None:
        try:
            self.process.communicate(timeout=SECONDS_TO_CLOSE)  # at the end of its input it closes its environments
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


class Thread:
    """A `Worker` that is only a thread, for environments that mostly wait."""

    def __init__(self, group: Group, pool: ThreadPoolExecutor) -> None:
        self.group, self.pool = group, pool

    def submit(self, method: Callable[..., Any], *arguments: Any) -> Any:
        return self.pool.submit(method, self.group, *arguments)


class Copies:
    """Environments that step together. One whose episode ends is reset within the same step.

    Several groups step at the same time: the first here, and the others in processes or threads. They share no
    state, so the results are the same.
    """

    def __init__(self, makers: Sequence[Maker], seeds: Sequence[int], layout: Layout) -> None:
        cv2.setNumThreads(0)  # frames this small gain nothing from threads
        self.seeds, count = seeds, min(len(makers), layout.groups)
        makers = [functools.partial(seeded, make, seed) for make, seed in zip(makers, seeds, strict=True)]
        try:
            self.open(makers, count, layout.in_threads)
        except Exception as error:  # such as an environment that cannot be pickled
            if count == 1 or layout.in_threads:
                raise
            cause = str(error).strip().rpartition("\n")[2]
            if layout.is_needed:
                raise Error(f"the copies need a process each, which fails ({cause}); use --num-envs 1") from error
            self.open(makers, 1, in_threads=False)
            print(f"note: the copies step in turn, as they fail in processes ({cause})", file=sys.stderr)

    def open(self, makers: Sequence[Maker], count: int, in_threads: bool) -> None:
        size = len(makers)
        require_bytes((count - 1) * PROCESS_BYTES, "--num-envs")
        self.groups = [slice(k * size // count, (k + 1) * size // count) for k in range(count)]
        with contextlib.ExitStack() as stack, contextlib.ExitStack() as files:
            pool = stack.enter_context(ThreadPoolExecutor(count))  # it starts no thread until it has work

            def group_here(places: slice) -> Group:
                return Group([stack.enter_context(make()) for make in makers[places]])

            self.others: list[Any] = [
                Thread(group_here(x), pool)
                if in_threads
                else stack.enter_context(contextlib.closing(Worker(makers[x])))
                for x in self.groups[1:]
            ]
            self.own = group_here(self.groups[0])
            self.boxes = boxes_of(self.own.envs[0])
            self.num_actions = gym.spaces.flatdim(self.own.envs[0].action_space)
            shared = by_part(lambda box: np.zeros((2, size, *box.shape), box.dtype), self.boxes)
            if self.others and not in_threads:
                folder = files.enter_context(tempfile.TemporaryDirectory(prefix="arm-", ignore_cleanup_errors=True))
                shared = by_part(functools.partial(as_file, Path(folder)), shared)
            self.each(Group.attach, lambda places: (shared, places.start))
            self.frames, self.last_frames = (by_part(lambda x, k=k: x[k], self.own.arrays) for k in (0, 1))
            self.close = stack.pop_all().close

    def each(self, method: Callable[..., Any], arguments: Callable[[slice], tuple[Any, ...]]) -> list[Any]:
        """Calls a method of every group, wherever it lives, with the arguments for its places."""
        jobs = [other.submit(method, *arguments(x)) for other, x in zip(self.others, self.groups[1:], strict=True)]
        return [method(self.own, *arguments(self.groups[0])), *(job.result() for job in jobs)]

    def reset(self) -> Observation:
        self.each(Group.reset, lambda places: (self.seeds[places],))
        return self.frames

    def step(self, actions: Sequence[int]) -> Step:
        results = self.each(Group.step, lambda places: (actions[places],))
        rewards, terminated, truncated, infos = zip(*(each for group in results for each in group), strict=True)
        ends = np.array(terminated, bool), np.array(truncated, bool)
        return Step(self.frames, self.last_frames, np.array(rewards, np.float32), *ends, infos)


def seeded(make: Maker, seed: int) -> gym.Env:
    """A constructor may draw from the global generators, in whichever process it runs."""
    seed_globals(seed)
    return make()


def as_file(folder: Path, array: np.ndarray) -> Path:
    """Processes that map one file share its memory, and go on doing so once it is deleted."""
    np.save(path := folder / f"{uuid.uuid4().hex}.npy", array)
    return path
