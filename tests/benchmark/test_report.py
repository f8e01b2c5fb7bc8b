import contextlib
import csv
import inspect
import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import imageio.v2 as imageio
import numpy as np
import pytest
import wandb
from helpers import ROOT, scalars, tiny_settings, train
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_hex
from pytest import approx

import a2c
import ddqn_dueling
import envs
from benchmark import plots, report, suites, summary, tables, wandb_report
from benchmark.suites import WITHOUT
from benchmark.variants import find_variants, interval, occlusion_pairs, resampled_means


def made_up(seed, score, task="Corridor+", name="arm", reached=400, **settings):
    """A run with a budget of 400 steps at 100 a second, and a game every 5 steps whose score is `score(step)`."""
    config = {"env_id": task, "exp_name": name, "seed": seed, "preset": "fast", "total_timesteps": 400}
    config |= {"task_version": (envs.known_task(task) or envs.Task).version} | settings
    games = {step: score(step) if callable(score) else score for step in range(5, reached + 1, 5)}
    logged = {"charts/episodic_return": games, "charts/SPS": dict.fromkeys(range(100, reached + 1, 100), 100)}
    result = {"global_step": 400, "eval_returns": [1, 2]} if reached == 400 else {}
    return tables.summarize(f"{task}{name}{seed}{settings}", config, result, logged)


def variants_of(*runs):
    return find_variants(tables.merge(runs))


def test_scores_by_hand():
    (variant,) = variants_of(made_up(1, lambda step: step), made_up(2, 0))
    assert variant.final_scores().tolist() == [(365 + 400) / 2, 0]
    assert variant.mean_scores().tolist() == [(5 + 400) / 2, 0]
    assert variant.pooled_curves()[0].iloc[0][["step", "score", "games", "seconds"]].tolist() == [10, 7.5, 2, 0.1]
    assert report.score_row(variant)[3:] == ["2", "191 [0, 382]", "101 [0, 202]", "1.50 [1.50, 1.50]", "400", "4"]


def test_the_interval_of_many_seeds_is_the_normal_one():
    values = np.random.default_rng(0).normal(size=400)
    assert interval(resampled_means(values)) == approx(values.mean() + np.array([-1.96, 1.96]) * values.std() / 20, 0.1)


@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=6))
def test_an_interval_holds_the_mean_and_stays_within_the_seeds(values):
    low, high = interval(resampled_means(np.array(values)))
    assert np.diff([min(values), low, np.mean(values), high, max(values)]).min() > -1e-9


def test_different_settings_are_not_pooled_and_the_label_says_how_they_differ():
    found = variants_of(
        made_up(1, 0, gamma=0.9, tau=1), made_up(2, 0, gamma=0.5, tau=1), made_up(3, 0, gamma=0.5, tau=1)
    )
    assert {variant.label: len(variant.pooled) for variant in found} == {"arm (gamma=0.5)": 2, "arm (gamma=0.9)": 1}


def test_a_run_from_before_a_flag_is_pooled_with_those_that_leave_it_off():
    found = variants_of(made_up(1, 0), made_up(2, 0, regret_threshold=0.0), made_up(3, 0, regret_threshold=0.4))
    assert {x.label: len(x.pooled) for x in found} == {"arm (regret_threshold=0.0)": 2, "arm (regret_threshold=0.4)": 1}


def test_the_rivals_on_a_task_stand_together():
    runs = [made_up(1, 1, "Pong", script, flicker=share) for script in ("arm_onpolicy", "ppo") for share in (0.0, 0.5)]
    rows = [(x.settings["flicker"], x.name) for x in variants_of(*runs)]
    assert rows == [(0, "arm_onpolicy"), (0, "ppo"), (0.5, "arm_onpolicy"), (0.5, "ppo")]


@pytest.mark.parametrize(
    ("task", "other", "name"),
    [
        ("Corridor+", {"task_version": 1}, "Corridor+, task_version 1"),
        ("Corridor+", {"env_kwargs": {"skill": 5}}, "Corridor+, skill 5"),
        ("Pong", {"sticky_actions": 0.25}, "Pong, sticky_actions 0.25"),
    ],
)
def test_another_game_is_neither_pooled_nor_drawn_nor_compared_with_the_task(task, other, name):
    runs = [made_up(seed, 1, x, "arm_onpolicy") for seed in (1, 2) for x in (task, "Qbert")]
    runs += [made_up(seed, 2, "Qbert", "ppo") for seed in (1, 2)]
    runs += [made_up(seed, 2, task, script, **other) for seed in (3, 4) for script in ("arm_onpolicy", "ppo")]
    variants = variants_of(*runs)
    assert {x.task for x in variants} == {task, name, "Qbert"} and {len(x.pooled) for x in variants} == {2}
    assert not list(summary.comparisons(variants))


