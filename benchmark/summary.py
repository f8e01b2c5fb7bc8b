"""Scores across tasks, as Agarwal et al. (2021) advise. Their `rliable` cannot be imported beside pandas 3."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from benchmark.variants import RESAMPLES, Variant, interval
from envs import PONGS

SUBJECT = "arm_onpolicy"
YARDSTICKS = {
    # The uniform policy and a scripted one (docs/tasks.md), or the most that a game can score.
    "Corridor+": (-42, 699),
    "Corridor+Occluded": (-42, 699),
    "MyWayHome": (-0.09, 1),
    **dict.fromkeys(["BlockworldCurriculum", "BlockworldCurriculumSlow"], (-663, 1000)),  # on L5, where they end
    # The uniform policy and the human tester of Wang et al. (2016).
    "BeamRider": (364, 16_927),
    "Breakout": (1.7, 30.5),
    "Enduro": (0, 861),
    **dict.fromkeys(PONGS, (-20.7, 14.6)),
    "Qbert": (164, 13_455),
    "Seaquest": (68, 42_055),
    "SpaceInvaders": (148, 1669),
}
"""The scores that count as 0 and as 1."""


@dataclass
class Comparison:
    """Each figure is an estimate and the two ends of its interval."""

    preset: str
    rival: str
    tasks: list[str]
    own_mean: np.ndarray
    rival_mean: np.ndarray
    chance: np.ndarray


def normalized(variant: Variant) -> np.ndarray:
    zero, one = YARDSTICKS[variant.task]
    return (variant.final_scores() - zero) / (one - zero)


def stratified(scores: Sequence[np.ndarray], stream: int) -> list[np.ndarray]:
    """For each task, [1 + RESAMPLES, seeds]: its own scores, and then draws from them with replacement."""
    generator = np.random.default_rng(stream)
    return [np.vstack([seeds, generator.choice(seeds, (RESAMPLES, len(seeds)))]) for seeds in scores]


def interquartile_mean(scores: Sequence[np.ndarray]) -> np.ndarray:
    """Of the runs of all tasks together, without the lowest and the highest quarter."""
    ranked = np.sort(np.hstack(scores))
    cut = ranked.shape[-1] // 4
    return ranked[..., cut : ranked.shape[-1] - cut].mean(-1)


def chance_of_beating(own: Sequence[np.ndarray], rival: Sequence[np.ndarray]) -> np.ndarray:
    """That a run scores above one of the rival's on the same task, averaged over tasks. A tie counts half."""
    signs = [np.sign(x[..., :, None] - y[..., None, :]).mean((-2, -1)) for x, y in zip(own, rival, strict=True)]
    return (np.mean(signs, axis=0) + 1) / 2


def comparisons(variants: Sequence[Variant]) -> Iterator[Comparison]:
    """ARM against each rival, on the tasks where both have several seeds, if those are several too."""
    scores: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for variant in variants:
        if variant.task in YARDSTICKS and len(variant.final_scores()) > 1:
            scores.setdefault((variant.preset, variant.label), {})[variant.task] = normalized(variant)
    for (preset, rival), theirs in sorted(scores.items()):
        ours = scores.get((preset, SUBJECT), {})
        if rival != SUBJECT and len(tasks := sorted(ours.keys() & theirs.keys())) > 1:
            own, other = (stratified([x[task] for task in tasks], stream) for stream, x in enumerate((ours, theirs)))
            figures = interquartile_mean(own), interquartile_mean(other), chance_of_beating(own, other)
            yield Comparison(preset, rival, tasks, *(np.append(x[0], interval(x[1:])) for x in figures))
