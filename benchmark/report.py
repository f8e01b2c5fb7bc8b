"""Turns runs into learning curves, a Markdown page of final scores, and the small tables that regenerate both."""

import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import chain
from pathlib import Path

import numpy as np
import tyro

import envs
from benchmark import plots, summary, tables
from benchmark.jobs import last_step
from benchmark.variants import Variant, find_variants, interval, occlusion_pairs, resampled_means

PAGE = """# Report

`python -m benchmark.report` wrote this page. Figures are the game's own score: the mean over seeds, and in brackets its
95% bootstrap interval, which is too narrow when there are few seeds. Unfinished runs count in none of them.

## Final scores

*Final* is over the games in the last tenth of training, *whole curve* is the mean height of the learning curve, and
*evaluation* is over the games played afterwards.

{scores}
"""
OCCLUSION = """
## Lost to occlusion

The score on the full task minus that on the occluded one, with the same settings. Above 0 is a loss.

{losses}
"""
SUMMARY = """
## Across tasks

Final scores, scaled so that the uniform policy has 0 and a yardstick 1. *IQM* is the mean of the middle half of all
runs. *ARM wins* is the chance that a run of `arm_onpolicy` beats one of the rival's on the same task. Intervals
resample the seeds within each task.

{comparisons}
"""
HEAD = "task", "preset", "algorithm", "seeds", "final", "whole curve"


@dataclass
class Args:
    folders: tyro.conf.Positional[tuple[Path, ...]] = ()
    """folders that hold run directories, at any depth, or the tables of an earlier report"""
    out: Path = Path("runs/report")
    """where to write. An earlier report there with other runs moves to its folder `earlier`"""
    metrics: tuple[str, ...] = ()
    """other logged tags to report, such as losses/value_loss"""
    wandb_project: str | None = None
    """read the runs of this W&B project too, given as entity/project"""
    wandb_tag: str | None = None
    """only those with this tag; a sweep tags its runs with the name of its folder"""
    wandb_report: bool = False
    """also build a report of those runs in that project"""


def estimate(values: np.ndarray, minus: np.ndarray | None = None, digits: int = 0) -> str:
    """The mean of `values`, less that of the independent sample `minus`, with an interval if each has several seeds."""
    samples = [values] if minus is None else [values, -minus]
    if not all(map(len, samples)):
        return "–"
    figures = [sum(sample.mean() for sample in samples)]
    if all(len(sample) > 1 for sample in samples):
        figures += [*interval(np.sum([resampled_means(x, stream) for stream, x in enumerate(samples)], axis=0))]
    largest = max(map(abs, figures))
    form = f"z.{digits}g" if digits else f"z.{0 if largest >= 100 else 1 if largest >= 2 else 2}f"
    mean, *ends = (format(x, form) for x in figures)
    return f"{mean} [{', '.join(ends)}]" if ends else mean


def escaped(text: str) -> str:
    return re.sub(r"[\\`*|<>\[\]&$~]|\b_+|_+\b", lambda x: "\\" + "\\".join(x[0]), " ".join(text.split()))


def markdown(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (head, ["---"] * len(head), *rows))


def score_row(variant: Variant) -> list[str]:
    pooled, unfinished = variant.pooled, int((~variant.runs.finished).sum())
    left_out = {"unfinished": unfinished, "repeated": len(variant.runs) - len(pooled) - unfinished}
    seeds = ", ".join([str(len(pooled)), *(f"**{count} {why}**" for why, count in left_out.items() if count)])
    scores = variant.final_scores(), variant.mean_scores(), pooled.evaluation.dropna().to_numpy()
    cost = f"{last_step(variant.settings):,}", f"{pooled.seconds.mean():.0f}" if len(pooled) else "–"
    figures = [*map(estimate, scores)]
    if cut := int(np.nansum(pooled.get("eval_cut", 0))):
        figures[-1] += f", **{cut} games cut**"
    return [*map(escaped, (variant.task, variant.preset, variant.label)), seeds, *figures, *cost]


def loss_row(full: Variant, hidden: Variant) -> list[str]:
    names = map(escaped, (f"{full.task} → {hidden.task}", full.preset, hidden.label))
    losses = estimate(full.final_scores(), hidden.final_scores()), estimate(full.mean_scores(), hidden.mean_scores())
    return [*names, f"{len(full.pooled)} and {len(hidden.pooled)}", *losses]


def across_tasks(variants: Sequence[Variant]) -> str:
    rows = [
        [*map(escaped, (each.preset, each.rival, ", ".join(each.tasks)))]
        + ["{:z.2f} [{:z.2f}, {:z.2f}]".format(*x) for x in (each.own_mean, each.rival_mean, each.chance)]
        for each in summary.comparisons(variants)
    ]
    head = ["preset", "rival", "tasks", "ARM's IQM", "the rival's IQM", "ARM wins"]
    return SUMMARY.format(comparisons=markdown(head, rows)) if rows else ""


