"""Trust region policy optimization (Schulman et al. 2015): the policy-gradient baseline of Jin, Keutzer and Levine.

Each iteration plays a batch, takes one natural-gradient step that moves the policy by at most a set KL divergence,
and refits the value baseline.
"""

import argparse
import copy
import io
import json
import math
import os
import re
import shlex
import shutil
import signal
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, fields, replace
from datetime import datetime
from importlib.metadata import version
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import numpy as np
import torch
import torch.nn.functional as F
import tyro
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

import envs

ALGORITHM = "trpo"
PRESET: Any = None  # as a default: taken from PRESETS, unless it is given
Count = Annotated[int, "at least 1", lambda x: x >= 1]
Natural = Annotated[int, "at least 0", lambda x: x >= 0]
Positive = Annotated[float, "above 0 and finite", lambda x: 0 < x < math.inf]
Share = Annotated[float, "between 0 and 1", lambda x: 0 <= x <= 1]


@dataclass
class Args:
    env_id: str = "Corridor+Occluded"
    """the task (see the list above)"""
    preset: Literal["paper", "fast"] = "paper"
    """the paper's values for the task's family, or our recipe for a laptop CPU; a given flag wins over either"""
    seed: Natural = 1
    """seed of the networks, the policy's draws and the environments"""
    exp_name: str = Path(__file__).stem
    """the name of this experiment"""
    run_dir: str | None = None
    """where to write; by default runs/<env>__<exp-name>__<seed>__<time>"""
    resume: str | None = None
    """a run directory to continue with its saved settings; a finished run is only evaluated"""
    track: bool = False
    """log to Weights & Biases too"""
    wandb_project_name: str = "arm"
    """the W&B project"""
    wandb_entity: str | None = None
    """the W&B user or team"""
    eval_episodes: Natural = 10
    """whole games to play after training"""
    capture_video: bool = False
    """film the first three of those games, beside what the agent saw"""
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """where the networks run"""
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    """of the hidden layers; auto is bf16 for pixel tasks on hardware that has it"""
    threads: Natural = 0
    """CPU cores to use, for the networks and for the environments; 0 for all"""
    total_timesteps: Count = PRESET
    """agent decisions to train for, counted over all environments"""
    num_envs: Count = PRESET
    """environments that act together"""
    frame_history: Count = PRESET
    """frames stacked in an observation"""
    frame_size: Count = PRESET
    """side of a frame in pixels"""
    crop: bool = PRESET
    """show the agent only the playing area of an Atari game, without the score above it"""
    standardize: bool = PRESET
    """bring each pixel observation to mean 0 and variance 1, instead of dividing it by 255"""
    network: Literal["doom", "atari"] = PRESET
    """which of the paper's convolutional networks sees pixels; other observations get an MLP"""
    first_stride: Count = PRESET
    """stride of the first convolution, whose kernel is twice as wide"""
    hidden_size: Count = PRESET
    """units in a fully connected layer"""
    gamma: Share = PRESET
    """the discount γ"""
    learning_rate: Positive = PRESET
    """Adam's step size"""
    anneal_lr: bool = PRESET
    """lower the step size linearly to zero over the run"""

    batch_size: Count = PRESET
    """steps played an iteration"""
    target_kl: Positive = PRESET
    """the trust region: the most mean KL divergence from the old policy that a step may have"""
    cg_iterations: Count = PRESET
    """iterations of conjugate gradient"""
    cg_damping: Positive = PRESET
    """the multiple of the identity that is added to the Fisher matrix"""
    fisher_fraction: Share = PRESET
    """the share of the batch on which the Fisher matrix is estimated"""
    line_search_steps: Count = PRESET
    """step sizes to try, each 0.7 of the last"""
    gae_lambda: Share = PRESET
    """1 gives full empirical returns; less gives generalized advantage estimation"""
    gradient_steps: Count = PRESET
    """Adam steps on the value baseline an iteration"""
    minibatch_size: Count = PRESET
    """transitions an Adam step"""
    chunk_size: Count = PRESET
    """observations in a network at a time; this changes memory and speed, not the result"""


# fmt: off
PAPER = dict(num_envs=10, frame_size=84, crop=False, standardize=False, network="doom", first_stride=4,
             hidden_size=1024, gamma=0.99, learning_rate=1e-4, anneal_lr=False, batch_size=12_500, target_kl=0.01,
             cg_iterations=10, cg_damping=0.1, fisher_fraction=0.1, line_search_steps=10, gae_lambda=1.0,
             gradient_steps=600, minibatch_size=64, chunk_size=128)