def test_a_released_run_directory_is_reported_as_the_task_that_it_was():
    old = tables.from_run_dir(ROOT / "tests/fixtures/format_3/corridor")
    assert [x.task for x in variants_of(old)] == ["Corridor+Occluded, task_version 1"]


def test_the_loss_to_occlusion_is_taken_within_a_version():
    runs = [made_up(1, x, task, task_version=x) for x in (1, 2) for task in ("Corridor+", "Corridor+Occluded")]
    assert [report.loss_row(*pair)[4] for pair in occlusion_pairs(variants_of(*runs))] == ["0.00", "0.00"]


def test_unfinished_runs_and_repeated_seeds_are_marked_and_left_out():
    runs = made_up(1, 1), made_up(1, 1, track=True), made_up(2, 99, reached=200), made_up(3, 99, reached=0)
    (variant,) = variants_of(*runs)
    assert report.score_row(variant)[3:5] == ["1, **2 unfinished**, **1 repeated**", "1.00"]
    (axes,) = plots.draw_figure([variant], "step").axes
    assert {line.get_label(): max(line.get_ydata()) for line in axes.lines} == {"arm, unfinished": 99, "arm, 1 seed": 1}


def test_the_loss_to_occlusion_compares_equal_settings_only():
    full = [made_up(seed, 10 + 2 * seed, "Pong", frame_history=4, threads=2) for seed in (0, 1)]
    hidden = [made_up(seed, 3, "PongSingleFrame", frame_history=1, threads=1) for seed in (0, 1)]
    others = made_up(0, 0, "PongOccluded", frame_history=2), made_up(0, 0, "PongOccluded", "dqn", frame_history=4)
    (pair,) = occlusion_pairs(variants_of(*full, *hidden, *others))
    assert report.loss_row(*pair) == ["Pong → PongSingleFrame", "fast", "arm", "2 and 2", *["8.0 [7.0, 9.0]"] * 2]


def test_an_occluded_variant_has_one_partner_with_its_own_threads_if_there_is_one():
    runs = [made_up(0, 0, task, threads=threads) for task in ("Pong", "PongOccluded") for threads in (1, 2)]
    pairs = occlusion_pairs(variants_of(*runs))
    assert [(full.settings["threads"], hidden.settings["threads"]) for full, hidden in pairs] == [(1, 1), (2, 2)]


@pytest.mark.parametrize(("other", "shared"), [("PongOccluded", True), ("Breakout", False)])
def test_views_of_one_game_share_their_scale(other, shared):
    variants = variants_of(made_up(1, 0, "Pong"), made_up(2, 500, other))
    left, right = plots.draw_figure(variants, "step").axes
    assert (left.get_ylim() == right.get_ylim()) == shared


def test_the_summary_across_tasks_by_hand():
    scores = {  # as shares of the yardstick
        "arm_onpolicy": {"Enduro": [0, 1], "MyWayHome": [0.5, 9], "Qbert": [5, 5], "CartPole-v1": [1, 1]},
        "ppo": {"Enduro": [0, 0.25], "MyWayHome": [1, 2], "Qbert": [7], "CartPole-v1": [1, 1]},
        "alone": {"Enduro": [1, 2]},
    }
    runs = []
    for name, by_task in scores.items():
        for task, shares in by_task.items():
            zero, one = summary.YARDSTICKS.get(task, (0, 1))
            runs += [made_up(seed, zero + x * (one - zero), task, name) for seed, x in enumerate(shares)]
    (found,) = summary.comparisons(variants_of(*runs))
    assert (found.rival, found.tasks) == ("ppo", ["Enduro", "MyWayHome"])
    assert found.own_mean == approx([0.75, 0.25, 5]) and found.rival_mean == approx([0.625, 0.5, 1.125])
    assert found.chance[0] == (2.5 / 4 + 2 / 4) / 2
    assert "| 0.75 [0.25, 5.00] |" in report.page(variants_of(*runs), [])


def test_every_task_on_which_the_rivals_meet_counts_across_tasks():
    assert set(suites.RECIPE_TASKS) <= set(summary.YARDSTICKS)


