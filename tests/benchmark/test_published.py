"""The tables in benchmark/results."""

import json
import re

import pytest
from suite_settings import planned, settings_of

from arm_harness.migration import BEFORE_THE_FLAG
from benchmark import plots, report, tables
from benchmark.jobs import ROOT
from benchmark.variants import find_variants

FOLDERS = sorted(path.parent for path in ROOT.glob("benchmark/results/**/runs.csv"))
OF_THE_MACHINE = {"device", "precision", "threads", "versions"}
FLAGS = {"corridor": {"stop_at": 450_000}}  # what the manual's command adds to the suite


def differences(published, today):
    return {x: published[x] for x in (published.keys() & today.keys()) - OF_THE_MACHINE if published[x] != today[x]}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)
def test_a_published_page_is_what_its_tables_give(folder):
    variants = find_variants(tables.from_saved(folder))
    pictures = [folder / f"{name}.png" for name, _ in plots.figures(variants)]
    assert report.page(variants, pictures) == (folder / "report.md").read_text("utf-8")
    assert set(pictures) == set(folder.glob("*.png"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)
def test_a_published_run_has_a_commit_and_the_settings_that_its_sweep_has_today(folder):
    """If a preset has changed, run its rows again or remove them."""
    flags = FLAGS.get(folder.name, {})
    today = [vars(settings_of(job)) | flags for job in planned(suite=folder.name, seeds=(1,))]
    for run in tables.from_saved(folder).runs.itertuples():
        settings = BEFORE_THE_FLAG | json.loads(run.settings) | {"env_id": run.task, "exp_name": run.name}
        assert min((differences(settings, job) for job in today), key=len) == {}, run.id
        assert re.fullmatch("[0-9a-f]{7,}", run.commit) and run.finished
        assert run.seed <= 100


def test_the_runs_of_the_paper_s_experiment_end_at_one_step():
    runs = tables.from_saved(ROOT / "benchmark/results/corridor").runs
    assert runs.step.nunique() == 1
