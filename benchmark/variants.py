"""Sorts runs into variants, whose runs differ only in their seeds, and takes statistics over those seeds."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import envs
from arm_harness.migration import BEFORE_THE_FLAG
from benchmark.jobs import last_step
from benchmark.tables import Tables

RESAMPLES = 10_000
OCCLUSIONS = [("Corridor+", "Corridor+Occluded"), ("Pong", "PongSingleFrame"), ("Pong", "PongOccluded")]
HIDING = {"occlusion": "share of the width and height masked", "flicker": "share of the frames blanked"}


@dataclass
class Variant:
    game: str
    """The task's id, with the flags that make another game of it, if any."""
    name: str
    settings: dict[str, Any]
    runs: pd.DataFrame
    curves: dict[str, pd.DataFrame]
    """By run id."""
    label: str = ""
    """The name, and any settings that tell it from other variants of that name, task and preset."""

    @property
    def task(self) -> str:
        """The game, with the flags that hide a part of it, if any."""
        return self.game + "".join(f", {flag} {self.settings[flag]}" for flag in HIDING if self.settings.get(flag))

    @property
    def preset(self) -> str:
        return self.settings["preset"]

    @property
    def env_id(self) -> str:
        return self.runs.task.iloc[0]

    @property
    def pooled(self) -> pd.DataFrame:
        """The finished runs, one a seed: the same seed again is no further evidence."""
        return self.runs[self.runs.finished].drop_duplicates("seed")

    def pooled_curves(self) -> list[pd.DataFrame]:
        return [self.curves[run_id] for run_id in self.pooled.id if run_id in self.curves]

    def final_scores(self) -> np.ndarray:
        """For each seed, the mean of the games in the last tenth of training, or failing those of the last ones."""
        start = 0.9 * last_step(self.settings)
        tails = [curve[curve.step >= min(start + 1, curve.step.max())] for curve in self.pooled_curves()]
        return np.array([np.average(tail.score, weights=tail.games) for tail in tails])

    def mean_scores(self) -> np.ndarray:
        """For each seed, the mean height of the learning curve, which also rewards learning early."""
        return np.array([curve.score.mean() for curve in self.pooled_curves()])


def game_of(env_id: str, settings: dict[str, Any]) -> str:
    """Scores on another version or another skill are no scores on the task, so they get a name of their own."""
    task = envs.known_task(env_id)
    usual = {"task_version": task.version, "sticky_actions": task.sticky_actions} if task else {}
    unusual = {flag: settings[flag] for flag, value in usual.items() if settings[flag] != value}
    unusual |= {"scored by": settings["score"]} if "score" in settings else {}
    return env_id + "".join(f", {name} {x}" for name, x in (unusual | settings.get("env_kwargs", {})).items())


def change_label(change: dict[str, Any]) -> str:
    before = ", ".join(f"{name}={value}" for name, value in change.items() if name not in ("until", "memory"))
    parts = [f"{before} until step {change['until']:,}"] * bool(before)
    return ", ".join(parts + [f"memory lost at step {change['until']:,}"] * ("memory" in change))


def find_variants(tables: Tables, tag: str | None = None) -> list[Variant]:
    """Their curves are of the games' scores, or of this `tag` of the metrics."""
    rows = tables.metrics[tables.metrics.tag == tag] if tag else tables.curves
    curves = {str(run_id): curve for run_id, curve in rows.groupby("id")}
    settings = tables.runs.settings.map(lambda text: json.dumps(BEFORE_THE_FLAG | json.loads(text), sort_keys=True))
    found = []
    for (task, name, text), runs in tables.runs.groupby(["task", "name", settings]):
        values, own_curves = json.loads(str(text)), {x: curves[x] for x in runs.id if x in curves}
        found.append(Variant(game_of(str(task), values), str(name), values, runs, own_curves))
    for variant in found:
        alike = [
            x.settings for x in found if (x.task, x.name, x.preset) == (variant.task, variant.name, variant.preset)
        ]
        differing = [key for key, value in variant.settings.items() if any(x.get(key) != value for x in alike)]
        own = [f"{key}={variant.settings[key]}" for key in differing if key != "changes"]
        own += map(change_label, variant.settings.get("changes", []))
        variant.label = f"{variant.name} ({', '.join(own)})" if own else variant.name
    return sorted(found, key=lambda x: x.task)


def occlusion_pairs(variants: Sequence[Variant]) -> Iterator[tuple[Variant, Variant]]:
    """Each variant on a task beside itself on that task with something hidden. Threads change only the rounding."""
    for hidden in variants:
        free = {"threads": 0} | ({"frame_history": 0} if hidden.env_id == "PongSingleFrame" else {})
        fulls = [x for x in variants if (x.env_id, hidden.env_id) in OCCLUSIONS and x.name == hidden.name]
        fulls = [x for x in fulls if x.settings | free == hidden.settings | free]
        if fulls:
            threads = hidden.settings.get("threads")
            yield max(fulls, key=lambda x: (x.settings.get("threads") == threads, len(x.pooled))), hidden
    for flag in HIDING:
        for full, *others in hiding_series(variants, flag):
            if not full.settings.get(flag):
                yield from ((full, hidden) for hidden in others)


def hiding_series(variants: Sequence[Variant], flag: str) -> Iterator[list[Variant]]:
    """Variants that differ only in this flag of `HIDING`, from the least hidden on."""
    alike = defaultdict(list)
    for variant in variants:
        if len(variant.final_scores()):
            others = json.dumps(variant.settings | {flag: 0}, sort_keys=True)
            alike[variant.env_id, variant.name, others].append(variant)
    return (sorted(series, key=lambda x: x.settings.get(flag, 0)) for series in alike.values() if len(series) > 1)


def resampled_means(values: np.ndarray, stream: int = 0) -> np.ndarray:
    """Means [RESAMPLES, ...] of `values` [seeds, ...] drawn with replacement. Equal inputs give equal draws."""
    counts = np.random.default_rng(stream).multinomial(len(values), np.full(len(values), 1 / len(values)), RESAMPLES)
    return counts @ values / len(values)


def interval(means: np.ndarray) -> np.ndarray:
    """The lower and the upper end of the 95% percentile interval."""
    return np.percentile(means, [2.5, 97.5], axis=0)
