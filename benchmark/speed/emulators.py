"""The part of the speed benchmark that sets training against the emulators alone, and shows where the rest goes."""

import contextlib
import functools
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

import arm_onpolicy
import envs
from arm_engines.allowance import usable_cores
from benchmark.speed.contender import Row, silently
from benchmark.speed.options import Args
from benchmark.speed.paper import matrix_rate


class TimedRun(arm_onpolicy.Run):
    """A run that adds up the seconds of its steps, and of whatever else is done while it is `timing`."""

    def __init__(self, args: arm_onpolicy.Args) -> None:
        super().__init__(args)
        self.spent = defaultdict[str, float](float)

    @contextlib.contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        started = time.monotonic()
        yield
        self.spent[phase] += time.monotonic() - started

    def step(self, actions: Tensor) -> envs.Step:
        with self.timing("stepping"):
            return super().step(actions)


def seconds_a_step(settings: dict[str, Any]) -> dict[str, float]:
    """Of each phase of ARM's training, and of its networks' arithmetic at the CPU's rate for large matrix products."""
    with TimedRun(arm_onpolicy.Args(**settings)) as run:
        agent = arm_onpolicy.Agent(run.envs.shape, run.envs.num_actions, run.args)
        optimizer = run.start(agent)
        with FlopCounterMode(display=False) as counter:  # counting is slow, so the first iteration is not timed
            run.end_iteration(arm_onpolicy.fit(agent, optimizer, arm_onpolicy.collect(agent, run), run))
        counted = run.global_step
        run.spent.clear()
        while run.global_step < run.args.last_step:
            with run.timing("playing"):
                batch = arm_onpolicy.collect(agent, run)
            with run.timing("fitting"):
                run.end_iteration(arm_onpolicy.fit(agent, optimizer, batch, run))
    phases = {phase: seconds / (run.global_step - counted) for phase, seconds in run.spent.items()}
    return phases | {"arithmetic": counter.get_total_flops() / counted / matrix_rate(run.args.precision)}


def play_at_random(env: gym.Env, steps: int) -> None:
    for _ in range(steps):
        if any(env.step(env.action_space.sample())[2:4]):
            env.reset()


def emulator_rate(env_id: str, steps: int) -> float:
    """Steps a second of 16 bare emulators on all cores: no preprocessing, and none waits for another."""
    task, copies = envs.find_task(env_id), 16
    makers, groups = [functools.partial(task.make, None)] * copies, envs.count_groups(task, usable_cores())
    with contextlib.closing(envs.Copies(makers, range(copies), groups, task.family == "atari")) as emulators:
        emulators.reset()
        emulators.each(play_at_random, [1] * copies)  # worker processes import this module then
        started, each = time.monotonic(), math.ceil(steps / copies)
        emulators.each(play_at_random, [each] * copies)
        return copies * each / (time.monotonic() - started)


def shares(emulating: float, stepping: float, playing: float, fitting: float, arithmetic: float) -> dict[str, float]:
    """Parts of the training time. Emulating is within stepping, and stepping within playing."""
    total = playing + fitting
    return {
        "emulators": emulating / total,
        "preprocessing and waiting": (stepping - emulating) / total,
        "acting": (playing - stepping) / total,
        "fitting": fitting / total,
        "emulators, at best": emulating / (emulating + arithmetic),
    }


def limit(args: Args) -> Iterator[Row]:
    """Where the time of ARM's fast preset goes. At best, all but the emulators and the arithmetic would be free."""
    steps = args.short_run()["total_timesteps"]
    for task in args.tasks(["MyWayHome", "Pong"]):
        batch = arm_onpolicy.PRESETS["fast"][task]["batch_size"]
        settings = args.short_run() | {"env_id": task, "total_timesteps": batch + steps}
        for turn in range(args.rounds):
            with silently():
                seconds = seconds_a_step(settings | {"run_dir": str(args.out / f"limit/{task}-{turn}")})
            alone, training = emulator_rate(task, steps), 1 / (seconds["playing"] + seconds["fitting"])
            row = {"task": task, "emulators, steps/s": f"{alone:.0f}", "training": f"{training:.0f}"}
            yield row | {name: f"{share:.0%}" for name, share in shares(1 / alone, **seconds).items()}
