"""`evaluate.py`, and what a loaded policy shows of itself."""

import csv
import runpy
import shutil
from pathlib import Path

import gymnasium as gym
import imageio.v2 as imageio
import numpy as np
import pytest
import torch
import toy_envs
from helpers import ROOT, files, tiny_settings, train
from pytest import approx
from torch.testing import assert_close

import a2c
import arm_onpolicy
import envs
import evaluate
import ppo
from arm_engines import evaluation, film


def play(run="run", **given):
    return evaluate.evaluate(evaluate.Args(run, **{"episodes": 4} | given))


def test_it_plays_the_run_s_own_games_however_many_at_a_time_and_changes_nothing(script, capsys):
    memory = {"recurrent": True} if script is ppo else {}
    result, before = train(script, eval_episodes=5, **memory), files()
    for num_envs in 1, 3:
        assert play(episodes=7, num_envs=num_envs)["eval_returns"][:5] == result["eval_returns"]
    assert files() == before and "Mean return of 7 evaluation episodes" in capsys.readouterr().out


def test_any_script_at_any_step_meets_the_same_games():
    task = {"env_id": "toy_envs:Noise-v0", "eval_episodes": 4}  # whose rewards do not depend on the actions
    first, second = train(a2c, total_timesteps=100, **task), train(ppo, run_dir="other", **task)
    assert first["eval_returns"] == second["eval_returns"] != play(seed=2)["eval_returns"]


def test_greedy_and_best_and_the_file_of_games():
    train(arm_onpolicy, env_id="AliasedCorridor", total_timesteps=1280)
    games = play(greedy=True, out=Path("games.csv"))
    with open("games.csv", newline="") as file:
        assert [*csv.reader(file)][:2] == [["game", "return", "length", "cut"], ["0", "-100.0", "100", "False"]]
    assert max(games["eval_returns"]) == -100 < min(play()["eval_returns"])
    Path("run/best.pt").unlink()
    with pytest.raises(envs.Error, match=r"no run.best\.pt"):
        play(best=True)


def test_other_conditions_are_those_of_the_other_task():
    train(arm_onpolicy, env_id="Corridor+Occluded", preset="fast", eval_episodes=0)
    policy = arm_onpolicy.load("run")
    for given, dark in ({}, True), ({"env_id": "Corridor+"}, False), ({"env_id": "Corridor+", "flicker": 1.0}, True):
        with policy.make_env(**given) as env:
            assert env.reset(seed=0)[0][8:16, 8:16].any() != dark
    assert play(episodes=2, env_kwargs='{"skill": 5}', threads=2) != play(episodes=2)


def test_a_level_of_a_curriculum(monkeypatch):
    train(arm_onpolicy, env_id="BlockworldCurriculum", preset="fast", total_timesteps=2, eval_episodes=0)
    assert play(episodes=1, level=3, max_steps=200) == play(episodes=1, env_id="BlockworldL3", max_steps=200)
    levels, reset = [], envs.Curriculum.reset
    monkeypatch.setattr(envs.Curriculum, "reset", lambda x, **given: (reset(x, **given), levels.append(x.level))[0])
    for level in None, 3:
        play(episodes=1, level=level, max_steps=1)
    assert levels == [1, 3]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"env_id": "Breakout"}, "has the observations and actions"),
        ({"env_id": "PongSingleFrame"}, "has a history of 1"),
        ({"level": 2}, "on a curriculum"),
        ({"occlusion": 2.0}, "between 0 and 1"),
        ({"episodes": 0}, "--episodes"),
        ({"out": Path("run/result.json")}, "a new file"),
        ({"script": Path("nothing.py")}, "no script nothing.py"),
        ({"script": ROOT / "ppo.py"}, "written by arm_onpolicy"),
        ({"run": "nowhere"}, "there is no nowhere"),
    ],
)
def test_mistakes(given, cause):
    train(arm_onpolicy, env_id="Pong", total_timesteps=1, num_envs=1, eval_episodes=0)
    with pytest.raises(envs.Error, match=cause):
        play(**given)