def test_scores_are_drawn_against_how_much_is_hidden():
    runs = [made_up(1, 20 - 10 * x, "Pong", name, flicker=x) for x in (0.5, 0, 0.25) for name in ("arm", "dqn")]
    variants = variants_of(*runs, made_up(1, 99, "Pong", flicker=0.75, gamma=0.5))
    assert {x.task for x in variants} == {"Pong", *(f"Pong, flicker {x}" for x in (0.25, 0.5, 0.75))}
    (axes,) = plots.draw_hiding(variants).axes
    assert [line.get_xydata().tolist() for line in axes.lines] == [[[0, 20], [0.25, 17.5], [0.5, 15]]] * 2


def test_a_flag_that_hides_has_its_loss_on_the_page_and_in_the_wandb_summary():
    runs = [made_up(seed, 20 - 10 * x + seed, "Pong", flicker=x) for x in (0.5, 0, 0.25) for seed in (0, 1)]
    variants = variants_of(*runs, made_up(1, 0, "Pong", "dqn", flicker=0.5), made_up(1, 0, "Pong", "dqn", flicker=0.25))
    assert [report.loss_row(*pair)[:5] for pair in occlusion_pairs(variants)] == [
        ["Pong → Pong, flicker 0.25", "fast", "arm", "2 and 2", "2.5 [1.5, 3.5]"],
        ["Pong → Pong, flicker 0.5", "fast", "arm", "2 and 2", "5.0 [4.0, 6.0]"],
    ]
    assert "5.0 [4.0, 6.0]" in report.summaries(variants) and report.summaries(variants) in report.page(variants, [])


def test_a_run_that_stopped_early_is_judged_where_it_stopped():
    (variant,) = variants_of(made_up(1, lambda step: step, total_timesteps=10**6, stop_at=400, commit="abc1234"))
    assert variant.final_scores().tolist() == [(365 + 400) / 2] and report.score_row(variant)[7] == "400"
    assert variant.runs.commit.tolist() == ["abc1234"] and "commit" not in variant.settings


def test_one_picture_has_every_task_and_the_views_of_a_game_in_the_paper_s_order_on_one_scale():
    tasks = ["Corridor+", "Corridor+Occluded", "Pong", "PongSingleFrame", "PongOccluded", "Qbert"]
    pictures = dict(plots.figures(variants_of(*(made_up(1, 10**k, task) for k, task in enumerate(tasks)))))
    assert list(pictures) == ["fast-by-step", "fast-by-seconds"]
    panels = pictures["fast-by-step"].axes
    assert [axes.get_title() for axes in panels] == tasks
    scales = [axes.get_ylim() for axes in panels]
    assert [scales.index(scale) for scale in scales] == [0, 0, 2, 2, 2, 5]


@pytest.mark.parametrize(("seeds", "named"), [([1], False), ([1, 2], True)])
def test_a_picture_names_its_intervals_only_if_it_has_some(seeds, named):
    figure = plots.draw_figure(variants_of(*(made_up(seed, seed) for seed in seeds)), "step")
    assert ("intervals" in figure.get_suptitle()) == named


def test_a_curriculum_s_levels_are_marked():
    (axes,) = plots.draw_figure(variants_of(made_up(1, 0, "MalmoCurriculum")), "step").axes
    axes.set_xlim(0, 130_000)
    plots.mark_levels(axes, 62_500)
    assert {text.get_text(): text.get_position()[0] for text in axes.texts} == {" L1": 0, " L2": 62_500, " L3": 125_000}


def test_real_runs_become_a_page_that_its_tables_regenerate_and_that_holds_only_the_sources_named():
    name = "<b>$x^$|_NA"
    results = [train(a2c, seed=seed, exp_name=name, run_dir=f"runs/deep/{seed}") for seed in (1, 2)]
    page = report.report(report.Args((Path("runs"),), Path("first"))).read_text("utf-8")
    evaluation = np.mean([result["eval_returns"] for result in results])
    assert r"| \<b\>\$x^\$\|\_NA | 2 |" in page and f"| {evaluation:.1f} [" in page
    assert imageio.imread("first/fast-by-seconds.png").std() > 10
    assert tables.from_saved(Path("first")).curves.games.sum() == sum(
        len(scalars(f"runs/deep/{seed}")["charts/episodic_return"]) for seed in (1, 2)
    )
    shutil.rmtree("runs")
    assert report.report(report.Args((Path("first"),), Path("second"))).read_text("utf-8") == page
    train(a2c, seed=3, exp_name=name)
    assert r"NA | 3 |" in report.report(report.Args((Path("run"), Path("second")), Path("second"))).read_text("utf-8")
    assert not Path("second/earlier").exists()
    train(a2c, env_id="Pong", run_dir="other", eval_episodes=0)
    assert "NA" not in report.report(report.Args((Path("other"),), Path("first"))).read_text("utf-8")
    assert {path.name for path in Path("first").glob("*-step.*")} == {"paper-by-step.png", "paper-by-step.pdf"}
    assert [path.read_text("utf-8") for path in Path("first/earlier").glob("*/report.md")] == [page]


