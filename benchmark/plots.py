"""Learning curves in the paper's panel layout."""

import math
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

import envs
from benchmark.suites import CORRIDORS, PONGS
from benchmark.variants import HIDING, Variant, hiding_series, interval, resampled_means

VIEWS = {task: (views[0], place) for views in (CORRIDORS, PONGS) for place, task in enumerate(views)}
"""The views of one game stand in the paper's order and share a scale, so that the loss to occlusion shows."""
X_AXES = {"step": "steps", "seconds": "seconds of training"}
USUAL_ORDER = [
    "arm_onpolicy",
    "ddqn_dueling",
    "trpo",
    "ddqn_fitted",
    "arm_offpolicy",
    "a2c",
    "a2c_lstm",
    "ppo",
    "ppo_lstm",
    "arm_recurrent",
]
MORE_COLORS = "black", "gold", "magenta", "lime", "maroon", "teal", "salmon", "indigo", "tan", "olivedrab"


def draw_variant(axes: Axes, variant: Variant, x: str, color: str) -> None:
    for run_id in variant.runs[~variant.runs.finished].id:
        if (curve := variant.curves.get(run_id)) is not None:
            axes.plot(curve[x], curve.score, ":", color=color, linewidth=1, label=f"{variant.label}, unfinished")
    if curves := variant.pooled_curves():
        # Only the stretch that every seed covers is drawn, so the mean is always over the same seeds.
        start, end = max(curve[x].min() for curve in curves), min(curve[x].max() for curve in curves)
        grid = np.unique([value for curve in curves for value in curve[x] if start <= value <= end] or [start])
        scores = np.array([np.interp(grid, curve[x], curve.score) for curve in curves])
        label = f"{variant.label}, {len(curves)} seed{'s' * (len(curves) > 1)}"
        axes.plot(grid, scores.mean(0), color=color, label=label, marker="o" * (len(grid) == 1))
        axes.fill_between(grid, *interval(resampled_means(scores)), color=color, alpha=0.18, linewidth=0)


def mark_levels(axes: Axes, steps_per_level: int) -> None:
    for level, step in enumerate(range(0, min(5 * steps_per_level, int(axes.get_xlim()[1])), steps_per_level), 1):
        axes.axvline(step, color="gray", linestyle="--", linewidth=0.8)
        axes.text(step, 0.98, f" L{level}", transform=axes.get_xaxis_transform(), va="top", color="gray")


def draw_panel(axes: Axes, task: str, variants: Sequence[Variant], x: str, colors: dict[str, str]) -> None:
    for variant in variants:
        draw_variant(axes, variant, x, colors[variant.label])
    axes.set(title=task, xlabel=X_AXES[x], ylabel="score of training games", xlim=(0, None))
    axes.grid(alpha=0.25)
    if x == "step":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        if task in envs.TASKS and envs.TASKS[task].steps_per_level:
            mark_levels(axes, envs.TASKS[task].steps_per_level)
    if lines := {label: line for line, label in zip(*axes.get_legend_handles_labels(), strict=True)}:
        axes.legend(
            lines.values(), lines, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False
        )


def colors_of(variants: Sequence[Variant]) -> dict[str, str]:
    labels = dict.fromkeys([*USUAL_ORDER, *sorted(variant.label for variant in variants)])
    return dict(zip(labels, cycle([*TABLEAU_COLORS, *MORE_COLORS])))


def draw_hiding(variants: Sequence[Variant]) -> Figure | None:
    """Final scores against how much is hidden, with a panel for each task and flag that has several values."""
    panels: dict[tuple[str, str], list[list[Variant]]] = {}
    for flag in HIDING:
        for series in hiding_series(variants, flag):
            panels.setdefault((series[0].task, flag), []).append(series)
    if not panels:
        return None
    figure, colors = Figure(figsize=(4.6 * len(panels), 3.7), layout="constrained"), colors_of(variants)
    for axes, (task, flag) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        for series in panels[task, flag]:
            hidden, scores = [x.settings.get(flag, 0) for x in series], [x.final_scores() for x in series]
            low, high = np.transpose([interval(resampled_means(seeds)) for seeds in scores])
            label = series[0].label
            axes.plot(hidden, [seeds.mean() for seeds in scores], "o-", color=colors[label], label=label)
            axes.fill_between(hidden, low, high, color=colors[label], alpha=0.18, linewidth=0)
        axes.set(title=task, xlabel=HIDING[flag], ylabel="final score")
        axes.legend(fontsize="small")
    return figure


def draw_figure(variants: Sequence[Variant], x: str) -> Figure:
    """A panel for each task."""
    colors = colors_of(variants)
    places = {variant.task: VIEWS.get(variant.task, (variant.task, 0)) for variant in variants}
    tasks = sorted(places, key=lambda task: places[task])
    panels = {task: [variant for variant in variants if variant.task == task] for task in tasks}
    columns, rows = min(4, len(tasks)), math.ceil(len(tasks) / 4)
    size = 4.6 * columns, (3.5 + 0.2 * max(map(len, panels.values()))) * rows
    figure = Figure(figsize=size, layout="constrained")
    has_bands = any(len(variant.pooled_curves()) > 1 for variant in variants)
    bands = "; 95% bootstrap intervals over seeds" if has_bands else ""
    figure.suptitle(f"--preset {variants[0].preset}{bands}", fontsize="small")
    by_game: dict[str, Axes] = {}
    for number, (task, drawn) in enumerate(panels.items(), 1):
        game, _ = places[task]
        by_game[game] = figure.add_subplot(rows, columns, number, sharey=by_game.get(game))
        draw_panel(by_game[game], task, drawn, x, colors)
    return figure


def figures(variants: Sequence[Variant]) -> Iterator[tuple[str, Figure]]:
    for preset in sorted({variant.preset for variant in variants}):
        chosen = [variant for variant in variants if variant.preset == preset]
        if hiding := draw_hiding(chosen):
            yield f"hiding-{preset}", hiding
        for x in X_AXES:
            yield f"{preset}-by-{x}", draw_figure(chosen, x)


def metric_figures(variants: Sequence[Variant], tag: str) -> Iterator[tuple[str, Figure]]:
    for name, figure in figures(variants):
        if name.endswith("-by-step"):
            for axes in figure.axes:
                axes.set_ylabel(tag)
            yield f"{name}-{tag}-{zlib.crc32(tag.encode()):08x}", figure


def save_figures(named: Iterable[tuple[str, Figure]], folder: Path) -> Iterator[Path]:
    """As PNG and PDF. Yields the former."""
    with matplotlib.rc_context({"text.parse_math": False, "pdf.fonttype": 42}):  # a $ in a name is only a $
        for name, figure in named:
            path = folder / (re.sub(r"\W", "-", name, flags=re.ASCII) + ".png")
            figure.savefig(path, dpi=100)
            figure.savefig(path.with_suffix(".pdf"), metadata={"CreationDate": None})
            yield path
