"""Short trials of someone else's environment: whether it can be read, and how its copies can step together."""

import contextlib
import copy
import pickle
import random
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from numpy.random import mtrand

from arm_engines.errors import Error
from arm_engines.wrappers import ResetResult, StepResult

STEPS, RESETS, SECONDS = 32, 8, 1.0  # a trial ends at whichever comes first
SLOW = 0.25e-3  # seconds of work a step, from which a process for each core pays
WAITING = 0.5e-3  # seconds of waiting a step, from which one for each copy does


def global_state() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state()))


class OwnGenerators(gym.Wrapper, RecordConstructorArgs):
    """For an environment that draws from `random` or `numpy.random`: each copy has its own state of them."""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.python, self.numpy = random.Random().getstate(), np.random.MT19937()

    @contextlib.contextmanager
    def own(self, seed: int | None = None) -> Iterator[None]:
        python, numpy = random.getstate(), mtrand.get_bit_generator()
        random.setstate(self.python)
        mtrand.set_bit_generator(self.numpy)
        try:
            if seed is not None:
                seed_globals(seed)
            yield
        finally:
            self.python = random.getstate()
            random.setstate(python)
            mtrand.set_bit_generator(numpy)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        with self.own(seed):
            return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> StepResult:
        with self.own():
            return self.env.step(action)


def seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)


def playing(env: Any, seed: int) -> Iterator[bytes]:
    """All that an agent would see of each step of an environment that has been reset, under random legal actions."""
    generator = np.random.default_rng(seed)
    while True:
        legal = np.flatnonzero(env.get_wrapper_attr("legal"))
        observation, *outcome, _ = env.step(generator.choice(legal if len(legal) else env.action_space.n))
        yield pickle.dumps((observation.tobytes(), env.get_wrapper_attr("numbers").tobytes(), outcome))
        if any(outcome[1:]):
            env.reset()


class Trial(NamedTuple):
    steps: int
    working: float
    waiting: float
    """Median seconds a step."""
    draws_globally: bool


def try_out(env: gym.Env) -> Trial:
    """Plays a little, so that what its wrappers refuse is refused before training."""
    before, deadline = global_state(), time.monotonic() + SECONDS
    times: list[tuple[float, float]] = []
    for seed in range(RESETS):
        if seed < 2 or time.monotonic() < deadline:
            env.reset(seed=seed)
    steps, deadline = playing(env, 0), time.monotonic() + SECONDS
    while len(times) < STEPS and (len(times) < 3 or time.monotonic() < deadline):
        began, worked = time.perf_counter(), time.process_time()
        next(steps)
        times.append((time.process_time() - worked, time.perf_counter() - began))
    working, whole = np.median(times, axis=0)
    return Trial(len(times), working, whole - working, global_state() != before)


def trace(env: gym.Env, steps: int, other: gym.Env | None = None) -> list[bytes]:
    """What `env` gives while the `other` copy begins and plays a game of its own."""
    own, others, seen = playing(env, 0), playing(other, 1), []
    if other:
        other.reset(seed=1)
    for _ in range(steps):
        if other:
            next(others)
        seen.append(next(own))
    return seen


def are_independent(make: Callable[[], gym.Env], steps: int) -> bool:
    """Whether a copy is seen to play the same with a second in its process as without."""
    with make() as alone:
        alone.reset(seed=0)
        expected = trace(alone, steps)
    with contextlib.suppress(Error), make() as env, make() as other, contextlib.suppress(Exception):
        env.reset(seed=0)
        if trace(env, steps, other) == expected:
            return True
        env.reset(seed=0)
        return trace(copy.deepcopy(env), steps) == trace(env, steps, other)  # for one that ignores its seed
    return False
