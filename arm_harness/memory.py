"""A replay memory, and the file in which it outlasts its process."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import envs
from arm_harness.directory import replacing
from arm_harness.frames import Batch, Frames


class Memory:
    """The newest transitions, as tensors [rows, envs] that are written round and round. `frames` has their frames.

    The step of a `time`, which counts from 0 since the memory was last empty, is in row `time % rows` of `held`.
    """

    def __init__(self, rows: int, frames: Frames) -> None:
        self.rows, self.frames, self.held = rows, frames, Batch()
        self.oldest, self.time = 0, 0

    @property
    def played(self) -> int:
        """The transitions that it has been given."""
        return self.time * self.frames.num_envs

    def add(self, step: Batch) -> None:
        if not vars(self.held):
            self.held = Batch(**{name: x.new_zeros(self.rows, *x.shape) for name, x in vars(step).items()})
        for name, x in vars(step).items():
            vars(self.held)[name][self.time % self.rows] = x
        self.time += 1
        self.oldest = max(self.oldest, self.time - self.rows)

    def in_order(self) -> Batch:
        """All that it holds, [time, envs]. Each environment keeps its column, so returns run on from batch to batch."""
        rows = torch.arange(self.oldest, self.time, device=self.frames.device) % self.rows
        return Batch(**{name: x[rows] for name, x in vars(self.held).items()})

    def save(self, path: Path) -> None:
        parts = {f"steps {name}": x for name, x in vars(self.in_order()).items()} | self.frames.contents()
        with replacing(path) as file:
            np.savez(file, time=self.time, allow_pickle=False, **{name: x.cpu().numpy() for name, x in parts.items()})

    def load(self, path: Path) -> None:
        try:
            with np.load(path) as saved:
                self.frames.restore(saved)
                self.restore(int(saved["time"]), {x[6:]: saved[x] for x in saved if x.startswith("steps ")})
        except envs.Error:
            raise
        except Exception as error:  # a damaged file can fail in many ways
            raise envs.Error(f"cannot resume: {path} is damaged; delete it to go on without that memory") from error

    def restore(self, time: int, steps: Mapping[str, np.ndarray]) -> None:
        steps["truncated"][-1] = True  # the next steps are of new episodes
        self.time, self.oldest = time, time - min(self.rows, len(steps["obs"]))
        rows = torch.arange(self.oldest, time) % self.rows
        for name, saved in steps.items():
            x: Tensor = torch.from_numpy(saved[-self.rows :]).to(self.frames.device)
            vars(self.held)[name] = x.new_zeros(self.rows, *x.shape[1:]).index_put_((rows,), x)
