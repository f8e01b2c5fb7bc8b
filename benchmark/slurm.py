"""Slurm as a sweep needs it: how to ask for memory and a GPU, and which jobs are still in the queue."""

import contextlib
import getpass
import math
import os
import subprocess
from collections.abc import Iterator, Mapping
from typing import Any

POLL_SECONDS = 30
ENDED = {"BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED"}
ENDED |= {"TIMEOUT"}
"""From every other state, such as SUSPENDED, CONFIGURING or REQUEUE_HOLD, a job can still come to run."""
MEMORY_OPTIONS = {"mem", "mem-per-cpu", "mem-per-gpu"}


def memory_option(gigabytes: int, cpus: int, options: Mapping[str, Any]) -> dict[str, str]:
    """Slurm takes only one way of asking, so the user's wins. Ours is per CPU, which some sites insist on."""
    is_asked = MEMORY_OPTIONS & options.keys() or any(name.startswith("SBATCH_MEM_PER_") for name in os.environ)
    return {} if is_asked or not gigabytes else {"mem-per-cpu": f"{math.ceil(1024 * gigabytes / cpus)}M"}


def gpu_option(options: Mapping[str, Any]) -> dict[str, int]:
    """One GPU a job, unless the user has asked in one of Slurm's other ways."""
    asked = [*options, *(name[7:].lower() for name in os.environ if name.startswith("SBATCH_"))]
    return {} if any(name.startswith(("gpus", "gres")) for name in asked) else {"gpus-per-node": 1}


@contextlib.contextmanager
def outside_any_job(variables: Mapping[str, str]) -> Iterator[None]:
    """A job that is submitted from within another inherits its variables, and `srun` then refuses the two together."""
    before = dict(os.environ)
    for name in before:
        if name.startswith(("SLURM_", "CUDA_VISIBLE_DEVICES")) and not name.startswith(
            ("SLURM_CONF", "SLURM_CLUSTERS")
        ):
            del os.environ[name]
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def queue(clusters: str | None = None) -> dict[str, str] | None:
    """The state of each of this user's jobs, or None if Slurm does not answer. This needs no accounting."""
    command = ["squeue", "--noheader", "--all", "--array", "--states=all", "--format=%i %T"]
    command += [f"--user={getpass.getuser()}", *([f"--clusters={clusters}"] if clusters else [])]
    unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        lines = subprocess.run(command, env=unfiltered, capture_output=True, text=True, timeout=120, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return None
    return dict(words for line in lines.splitlines() if len(words := line.split()) == 2)


def is_alive(job_id: str, states: Mapping[str, str]) -> bool:
    """Slurm forgets a job some minutes after its end."""
    return job_id in states and states[job_id] not in ENDED
