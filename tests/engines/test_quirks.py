"""Someone else's environment is learned as it comes, or refused with the cause and the cure."""

from pathlib import Path

import numpy as np
import pytest
from gymnasium import spaces
from helpers import checkpoint, files, scalars, train
from toy_envs import Cue

import arm_onpolicy
import envs
from benchmark import tables

QUICK = {"total_timesteps": 3200, "num_envs": 4, "hidden_size": 32, "gamma": 0.0, "learning_rate": 0.005}
QUICK |= {"regret_total": 2.0}


@pytest.mark.parametrize("name", ["Table", "Doubling", "Shared", "Exclusive", "Named", "Boxed"])
def test_it_is_learned(name):
    train(arm_onpolicy, env_id=f"quirky_envs:{name}-v0", **QUICK)
    assert np.mean([score for _, score in scalars()["charts/episodic_return"][-20:]]) >= 9


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Faint", "pixels from 0 to 1, but its space says 0 to 255: make them agree"),
        ("Glaring", "pixels from 100 to 200, but its space says 0 to 1: make them agree"),
        ("Inventory", "--observations bag=skip"),
        ("Orders", "a text that changes.*--observations order=skip"),
        ("Short", r"the shape \(4,\).* does not fit its space"),
        ("Outside", "the value 3, which does not fit its space"),
        ("Objectives", "a reward must be one number"),
        ("OldReset", "old interface"),
        ("OldStep", "old interface"),
    ],
)
def test_it_is_refused_before_anything_is_written(name, cause):
    with pytest.raises(envs.Error, match=cause):
        train(arm_onpolicy, env_id=f"quirky_envs:{name}-v0")
    assert not files()


@pytest.mark.parametrize(("name", "cure"), [("Inventory", "bag=skip"), ("Orders", "order=skip"), ("Faint", "vector")])
def test_the_cure_works(name, cure):
    assert train(arm_onpolicy, env_id=f"quirky_envs:{name}-v0", observations=cure)["eval_lengths"] == [10]


def test_copies_that_share_nothing_stay_in_one_process():
    ids = "CartPole-v1", "toy_envs:Global-v0", "toy_envs:Masked-v0", "quirky_envs:Shared-v0"
    assert [envs.find_task(name).needs_isolation for name in ids] == [False, False, False, True]


def test_a_task_that_never_ends_is_scored_by_its_reward_a_step(monkeypatch, capsys):
    monkeypatch.setattr("arm_engines.evaluation.MAX_STEPS", 200)
    result = train(arm_onpolicy, env_id="quirky_envs:Endless-v0", **QUICK)
    (_, first), *_, (_, last) = scalars()["charts/reward_per_step"]
    assert first < 0.5 and last > 0.9 and result["eval_cut"] == [True]
    assert "were cut; the reward a step is" in capsys.readouterr().out
    assert tables.from_run_dir(Path("run")).curves["score"].iloc[-1] > 0.9


def test_a_few_numbers_are_not_drowned_by_an_image():
    space = spaces.Tuple([spaces.Box(0, 255, (40, 40, 3), np.uint8), spaces.Discrete(4)])

    def make():
        return Cue(space, lambda cue, rng: (rng.integers(256, size=(40, 40, 3), dtype=np.uint8), cue), 1)

    settings = {"total_timesteps": 1600, "batch_size": 160, "gradient_steps": 10, "gamma": 0.0, "frame_history": 1}
    result = arm_onpolicy.train(arm_onpolicy.Args(**settings, threads=1), make)
    assert np.mean(result["eval_returns"]) >= 9


def test_atari_s_memory_and_gray_screen():
    train(arm_onpolicy, env_id="Pong", env_kwargs={"obs_type": "ram"}, eval_episodes=0)
    assert checkpoint()["spaces"] == ((128,), 6)
    with envs.make_env("Pong", env_kwargs={"obs_type": "grayscale"}) as gray, envs.make_env("Pong") as usual:
        assert np.array_equal(gray.reset(seed=0)[0], usual.reset(seed=0)[0])
