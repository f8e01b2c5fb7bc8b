"""What every script promises."""

import ast
import json
import re
import runpy
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, SCRIPTS, checkpoint, run_main, scalars, scores_of, tiny_flags, tiny_settings, train
from torch.testing import assert_close
from toy_envs import ORDINARY

import a2c
import arm_onpolicy
import envs
from arm_harness import Run

OWN_TO_EACH = {"Args", "Agent", "collect", "fit", "steady_fit", "charts", "train", "load"}


def test_definitions_with_the_same_name_have_the_same_text():
    texts = defaultdict(set)
    for script in SCRIPTS:
        source = Path(script.__file__).read_text("utf-8")
        for node in ast.parse(source).body:
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                text = ast.get_source_segment(source, node)
                if node.name == "initialized" and script.ALGORITHM in ("a2c", "ppo"):
                    texts[f"the actor-critics' {node.name}"].add(text)
                elif node.name not in OWN_TO_EACH:
                    texts[node.name].add(text)
                elif script.ALGORITHM.endswith("policy") and node.name == "Agent":
                    texts[f"ARM's {node.name}"].add(text)
    assert [name for name, versions in texts.items() if len(versions) > 1] == []


def test_the_run_directory(script):
    result = train(script, eval_episodes=3)
    assert result == json.loads(Path("run/result.json").read_text())
    assert result["global_step"] == 128 and result["train_seconds"] > 0
    assert result["eval_returns"] == result["eval_lengths"] and len(result["eval_returns"]) == 3
    config = json.loads(Path("run/config.json").read_text())
    assert (config["gamma"], config["precision"], config["versions"]["torch"][0]) == (0.99, "fp32", "2")
    assert {name for name, value in config.items() if value is None} == {"resume", "wandb_entity"}
    logged = scalars()
    assert logged["charts/episodic_return"] == logged["charts/episodic_length"]
    assert logged["charts/SPS"][-1][0] == 128 and any(tag.startswith("losses/") for tag in logged)
    assert (checkpoint()["format_version"], checkpoint()["algorithm"]) == (5, script.__name__)


def test_the_same_seed_gives_the_same_run(script):
    runs = []
    for name, seed in ("a", 1), ("b", 1), ("c", 2):
        result = train(script, env_id="Corridor+" if script is arm_onpolicy else "CartPole-v1", seed=seed, run_dir=name)
        weights = torch.cat([x.flatten() for x in checkpoint(name)["agent"].values()]).tolist()
        runs.append((weights, scalars(name)["charts/episodic_return"], result["eval_returns"]))
    assert runs[0] == runs[1] and runs[0][0] != runs[2][0] and runs[0][1] != runs[2][1]


def test_scripts_do_not_share_their_games():
    starts = set()
    for script in SCRIPTS:
        with Run(script.Args(**tiny_settings(script))) as run:
            starts |= {obs.tobytes() for obs in run.envs.reset()}
    assert len(starts) == 2 * len(SCRIPTS)


@pytest.mark.parametrize(("env_id", "best_return"), [("Truncating", 0), ("Terminating", 1)])
def test_a_time_limit_is_not_a_termination(script, env_id, best_return):
    """`test_training.py` holds the paper's preset to that."""
    settings = {"total_timesteps": 1600, "num_envs": 8, "hidden_size": 16, "learning_rate": 0.02, "eval_episodes": 90}
    settings |= {"a2c": {"num_steps": 4}, "ppo": {"num_steps": 8}, "ddqn_dueling": {}}.get(
        script.ALGORITHM, {"gradient_steps": 8}
    )
    settings |= {"exploration_floor": 0.1} if script.ALGORITHM.startswith("arm") else {}
    returns = train(script, env_id=f"toy_envs:{env_id}-v0", preset="fast", **settings)["eval_returns"]
    assert returns.count(best_return) > 4 * returns.count(1 - best_return)


def test_every_script_trains_on_one_of_the_paper_s_engines(script):
    env_id = ["PongSingleFrame", "BlockworldCurriculum"][SCRIPTS.index(script) % 2]
    train(script, env_id=env_id, preset="fast", eval_episodes=0)
    assert any(tag.startswith("losses/") for tag in scalars())


def test_every_script_trains_in_bf16_on_an_image_with_numbers(script):
    memory = {"recurrent": True} if hasattr(script.Args, "recurrent") else {}
    assert train(script, env_id="toy_envs:Halves-v0", precision="bf16", **memory)["eval_lengths"] == [10]
    assert {x.dtype for x in script.load("run").agent.parameters()} == {torch.float32}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_environments_just_work(name):
    assert train(arm_onpolicy, env_id=f"toy_envs:{name}-v0", total_timesteps=64)["eval_returns"] == [5]