def summaries(variants: Sequence[Variant]) -> str:
    """The sections that the page and the W&B report share."""
    losses = [loss_row(*pair) for pair in occlusion_pairs(variants)]
    return across_tasks(variants) + (OCCLUSION.format(losses=markdown(HEAD, losses)) if losses else "")


def page(variants: Sequence[Variant], pictures: Iterable[Path]) -> str:
    text = PAGE.format(scores=markdown([*HEAD, "evaluation", "steps", "seconds"], map(score_row, variants)))
    text += summaries(variants)
    return text + "\n## Learning curves\n" + links(pictures)


def links(pictures: Iterable[Path]) -> str:
    return "".join(f"\n![{path.stem}]({path.name})\n" for path in pictures)


def metric_section(saved: tables.Tables, tag: str, out: Path) -> str:
    variants = [variant for variant in find_variants(saved, tag) if variant.curves]
    rows = [
        [*map(escaped, (x.task, x.preset, x.label)), str(len(x.pooled_curves()))]
        + [estimate(values, digits=3) for values in (x.final_scores(), x.mean_scores())]
        for x in variants
    ]
    pictures = plots.save_figures(plots.metric_figures(variants, tag), out)
    return f"\n## {escaped(tag)}\n\n{markdown(HEAD, rows)}\n{links(pictures)}"


def make_room(out: Path, merged: tables.Tables) -> None:
    """Takes away an earlier report's pictures. Its tables may be the last trace of their runs, so those are kept."""
    page, old_tables = out / "report.md", [out / f"{name}.csv" for name in tables.COLUMNS]
    names = re.findall(r"\]\(([\w-]+)\.png\)", page.read_text("utf-8", "replace")) if page.exists() else []
    pictures = [out / f"{name}.{kind}" for name in names for kind in ("png", "pdf")]
    try:
        is_covered = set(tables.from_saved(out).runs.id) <= set(merged.runs.id)
    except envs.Error:
        is_covered = False
    if not is_covered and (files := [path for path in (page, *old_tables, *pictures) if path.exists()]):
        (kept := out / "earlier" / f"{datetime.now():%Y%m%d-%H%M%S-%f}").mkdir(parents=True)
        for path in files:
            path.rename(kept / path.name)
    for path in pictures:
        path.unlink(missing_ok=True)


def wandb_runs(args: Args) -> Iterator[tables.Tables]:
    if args.wandb_project:
        import wandb

        try:
            yield from tables.from_wandb(wandb.Api(timeout=20), args.wandb_project, args.wandb_tag, args.metrics)
        except (wandb.Error, ValueError) as error:
            raise envs.Error(f"cannot read {args.wandb_project} from W&B; try `wandb login` ({error})") from error


def publish(args: Args, online: list[tables.Tables]) -> None:
    import wandb

    from benchmark import wandb_report

    entity, project = str(args.wandb_project).split("/")
    variants = find_variants(tables.merge(online))
    try:
        print(wandb_report.build(variants, entity, project, args.wandb_tag or project, summaries(variants)).save().url)
    except (wandb.Error, ValueError) as error:
        raise envs.Error(f"cannot save the report in W&B: {error}") from error


def report(args: Args) -> Path:
    """Returns the page that it wrote."""
    args = replace(args, out=args.out.expanduser(), folders=tuple(folder.expanduser() for folder in args.folders))
    if args.wandb_project is None and (args.wandb_report or args.wandb_tag or not args.folders):
        raise envs.Error("name a folder of runs or a --wandb-project; the other --wandb flags need the latter")
    if args.wandb_project is not None and not re.fullmatch(r"[^/]+/[^/]+", args.wandb_project):
        raise envs.Error(f"--wandb-project takes entity/project, not {args.wandb_project!r}")
    local = {folder: list(tables.from_folder(folder, args.metrics)) for folder in args.folders}
    online = list(wandb_runs(args))
    if empty := [str(name) for name, found in [*local.items(), (args.wandb_project, online)] if name and not found]:
        raise envs.Error(f"found no runs in {', '.join(empty)}")
    merged, path = tables.merge(chain(online, *local.values())), args.out / "report.md"
    if unknown := set(args.metrics) - set(merged.metrics.tag):
        raise envs.Error(f"--metrics: no run has logged {', '.join(sorted(unknown))}")
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        make_room(args.out, merged)
        merged.save(args.out)
        saved = tables.from_saved(args.out)  # as rounded, so that the tables alone give the same page
        variants = find_variants(saved)
        text = page(variants, plots.save_figures(plots.figures(variants), args.out))
        sections = (metric_section(saved, tag, args.out) for tag in saved.metrics.tag.unique())
        path.write_text(text + "".join(sections), "utf-8")
    except OSError as error:
        raise envs.Error(f"cannot write to {args.out}: {error}") from error
    if args.wandb_report:
        publish(args, online)
    return path


if __name__ == "__main__":
    try:
        print(f"Wrote {report(tyro.cli(Args, description=__doc__))}")
    except envs.Error as error:
        sys.exit(f"error: {error}")
