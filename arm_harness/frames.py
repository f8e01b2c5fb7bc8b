"""The one store of observations: a ring of single frames on the device, which are stacked when they are read."""

import math
from collections import deque
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import register_pytree_node

import envs
from arm_engines.vector import Step
from arm_engines.wrappers import Observation, by_part
from arm_harness.device import require_memory

Obs = Tensor | dict[str, Tensor]
"""uint8 [batch, side, side, history × channels] or float32 [batch, numbers]; or an "image", "numbers" and "mask"."""
Shape = tuple[int, ...] | dict[str, tuple[int, ...]]
"""That of one such observation."""

SPARE = 1 / 32  # of the ring, for the last frames of truncated episodes; it grows if there are more


def main_part(whole: Any) -> Any:
    """Of observations or their shape: the image if there is one, or else the numbers."""
    return whole.get("image", whole.get("numbers")) if isinstance(whole, dict) else whole


def masked(by_action: Tensor, obs: Obs, illegal: float = -math.inf) -> Tensor:
    """`by_action` [batch, actions], with this value for each action that the observations' mask forbids."""
    if isinstance(obs, dict) and "mask" in obs:
        return torch.where(obs["mask"][:, -by_action.shape[1] :].bool(), by_action, illegal)  # it has a history too
    return by_action


class Batch(SimpleNamespace):
    """Transitions: obs, actions, rewards, next_obs, terminated, truncated, and whatever a script keeps with them.

    Each is a tensor [envs, ...] from `Run.step`, or [time, envs, ...] from `of`. `run.frames[obs]` reads observations.
    After a truncation `next_obs` is the episode's true last one; after a termination, the next episode's first.
    """

    @classmethod
    def of(cls, steps: list["Batch"]) -> "Batch":
        return cls(**{name: torch.stack([vars(step)[name] for step in steps]) for name in vars(steps[0])})


register_pytree_node(  # so that a captured function can take a batch
    Batch, lambda batch: ([vars(batch)], None), lambda parts, _: Batch(**next(iter(parts)))
)


