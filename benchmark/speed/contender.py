"""Runs the speed benchmark's contenders as processes, and measures them from outside."""

import contextlib
import itertools
import math
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import envs
from benchmark import runs

Row = dict[str, str]
Contender = tuple[str, dict[str, Any]]
"""A module and its flags."""


@dataclass
class Measurement:
    start_up: float
    """Seconds from the start of the process to the start of training."""
    peak_gb: float
    """Of the process and its children, with shared pages counted once. It is sampled, so it can miss a brief peak."""
    cores: float
    """CPU seconds a second, of the process and its children."""
    scalars: runs.Scalars

    @property
    def steps_per_second(self) -> float:
        ends = runs.iterations(self.scalars)
        return float(ends.index[-1] / ends.iloc[-1])

    @property
    def seconds(self) -> float:
        """From the start of the process to the end of its last logged iteration."""
        return self.start_up + max(runs.iterations(self.scalars), default=0)

    def arrival(self, goal: float, games: int) -> tuple[int | None, float]:
        """The step at which the mean of the last `games` first reached `goal`, and when that iteration was over."""
        table = runs.episodes(self.scalars)
        reached = table[table.score.rolling(games).mean() >= goal]
        return (int(reached.index[0]), self.start_up + reached.seconds.iloc[0]) if len(reached) else (None, math.inf)


@contextlib.contextmanager
def running(module: str, settings: Mapping[str, Any], run_dir: Path) -> Iterator[subprocess.Popen[bytes]]:
    """Starts `python -m module` with `settings` as flags, and waits until it trains. Leaving ends it.

    A module with a path is that of another checkout.
    """
    run_dir.mkdir(parents=True)
    path = Path(envs.__file__).parent / module
    flags = [f"--{name.replace('_', '-')}" + ("" if x is True else f"={x}") for name, x in settings.items()]
    command, log = [sys.executable, "-m", path.name, *flags, f"--run-dir={run_dir.absolute()}"], run_dir / "stderr.txt"
    with log.open("w") as errors:
        child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, cwd=path.parent)
    with child, contextlib.ExitStack() as stack:
        stack.callback(child.kill)
        assert child.stdout
        if trains := any(line.startswith(b"Writing to") for line in child.stdout):
            yield child
        if not trains or child.poll():
            raise envs.Error(f"{module} failed; the end of {log} is:\n{log.read_text(errors='replace')[-1000:]}")


def measure(module: str, settings: Mapping[str, Any], run_dir: Path, seconds: float = math.inf) -> Measurement:
    """Runs a contender until it ends, or until it has had `seconds` in all."""
    started, peak, cpu, cores = time.monotonic(), 0, dict[int, float](), math.nan
    with running(module, settings, run_dir) as child:
        start_up, parent = time.monotonic() - started, psutil.Process(child.pid)
        while child.poll() is None and time.monotonic() < started + seconds:
            looked = time.monotonic()
            with contextlib.suppress(psutil.Error):  # a process may end while it is being looked at
                family = [parent, *parent.children(recursive=True)]
                memory = [process.memory_full_info() for process in family]
                peak = max(peak, sum(getattr(info, "pss", info.uss) for info in memory))
                cpu |= {process.pid: sum(process.cpu_times()[:2]) for process in family}
                cores = sum(cpu.values()) / (time.monotonic() - started)
            pause = max(3, 100 * (time.monotonic() - looked))  # so that looking takes at most 1% of a core
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.wait(min(pause, started + seconds - time.monotonic()))
    return Measurement(start_up, peak / 1e9, cores, runs.read_events(run_dir))


def resources(result: Measurement) -> Row:
    return {"peak GB": f"{result.peak_gb:.2f}", "cores busy": f"{result.cores:.1f}"}


def compare(task: str, contenders: dict[str, Contender], rounds: int, out: Path) -> Iterator[Row]:
    """A row of medians for each contender.

    A machine's speed drifts, so each ratio is to the first contender in the same round.
    """
    results: dict[str, list[Measurement]] = {name: [] for name in contenders}
    for turn, (number, name) in itertools.product(range(rounds), enumerate(contenders)):
        module, settings = contenders[name]
        results[name].append(measure(module, settings, out / f"{task}-{number}-{turn}"))
    speeds = np.array([[result.steps_per_second for result in own] for own in results.values()])
    for (name, own), speed, ratios in zip(results.items(), speeds, speeds / speeds[0], strict=True):
        row = {"task": task, "contender": name, "steps/s": f"{np.median(speed):.0f}"}
        row |= {"by round": ", ".join(f"{each:.0f}" for each in speed), "ratio": f"{np.median(ratios):.2f}×"}
        yield row | resources(max(own, key=lambda result: result.peak_gb))
