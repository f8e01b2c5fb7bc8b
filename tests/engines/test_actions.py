"""Actions of several choices, and the masks of legal ones."""

import numpy as np
import pytest
from gymnasium import spaces
from toy_envs import Masked, Spaces

import envs
from arm_engines.actions import Actions

LEVERS = spaces.Dict(a=spaces.Discrete(2, start=5), b=spaces.Discrete(3))


def numbered(actions, masked=None):
    return Actions(Spaces(spaces.Discrete(2), actions), masked)


@pytest.mark.parametrize(
    ("actions", "count"),
    [
        (spaces.MultiDiscrete([2, 3], start=[5, -1]), 6),
        (spaces.MultiDiscrete([3]), 3),
        (spaces.MultiBinary((2, 2)), 16),
        (spaces.Tuple([LEVERS, spaces.MultiBinary(2)]), 24),
    ],
    ids=str,
)
def test_every_combination_has_its_own_number(actions, count):
    env = numbered(actions)
    taken = [env.action(number) for number in range(env.action_space.n)]
    assert all(action in actions for action in taken) and len(set(map(str, taken))) == len(taken) == count


@pytest.mark.parametrize(
    ("actions", "cause"),
    [
        (spaces.MultiBinary(100), r"1,267,650,.* combinations of actions, and the most is 4,096"),
        (spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1)]), "continuous actions"),
    ],
    ids=["many", "continuous"],
)
def test_other_actions_are_refused(actions, cause):
    with pytest.raises(envs.Error, match=cause):
        numbered(actions)


@pytest.mark.parametrize(
    "mask", [[0, 1, 1, 0, 1], {"b": np.array([1, 0, 1]), "a": [0, 1]}, [0, 0, 0, 1, 0, 1]], ids=str
)
def test_a_mask_of_several_choices_is_flat_or_nested_or_by_combination(mask):
    env = numbered(LEVERS, masked=True)
    env.note(0, {"action_mask": mask}, ended=False)
    assert [env.action(number) for number in np.flatnonzero(env.legal)] == [{"a": 6, "b": 0}, {"a": 6, "b": 2}]


@pytest.mark.parametrize("where", ["info", "observation", "method"])
def test_the_mask_comes_with_the_observation_that_it_is_for(where):
    with envs.make_env("toy_envs:Masked-v0", env_kwargs={"where": where}, observations="auto") as env:
        seen = env.reset(seed=0)[0]
        for _ in range(10):
            assert seen["mask"].tolist() == env.unwrapped.mask.tolist()
            seen = env.step(seen["mask"].argmax())[0]


def test_taxi_has_a_mask_unless_it_is_read_plainly_or_as_version_1():
    with envs.make_env("Taxi-v4", observations="auto") as env:
        seen, info = env.reset(seed=0)
    assert seen["mask"].tolist() == info["action_mask"].tolist() and not seen["mask"].all()
    for options in {}, {"observations": "auto", "task_version": 1}:
        with envs.make_env("Taxi-v4", **options) as env:
            assert env.reset(seed=0)[0].shape == (500,)


@pytest.mark.parametrize(
    ("mask", "cause"),
    [([0] * 5, "allows no action"), ([1] * 4, "must be 5 values"), ([0, 2, 3, 4, 1], "must be 5"), (None, "at times")],
)
def test_a_mask_that_cannot_be_followed_is_refused(mask, cause):
    with pytest.raises(envs.Error, match=cause):
        Actions(Masked(), masked=True).note(0, {"action_mask": mask}, ended=False)


@pytest.mark.parametrize("mask", [[0] * 5, None])
def test_the_end_of_an_episode_needs_no_legal_action(mask):
    env = Actions(Masked(), masked=True)
    env.note(0, {"action_mask": mask}, ended=True)
    assert env.legal.all()