def test_every_curve_of_the_ablation_has_a_color_of_its_own():
    variants = variants_of(*(made_up(1, 0, name=name) for name in ("arm_onpolicy", *WITHOUT)))
    (axes,) = plots.draw_figure(variants, "step").axes
    assert len({to_hex(line.get_color()) for line in axes.lines}) == 1 + len(WITHOUT)


def test_of_two_entries_for_a_run_the_one_that_got_further_stands():
    merged = tables.merge([made_up(1, 0), made_up(1, 0, reached=200)])
    assert merged.runs.finished.tolist() == [True] and len(merged.curves) == tables.BINS


@pytest.mark.parametrize("storage", ["live", "parquet"])
def test_a_wandb_project_gives_the_same_tables_as_the_run_directory(storage):
    result, logged = train(a2c), scalars()
    rows = [{"global_step": step, tag: value} for tag, points in logged.items() for step, value in points]
    expected, config = tables.from_run_dir(Path("run")), json.loads(Path("run/config.json").read_text())
    run = SimpleNamespace(id=expected.runs.id[0], config=config, summary=result)
    run.scan_history = lambda keys: [row for row in rows if set(keys) <= row.keys()]
    if storage == "parquet":  # every row has every column
        run.scan_history = lambda keys: [{key: row.get(key) for key in keys} for row in [*rows, {}]]

    class Api:
        def runs(self, *args, **kwargs):
            assert inspect.signature(wandb.Api.runs).bind(self, *args, **kwargs).arguments["filters"]
            return [SimpleNamespace(config={"someone": "else's"}), run]

    (found,) = tables.from_wandb(Api(), "lab/arm", "sweep")
    assert found.runs.equals(expected.runs) and found.curves.equals(expected.curves)


def test_the_wandb_report_names_each_variant_s_runs(monkeypatch):
    interface = "wandb_workspaces.reports.v2.interface"
    monkeypatch.setattr(f"{interface}._get_api", lambda: None)
    monkeypatch.setattr(f"{interface}.execute_graphql", lambda *_: {"project": {"internalId": "1"}})
    merged = tables.merge([made_up(1, 0), made_up(2, 0), made_up(3, 0, reached=100), made_up(1, 0, name="dqn")])
    merged.runs["id"] = ["a1", "a2", "a3", "d1"]
    built = wandb_report.build(find_variants(merged), "lab", "arm", "sweep", "| a table |")
    blocks = json.loads(built._to_model().spec.model_dump_json(by_alias=True, exclude_none=True))["blocks"]
    assert [block["content"] for block in blocks if block["type"] == "markdown-block"] == ["| a table |"]
    (grid,) = (block["metadata"] for block in blocks if block["type"] == "panel-grid")
    ids = {run_set["name"]: run_set["filters"]["filters"][0]["value"] for run_set in grid["runSets"]}
    assert ids == {"arm, fast": ["a1", "a2"], "arm, fast, unfinished": ["a3"], "dqn, fast": ["d1"]}
    assert grid["runSets"][0]["grouping"] == [{"section": "run", "name": "group"}]
    chart = grid["panelBankSectionConfig"]["panels"][0]["config"]
    assert (chart["xAxis"], chart["metrics"]) == ("global_step", ["charts/episodic_return"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "name a folder"),
        ({"folders": (Path("missing"),)}, "no folder missing"),
        ({"folders": (Path("empty"),)}, "no runs in empty"),
        ({"folders": (Path("damaged"),)}, "cannot read the run in damaged"),
        ({"folders": (Path("half"),)}, "tables in half are not whole"),
        ({"folders": (Path("empty"),), "wandb_report": True}, "--wandb-project"),
        ({"wandb_project": "arm"}, "entity/project"),
    ],
)
def test_mistakes(given, message):
    for folder in "empty", "damaged", "half":
        Path(folder).mkdir()
    for file in "damaged/config.json", "damaged/checkpoint.pt", "half/runs.csv":
        Path(file).write_text("x")
    with pytest.raises(envs.Error, match=message):
        report.report(report.Args(**given))
    assert not Path("runs").exists()


def labels(*folders):
    found = find_variants(tables.merge(x for folder in folders for x in tables.from_folder(Path(folder))))
    return {variant.label: len(variant.pooled) for variant in found}