@pytest.mark.parametrize(("total", "num_envs", "steps"), [(100, 2, 100), (100, 7, 105), (5, 2, 6), (1, 1, 1)])
def test_training_stops_at_the_first_step_that_reaches_the_total(script, total, num_envs, steps):
    assert train(script, total_timesteps=total, num_envs=num_envs)["global_step"] == steps


@pytest.mark.parametrize(
    ("script", "name"),
    [*((script, "Halves") for script in SCRIPTS), (arm_onpolicy, "Units"), (arm_onpolicy, "Grid")],
    ids=lambda x: getattr(x, "__name__", x),
)
def test_every_part_of_an_observation_is_learnt_from_and_the_loaded_policy_plays_as_well(script, name):
    settings = {"total_timesteps": 2000, "num_envs": 16, "hidden_size": 32, "gamma": 0.0}
    settings |= {"learning_rate": 0.005, "regret_total": 4.0}
    settings |= {"frame_size": 10, "first_stride": 2, "frame_history": 1, "precision": "fp32", "reward_scale": 1.0}
    settings |= {"a2c": {"num_steps": 1}, "ppo": {"num_steps": 8}}.get(script.ALGORITHM, {})
    settings = {key: value for key, value in settings.items() if hasattr(script.Args, key)}
    result = train(script, env_id=f"toy_envs:{name}-v0", preset="fast", eval_episodes=5, **settings)
    assert np.mean(result["eval_returns"]) > 7.5
    assert np.mean(scores_of(script.load("run"), 5)) > 7.5  # half a cue scores 5


def test_numbers_far_from_zero_are_learnt_from_under_the_paper_s_preset_too(script):
    settings = {"total_timesteps": 1600, "num_envs": 16, "hidden_size": 32, "gamma": 0.0, "learning_rate": 0.005}
    settings |= {"a2c": {"num_steps": 1}, "ppo": {"num_steps": 8}}.get(script.ALGORITHM, {})
    settings |= {"exploration_floor": 0.05} if script.ALGORITHM.startswith("arm") else {}
    result = train(script, env_id="toy_envs:FarFromZero-v0", preset="paper", eval_episodes=5, **settings)
    assert np.mean(result["eval_returns"]) > 7.5


def test_a2c_s_own_defaults_learn_from_a_large_prize():
    """It takes the fewest gradient steps of all the scripts."""
    task = {"env_id": "toy_envs:NeedsArgument-v0", "env_kwargs": {"prize": 1e4}}
    result = a2c.train(a2c.Args(**task, total_timesteps=60_000, threads=1, eval_episodes=50))
    assert np.mean(result["eval_returns"]) >= 90_000


def test_help_lists_the_tasks(script, capsys):
    with pytest.raises(SystemExit, match="0"):
        run_main(script, "--help")
    text = capsys.readouterr().out
    assert all(name in text for name in envs.TASKS)


def test_a_run_that_stops_early_is_the_beginning_of_the_long_one(script):
    settings = {"total_timesteps": 1100 if script.ALGORITHM == "ddqn_dueling" else 192, "anneal_lr": True}
    train(script, run_dir="long", **settings)
    stopped = train(script, run_dir="short", stop_at=70, **settings)["global_step"]
    assert 70 <= stopped < settings["total_timesteps"]
    long, short = ({tag: x for tag, x in scalars(name).items() if tag != "charts/SPS"} for name in ("long", "short"))
    assert short == {tag: [point for point in points if point[0] <= stopped] for tag, points in long.items()}


def test_each_script_runs_as_a_program(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script.__file__, *tiny_flags(script)])
    runpy.run_path(script.__file__, run_name="__main__")
    assert checkpoint()["global_step"] == 128


def test_the_manual_s_change_of_an_equation_applies_to_a_copy_and_changes_its_policy():
    old, new = re.search(r"```diff\n-(.*)\n\+(.*)\n```", (ROOT / "docs/walkthrough.md").read_text("utf-8")).groups()
    source = Path(arm_onpolicy.__file__).read_text("utf-8")
    assert source.count(old) == 1
    Path("arm_squared.py").write_text(source.replace(old, new), "utf-8")
    train(arm_onpolicy)
    plain, squared = (load("run").agent for load in (arm_onpolicy.load, runpy.run_path("arm_squared.py")["load"]))
    obs = torch.randn(5, 4)
    squares = plain.policy(obs)[1].clamp(min=0) ** 2
    assert_close(squared.policy(obs)[0], 0.995 * squares / squares.sum(1, keepdim=True) + 0.0025)
