"""Boils runs down to small tables, from run directories, a W&B project, or such tables saved before.

`runs` has a row for each run, by its id. `curves` has each run's games averaged over `BINS` equal spans of its budget,
and `metrics` the same for any other tags that were asked for.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import envs
from arm_engines import credentials
from arm_harness import checkpoints
from arm_harness.directory import read_json, write_atomically
from arm_harness.settings import NO_BEARING
from benchmark import runs
from benchmark.jobs import last_step

BINS = 40
NOT_SETTINGS = NO_BEARING | {"seed", "env_id", "commit", "script", "place"}
REWARD = "charts/reward_per_step"
CURVE = {"step": int, "score": float, "games": int, "seconds": float}
COLUMNS: dict[str, dict[str, Any]] = {
    "runs": {"id": str, "task": str, "name": str, "seed": int, "finished": bool, "step": int, "seconds": float},
    "curves": {"id": str} | CURVE,
    "metrics": {"id": str, "tag": str} | CURVE,
}
COLUMNS["runs"] |= {"evaluation": float, "settings": str}
FORMULA = r"^(?=['=+\-@\s])"  # a spreadsheet would evaluate such a text, but not after a quote


@dataclass
class Tables:
    runs: pd.DataFrame
    curves: pd.DataFrame
    metrics: pd.DataFrame

    def save(self, folder: Path) -> None:
        for name, table in vars(self).items():
            if name == "metrics" and table.empty:
                (folder / "metrics.csv").unlink(missing_ok=True)
            else:
                options: dict[str, Any] = {"index": False, "float_format": "%.5g", "lineterminator": "\r\n"}
                write_atomically(
                    folder / f"{name}.csv", table.replace(FORMULA, "'", regex=True).to_csv(**options).encode()
                )


def joined(name: str, parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    filled = [part for part in parts if len(part)]
    return (pd.concat(filled) if filled else pd.DataFrame(columns=[*COLUMNS[name], "source"])).astype(COLUMNS[name])


def settings_text(config: Mapping[str, Any]) -> str:
    """All that runs must share to be pooled."""
    settings = {name: x for name, x in config.items() if name not in NOT_SETTINGS and (name, x) != ("changes", [])}
    hidden = {"env_kwargs": credentials.hidden(settings["env_kwargs"])} if "env_kwargs" in settings else {}
    return json.dumps(settings | hidden, sort_keys=True)


def summarize(
    run_id: str, config: Mapping[str, Any], result: Mapping[str, Any], scalars: runs.Scalars, tags: Sequence[str] = ()
) -> Tables:
    games, ends, budget = runs.episodes(scalars), runs.iterations(scalars), last_step(config)
    step, seconds = (int(ends.index[-1]), ends.iloc[-1]) if len(ends) else (0, 0.0)
    finished = result.get("global_step", 0) >= budget
    if finished and games.empty and not envs.known_task(config["env_id"]) and REWARD in scalars:  # they never end
        games, config = pd.DataFrame({"score": scalars[REWARD]}), {**config, "score": "reward a step"}
    evaluation = result.get("eval_returns", []) if finished else []
    run = {"id": run_id, "task": config["env_id"], "name": config["exp_name"], "seed": config["seed"]}
    run |= {"finished": finished, "step": step, "seconds": seconds, "eval_games": len(evaluation)}
    run |= {"eval_cut": sum(result.get("eval_cut", [])), "evaluation": np.mean(evaluation) if evaluation else np.nan}
    run |= {"commit": config.get("commit"), "settings": settings_text(config)}
    edges = np.unique(np.linspace(0, budget, BINS + 1)[1:].round().astype(int))

    def binned(points: pd.Series) -> pd.DataFrame:
        spans = points.groupby(edges[edges.searchsorted(points.index).clip(max=len(edges) - 1)])
        curve = pd.DataFrame({"score": spans.mean(), "games": spans.size()}).rename_axis("step").reset_index()
        return curve.assign(seconds=np.interp(curve.step, [0, *ends.index], [0, *ends]), id=run_id)

    logged = {tag: pd.Series(scalars.get(tag, {}), dtype=float) for tag in tags}
    metrics = joined("metrics", (binned(x[np.isfinite(x)]).assign(tag=tag) for tag, x in logged.items()))
    return Tables(pd.DataFrame([run]), binned(games.score), metrics)


def from_run_dir(run_dir: Path, tags: Sequence[str] = ()) -> Tables:
    run_id = checkpoints.unmigrated(run_dir / "checkpoint.pt", f"read the run in {run_dir}")["run_id"]
    try:
        config, result = read_json(run_dir / "config.json"), read_json(run_dir / "result.json")
        if "changes" not in config and "buffer_size" in config and (steps := runs.resumed_at(run_dir)):
            config["changes"] = [{"until": step, "memory": "lost"} for step in steps]  # formats 1 to 3 saved none
        return summarize(run_id, config, result, runs.read_events(run_dir), tags)
    except Exception as error:  # a damaged file can fail in many ways
        raise envs.Error(f"cannot read the run in {run_dir}: {error!r}") from error


def read_table(path: Path) -> pd.DataFrame:
    columns = COLUMNS[path.stem]
    if path.stem == "metrics" and not path.exists():
        return joined("metrics", [])
    if "id" not in (header := pd.read_csv(path, nrows=0).columns) and re.search("[;\t]", header[0]):
        raise ValueError(f"{path.name} has semicolons or tabs between its columns; save it with commas")
    table = pd.read_csv(path, dtype=columns | {"commit": str}, keep_default_na=False, na_values=[""])
    if lacking := columns.keys() - set(table):
        raise ValueError(f"{path.name} has no column {', '.join(sorted(lacking))}")
    return table.replace("^'", "", regex=True)


def from_saved(folder: Path) -> Tables:
    try:
        saved = Tables(*(read_table(folder / f"{name}.csv") for name in COLUMNS))
        saved.runs["settings"] = [settings_text(json.loads(text)) for text in saved.runs.settings]
    except UnicodeError as error:
        raise envs.Error(f"the tables in {folder} must be saved as UTF-8") from error
    except (OSError, ValueError, TypeError) as error:
        raise envs.Error(f"the tables in {folder} are not whole: {error}") from error
    if len(mangled := saved.runs.id[saved.runs.id.str.contains(r"E\+|\.")]):
        raise envs.Error(
            f"the tables in {folder} are not whole: a spreadsheet made a number of the id {mangled.iloc[0]}"
        )
    return saved


def from_folder(folder: Path, tags: Sequence[str] = ()) -> Iterator[Tables]:
    """Saved tables directly in `folder`, and run directories at any depth."""
    if not folder.is_dir():
        raise envs.Error(f"there is no folder {folder}")
    if (folder / "runs.csv").exists():
        yield from_saved(folder)
    for checkpoint in sorted(folder.rglob("checkpoint.pt")):
        if checkpoint.with_name("config.json").exists():
            yield from_run_dir(checkpoint.parent, tags)


def from_wandb(api: Any, project: str, tag: str | None, tags: Sequence[str] = ()) -> Iterator[Tables]:
    """The runs of our scripts in the `project` of a `wandb.Api`."""
    for run in api.runs(project, filters={"tags": {"$in": [tag]}} if tag else None, lazy=False):
        if {"env_id", "exp_name", "seed", "preset", "total_timesteps"} <= run.config.keys():
            scalars: dict[str, dict[int, float]] = defaultdict(dict)
            for key in "charts/episodic_return", "charts/SPS", REWARD, *tags:
                # A scan leaves out the rows that lack a key, or, once the history is stored as parquet, gives None.
                points = ((row.get("global_step"), row.get(key)) for row in run.scan_history(keys=["global_step", key]))
                scalars[key] = {int(step): value for step, value in points if step is not None and value is not None}
            result = {
                key: run.summary[key] for key in ("global_step", "eval_returns", "eval_cut") if key in run.summary
            }
            yield summarize(run.id, run.config, result if "eval_returns" in result else {}, scalars, tags)


def merge(sources: Iterable[Tables]) -> Tables:
    """One entry a run. Of several, the one that got furthest stands, or else the later."""
    numbered = dict(enumerate(sources))
    if not any(len(source.runs) for source in numbered.values()):
        raise envs.Error("found no runs")
    every = pd.concat([source.runs.assign(source=number) for number, source in numbered.items()])
    best = every.sort_values(["step", "finished", "source"]).drop_duplicates("id", keep="last")
    best = best.sort_values(["task", "name", "settings", "seed", "id"], ignore_index=True)

    def of_the_best(name: str) -> pd.DataFrame:
        rows = joined(name, (getattr(source, name).assign(source=number) for number, source in numbered.items()))
        return best[["id", "source"]].merge(rows.astype({"source": int}))[[*COLUMNS[name]]]

    return Tables(best.drop(columns="source"), of_the_best("curves"), of_the_best("metrics"))
