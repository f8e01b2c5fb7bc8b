"""Dueling double DQN with n-step returns: the Q-learning baseline of Jin, Keutzer and Levine (2018).

Double Q-learning is from van Hasselt et al. (2016), and the dueling streams are from Wang et al. (2016).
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
from collections.abc import Callable
from contextlib import ExitStack, suppress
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

ALGORITHM = "ddqn_dueling"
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
    """transitions an Adam step"""
    buffer_size: Count = PRESET
    """transitions in the replay memory"""
    learning_starts: Natural = PRESET
    """steps played before the first update, and again after a resume"""
    train_frequency: Count = PRESET
    """steps played an Adam step"""
    target_network_frequency: Count = PRESET
    """steps played between copies of Q into the target network"""
    n_steps: Count = PRESET
    """rewards in an n-step return"""
    max_grad_norm: Annotated[float, "at least 0", lambda x: x >= 0] = PRESET
    """the most that a gradient's norm can be; 0 for no limit"""
    start_e: Share = PRESET
    """ε, the share of random actions, at the start"""
    end_e: Share = PRESET
    """ε at the end of its linear decay"""
    exploration_fraction: Share = PRESET
    """the share of the run over which ε decays"""
    loss: Literal["huber", "mse"] = PRESET
    """Huber as in DQN, or the squared error"""


# fmt: off
PAPER = dict(num_envs=4, frame_size=84, crop=False, standardize=False, network="doom", first_stride=4, hidden_size=1024,
             gamma=0.99, learning_rate=1e-5, anneal_lr=False, batch_size=32, buffer_size=240_000,
             learning_starts=50_000, train_frequency=4, target_network_frequency=30_000, n_steps=5, max_grad_norm=0.0,
             start_e=1.0, end_e=0.01, exploration_fraction=0.1, loss="huber")
FAST = PAPER | dict(num_envs=16, frame_size=44, standardize=True, hidden_size=128, learning_rate=4e-4, batch_size=64,
                    buffer_size=100_000, learning_starts=4000, train_frequency=32, target_network_frequency=2000)
FAST_DOOM = FAST | dict(frame_size=24, first_stride=2, learning_rate=6e-4, anneal_lr=True, n_steps=10, loss="mse")
FAST_ATARI = FAST | dict(network="atari", frame_size=40, crop=True, first_stride=3, learning_rate=5e-4, anneal_lr=True,
                         buffer_size=20_000, train_frequency=16, target_network_frequency=1000, n_steps=12,
                         exploration_fraction=0.05)