def test_a_condition_that_would_do_nothing_is_refused():
    train(arm_onpolicy)
    with pytest.raises(envs.Error, match="--occlusion has no effect on vectors"):
        play(occlusion=0.5)


def test_a_copy_s_run_is_played_with_the_code_that_trained_it_unless_that_came_from_elsewhere():
    source = Path(arm_onpolicy.__file__).read_text("utf-8")
    stubborn = source.replace(
        "    positive = advantages.clamp(min=0)", "    positive = 0 * advantages + torch.tensor([1, 0])"
    )
    Path("mine.py").write_text(stubborn, "utf-8")
    mine = runpy.run_path("mine.py")
    result = mine["train"](mine["Args"](**tiny_settings(arm_onpolicy, eval_episodes=4, exploration_floor=0.0)))
    shutil.copytree("run", "downloaded")
    assert play("downloaded")["eval_returns"] == result["eval_returns"]
    Path("mine.py").write_text(source, "utf-8")
    assert play()["eval_returns"] == result["eval_returns"] != play(script=Path("mine.py"))["eval_returns"]
    with pytest.raises(envs.Error, match=r"read downloaded.script-\w+\.py.*--script"):
        play("downloaded")


@pytest.mark.parametrize(("limit", "length", "cut"), [(None, 50, True), (70, 70, False)])
def test_only_a_game_without_a_time_limit_is_cut_and_that_is_said(limit, length, cut, monkeypatch, capsys):
    monkeypatch.setattr(evaluation, "MAX_STEPS", 50)

    class Endless(toy_envs.Toy):
        def step(self, action):
            return 0, 0.5, False, False, {}

    def make():
        return gym.wrappers.TimeLimit(Endless(), limit) if limit else Endless()

    result = a2c.train(a2c.Args(**tiny_settings(a2c)), make)
    assert (result["eval_lengths"], result["eval_cut"]) == ([length], [cut])
    assert ("were cut; the reward a step is 0.5" in capsys.readouterr().out) == cut


def test_the_command_films_a_bar_for_each_action(launch):
    train(arm_onpolicy, env_id="toy_envs:Filmed-v0", env_kwargs={"frames": 9})
    process = launch(evaluate, "run", "--episodes", 4, "--film", "films")
    assert "episodes: 5.00 (95% interval 5.00 to 5.00)" in process.finish() and len(list(Path("films").iterdir())) == 3
    with imageio.get_reader("films/step-128-episode-2.mp4") as video:
        frames = list(video.iter_data())
    chart = frames[0][film.HEADER :, -film.COLUMN :].astype(int)
    lengths = [(np.ptp(chart[y], axis=1) > 60).sum() / (film.COLUMN - 2 * film.MARGIN) for y in (74, 222)]
    with (policy := arm_onpolicy.load("run")).make_env() as env:
        expected = policy.outputs([env.reset()[0]])["probabilities"][0].tolist()
    assert len(frames) == 5 and lengths == approx(expected, abs=0.04)


def test_a_loaded_policy_shows_a_batch(script):
    train(script)
    policy = script.load("run")
    observations = np.random.default_rng(0).normal(size=(5, *policy.make_env().observation_space.shape))
    outputs = policy.outputs(observations)
    own = {"regrets"} if "arm" in script.ALGORITHM else {"q_values"} if "ddqn" in script.ALGORITHM else set()
    assert outputs.keys() - {"memory"} == {"probabilities", "values"} | own and outputs["values"].shape == (5,)
    assert_close(outputs["probabilities"].sum(1), torch.ones(5))
    assert_close(policy.outputs(list(observations)), outputs)
    if "regrets" in outputs:
        floor = policy.agent.args.exploration_floor
        assert_close(outputs["probabilities"], (1 - floor) * script.regret_matching(outputs["regrets"]) + floor / 2)