def test_only_runs_of_the_same_code_are_pooled():
    source = Path(a2c.__file__).read_text("utf-8")
    for seed, text in enumerate([source, f"# a remark\n{source}", source.replace("gain=0.01", "gain=0.02")]):
        Path("mine.py").write_text(text, "utf-8")
        mine = runpy.run_path("mine.py")
        mine["train"](mine["Args"](**tiny_settings(a2c, seed=seed, run_dir=f"runs/{seed}")))
        assert [path.read_text("utf-8") for path in Path(f"runs/{seed}").glob("*.py")] == [text]
    found = labels("runs")
    assert sorted(found.values()) == [1, 2] and all(label.startswith("mine (code=") for label in found)


def test_a_resumed_run_is_pooled_unless_it_changed_or_lost_its_memory():
    for seed, flags in enumerate([{}, {}, {}, {"gamma": 0.5}]):
        train(ddqn_dueling, seed=seed, run_dir=f"runs/{seed}", total_timesteps=1200, stop_at=1 if seed else 0, **flags)
    next(Path("runs/2").glob("*.npz")).unlink()
    for seed in 1, 2, 3:
        ddqn_dueling.train(ddqn_dueling.Args(resume=f"runs/{seed}", stop_at=0, gamma=0.99))
    assert labels("runs") == {
        "ddqn_dueling": 2,
        "ddqn_dueling (memory lost at step 1,000)": 1,
        "ddqn_dueling (gamma=0.5 until step 1,000)": 1,
    }


def test_a_released_run_that_was_resumed_had_lost_its_memory():
    train(ddqn_dueling)
    ddqn_dueling.train(ddqn_dueling.Args(resume="run", total_timesteps=256))
    config = json.loads(Path("run/config.json").read_text())
    del config["changes"]
    Path("run/config.json").write_text(json.dumps(config | {"env_kwargs": {"api_key": "hunter2"}}))
    assert labels("run") == {"ddqn_dueling (memory lost at step 128)": 1}
    assert "hunter2" not in tables.from_run_dir(Path("run")).runs.settings[0]


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", "@a", "\t=a", "\r=a", "a\rb", "a\n=b", "'a", 'a,"b', "NA", "007"])
def test_a_name_is_one_cell_that_no_spreadsheet_evaluates(name):
    tables.merge([made_up(1, -5, name=name)]).save(Path())
    with open("runs.csv", newline="", encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert row["name"][0] not in "=+-@\t\r" and row["name"].endswith(name)
    saved = tables.from_saved(Path())
    assert saved.runs.name.tolist() == [name] and set(saved.curves.score) == {-5}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"encoding": "utf-8-sig", "quoting": csv.QUOTE_ALL}, None),
        ({"sep": ";", "decimal": ","}, "runs.csv has semicolons or tabs"),
        ({"sep": "\t"}, "semicolons or tabs"),
        ({"encoding": "utf-16"}, "UTF-8"),
        ({"encoding": "cp1252"}, "UTF-8"),
    ],
)
def test_a_table_that_a_spreadsheet_saved_is_read_or_refused_with_the_cause(options, cause):
    tables.merge([made_up(1, 1, name="é")]).save(Path())
    clean = tables.from_saved(Path()).runs
    clean.assign(finished="TRUE").to_csv("runs.csv", index=False, **options)
    with pytest.raises(envs.Error, match=cause) if cause else contextlib.nullcontext():
        assert tables.from_saved(Path()).runs.equals(clean)


def test_any_logged_metric_gets_a_table_and_a_figure_that_the_tables_regenerate():
    train(a2c, total_timesteps=320)
    page = report.report(report.Args((Path("run"),), Path("first"), ("losses/entropy",))).read_text("utf-8")
    values = [value for _, value in scalars()["losses/entropy"]]
    assert f"| a2c | 1 | {values[-1]:.3g} | {np.mean(values):.3g} |" in page.partition("## losses/entropy")[2]
    assert next(Path("first").glob("*entropy*.pdf")).read_bytes().startswith(b"%PDF")
    assert report.report(report.Args((Path("first"),), Path("second"))).read_text("utf-8") == page
    with pytest.raises(envs.Error, match="no run has logged losses/nothing"):
        report.report(report.Args((Path("run"),), Path("first"), ("losses/nothing",)))


def test_games_that_were_cut_are_marked():
    cut = made_up(1, 0)
    cut.runs["eval_cut"] = 2
    assert report.score_row(*variants_of(cut))[6] == "1.50, **2 games cut**"
