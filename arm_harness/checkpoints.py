"""Reads and writes `checkpoint.pt`, and `best.pt` with the weights that earned the highest recent training return."""

import io
import math
import sys
import zipfile
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

import envs
from arm_harness.directory import run_dir_of, write_atomically
from arm_harness.migration import FORMAT_VERSION, migrate

GAMES = 20


def load(run_dir: str, algorithm: str) -> dict[str, Any]:
    return read(run_dir_of(run_dir) / "checkpoint.pt", algorithm)


def unmigrated(path: Path, verb: str) -> dict[str, Any]:
    if not path.is_file():
        raise envs.Error(f"cannot {verb}: there is no {path}")
    try:
        checkpoint = torch.load(verified(path), map_location="cpu", weights_only=True)
        format_version = int(checkpoint["format_version"])
    except Exception as error:  # a damaged file can fail in many ways
        raise envs.Error(f"cannot {verb}: {path} is cut off, damaged or not a checkpoint of ours") from error
    if format_version > FORMAT_VERSION:
        raise envs.Error(f"cannot {verb}: {path} has the newer format {format_version}; update this project")
    return checkpoint


def verified(path: Path) -> io.BytesIO:
    """PyTorch writes a zip file with checksums, but reads it without them. This copy has passed them."""
    with zipfile.ZipFile(path) as original, zipfile.ZipFile(buffer := io.BytesIO(), "w") as copy:
        for name in original.namelist():
            copy.writestr(name, original.read(name))
    buffer.seek(0)
    return buffer


def read(path: Path, algorithm: str, verb: str = "resume") -> dict[str, Any]:
    checkpoint = unmigrated(path, verb)
    if checkpoint.get("algorithm") != algorithm:
        raise envs.Error(f"cannot {verb}: {path} was written by {checkpoint.get('algorithm')}, not {algorithm}")
    return migrate(checkpoint, may_import=verb == "resume")


def save(path: Path, checkpoint: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION} | checkpoint, buffer)
    write_atomically(path, buffer.getvalue())


def restore_agent(agent: nn.Module, weights: dict[str, Any], env_id: str, verb: str = "resume") -> None:
    try:
        agent.load_state_dict(weights)
    except RuntimeError as error:
        raise envs.Error(f"cannot {verb}: the saved network does not fit {env_id}") from error


def restore_optimizer(optimizer: torch.optim.Optimizer, saved: dict[str, Any]) -> None:
    """Restores its running averages. Its settings stay as the script made them, so that a given flag wins."""
    optimizer.load_state_dict({"state": saved["state"], "param_groups": optimizer.state_dict()["param_groups"]})


class Best:
    """Recent means an iteration's games, or the last `GAMES` if it had fewer.

    Until there are so many, the last weights count as the best. A curriculum's later level beats an earlier one.
    """

    def __init__(self, path: Path, agent: nn.Module, step: int) -> None:
        self.path, self.agent = path, agent
        self.recent, self.level = deque[float](maxlen=GAMES), 0.0
        self.games: list[float] = []
        self.acting = self.snapshot(step)
        self.rank, self.unsaved = (0.0, -math.inf), self.acting
        if path.exists():
            try:
                self.rank, self.unsaved = unmigrated(path, "read the best weights")["rank"], {}
            except envs.Error as error:
                print(f"note: {error}; the best from here on will take their place", file=sys.stderr)

    def snapshot(self, step: int) -> dict[str, Any]:
        return {"agent": {name: x.clone() for name, x in self.agent.state_dict().items()}, "global_step": step}

    def note(self, charts: dict[str, float]) -> None:
        if charts.get("charts/level", 0) > self.level:
            self.level, self.games = charts["charts/level"], []
            self.recent.clear()
        self.games.append(charts["charts/episodic_return"])
        self.recent.append(self.games[-1])

    def end_iteration(self, step: int) -> None:
        """The games were played by the weights from before this iteration's fit, so those get the credit."""
        fitted = self.snapshot(step)
        if self.games and len(self.recent) == GAMES:
            rank = self.level, float(np.mean(self.games if len(self.games) > GAMES else self.recent))
            if rank >= self.rank:
                self.rank, self.unsaved = rank, self.acting
        elif self.rank[1] == -math.inf:
            self.unsaved = fitted
        self.acting, self.games = fitted, []

    def save(self, header: dict[str, Any]) -> None:
        if self.unsaved:
            save(self.path, header | self.unsaved | {"rank": self.rank})
            self.unsaved = {}