VECTOR = dict(total_timesteps=200_000, num_envs=16, hidden_size=64, learning_rate=1e-3, anneal_lr=True, batch_size=128,
              buffer_size=100_000, learning_starts=1000, train_frequency=32, target_network_frequency=1000, n_steps=10,
              loss="mse")
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "doom": PAPER | dict(total_timesteps=2_000_000),
        "atari": PAPER | dict(total_timesteps=10_000_000, network="atari", hidden_size=256, learning_rate=6e-5,
                              n_steps=1, buffer_size=1_000_000, max_grad_norm=10.0),
        "minecraft": PAPER | dict(total_timesteps=312_500, buffer_size=62_500, learning_starts=12_500,
                                  target_network_frequency=12_500),
        "vector": PAPER | VECTOR,
    },
    "fast": {
        "doom": FAST_DOOM | dict(total_timesteps=120_000),
        "MyWayHome": FAST_DOOM | dict(total_timesteps=800_000),
        "atari": FAST_ATARI | dict(total_timesteps=640_000),
        "Pong": FAST_ATARI | dict(total_timesteps=400_000),
        "minecraft": FAST | dict(total_timesteps=312_500, num_envs=4, gamma=1.0, buffer_size=10_000, train_frequency=16,
                                 target_network_frequency=1000, n_steps=50, end_e=0.2, loss="mse"),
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


class DuelingNetwork(nn.Module):
    """Q [batch, actions] from a value stream and an advantage stream."""

    def __init__(self, shape: tuple[int, ...], num_actions: int, args: Args) -> None:
        super().__init__()
        # Both streams' hidden layers read the same input, so they are the two halves of one layer.
        self.trunk = Trunk(shape, replace(args, hidden_size=2 * args.hidden_size))
        self.value, self.advantages = linear(args.hidden_size, 1), linear(args.hidden_size, num_actions)

    def forward(self, obs: Tensor) -> Tensor:
        for_value, for_advantages = self.trunk(obs).chunk(2, dim=1)
        return dueling_q(self.value(for_value), self.advantages(for_advantages))


class Agent(nn.Module):
    """Q, and the target network Q′ that is an older copy of it."""

    def __init__(self, shape: tuple[int, ...], num_actions: int, args: Args) -> None:
        super().__init__()
        self.q = DuelingNetwork(shape, num_actions, args)
        self.q_target = copy.deepcopy(self.q).requires_grad_(False)


# ---------------------------------------------------------------- the equations


def dueling_q(value: Tensor, advantages: Tensor) -> Tensor:
    """Q [batch, actions] = V [batch, 1] + A [batch, actions] − the mean of A over actions."""
    return value + advantages - advantages.mean(1, keepdim=True)


def double_q_target(reward_sum: Tensor, discount: Tensor, next_q: Tensor, next_q_target: Tensor) -> Tensor:
    """The n-step target [batch]: Q [batch, actions] picks the next action and the target network Q′ values it."""
    return reward_sum + discount * next_q_target.gather(1, next_q.argmax(1, keepdim=True)).squeeze(1)


def epsilon_greedy(q: Tensor, epsilon: float) -> Tensor:
    """The policy [batch, actions] that is uniform with probability ε and otherwise takes the best action of `q`."""
    return (1 - epsilon) * F.one_hot(q.argmax(1), q.shape[1]) + epsilon / q.shape[1]


def exploration_rate(args: Args, step: int) -> float:
    progress = min(1, step / max(1, args.exploration_fraction * args.total_timesteps))
    return args.start_e + progress * (args.end_e - args.start_e)


# ---------------------------------------------------------------- Q-learning from a replay memory


class Replay:
    """A ring of slots an environment. A slot holds one frame and, once it is played, the transition out of it.

    Stacks of frames are rebuilt when they are sampled. The last frame of a truncated episode gets a slot that is never
    played, since returns bootstrap from it; nothing is kept from after a termination.
    """

    def __init__(self, size: int, num_envs: int, shape: tuple[int, ...], dtype: Any, history: int) -> None:
        self.slots, self.history, self.channels = size // num_envs, history, shape[-1] // history
        self.frames = np.zeros((num_envs, self.slots, *shape[:-1], self.channels), dtype)
        self.ages, self.actions = np.zeros((2, num_envs, self.slots), np.int64)  # an age is steps into the episode
        self.played, self.terminated = np.zeros((2, num_envs, self.slots), bool)
        self.rewards = np.zeros((num_envs, self.slots), np.float32)
        self.written, self.between_episodes = np.zeros(num_envs, np.int64), np.ones(num_envs, bool)

    def write(self, env: int, obs: np.ndarray, age: int) -> None:
        slot = env, self.written[env] % self.slots
        self.frames[slot], self.ages[slot], self.played[slot] = obs[..., -self.channels :], age, False
        self.written[env] += 1

    def add(self, step: envs.Step, actions: list[int]) -> None:
        for env, action in enumerate(actions):
            if self.between_episodes[env]:
                self.write(env, step.obs[env], 0)
            slot = env, (self.written[env] - 1) % self.slots
            self.actions[slot], self.rewards[slot] = action, step.rewards[env]
            self.played[slot], self.terminated[slot] = True, step.terminated[env]
            if not step.terminated[env]:
                self.write(env, step.next_obs[env], self.ages[slot] + 1)
        self.between_episodes = step.terminated | step.truncated

    def observations(self, env: np.ndarray, slot: np.ndarray) -> list[np.ndarray]:
        back = np.minimum(np.arange(self.history)[::-1], self.ages[env, slot, None])  # never into the last episode
        return [envs.stack_frames(list(x)) for x in self.frames[env[:, None], (slot[:, None] - back) % self.slots]]

    def sample(self, count: int, gamma: float, n: int) -> tuple[Any, ...]:
        """obs, action, and the parts of an n-step return = reward_sum + discount × value(next_obs), for `count` draws.

        A return stops early where its episode or the memory ends. After a termination nothing more can be earned, so
        the discount is zero. A time limit or the memory's end only hides the rest, so the return bootstraps there.
        """
        env, slot = torch.randint(len(self.written), (count,)).numpy(), np.zeros(count, np.int64)
        end, unplayed = self.written[env], np.ones(count, bool)
        start = np.where(end > self.slots, end - self.slots + self.history - 1, 0)  # older stacks are overwritten
        while unplayed.any():
            draws = start + torch.randint(2**62, (count,)).numpy() % (end - start)
            slot = np.where(unplayed, draws % self.slots, slot)
            unplayed = ~self.played[env, slot]
        reward_sum, discount = np.zeros(count, np.float32), np.ones(count, np.float32)
        ahead, going = slot, np.ones(count, bool)
        for _ in range(n):
            reward_sum += going * discount * self.rewards[env, ahead]
            discount *= np.where(going, gamma * ~self.terminated[env, ahead], 1)
            ahead = (ahead + going) % self.slots
            going &= (discount > 0) & self.played[env, ahead]
        return (
            self.observations(env, slot),
            self.actions[env, slot],
            reward_sum,
            discount,
            self.observations(env, ahead),
        )


@torch.no_grad()
def act(q_network: nn.Module, obs: Tensor, run: "Run") -> Tensor:
    return sample(epsilon_greedy(q_network(obs), exploration_rate(run.args, run.global_step)))


def update(agent: Agent, optimizer: torch.optim.Optimizer, replay: Replay, run: "Run") -> Tensor:
    """One Adam step towards the double-Q targets. Returns the loss and the mean Q."""
    args = run.args
    obs, actions, reward_sum, discount, next_obs = map(
        run.tensor, replay.sample(args.batch_size, args.gamma, args.n_steps)
    )
    with torch.no_grad():
        target = double_q_target(reward_sum, discount, agent.q(next_obs), agent.q_target(next_obs))
    q = agent.q(obs).gather(1, actions[:, None]).squeeze(1)
    loss = regression_loss(q, target, args.loss)
    optimizer.zero_grad()
    loss.backward()
    if args.max_grad_norm:
        nn.utils.clip_grad_norm_(agent.q.parameters(), args.max_grad_norm)
    optimizer.step()
    return torch.stack([loss, q.mean()]).detach()


def train(args: Args) -> dict[str, Any]:
    """Trains and evaluates an agent. Returns what `result.json` holds."""
    with Run(args) as run:
        args = run.args
        if args.buffer_size < (least := args.num_envs * (args.frame_history + 1)):
            raise envs.Error(f"--buffer-size must be at least {least} for this --num-envs and --frame-history")
        size = min(args.buffer_size, 2 * args.total_timesteps + least)
        run.envs.require_memory(size / args.frame_history, "--buffer-size")
        replay = Replay(size, args.num_envs, run.envs.shape, run.envs.dtype, args.frame_history)
        agent = Agent(run.envs.shape, run.envs.num_actions, args)
        optimizer = run.start(agent)
        filled_at = run.global_step + args.learning_starts  # the memory is not saved, so a resumed run fills it again
        while run.global_step < args.total_timesteps:
            losses = []
            for _ in run.rollout(1000):
                actions = act(agent.q, run.tensor(run.envs.obs), run)
                replay.add(run.step(actions), actions.tolist())
                for step in range(max(filled_at, run.global_step - args.num_envs) + 1, run.global_step + 1):
                    if step % args.train_frequency == 0:
                        losses.append(update(agent, optimizer, replay, run))
                    if step % args.target_network_frequency == 0:
                        agent.q_target.load_state_dict(agent.q.state_dict())
            metrics: dict[str, Any] = {"charts/epsilon": exploration_rate(args, run.global_step)}
            if losses:
                metrics["losses/td_loss"], metrics["losses/q_values"] = torch.stack(losses).mean(0)
            run.end_iteration(metrics)
        return run.finish(lambda obs, first: act(agent.q, obs, run))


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


def regression_loss(prediction: Tensor, target: Tensor, kind: str) -> Tensor:
    """Half the mean squared error; Huber's grows only linearly once an error is above 1."""
    return F.huber_loss(prediction, target) if kind == "huber" else F.mse_loss(prediction, target) / 2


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
