"""What this process may take of the machine, and how it starts others. Containers and Slurm often allow only a part."""

import contextlib
import ctypes
import os
import signal
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import psutil

from arm_engines.errors import Error

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
LIBC: Any = ctypes.CDLL(None) if sys.platform == "linux" else None


def limits(controller: str, version_2: list[str], version_1: list[str]) -> Iterator[list[int]]:
    """The numbers in these files, for our control group and each above it that sets a limit."""
    for line in MEMBERSHIP.read_text().splitlines() if MEMBERSHIP.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        root, names = (CGROUPS / controller, version_1) if controllers else (CGROUPS, version_2)
        for each in Path(group), *Path(group).parents:
            with contextlib.suppress(OSError):
                words = " ".join((root / each.relative_to("/") / name).read_text() for name in names).split()
                if words and all(map(str.isdigit, words)):  # no limit is "max" or −1
                    yield list(map(int, words))


def free_memory() -> int:
    """The bytes that are free, or this job's allowance if that is less."""
    allowed = [limit for (limit,) in limits("memory", ["memory.max"], ["memory.limit_in_bytes"])]
    return min([psutil.virtual_memory().available, *allowed])


def require_bytes(needed: float, flag: str) -> None:
    if needed > (free := free_memory()):
        raise Error(f"{flag} needs {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB is free")


def own_cpus() -> list[int]:
    """The numbers of the logical CPUs that this process can be scheduled on."""
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [*range(os.cpu_count() or 1)]


def usable_cores() -> int:
    """How many of those it may keep busy."""
    quotas = [
        quota // period for quota, period in limits("cpu", ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"])
    ]
    if (granted := os.environ.get("SLURM_CPUS_PER_TASK", "")).isdecimal():
        quotas.append(int(granted))
    return max(1, min([len(own_cpus()), *quotas]))


@contextlib.contextmanager
def beside(pid: int) -> Iterator[None]:
    """Holds this thread and that process on the CPU that the thread is on, for work in which they take turns.

    Otherwise each wakes the other on an idle CPU, which can take longer than the work. Only Linux allows it.
    """
    if not LIBC:
        yield
        return
    allowed, here = os.sched_getaffinity(0), [LIBC.sched_getcpu()]
    try:
        with contextlib.suppress(OSError):  # the process has died, as the work will show
            os.sched_setaffinity(0, here)
            os.sched_setaffinity(pid, here)
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def helper_command(name: str, *arguments: str) -> list[str]:
    """Runs a program of this package. With -P, no module beside it can shadow a library of the same name."""
    return [sys.executable, "-P", str(Path(__file__).absolute().with_name(name)), *arguments]


@contextlib.contextmanager
def signals_blocked(numbers: Iterable[int] = (signal.SIGINT, signal.SIGTERM)) -> Iterator[None]:
    """A process started in here is deaf to these, as are its children, so it can go on until a run has wound up."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            before = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield
