"""Times our scripts against Stable-Baselines3's (SB3). The contenders run in turn; keep the machine idle."""

import importlib.util
import json
import math
import platform
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
import tyro

import envs
from arm_engines.machine import usable_cores
from arm_harness import device
from benchmark.jobs import unwind_on_signals
from benchmark.speed.contender import Contender, Row, compare, measure, resources
from benchmark.suites import ON_PIXELS, ON_VECTORS

Part = Literal["peer", "score", "memory", "paper"]
PEERS = "benchmark.speed.peers"
GOALS = {  # the score, and the number of games whose mean must reach it
    "Corridor+Occluded": (550, 200),
    "MyWayHome": (0.9, 20),
    "Pong": (18, 20),
    "PongOccluded": (18, 20),
    "PongSingleFrame": (15, 20),
}
WITH_MEMORY = {  # the scripts, their steps, and the task's flags
    "TMaze": (ON_VECTORS, 40_000, {"env_kwargs": json.dumps({"length": 30})}),
    "CartPole-v1": (ON_VECTORS, 40_000, {}),
    "PongSingleFrame": (ON_PIXELS, 16_000, {}),
}


@dataclass
class Args:
    parts: tyro.conf.Positional[tuple[Part, ...]] = ("peer", "score")
    """peer: steps a second; score: the time to a score; memory: steps a second with an LSTM;
    paper: steps a second with the paper preset"""
    env_ids: tuple[str, ...] = ()
    """only these of each part's tasks"""
    share: float = 1.0
    """for steps a second: shorten the work to this share"""
    rounds: int = 3
    """for steps a second: how often the contenders take turns"""
    seeds: tuple[int, ...] = (21, 22, 23)
    """for score; the presets were not tuned on these"""
    patience: float = 5.0
    """for score: a PPO is stopped when it has had this many times ARM's median, or its longest run if that median is
    never; 0 leaves them out"""
    subprocesses: bool = False
    """give SB3 a process an environment, instead of its default of stepping them in turn"""
    out: Path = field(default_factory=lambda: Path(f"runs/speed-{datetime.now():%Y%m%d-%H%M%S}"))
    """where the contenders write, and the tables are kept as report.md"""
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    """of our scripts; SB3 has only fp32"""
    device: Literal["cpu", "cuda"] = "cpu"
    """on a GPU, our scripts run with --cuda-graphs"""
    against: Path | None = None
    """for peer and paper: another checkout of this project, whose scripts take part too"""

    def tasks(self, known: Iterable[str]) -> list[str]:
        return [task for task in known if task in self.env_ids or not self.env_ids]

    def common(self, **settings: Any) -> dict[str, Any]:
        return {"preset": "fast", "device": self.device, "precision": self.precision, "eval_episodes": 0} | settings

    def of_ours(self, task: str, **settings: Any) -> dict[str, Any]:
        return self.common(**settings) | {"env_id": task} | ({"cuda_graphs": True} if self.device == "cuda" else {})

    def contenders(self, task: str, **settings: Any) -> dict[str, Contender]:
        """The module and the flags of each, with these settings."""
        theirs: dict[str, Any] = {"subprocesses": True} if self.subprocesses else {}
        theirs |= {"env_id": task, "settings": json.dumps(self.common(**settings))}
        theirs |= {"score": GOALS[task][0], "games": GOALS[task][1]}  # it stops once it has the score
        ours = self.of_ours(task, **settings)
        return {"ARM": ("arm_onpolicy", ours), "`ppo`": ("ppo", ours), "SB3, matched": (PEERS, theirs)}

    def with_rivals(self, contenders: dict[str, Contender]) -> dict[str, Contender]:
        """Puts before each of our scripts that of the other checkout, and itself without graphs."""
        lined_up = {}
        for name, (module, settings) in contenders.items():
            plain = {flag: value for flag, value in settings.items() if flag != "cuda_graphs"}
            if self.against and module != PEERS:
                lined_up[f"{name}, other checkout"] = str(self.against.absolute() / module), plain
            if plain != settings:
                lined_up[f"{name}, uncaptured"] = module, plain
            lined_up[name] = module, settings
        return lined_up


def peer(args: Args) -> Iterator[Row]:
    """The first iterations of the fast preset, against SB3's PPO with the frames, network and settings of `ppo.py`."""
    for task in args.tasks(["Corridor+Occluded", "MyWayHome", "Pong"]):
        contenders = args.contenders(task, total_timesteps=math.ceil(16_000 * args.share))
        yield from compare(task, args.with_rivals(dict(reversed(contenders.items()))), args.rounds, args.out / "peer")


def paper(args: Args) -> Iterator[Row]:
    """The first iterations of the paper preset: ARM alone and as five seeds at once, and `ppo.py` against SB3."""
    for task in args.tasks(["Corridor+Occluded", "Pong"]):
        contenders = args.contenders(task, preset="paper", total_timesteps=math.ceil(50_000 * args.share))
        names = ["SB3, matched", "`ppo`"] if task == "Pong" else ["ARM"]
        lined_up = args.with_rivals({name: contenders[name] for name in names})
        yield from compare(task, lined_up, args.rounds, args.out / "paper")
        if task != "Pong":
            yield together(task, contenders["ARM"], args.out / "paper")


