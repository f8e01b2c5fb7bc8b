"""The tables in benchmark/results."""

import itertools
import json
import re

import pytest
from suite_settings import planned, settings_of

from arm_harness.checkpoints import BEFORE_THE_FLAG
from benchmark import plots, report, tables
from benchmark.jobs import ROOT
from benchmark.suites import SEARCH_TASKS, SPACES, SUITES
from benchmark.variants import find_variants

FOLDERS = sorted(path.parent for path in ROOT.glob("benchmark/results/**/runs.csv"))
WITHOUT_A_SUITE = {
    "precision": {"scripts": ("arm_onpolicy", "arm_onpolicy --exp-name fp32"), "env_ids": ("Breakout",)},
    "race": {"scripts": ("arm_onpolicy", "ppo"), "env_ids": ("Pong",), "flags": "--eval-episodes 0"},
    "threshold": {"scripts": ("arm_offpolicy", "arm_offpolicy --regret-threshold 0"), "env_ids": ("PongSingleFrame",)},
}
NOT_AS_SEARCHED = {
    ("ddqn_dueling", "Corridor+Occluded"): {"learning_rate", "n_steps", "exploration_fraction"},
    ("ddqn_dueling", "PongOccluded"): {"learning_rate", "n_steps", "target_network_frequency"},
    ("ddqn_dueling", "BlockworldCurriculum"): {"buffer_size"},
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


def ranked(script, task):
    """The settings of a published search, from the highest mean curve on the search's own seed down."""
    name, published = script.rpartition("=")[2], tables.from_saved(ROOT / "benchmark/results/search")
    published.runs = published.runs[published.runs.seed == 101]
    tried = [x for x in find_variants(published) if x.task == task and x.name.startswith(f"{name}-")]
    return sorted(tried, key=lambda x: -x.mean_scores().mean())


@pytest.mark.parametrize(("script", "task"), list(itertools.product(SPACES, SEARCH_TASKS)))
def test_the_recipe_has_the_winner_of_the_published_search_but_where_the_manual_says_otherwise(script, task):
    tried = ranked(script, task)
    assert len(tried) == 9
    chosen = tried[1 if (script, task) == ("trpo", "PongOccluded") else 0]
    name = script.rpartition("=")[2]
    recipe = [settings_of(job) for job in planned(suite="recipe", env_ids=(task,), seeds=(1,))]
    (used,) = (args for args in recipe if args.exp_name == name)
    assert differences(chosen.settings, vars(used)).keys() == NOT_AS_SEARCHED.get((script, task), set())
