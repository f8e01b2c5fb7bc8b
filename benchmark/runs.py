"""Reads what a run has logged."""

from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

Scalars = Mapping[str, Mapping[int, float]]
"""The value of each tag at each step."""


def read_events(run_dir: Path) -> Scalars:
    scalars: dict[str, dict[int, float]] = defaultdict(dict)
    for file in sorted(run_dir.glob("events.out.tfevents.*")):
        for event in LegacyEventFileLoader(str(file)).Load():
            for value in event.summary.value:
                scalars[value.tag][event.step] = value.simple_value
    return scalars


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
