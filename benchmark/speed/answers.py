"""The part of the speed benchmark that times a script's answer to its command line."""

import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np

import arm_onpolicy
import envs
from benchmark.speed.contender import Row
from benchmark.speed.options import Args

COMMANDS = {  # Python's arguments, and the exit code of the right answer
    "`import torch`": (["-c", "import torch"], 0),
    "`--help`": ([arm_onpolicy.__file__, "--help"], 0),
    "a mistyped flag": ([arm_onpolicy.__file__, "--sed"], 2),
}


def seconds_of(words: list[str], exit_code: int) -> float:
    started = time.monotonic()
    process = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    if process.returncode != exit_code:
        raise envs.Error(f"python {' '.join(words)} ended with {process.returncode}:\n{process.stderr[-1000:]}")
    return time.monotonic() - started


def start(args: Args) -> Iterator[Row]:
    """The time of a whole process that only answers, against one that only imports PyTorch."""
    rounds = np.array([[seconds_of(*command) for command in COMMANDS.values()] for _ in range(args.rounds)])
    for name, seconds in zip(COMMANDS, rounds.T, strict=True):
        ratio = np.median(seconds / rounds[:, 0])
        yield {"process": name, "seconds": f"{np.median(seconds):.2f}", "ratio": f"{ratio:.2f}×"}