FAST = PAPER | dict(num_envs=16, frame_size=44, standardize=True, hidden_size=256, learning_rate=4e-4, batch_size=2000,
                    target_kl=0.02, gae_lambda=0.9, gradient_steps=40)
FAST_DOOM = FAST | dict(frame_size=24, first_stride=2, learning_rate=8e-4, batch_size=1000, target_kl=0.03,
                        gae_lambda=0.8)
FAST_ATARI = FAST | dict(network="atari", frame_size=40, crop=True, first_stride=3, learning_rate=8e-4, batch_size=4000,
                         target_kl=0.04, gradient_steps=160)
VECTOR = dict(total_timesteps=200_000, num_envs=16, hidden_size=64, learning_rate=1e-3, batch_size=2000,
              fisher_fraction=1.0, gradient_steps=100, minibatch_size=128, chunk_size=4096)
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "doom": PAPER | dict(total_timesteps=2_000_000),
        "atari": PAPER | dict(total_timesteps=10_000_000, network="atari", hidden_size=256, batch_size=100_000,
                              gradient_steps=4800),
        "minecraft": PAPER | dict(total_timesteps=312_500, batch_size=6250, gradient_steps=300),
        "vector": PAPER | VECTOR,
    },
    "fast": {
        "doom": FAST_DOOM | dict(total_timesteps=120_000),
        # Rewards are rare here. With small batches the policy would follow noise until it is deterministic.
        "MyWayHome": FAST_DOOM | dict(total_timesteps=800_000, learning_rate=4e-4, batch_size=12_500, target_kl=0.01,
                                      gae_lambda=1.0, gradient_steps=160),
        "atari": FAST_ATARI | dict(total_timesteps=640_000),
        "Pong": FAST_ATARI | dict(total_timesteps=400_000),
        "minecraft": FAST | dict(total_timesteps=312_500, num_envs=4, gamma=1.0, target_kl=0.01, gae_lambda=0.98),
        "vector": FAST | VECTOR,
    },
}
# fmt: on


# ---------------------------------------------------------------- networks


