"""Where and how fast the networks run: the device, the precision, the threads, and the tricks for a CPU."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import psutil
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.rnn import pack_sequence

import envs
from arm_engines.machine import own_cpus, require_bytes, usable_cores

SECONDS_BETWEEN_LOOKS = 0.5
BACKGROUND = 0.35  # of a core: this much other work is not worth a thread
NEGLIGIBLE = 1e-33  # far too small to move a weight
STEPS = 100  # too few for β₁ = 0.9 to take a moment from NEGLIGIBLE to the denormals, which begin at 1.2e-38


def choose(device: str, precision: str, threads: int) -> dict[str, Any]:
    """The values of these three flags on this machine, for "auto" and 0 too."""
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    if device == "auto":
        device = "cuda" if available["cuda"] else "cpu"
    if not available[device]:
        raise envs.Error(f"--device {device}: PyTorch finds no such device here; use --device cpu")
    threads = threads or min(torch.get_num_threads(), usable_cores())
    return {"device": device, "precision": "fp32" if precision == "auto" else precision, "threads": threads}


def require_memory(device: str, needed: float, flag: str) -> None:
    if device != "cuda":  # Apple's GPU has the CPU's memory
        return require_bytes(needed, flag)
    free = torch.cuda.mem_get_info()[0] + torch.cuda.memory_reserved() - torch.cuda.memory_allocated()
    if needed > free:
        raise envs.Error(f"{flag} needs {needed / 1e9:,.1f} GB of the GPU's memory, but {free / 1e9:,.1f} GB is free")


@contextlib.contextmanager
def on_cuda() -> Iterator[None]:
    """Keeps convolutions repeatable, and in fp32 instead of TF32. The default stream could not record a graph."""
    with torch.backends.cudnn.flags(True, deterministic=True, allow_tf32=False), torch.cuda.stream(torch.cuda.Stream()):
        yield


class Bf16(nn.Sequential):
    """Computes in bf16. Its weights and its output stay in fp32."""

    def forward(self, obs: Any) -> Tensor:
        with torch.autocast(next(self.parameters()).device.type, torch.bfloat16, cache_enabled=False):
            return super().forward(obs).float()


def in_precision(layers: nn.Sequential, precision: str) -> nn.Sequential:
    """The same layers, with the same weights, computing in this --precision."""
    return Bf16(*layers) if precision == "bf16" else layers


@contextlib.contextmanager
def without_onednn() -> Iterator[None]:
    """For one step of an LSTM. oneDNN would first repack all its weights, which takes longer than the step."""
    onednn: Any = torch.backends.mkldnn
    before, onednn.enabled = onednn.enabled, False
    try:
        yield
    finally:
        onednn.enabled = before


def unroll(lstm: nn.LSTM, inputs: Tensor, state: Tensor, ended: Tensor) -> Tensor:
    """The LSTM's outputs for `inputs` [time × envs, width] from `state`, which is zeroed where `ended` [time, envs]."""
    if inputs.is_cpu:
        return unroll_packed(lstm, inputs, state, ended)
    return unroll_stepwise(lstm, inputs, state, ended)


def unroll_stepwise(lstm: nn.LSTM, inputs: Tensor, state: Tensor, ended: Tensor) -> Tensor:
    outputs = []
    for step, ends in zip(inputs.unflatten(0, ended.shape), ended, strict=True):
        output, after = lstm(step[None], state.split(1))
        state = torch.cat(after) * ~ends[:, None]
        outputs.append(output[0])
    return torch.cat(outputs)


def unroll_packed(lstm: nn.LSTM, inputs: Tensor, state: Tensor, ended: Tensor) -> Tensor:
    """Each stretch of an episode is a sequence of its own, so one call serves them all. A GPU would have to wait."""
    times, order = len(ended), torch.arange(ended.numel()).view_as(ended).T.flatten()
    starts = F.pad(ended[:-1].T, (1, 0), value=True).flatten().nonzero().squeeze(1)
    steps = pack_sequence(list(order.tensor_split(starts[1:].tolist())), enforce_sorted=False)
    first_states = state[:, starts // times] * (starts % times == 0)[:, None]
    outputs, _ = lstm(steps._replace(data=inputs[steps.data]), first_states.split(1))
    return outputs.data[steps.data.argsort()]


def avoid_denormals(optimizer: torch.optim.Optimizer) -> None:
    """From now on, sets Adam's negligible moments to zero at intervals. Other optimizers are left alone.

    The moments of a weight without a gradient decay into the denormal numbers, on which Intel's CPUs are many times
    slower. `torch.set_flush_denormal` would reach only one thread, and would change the environments' arithmetic too.
    """
    steps = itertools.count()

    def clear(*_: object) -> None:
        if next(steps) % STEPS == 0:
            for state in optimizer.state.values():
                for name in state.keys() & {"exp_avg", "exp_avg_sq"}:
                    state[name].masked_fill_(state[name].abs() < NEGLIGIBLE, 0)

    if isinstance(optimizer, torch.optim.Adam):
        optimizer.register_step_post_hook(clear)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For playing: between its small calls, PyTorch's other threads would spin on the cores that the games need."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


class Sharing:
    """Has PyTorch's threads sleep between operations, instead of spinning, while other programs need their cores.

    They wait for each other after every operation, so one that has to share its core can slow a run tenfold. Using
    fewer would change the rounding. But OpenMP stops spinning when it has more threads than CPUs, even idle ones.
    """

    def __init__(self, threads: int) -> None:
        self.threads, self.cpus = threads, own_cpus()
        self.crowd: ThreadPoolExecutor | None = None
        self.family = dict.fromkeys([psutil.Process(), *psutil.Process().children(recursive=True)], 0.0)
        self.looked, self.others = time.monotonic(), self.seconds_of_others()

    def seconds_of_others(self) -> float:
        """The time that our CPUs have worked so far, less that of this process and its simulators."""
        for process in self.family:
            with contextlib.suppress(psutil.Error):
                self.family[process] = sum(process.cpu_times()[:2])
        ours = [times for cpu, times in enumerate(psutil.cpu_times(percpu=True)) if cpu in self.cpus]
        return sum(times.user + times.system + getattr(times, "nice", 0) for times in ours) - sum(self.family.values())

    def adjust(self, *_: object) -> None:
        now = time.monotonic()
        if now < self.looked + SECONDS_BETWEEN_LOOKS:
            return
        others = self.seconds_of_others()
        taken = math.ceil((others - self.others) / (now - self.looked) - BACKGROUND)
        self.looked, self.others = now, others
        if self.threads + taken <= len(self.cpus):
            self.close()
        elif not self.crowd:
            self.crowd = ThreadPoolExecutor(1)  # the team of an operation lasts as long as the thread that began it
            torch.set_num_threads(len(self.cpus) + 1)
            self.crowd.submit(torch.ones, 2**20).result()
            torch.set_num_threads(self.threads)

    def close(self) -> None:
        if self.crowd:
            self.crowd.shutdown()
        self.crowd = None
