"""The parts of the speed benchmark that time the paper preset."""

import itertools
import json
import math
import timeit
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils.flop_counter import FlopCounterMode

import arm_onpolicy
from arm_harness import hardware
from benchmark.speed.contender import Row, compare, silently
from benchmark.speed.options import OURS, SAME_ALGORITHM_TASKS, Args

BASELINES: dict[str, dict[str, Any]] = {
    "ddqn_dueling": dict(total_timesteps=1600, learning_starts=64),
    "a2c": dict(total_timesteps=7680),
    # sb3-contrib takes the whole batch through the network at once, and cannot subsample the Fisher matrix alone.
    "trpo": dict(total_timesteps=1280, batch_size=1280, fisher_fraction=1.0, gradient_steps=60),
}


def precisions() -> list[str]:
    return ["fp32", "bf16"] if hardware.has_bf16("cpu") else ["fp32"]


def matrix_rate(precision: str) -> float:
    """Floating-point operations a second in the fastest of some large matrix products."""
    matrix = torch.randn(2048, 2048, dtype=torch.bfloat16 if precision == "bf16" else torch.float32)
    return 2 * len(matrix) ** 3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=10))


def gradient_step(args: Args, task: str, precision: str) -> Row:
    steps = math.ceil(100 * args.share)
    settings: dict[str, Any] = OURS | {"batch_size": 320, "gradient_steps": steps, "precision": precision}
    with arm_onpolicy.Run(
        arm_onpolicy.Args(task, run_dir=str(args.out / f"step/{task}-{precision}"), **settings)
    ) as run:
        agent = arm_onpolicy.Agent(run.envs.shape, run.envs.num_actions, run.args)
        optimizer = run.start(agent)
        batch = arm_onpolicy.collect(agent, run)
        with FlopCounterMode(display=False) as counter:
            arm_onpolicy.fit(agent, optimizer, batch, run)
        seconds = timeit.timeit(lambda: arm_onpolicy.fit(agent, optimizer, batch, run), number=1) / steps
    operations, rate = counter.get_total_flops() / steps, matrix_rate(precision)
    row = {"task": task, "precision": precision, "GFLOP": f"{operations / 1e9:.2f}", "GFLOP/s": f"{rate / 1e9:.0f}"}
    times = {"limit, ms": f"{1e3 * operations / rate:.1f}", "step, ms": f"{1e3 * seconds:.1f}"}
    return row | times | {"ratio": f"{seconds * rate / operations:.2f}×"}


def step(args: Args) -> Iterator[Row]:
    """One gradient step of ARM's paper preset, against its arithmetic at the CPU's rate for large matrix products."""
    for task, precision in itertools.product(args.tasks(SAME_ALGORITHM_TASKS), precisions()):
        with silently():
            row = gradient_step(args, task, precision)
        yield row


def arm(args: Args) -> Iterator[Row]:
    """An iteration of ARM's paper preset, against a plain transcription of Algorithm 1."""
    contenders: dict[str, tuple[str, dict[str, Any]]] = {"plain": ("benchmark.speed.plain_arm", args.iteration())}
    for precision in precisions():
        contenders[f"`arm_onpolicy`, {precision}"] = "arm_onpolicy", OURS | args.iteration() | {"precision": precision}
    for task in args.tasks(SAME_ALGORITHM_TASKS):
        yield from compare(task, contenders, args.rounds, args.out / "arm")


def baselines(args: Args) -> Iterator[Row]:
    """Our baselines against Stable-Baselines3's and sb3-contrib's, with equal networks, batches and update ratios."""
    for task in args.tasks(SAME_ALGORITHM_TASKS):
        for script, settings in BASELINES.items():
            peer = "benchmark.speed.peers", args.peer(script, task) | {"settings": json.dumps(settings)}
            contenders = {f"SB3 for `{script}`": peer, f"`{script}`": (script, OURS | settings)}
            yield from compare(task, contenders, args.rounds, args.out / script)
