"""The tables in benchmark/results."""

import json
import re

import pytest
from suite_settings import planned, settings_of

from arm_harness.checkpoints import BEFORE_THE_FLAG
from benchmark import plots, report, tables
from benchmark.jobs import ROOT
from benchmark.suites import PPO_LSTM, SEARCH_TASKS, SEARCHED_WITH, SUITES
from benchmark.variants import find_variants

FOLDERS = sorted(path.parent for path in ROOT.glob("benchmark/results/**/runs.csv"))
WITHOUT_A_SUITE = {
    "precision": {"scripts": ("arm_onpolicy", "arm_onpolicy --exp-name fp32"), "env_ids": ("Breakout",)},
    "threshold": {"scripts": ("arm_offpolicy", "arm_offpolicy --regret-threshold 0"), "env_ids": ("PongSingleFrame",)},
}
OF_THE_MACHINE = {"device", "precision", "threads", "versions"}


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
    sweep = {"suite": folder.name} if folder.name in SUITES else WITHOUT_A_SUITE[folder.name] | {"preset": "fast"}
    today = [vars(settings_of(job)) for job in planned(**sweep, seeds=(1,))]
    for run in tables.from_saved(folder).runs.itertuples():
        settings = BEFORE_THE_FLAG | json.loads(run.settings) | {"env_id": run.task, "exp_name": run.name}
        assert min((differences(settings, job) for job in today), key=len) == {}, run.id
        assert re.fullmatch("[0-9a-f]{7,}", run.commit) and run.finished
        assert run.seed <= 100 or folder.name == "search"


@pytest.mark.parametrize(
    ("script", "task"),
    [
        *(("ppo", task) for task in SEARCH_TASKS),
        (PPO_LSTM, "Corridor+Occluded"),
        ("trpo", "Corridor+Occluded"),
        ("trpo", "BlockworldCurriculum"),
        ("ddqn_dueling", "BlockworldCurriculum"),
    ],
)
def test_the_fast_preset_is_the_winner_of_the_published_search(script, task):
    variants = find_variants(tables.from_saved(ROOT / "benchmark/results/search"))
    name = script.rpartition("=")[2]
    tried = [x for x in variants if x.task == task and x.name.startswith(f"{name}-")]
    winner = max(tried, key=lambda x: x.mean_scores().mean())
    (job,) = planned(scripts=(script,), env_ids=(task,), seeds=(1,), preset="fast")
    assert len(tried) == 9
    held = {"buffer_size": 10_000} if (script, task) in SEARCHED_WITH else {}
    assert differences(winner.settings, vars(settings_of(job))) == held
