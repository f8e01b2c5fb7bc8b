"""The scale of what a network takes in: differences between frames, and running statistics of inputs and rewards."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import envs
from arm_engines.vector import Step
from arm_harness.frames import Obs, Shape, main_part
from arm_harness.settings import CommonArgs

LIMIT = 10  # in standard deviations
PIXEL_SPREAD = 4.0  # in gray levels: a pixel that varies by less is not magnified further


def frame_differences(frames: Tensor, history: int) -> Tensor:
    """The change from each frame to the next, and then the newest frame, along the last axis. Nothing is lost."""
    width = frames.shape[-1] // history
    changes = frames.roll(-width) - frames  # as one flat row: slices of so short an axis subtract far more slowly
    changes[..., -width:] = frames[..., -width:]
    return changes


class Normalizer(nn.Module):
    """Brings each input to mean 0 and variance 1 over all that `update` has seen. `forward` changes nothing.

    A number that has only ever been −1, 0 or 1 is left alone: it marks a category, and a rare one would be blown up.
    """

    count: Tensor
    mean: Tensor
    variance: Tensor
    is_measure: Tensor
    shift: Tensor
    scale: Tensor

    def __init__(self, shape: Sequence[int], pixels: bool = False) -> None:
        super().__init__()
        self.least_spread = PIXEL_SPREAD if pixels else 1e-12
        self.register_buffer("count", torch.tensor(0))
        self.register_buffer("mean", torch.zeros(*shape))
        self.register_buffer("variance", torch.zeros(*shape))
        self.register_buffer("is_measure", torch.full(tuple(shape), pixels))
        self.register_buffer("shift", torch.zeros(*shape))
        self.register_buffer("scale", torch.ones(*shape))

    def update(self, x: Tensor) -> None:
        self.count += len(x)
        share, change = len(x) / self.count, x.mean(0) - self.mean
        self.variance.lerp_(x.var(0, correction=0) + (1 - share) * change * change, share)
        self.mean += share * change
        if x.ndim == 2:
            self.is_measure |= (x != x.sign()).any(0)
        # The share of the mean keeps the rounding errors of a constant input from becoming its spread.
        spread = (self.variance + self.least_spread**2).sqrt() + 1e-5 * self.mean.abs()
        self.shift.copy_(self.mean * self.is_measure)
        self.scale.copy_(torch.where(self.is_measure, 1 / spread, 1))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.shift.to(x.dtype)).mul_(self.scale.to(x.dtype)).clamp_(-LIMIT, LIMIT)


class Encoder(nn.Module):
    """Observations to features [batch, width], by way of a script's own `layers`.

    Those get floats [batch, channels, side, side] or [batch, numbers], scaled as --differences, --normalize and
    --standardize say. Numbers that come with an image are normalized, and join the layers' output. A few of them would
    be drowned there, so a `gain` gives them as much weight in all as the image's features have.
    """

    gain: Tensor

    def __init__(self, layers: Any, shape: Shape, args: CommonArgs) -> None:
        super().__init__()
        main = main_part(shape)
        numbers = shape["numbers"][0] if isinstance(shape, dict) and shape.keys() >= {"image", "numbers"} else 0
        self.history, self.standardize = args.frame_history if args.differences else 1, args.standardize
        self.normalizer = Normalizer(main, pixels=len(main) == 3) if args.normalize else None
        self.numbers_normalizer = Normalizer([numbers]) if numbers else None
        self.layers = layers.to(memory_format=torch.channels_last)  # the order that convolves fastest
        try:
            self.width = layers(torch.zeros(2, *main).movedim(-1, 1)).shape[1] + numbers
        except RuntimeError as error:
            raise envs.Error(f"--frame-size is too small, or the layers do not fit {main}: {error}") from error
        if numbers:
            self.register_buffer("gain", torch.tensor(max(1.0, self.width / numbers - 1)).sqrt())

    def forward(self, obs: Obs) -> Tensor:
        x = self.unscaled(obs)
        if self.normalizer:
            x = self.normalizer(x)
        elif x.ndim == 4:
            x = F.layer_norm(x, x.shape[1:]) if self.standardize else x.div_(255)
        features = self.layers(x.movedim(-1, 1))  # in memory, the channels stay last
        if isinstance(obs, dict) and self.numbers_normalizer:
            return torch.cat([features, (self.gain * self.numbers_normalizer(obs["numbers"])).to(features.dtype)], 1)
        return features

    def update(self, obs: Obs) -> None:
        if self.normalizer:
            self.normalizer.update(self.unscaled(obs))
        if isinstance(obs, dict) and self.numbers_normalizer:
            self.numbers_normalizer.update(obs["numbers"])

    def unscaled(self, obs: Obs) -> Tensor:
        x = main_part(obs)
        in_bf16 = x.ndim == 4 and torch.is_autocast_enabled(x.device.type)
        x = x.to(torch.bfloat16 if in_bf16 else torch.float32, copy=True)
        return frame_differences(x, self.history) if self.history > 1 else x


def paddings(args: CommonArgs) -> tuple[int, int]:
    """For --pad: the least with which the first two convolutions, of strides --first-stride and 2, reach the edges."""
    first = math.ceil(-args.frame_size % args.first_stride / 2)
    side = (args.frame_size + 2 * first) // args.first_stride - 1
    return (first, side % 2) if args.pad else (0, 0)


class Statistics:
    """Feeds a sample of a run's observations, which `read` turns into tensors, to each `Encoder` of its agent.

    They change only between iterations, so that a fit sees the inputs that its batch was played with. The exception is
    the very start, when there are no statistics yet and every policy is still uniform.
    """

    EVERY, AT_THE_START = 8, 1000

    def __init__(self, agent: nn.Module, read: Callable[[Tensor], Obs], starting: bool) -> None:
        found = [module for module in agent.modules() if isinstance(module, Encoder)]
        self.encoders = [each for each in found if each.normalizer or each.numbers_normalizer]
        self.pending: list[Tensor] = []
        self.read, self.turn, self.starting = read, 0, starting

    def note(self, observations: Tensor) -> None:
        if not self.encoders:
            return
        self.turn += 1
        if self.starting and self.turn * len(observations) <= max(self.AT_THE_START, len(observations)):
            self.feed(observations)
        elif self.turn % self.EVERY < len(observations):
            self.pending.append(observations[self.turn % self.EVERY :: self.EVERY])

    def end_iteration(self) -> None:
        if self.pending:
            self.feed(torch.cat(self.pending))
        self.pending, self.starting = [], False

    def feed(self, observations: Tensor) -> None:
        for obs in map(self.read, observations.split(256)):
            for encoder in self.encoders:
                encoder.update(obs)


class RewardUnit:
    """The standard deviation of each episode's discounted return so far, over all steps of the run.

    That is the scale of Gymnasium's `NormalizeReward`, but with no prior and no ε, so it is proportional to the rewards
    however small they are. It is never less than a typical reward, Σr² / Σ|r|. A rare reward therefore counts as about
    1, where the deviation alone would make it a hundred at first and ever less as the agent learns to get it.
    """

    def __init__(self, num_envs: int, gamma: float, sums: Sequence[float] | None = None) -> None:
        self.gamma, self.returns = gamma, np.zeros(num_envs)
        self.sums = np.array(sums or [0] * 5, float)

    def note(self, step: Step) -> None:
        rewards = step.rewards.astype(float)
        returns = self.gamma * self.returns + rewards
        self.sums += len(returns), returns.sum(), returns @ returns, np.abs(rewards).sum(), rewards @ rewards
        self.returns = returns * ~(step.terminated | step.truncated)

    def value(self) -> float:
        steps, returns, squared_returns, sizes, squared_sizes = self.sums.tolist()
        if not sizes:
            return 1.0  # every reward so far is 0 in any unit
        variance = squared_returns / steps - (returns / steps) ** 2
        return math.sqrt(max(variance, (squared_sizes / sizes) ** 2))
