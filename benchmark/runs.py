"""Reads what a run has logged."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

Scalars = Mapping[str, Mapping[int, float]]
"""The value of each tag at each step."""


def event_files(run_dir: Path) -> list[LegacyEventFileLoader]:
    return [LegacyEventFileLoader(str(file)) for file in sorted(run_dir.glob("events.out.tfevents.*"))]


def read_events(run_dir: Path) -> Scalars:
    scalars: dict[str, dict[int, float]] = defaultdict(dict)
    for file in event_files(run_dir):
        for event in file.Load():
            for value in event.summary.value:
                scalars[value.tag][event.step] = value.simple_value
    return scalars


def resumed_at(run_dir: Path) -> list[int]:
    """The steps from which a run was trained on, as each process writes a file of its own."""
    last_steps = (max((event.step for event in file.Load()), default=0) for file in event_files(run_dir))
    return sorted(filter(None, last_steps))[:-1]


def iterations(scalars: Scalars) -> pd.Series:
    """The seconds of training at the end of each iteration, by step."""
    return pd.Series(
        {step: step / sps for step, sps in scalars.get("charts/SPS", {}).items()}, dtype=float
    ).sort_index()


def episodes(scalars: Scalars) -> pd.DataFrame:
    """A row for each game, by the step that ended it. `seconds` is when that step's iteration was over, fit and all."""
    table = pd.DataFrame({"score": scalars.get("charts/episodic_return", {})}, dtype=float).sort_index()
    ends = iterations(scalars)
    table["seconds"] = np.append(ends.to_numpy(), np.nan)[ends.index.searchsorted(table.index)]
    return table.dropna(subset="seconds")