class Trunk(nn.Module):
    """The hidden layers: observations [batch, ...] to fp32 features [batch, hidden_size]."""

    def __init__(self, shape: tuple[int, ...], args: Args) -> None:
        super().__init__()
        self.standardize, self.dtype = args.standardize, torch.bfloat16 if args.precision == "bf16" else torch.float32
        layers: list[nn.Module]
        if len(shape) == 1:
            layers, self.width = [linear(shape[0], args.hidden_size), nn.ReLU()], args.hidden_size
        else:
            filters, stride = (32 if args.network == "doom" else 16), args.first_stride
            if shape[0] < 5 * stride:
                raise envs.Error(f"--frame-size must be at least {5 * stride} for this network, not {shape[0]}")
            layers = [conv(shape[2], filters, 2 * stride, stride), nn.ReLU(), conv(filters, 32, 4, 2), nn.ReLU(True)]
            if args.network == "doom":
                layers += [conv(32, 32, 3, 1, padding=1), nn.ReLU(True)]
            self.width = 32 * ((shape[0] // stride - 3) // 2) ** 2
        self.encoder = nn.Sequential(*layers)
        self.dense = nn.Sequential(linear(self.width, args.hidden_size), nn.ReLU())

    def convolve(self, obs: Tensor, *filters: Tensor) -> Tensor:
        """The first convolution, with its own weight and bias or with these. What is not pixels passes through."""
        if obs.dtype != torch.uint8:
            return obs
        first: Any = self.encoder[0]
        pixels, (weight, bias) = obs.to(self.dtype), filters or (first.weight, first.bias)
        if self.standardize:
            pixels = F.layer_norm(pixels, obs.shape[1:])
        else:
            weight = weight / 255  # the same as dividing every pixel
        # Frames come channels-last, the order that convolves fastest, so the permutation moves no data.
        return F.conv2d(pixels.permute(0, 3, 1, 2), weight.to(self.dtype), bias.to(self.dtype), first.stride)

    def forward(self, obs: Tensor) -> Tensor:
        """`obs` may have been through `convolve` already."""
        with torch.autocast(obs.device.type, torch.bfloat16, enabled=self.dtype == torch.bfloat16):
            hidden = self.encoder(obs) if obs.ndim == 2 else self.encoder[1:](self.convolve(obs)).permute(0, 2, 3, 1)
            return self.dense(hidden.flatten(1)).float()


class Agent(nn.Module):
    """The policy's logits [batch, actions] and the value baseline V [batch, 1]."""

    def __init__(self, shape: tuple[int, ...], num_actions: int, args: Args) -> None:
        super().__init__()
        # The policy stays in fp32: its KL bound rests on small differences between logits.
        trunk = Trunk(shape, replace(args, precision="fp32"))
        self.logits = nn.Sequential(trunk, linear(args.hidden_size, num_actions, gain=0.01))
        self.v = nn.Sequential(Trunk(shape, args), linear(args.hidden_size, 1))

    @torch.no_grad()
    def policy(self, obs: Tensor) -> Tensor:
        """log π [batch, actions]."""
        return self.logits(obs).log_softmax(1)


# ---------------------------------------------------------------- the equations


def lambda_returns(
    rewards: Tensor, next_values: Tensor, terminated: Tensor, truncated: Tensor, gamma: float, td_lambda: float
) -> Tensor:
    """The λ-weighted mean of all n-step returns, [time, envs] like the inputs; `next_values` is V(next_obs)."""
    returns, later = torch.empty_like(rewards), next_values[-1]
    for k in reversed(range(len(rewards))):
        future = torch.where(truncated[k], next_values[k], torch.lerp(next_values[k], later, td_lambda))
        later = returns[k] = rewards[k] + gamma * ~terminated[k] * future
    return returns


def surrogate(log_policy: Tensor, old_log_policy: Tensor, actions: Tensor, advantages: Tensor) -> Tensor:
    """π(a|o) / π_old(a|o) × advantage [batch], from log-probabilities [batch, actions]."""
    return (log_policy - old_log_policy).gather(1, actions[:, None]).squeeze(1).exp() * advantages


def kl_divergence(old_log_policy: Tensor, log_policy: Tensor) -> Tensor:
    """KL(π_old ‖ π) [batch], from log-probabilities [batch, actions]."""
    return (old_log_policy.exp() * (old_log_policy - log_policy)).sum(1)


def fisher_vector_product(network: nn.Module, obs: Tensor, vector: Tensor) -> Tensor:
    """F × `vector` for the Fisher matrix F of the softmax of `network`, summed over `obs`.

    F = Jᵀ (diag π − π πᵀ) J, with J the Jacobian of the logits. That is the Hessian of the KL divergence at the old
    policy, but takes one forward-mode and one backward pass instead of second derivatives.
    """
    weights = dict(network.named_parameters())
    tangents = dict(zip(weights, shaped_like(network, vector), strict=True))
    logits, change, *_ = torch.func.jvp(lambda w: torch.func.functional_call(network, w, obs), (weights,), (tangents,))
    pi, change = logits.detach().softmax(1), change.detach()
    return gradient(network, (logits * pi * (change - (pi * change).sum(1, keepdim=True))).sum())


def conjugate_gradient(product: Callable[[Tensor], Tensor], b: Tensor, iterations: int) -> Tensor:
    """Approximately solves A x = `b` for a positive definite A, given only `product(v)` = A v."""
    x, residual, direction = torch.zeros_like(b), b, b
    for _ in range(iterations):
        if (error := residual @ residual) <= 1e-12 * (b @ b):
            break
        curved = product(direction)
        length = error / (direction @ curved)
        x, residual = x + length * direction, residual - length * curved
        direction = residual + (residual @ residual) / error * direction
    return x


@torch.no_grad()
def line_search(
    network: nn.Module, step: Tensor, measure: Callable[[], Tensor], max_kl: float, tries: int
) -> tuple[float, float, float]:
    """Shrinks `step` until `measure()` = (gain, KL) shows a gain within the bound; failing that, restores the weights.

    Returns the share of the step that was taken, its gain and its KL divergence.
    """
    old = [weights.clone() for weights in network.parameters()]
    for share in (0.7**k for k in range(tries)):
        for weights, start, change in zip(network.parameters(), old, shaped_like(network, step), strict=True):
            weights.copy_(start + share * change)
        gain, kl = measure().tolist()
        if 0 < gain < math.inf and kl <= max_kl:  # false for NaN too
            return share, gain, kl
    for weights, start in zip(network.parameters(), old, strict=True):
        weights.copy_(start)
    return 0.0, 0.0, 0.0


# ---------------------------------------------------------------- TRPO


@contextmanager
def one_thread() -> Iterator[None]:
    """For playing: between its small calls, PyTorch's other threads would spin on the cores that the games need."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


@dataclass
class Batch:
    """Transitions as tensors [time, envs, ...]; observations as lists in the order of those tensors flattened."""

    obs: list[np.ndarray]
    next_obs: list[np.ndarray]
    rewards: Tensor
    terminated: Tensor
    truncated: Tensor
    actions: Tensor
    log_policies: Tensor
    values: Tensor


@torch.no_grad()
@one_thread()
def collect(agent: Agent, run: "Run") -> Batch:
    """Plays a batch with the current policy."""
    steps, outputs = [], []
    for _ in run.rollout(run.args.batch_size):
        obs = run.tensor(run.envs.obs)
        log_policy = agent.policy(obs)
        actions = sample(log_policy.exp())
        steps.append(run.step(actions))
        outputs.append((actions, log_policy, agent.v(obs).squeeze(1)))
    return Batch(*run.join(steps), *map(torch.stack, zip(*outputs, strict=True)))


def improve_policy(network: nn.Module, batch: Batch, advantages: Tensor, run: "Run") -> dict[str, Any]:
    """One natural-gradient step on the surrogate, within the trust region."""
    args, size, actions, old = run.args, len(batch.obs), batch.actions.flatten(), batch.log_policies.flatten(0, 1)
    advantages = (advantages - advantages.mean()) / (advantages.std(correction=0) + 1e-8)
    everything, subset = torch.arange(size), torch.randperm(size)[: max(1, round(args.fisher_fraction * size))]

    rough: Any = copy.deepcopy(network)  # Fisher products take no differences, so --precision is enough for them
    rough[0].dtype = torch.bfloat16 if args.precision == "bf16" else torch.float32

    def mean_over(indices: Tensor, chunk_sum: Callable[[Tensor, Tensor], Tensor]) -> Any:
        return sum(chunk_sum(run.tensor(batch.obs, k), k) for k in indices.split(args.chunk_size)) / len(indices)

    def gain_and_kl(obs: Tensor, k: Tensor) -> Tensor:
        new = network(obs).log_softmax(1)
        gain = surrogate(new, old[k], actions[k], advantages[k]) - advantages[k]
        return torch.stack([gain.sum(), kl_divergence(old[k], new).sum()])

    def curvature(vector: Tensor) -> Tensor:
        return mean_over(subset, lambda obs, k: fisher_vector_product(rough, obs, vector)) + args.cg_damping * vector

    policy_gradient = mean_over(everything, lambda obs, k: gradient(network, gain_and_kl(obs, k)[0]))
    direction = conjugate_gradient(curvature, policy_gradient, args.cg_iterations)
    max_kl = args.target_kl * min(1, size / args.batch_size)  # a short last batch is trusted less
    step = direction * (2 * max_kl / (direction @ curvature(direction))).sqrt()
    share, gain, kl = line_search(
        network, step, lambda: mean_over(everything, gain_and_kl), max_kl, args.line_search_steps
    )
    entropy = torch.special.entr(old.exp()).sum(1).mean()
    return {"losses/surrogate_gain": gain, "losses/kl": kl, "losses/entropy": entropy, "charts/step_share": share}


def fit(agent: Agent, optimizer: torch.optim.Optimizer, batch: Batch, run: "Run") -> dict[str, Any]:
    """Improves the policy against the baseline that it was played with, then regresses the baseline on the returns."""
    args, size, ends = run.args, len(batch.obs), (batch.terminated, batch.truncated)
    returns = lambda_returns(batch.rewards, successor_values(agent.v, batch, run), *ends, args.gamma, args.gae_lambda)
    metrics = improve_policy(agent.logits, batch, (returns - batch.values).flatten(), run)

    losses = []
    for k in minibatches(size, size, args):
        loss = F.mse_loss(agent.v(run.tensor(batch.obs, k)).squeeze(1), returns.flatten()[k]) / 2
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()  # moves the baseline alone: the policy's weights never have a .grad
        losses.append(loss.detach())
    return metrics | {"losses/value_loss": torch.stack(losses).mean()}


def train(args: Args) -> dict[str, Any]:
    """Trains and evaluates an agent. Returns what `result.json` holds."""
    with Run(args) as run:
        args = run.args
        run.envs.require_memory(min(args.batch_size, args.total_timesteps), "--batch-size")
        agent = Agent(run.envs.shape, run.envs.num_actions, args)
        optimizer = run.start(agent)
        while run.global_step < args.total_timesteps:
            run.end_iteration(fit(agent, optimizer, collect(agent, run), run))
        return run.finish(lambda obs, first: sample(agent.policy(obs).exp()))


# ---------------------------------------------------------------- small helpers


def linear(inputs: int, outputs: int, gain: float = 1) -> nn.Module:
    return initialized(nn.Linear(inputs, outputs), gain)


def conv(inputs: int, outputs: int, kernel: int, stride: int, padding: int = 0) -> nn.Module:
    return initialized(nn.Conv2d(inputs, outputs, kernel, stride, padding), 1)


def initialized(layer: Any, gain: float) -> nn.Module:
    """Uniform weights within ±gain √(6 / (fan-in + outputs)) and zero biases, as in the authors' code."""
    bound = gain * math.sqrt(6 / (layer.weight[0].numel() + len(layer.weight)))
    nn.init.uniform_(layer.weight, -bound, bound)
    nn.init.zeros_(layer.bias)
    return layer.to(memory_format=torch.channels_last)


def sample(policy: Tensor) -> Tensor:
    """One action a row of `policy` [batch, actions]: the winner of a race between exponential waiting times."""
    return (policy / torch.empty_like(policy).exponential_()).argmax(1)


def minibatches(size: int, played: int, args: Args) -> tuple[Tensor, ...]:
    """Sets of indices below `size`, from one shuffle after another: fewer if less than a whole batch was `played`."""
    needed = max(1, round(args.gradient_steps * min(1, played / args.batch_size))) * args.minibatch_size
    return torch.cat([torch.randperm(size) for _ in range(0, needed, size)])[:needed].split(args.minibatch_size)


@torch.no_grad()
def successor_values(value: nn.Module, batch: Batch, run: "Run") -> Tensor:
    """V(next_obs) [time, envs]. It is the next step's V, except where an episode or the batch is cut."""
    values, cut = batch.values.roll(-1, 0), batch.truncated.clone()
    cut[-1] = True
    for k in cut.flatten().nonzero().squeeze(1).split(256):
        values.view(-1)[k] = value(run.tensor(batch.next_obs, k)).squeeze(1)
    return values


def gradient(network: nn.Module, objective: Tensor) -> Tensor:
    """The gradient in all of the network's weights, as one vector."""
    return torch.cat([part.flatten() for part in torch.autograd.grad(objective, list(network.parameters()))])


def shaped_like(network: nn.Module, vector: Tensor) -> list[Tensor]:
    """Cuts such a vector into one tensor for each of the network's weights."""
    weights = list(network.parameters())
    return [part.view(w.shape) for part, w in zip(vector.split([w.numel() for w in weights]), weights, strict=True)]


# ---------------------------------------------------------------- bookkeeping, the same in every script

FORMAT_VERSION = 2
NETWORK_FLAGS = ["preset", "frame_history", "frame_size", "crop", "standardize", "network", "first_stride"]
NETWORK_FLAGS += ["hidden_size", "shared_trunk", "regret_head", "recurrent"]  # where a script has them


def load_checkpoint(run_dir: str) -> dict[str, Any]:
    path = Path(run_dir, "checkpoint.pt")
    if not path.is_file():
        raise envs.Error(f"cannot resume: there is no {path}")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        format_version = int(checkpoint["format_version"])
    except Exception as error:  # a damaged file can fail in many ways
        raise envs.Error(f"cannot resume: {path} is cut off, damaged or not a checkpoint of ours") from error
    if format_version > FORMAT_VERSION:
        raise envs.Error(f"cannot resume: {path} has the newer format {format_version}; update this script")
    if checkpoint.get("algorithm") != ALGORITHM:
        raise envs.Error(f"cannot resume: {path} was written by {checkpoint.get('algorithm')}, not {ALGORITHM}")
    # A run from before these flags goes on without them, whatever its preset says now.
    checkpoint["args"] = {"crop": False, "max_reward_rms": 0.0} | checkpoint["args"]
    return checkpoint


def resolve(args: Args, saved: dict[str, Any]) -> Args:
    """Completes and checks the settings: a given value wins over a resumed run's, and that over the preset's."""
    args = replace(args, **{name: x.item() for name, x in vars(args).items() if isinstance(x, np.generic)})
    if any(getattr(args, name) is None for name in PAPER):  # else `main` has already merged the saved settings
        unset = [field.name for field in fields(args) if getattr(args, field.name) == field.default]
        args = replace(args, **{name: saved[name] for name in unset if name in saved})
    for field in fields(args):
        value, (rule, holds) = getattr(args, field.name), getattr(field.type, "__metadata__", ("", None))
        if get_origin(field.type) is Literal:
            rule, holds = " or ".join(get_args(field.type)), get_args(field.type).__contains__
        if value is not None and holds and not holds(value):
            raise envs.Error(f"--{field.name.replace('_', '-')} must be {rule}, not {value}")
    for name in NETWORK_FLAGS:
        if name in saved and getattr(args, name) != saved[name]:
            raise envs.Error(f"cannot resume with another network: --{name.replace('_', '-')} was {saved[name]}")
    task, tables = envs.find_task(args.env_id), PRESETS[args.preset]
    preset: dict[str, Any] = tables.get(task.name, tables[task.family]) | envs.task_settings(task)
    return replace(args, env_id=task.name, **{name: preset[name] for name in preset if getattr(args, name) is None})


def choose_hardware(args: Args, pixels: bool) -> Args:
    available = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available(), "cpu": True}
    device: Any = next(filter(available.get, available)) if args.device == "auto" else args.device
    if not available[device]:
        raise envs.Error(f"--device {device}: PyTorch finds no such device here; use --device cpu")
    cpu_bf16 = device == "cpu" and any(map(torch.cpu.get_capabilities().get, ("avx512_bf16", "amx_bf16")))
    bf16 = pixels and (cpu_bf16 or (device == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)))
    precision: Any = ("bf16" if bf16 else "fp32") if args.precision == "auto" else args.precision
    torch.set_num_threads(args.threads or torch.get_num_threads())
    return replace(args, device=device, precision=precision, threads=torch.get_num_threads())