class Frames:
    """Frames are numbered as they come, and an observation has the number of its newest frame.

    A script keeps only those numbers, in tensors like its rewards. `frames[numbers]` gives the observations as one
    flat batch. Each part has a ring of its own, with a frame's channels first, so that reading copies whole planes.
    """

    def __init__(self, boxes: Any, num_envs: int, history: int, device: str) -> None:
        self.num_envs, self.history, self.device = num_envs, history, device
        self.rings = by_part(lambda box: self.planes(box.low[None])[:0], boxes)
        self.stacks = torch.empty(0, history, dtype=torch.long, device=device)  # the frames of each observation
        self.rows, self.flag = 0, "--num-envs"
        self.count = 0
        self.oldest, self.margin = torch.zeros(2, dtype=torch.long, device=device)
        self.starts = deque[int]()  # the first number of each write whose frames are still needed

    def keep(self, steps: int, flag: str) -> None:
        """From now on, holds at least the newest `steps` transitions of all environments together."""
        if (rows := math.ceil(steps / self.num_envs)) > self.rows:
            self.rows, self.flag = rows, flag
            self.grow(math.ceil((1 + SPARE) * (rows + self.history) * self.num_envs))

    def begin(self, frames: Observation) -> None:
        """Writes each environment's first frame."""
        if not self.starts:  # or else they count as a part of the restored last step, so as to push out no other
            self.starts.append(self.count)
        self.write(frames, np.repeat(self.count + np.arange(self.num_envs)[:, None], self.history, 1))

    def add(self, step: Step) -> Tensor:
        """Writes a step's frames, and returns the numbers of its next observations. `current` has those to act on."""
        numbers = self.count + np.arange(self.num_envs)
        stacks = np.concatenate([self.newest[:, 1:], numbers[:, None]], 1)
        cut = np.flatnonzero(step.truncated & ~step.terminated)  # returns bootstrap from these last frames
        last_stacks = stacks[cut]
        ended = step.terminated | step.truncated
        stacks[ended] = numbers[ended, None]  # an episode starts with its first frame repeated
        numbers[cut] = last_stacks[:, -1] = self.count + self.num_envs + np.arange(len(cut))
        frames = by_part(lambda x, last: np.concatenate([x, last[cut]]), step.frames, step.last_frames)
        self.starts.append(self.count)
        while len(self.starts) > self.rows + self.history:
            self.starts.popleft()
            self.oldest.fill_(self.starts[self.history - 1])  # the writes before it only complete its stacks
        self.write(frames, np.concatenate([stacks, last_stacks]))
        return torch.from_numpy(numbers).to(self.device)

    def __getitem__(self, numbers: Tensor) -> Obs:
        self.margin.clamp_(max=numbers.min() - self.oldest)  # for `check`: to look now would wait for a GPU
        return self.read(numbers)

    def check(self) -> None:
        if self.margin < 0:
            raise envs.Error("the script reads an observation that is no longer held; ask for more with run.keep")

    def read(self, numbers: Tensor) -> Obs:
        size = len(self.stacks)
        slots = self.stacks.index_select(0, numbers.flatten() % size).flatten() % size

        def stacked(ring: Tensor) -> Tensor:
            planes = ring.index_select(0, slots).view(numbers.numel(), -1, *ring.shape[2:])
            return planes if planes.ndim == 2 else torch.stack(planes.unbind(1), -1)

        return by_part(stacked, self.rings)

    def write(self, frames: Observation, stacks: np.ndarray) -> None:
        if (needed := self.count + len(stacks) - self.starts[0]) > len(self.stacks):
            self.grow(needed + needed // 4)
        numbers = torch.arange(self.count, self.count + len(stacks), device=self.device)
        slots = numbers % len(self.stacks)
        by_part(lambda ring, part: ring.index_copy_(0, slots, self.planes(part)), self.rings, frames)
        self.stacks[slots] = torch.from_numpy(stacks).to(self.device)
        self.count += len(stacks)
        self.current, self.newest = numbers[: self.num_envs], stacks[: self.num_envs]

    def planes(self, frames: np.ndarray) -> Tensor:
        return torch.from_numpy(frames).to(self.device).movedim(-1, 1)

    def grow(self, size: int) -> None:
        if size <= len(self.stacks):
            return
        require_memory(
            self.device, size * sum(math.prod(x.shape[1:]) * x.itemsize for x in self.stores.values()), self.flag
        )
        held = torch.arange(self.starts[0] if self.starts else 0, self.count, device=self.device)

        def moved(old: Tensor) -> Tensor:
            new = old.new_empty(size, *old.shape[1:])
            for numbers in held.split(1024):
                new[numbers % size] = old[numbers % len(old)]
            return new

        self.rings, self.stacks = by_part(moved, self.rings), moved(self.stacks)

    @property
    def stores(self) -> dict[str, Tensor]:
        return {"stacks": self.stacks} | (self.rings if isinstance(self.rings, dict) else {"frames": self.rings})

    def contents(self) -> dict[str, Tensor]:
        """What `restore` takes: pieces of each store, named with their first numbers. Nothing is copied."""
        pieces, first, size = {"starts": torch.tensor([*self.starts, self.count])}, self.starts[0], len(self.stacks)
        while first < self.count:
            length = min(4096, size - first % size, self.count - first)
            pieces |= {f"{name} {first}": x.narrow(0, first % size, length) for name, x in self.stores.items()}
            first += length
        return pieces

    def restore(self, pieces: Mapping[str, np.ndarray]) -> None:
        *starts, count = pieces["starts"].tolist()
        self.grow(count - starts[0])
        self.starts, self.count = deque(starts), count
        for key in pieces:
            if (name := key.partition(" ")[0]) in self.stores:
                piece = torch.from_numpy(pieces[key]).to(self.device)
                self.stores[name][(int(key.partition(" ")[2]) + torch.arange(len(piece))) % len(self.stacks)] = piece
