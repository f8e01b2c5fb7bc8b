"""The T-maze, and the feedback that a network with a memory gets."""

import numpy as np
import pytest
from pytest import approx

import envs

NORTH, EAST, SOUTH, WEST = range(4)
CORRIDOR, JUNCTION = [1, 0, 1], [0, 1, 0]


@pytest.mark.parametrize("length", [1, 10, 30])
def test_only_the_first_cell_tells_the_turn_that_pays(length):
    cues = []
    with envs.make_env("TMaze", env_kwargs={"length": length}) as env:
        for seed in range(60):
            cues.append(env.reset(seed=seed)[0].tolist())
            walk = [env.step(EAST) for _ in range(length)]
            assert [step[0].tolist() for step in walk] == [CORRIDOR] * (length - 1) + [JUNCTION]
            assert not any(any(step[1:4]) for step in walk)
            turn = (NORTH, SOUTH)[seed % 2]
            wins = cues[-1] == {NORTH: [0, 1, 1], SOUTH: [1, 1, 0]}[turn]
            _, reward, terminated, _, info = env.step(turn)
            assert (reward, terminated, info["is_success"]) == (4 if wins else -0.1, True, wins)
    assert cues.count([0, 1, 1]) == 60 - cues.count([1, 1, 0]) == approx(30, abs=12)


def test_a_wall_costs_and_an_idle_game_is_truncated():
    with envs.make_env("TMaze", env_kwargs={"length": 2}) as env:
        cue = env.reset(seed=0)[0].tolist()
        steps = [env.step(action) for action in (WEST, NORTH, EAST, SOUTH, EAST, EAST, WEST, WEST, *[WEST] * 32)]
    assert [step[1] for step in steps[:8]] == [-0.1, -0.1, 0, -0.1, 0, -0.1, 0, 0]
    assert [step[0].tolist() for step in steps[:8]] == [cue, cue, CORRIDOR, CORRIDOR, JUNCTION, JUNCTION, CORRIDOR, cue]
    assert [step[2:4] for step in steps] == [(False, False)] * 39 + [(False, True)]


@pytest.mark.parametrize("length", [0, 2.5, "10", True])
def test_a_length_must_be_a_count(length):
    with pytest.raises(envs.Error, match="length must be a whole number"):
        envs.make_env("TMaze", env_kwargs={"length": length})


def test_feedback_is_the_last_action_and_training_reward_of_the_same_episode():
    with envs.make_env("AliasedCorridor", 2, feedback=True) as env:
        assert env.reset(seed=0)[0].tolist() == [1, 0, 0, 0] * 2
        assert env.step(1)[0].tolist() == approx([1, 0, 0, 0, 1, 0, 1, -0.1])
        assert env.step(0)[0].tolist() == approx([1, 0, 1, -0.1, 1, 1, 0, -0.1])
        assert env.reset()[0].tolist() == [1, 0, 0, 0] * 2


@pytest.mark.parametrize("name", ["Rgb", "Halves", "Masked"])
def test_feedback_follows_any_numbers_and_changes_nothing_else(name):
    def second_observation(feedback):
        with envs.make_env(f"toy_envs:{name}-v0", 1, 24, observations="auto", feedback=feedback) as env:
            first = env.reset(seed=0)[0]
            action = int(first["mask"].argmax()) if name == "Masked" else 1
            seen, reward, *_ = env.step(action)
            assert seen in env.observation_space
            return seen if isinstance(seen, dict) else {"image": seen}, [*np.eye(env.action_space.n)[action], reward]

    (plain, expected), (fed, _) = second_observation(False), second_observation(True)
    assert fed.pop("numbers").tolist() == approx([*plain.pop("numbers", []), *expected])
    np.testing.assert_equal(fed, plain)