def write_atomically(path: Path, data: bytes) -> None:
    """Replaces `path` by a whole new file or not at all."""
    partial = path.with_suffix(".partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise envs.Error(f"cannot write {path}: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)


class Run(ExitStack):
    """A run's settings, environments, logs and checkpoints. Leaving it closes everything that it opened."""

    def __init__(self, args: Args) -> None:
        super().__init__()
        self.saved = load_checkpoint(args.resume) if args.resume else {}
        args = resolve(args, self.saved.get("args", {}))
        self.settings = asdict(args) | {"run_dir": None, "resume": None}  # keeps "auto", for the next machine
        self.global_step, self.seconds = self.saved.get("global_step", 0), self.saved.get("train_seconds", 0.0)
        cores = args.threads or torch.get_num_threads()
        self.enter_context(threadpool_limits(cores, "blas"))
        self.envs = envs.VectorEnv(
            args.env_id,
            args.num_envs,
            args.seed,
            args.frame_history,
            args.frame_size,
            self.global_step,
            cores,
            args.crop,
        )
        self.callback(self.envs.close)
        self.args = choose_hardware(args, pixels=len(self.envs.shape) == 3)
        self.points: list[tuple[int, dict[str, float]]] = []
        self.recent_returns = deque[float](maxlen=20)
        self.wandb: Any = None
        self.stopping = False
        torch.manual_seed(int(np.random.SeedSequence([args.seed, self.global_step, 2]).generate_state(1)[0]))

    def start(self, agent: nn.Module) -> torch.optim.Optimizer:
        """Restores a resumed run, opens the run directory and returns the agent's optimizer."""
        args, self.agent = self.args, agent.to(self.args.device)
        self.optimizer = torch.optim.Adam(agent.parameters(), fused=True)
        if args.capture_video and not (self.envs.can_render and args.eval_episodes):
            raise envs.Error("--capture-video needs --eval-episodes above 0 and a task that renders as rgb_array")
        if self.saved:
            try:
                agent.load_state_dict(self.saved.pop("agent"))
            except RuntimeError as error:
                raise envs.Error(f"cannot resume: the saved network does not fit {args.env_id}") from error
            self.optimizer.load_state_dict(self.saved.pop("optimizer"))
        self.set_learning_rate()
        self.envs.reset()
        self.open_directory()
        self.save()
        self.push(self.explain_exit)
        if threading.current_thread() is threading.main_thread():
            for number in signal.SIGINT, signal.SIGTERM:
                self.callback(signal.signal, number, signal.signal(number, self.interrupt))
        print(f"Writing to {self.dir}", flush=True)
        self.bar = self.enter_context(tqdm(total=args.total_timesteps, initial=self.global_step, smoothing=0))
        self.started, self.saved_at = time.monotonic() - self.seconds, -math.inf
        return self.optimizer

    def open_directory(self) -> None:
        args, given = self.args, self.args.run_dir or self.args.resume
        name = "__".join(re.sub(r"[^\w+-]+", "-", part, flags=re.A)[:80] for part in (args.env_id, args.exp_name))
        self.dir = Path(given or f"runs/{name}__{args.seed}__{datetime.now():%Y%m%d-%H%M%S-%f}")
        continued = args.resume and self.dir.resolve() == Path(args.resume).resolve()
        self.id = self.saved["run_id"] if continued else uuid.uuid4().hex[:12]
        packages = ("torch", "numpy", "gymnasium", "ale-py", "vizdoom")
        config = asdict(args) | {"run_dir": str(self.dir), "versions": {name: version(name) for name in packages}}
        if not continued and any((self.dir / file).exists() for file in ("config.json", "checkpoint.pt")):
            raise envs.Error(f"{self.dir} already holds a run; continue it with --resume, or choose another --run-dir")
        try:
            self.dir.mkdir(parents=True, exist_ok=bool(given))
        except OSError as error:
            raise envs.Error(f"cannot make the run directory ({error}); choose another --run-dir") from error
        if args.track:
            self.connect_wandb(config)
        write_atomically(self.dir / "config.json", json.dumps(config, indent=2, default=str).encode())
        self.writer = self.enter_context(SummaryWriter(str(self.dir.absolute())))

    def connect_wandb(self, config: dict[str, Any]) -> None:
        import wandb

        args, settings = self.args, wandb.Settings(init_timeout=20, login_timeout=20, finish_timeout=60, console="off")
        try:
            self.wandb = wandb.init(entity=args.wandb_entity, project=args.wandb_project_name, dir=self.dir, id=self.id,
                                    name=self.dir.name, config=config, resume="allow", settings=settings)  # fmt: skip
        except wandb.Error as error:
            if not (self.dir / "config.json").exists():
                shutil.rmtree(self.dir / "wandb", ignore_errors=True)
                with suppress(OSError):
                    self.dir.rmdir()
            raise envs.Error(f"--track: run `wandb login`, or set WANDB_MODE=offline ({error})") from error
        self.push(lambda failure, *details: self.wandb.finish(exit_code=1 if failure else 0))
        self.wandb.define_metric("*", step_metric="global_step")

    def tensor(self, items: Any, indices: Tensor | None = None) -> Tensor:
        """Observations or other arrays, or those at `indices`, as one tensor on the device."""
        chosen = items if indices is None else [items[index] for index in indices.tolist()]
        return torch.from_numpy(np.array(chosen)).to(self.args.device)

    def rollout(self, steps: int) -> range:
        """How often to step the environments for `steps` transitions, or for those left if they are fewer."""
        return range(0, min(steps, self.args.total_timesteps - self.global_step), self.args.num_envs)

    def step(self, actions: Tensor) -> envs.Step:
        step = self.envs.step(actions.tolist())
        for info in step.infos:
            self.global_step += 1
            if charts := envs.episode_charts(info):
                self.points.append((self.global_step, charts))
                self.recent_returns.append(charts["charts/episodic_return"])
                self.bar.set_postfix_str(f"return {np.mean(self.recent_returns):.2f}", refresh=False)
        self.bar.update(len(actions))
        return step

    def join(self, steps: list[envs.Step]) -> tuple[list[np.ndarray], list[np.ndarray], Tensor, Tensor, Tensor]:
        """obs and next_obs as flat lists; rewards, terminated and truncated as tensors [time, envs]."""
        obs, next_obs, *arrays, _ = zip(*steps, strict=True)
        rewards, terminated, truncated = map(self.tensor, arrays)
        return [*chain(*obs)], [*chain(*next_obs)], rewards, terminated, truncated

    def set_learning_rate(self) -> None:
        remaining = max(0, 1 - self.global_step / self.args.total_timesteps) if self.args.anneal_lr else 1
        self.optimizer.param_groups[0]["lr"] = self.args.learning_rate * remaining

    def end_iteration(self, metrics: dict[str, Any]) -> None:
        """Logs an iteration's metrics, and saves a checkpoint unless the last is under ten seconds old."""
        self.seconds = time.monotonic() - self.started
        charts = {tag: float(value) for tag, value in metrics.items()} | {"charts/SPS": self.global_step / self.seconds}
        if not all(map(math.isfinite, charts.values())):
            raise envs.Error(f"a non-finite loss at step {self.global_step}: check the rewards and the learning rate")
        self.points.append((self.global_step, charts))
        self.set_learning_rate()
        if self.stopping or self.global_step >= self.args.total_timesteps or time.monotonic() > self.saved_at + 10:
            self.save()
        if self.stopping:
            raise KeyboardInterrupt

    def save(self) -> None:
        """Writes the checkpoint and only then the points that it covers, so a resumed run never logs one twice."""
        if not all(weights.isfinite().all() for weights in self.agent.parameters()):
            raise envs.Error(f"non-finite weights at step {self.global_step}: check the rewards and the learning rate")
        checkpoint = {"format_version": FORMAT_VERSION, "algorithm": ALGORITHM, "run_id": self.id}
        checkpoint |= {"args": self.settings, "global_step": self.global_step, "train_seconds": self.seconds}
        checkpoint |= {"agent": self.agent.state_dict(), "optimizer": self.optimizer.state_dict()}
        torch.save(checkpoint, buffer := io.BytesIO())
        write_atomically(self.dir / "checkpoint.pt", buffer.getvalue())
        for step, charts in self.points:
            for tag, value in charts.items():
                self.writer.add_scalar(tag, value, step)
            if self.wandb:
                self.wandb.log(charts | {"global_step": step})
        self.writer.flush()
        self.points, self.saved_at = [], time.monotonic()

    def interrupt(self, number: int, frame: object) -> None:
        """Gives the iteration two seconds to end and be saved. After that, the last checkpoint stands."""
        if self.stopping:
            raise KeyboardInterrupt
        self.stopping, timer = True, threading.Timer(2, os.kill, (os.getpid(), number))
        timer.start()
        self.callback(timer.cancel)

    def explain_exit(self, failure: type[BaseException] | None, *details: object) -> None:
        if failure:
            command = shlex.join([sys.executable, __file__, "--resume", str(self.dir.absolute())])
            print(f"Stopped. To go on from the last checkpoint:\n  {command}", file=sys.stderr)

    def finish(self, act: Callable[[Tensor, bool], Tensor]) -> dict[str, Any]:
        """Evaluates `act(observation [1, ...], episode has just begun)` and writes `result.json`."""
        args, videos = self.args, self.dir / "videos"
        self.bar.close()
        self.envs.close()
        result = {"global_step": self.global_step, "train_seconds": self.seconds} | envs.evaluate(
            lambda obs, first: int(act(self.tensor([obs]), first)), args.env_id, args.eval_episodes, args.seed,
            args.frame_history, args.frame_size, self.global_step, videos if args.capture_video else None,
            crop=args.crop,
        )  # fmt: skip
        write_atomically(self.dir / "result.json", json.dumps(result).encode())
        if args.eval_episodes:
            print(f"Mean return of {args.eval_episodes} evaluation episodes: {np.mean(result['eval_returns']):.2f}")
        if self.wandb:
            import wandb

            self.wandb.summary.update(result)
            if films := [wandb.Video(str(path), format="mp4") for path in videos.glob(f"step-{self.global_step}-*")]:
                self.wandb.log({"videos": films, "global_step": self.global_step})
        return result


def main() -> None:
    # Three flags decide the defaults of all the others, so they are read first.
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, argument_default=argparse.SUPPRESS)
    for flags in ("--env-id", "--env_id"), ("--preset",), ("--resume",):
        parser.add_argument(*flags)
    try:
        args = Args(**vars(parser.parse_known_args()[0]))
        defaults = resolve(args, load_checkpoint(args.resume)["args"] if args.resume else {})
        train(tyro.cli(Args, default=defaults, description=f"{__doc__}\n{envs.IDS_HELP}"))
    except envs.Error as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