def together(task: str, contender: Contender, out: Path, seeds: int = 5) -> Row:
    """The slowest of several seeds that share the machine."""
    module, settings = contender[0], contender[1] | {"threads": max(1, usable_cores() // seeds)}
    with ThreadPoolExecutor(seeds) as pool:
        runs = pool.map(lambda k: measure(module, settings | {"seed": k}, out / f"together-{k}"), range(1, seeds + 1))
        slowest = min(runs, key=lambda result: result.steps_per_second)
    row = {"task": task, "contender": f"ARM, each of {seeds} at once", "steps/s": f"{slowest.steps_per_second:.0f}"}
    return row | {"by round": "", "ratio": ""} | resources(slowest)


def memory(args: Args) -> Iterator[Row]:
    """The first iterations of ARM with a memory, against PPO with an LSTM, as the memory suite runs them."""
    for task in args.tasks(WITH_MEMORY):
        scripts, steps, own = WITH_MEMORY[task]
        settings = args.of_ours(task, total_timesteps=math.ceil(steps * args.share)) | own
        contenders = {}
        for module, *flags in map(str.split, reversed(scripts)):
            given = (flag.removeprefix("--").partition("=") for flag in flags)
            contenders[f"`{module}`"] = module, settings | {name: value or True for name, _, value in given}
        yield from compare(task, contenders, args.rounds, args.out / "memory")


def score(args: Args) -> Iterator[Row]:
    """Time from the start of the process to a score, for the fast preset and for SB3's PPO."""
    for task in args.tasks(GOALS):
        median = allowed = math.inf
        for name, (module, settings) in args.contenders(task).items():
            times, longest = [], 0.0
            for seed in args.seeds:
                result = measure(module, settings | {"seed": seed}, args.out / f"score/{task}-{module}-{seed}", allowed)
                step, seconds = result.arrival(*GOALS[task])
                times.append(seconds)
                longest = max(longest, result.seconds)
                row = {"task": task, "contender": f"{name}, seed {seed}", "steps": "" if step is None else f"{step:,}"}
                row["seconds"] = f"not in {result.seconds:.0f}" if step is None else f"{seconds:.0f}"
                row["÷ ARM's median"] = f"{seconds / median:.1f}×" if max(seconds, median) < math.inf else ""
                yield row | resources(result)
            if name == "ARM":
                median = float(np.median(times))
                allowed = args.patience * (median if median < math.inf else longest)
                if allowed <= 0:
                    break


def check(args: Args) -> None:
    if unknown := set(args.env_ids) - set(known := GOALS | WITH_MEMORY):
        raise envs.Error(f"--env-ids takes {', '.join(known)}, not {', '.join(sorted(unknown))}")
    if not (0 < args.share < math.inf and args.patience >= 0 and len(set(args.seeds)) == len(args.seeds) > 0):
        raise envs.Error("--share must be above 0, --patience at least 0, and --seeds one or more different numbers")
    if args.rounds < 1:
        raise envs.Error("--rounds must be at least 1")
    if args.against and not (args.against / "arm_onpolicy.py").is_file():
        raise envs.Error(f"--against: {args.against} is no checkout of this project")
    device.choose(args.device, args.precision, 0)
    if args.out.exists():
        raise envs.Error(f"{args.out} exists already; choose another --out")
    with_peer = {"peer", "paper", "score"} if args.patience else {"peer", "paper"}
    if with_peer.intersection(args.parts) and not importlib.util.find_spec("stable_baselines3"):
        raise envs.Error("this compares with Stable-Baselines3: pip install -r requirements-peers.txt")


def lines(args: Args) -> Iterator[str]:
    """The machine, and a Markdown table for each part."""
    gpu = f", {torch.cuda.get_device_name()}" if args.device == "cuda" else ""
    yield f"{platform.platform()}, {usable_cores()} cores{gpu}, PyTorch {torch.__version__}"
    parts = {part.__name__: part for part in (peer, score, memory, paper)}
    for part in (parts[name] for name in dict.fromkeys(args.parts)):
        for number, row in enumerate(part(args)):
            if number == 0:
                yield f"\n{part.__doc__}\n\n| {' | '.join(row)} |\n{'|---' * len(row)}|"
            yield f"| {' | '.join(row.values())} |"


def run(args: Args) -> None:
    """Prints and keeps each row as soon as it is measured."""
    check(args)
    args.out.mkdir(parents=True)
    with (args.out / "report.md").open("w", encoding="utf-8") as page:
        for line in lines(args):
            print(line, flush=True)
            print(line, file=page, flush=True)


if __name__ == "__main__":
    unwind_on_signals()
    try:
        run(tyro.cli(Args, description=__doc__))
    except envs.Error as error:
        sys.exit(f"error: {error}")
