"""--normalize-rewards: its unit, and that no script can tell the size of the rewards."""

import numpy as np
import pytest
from helpers import scalars, train
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from torch.testing import assert_close

import arm_onpolicy
from arm_engines.vector import Step
from arm_harness.inputs import RewardUnit

CUE = "toy_envs:NeedsArgument-v0"


def unit_of(rewards, terminated=(), truncated=(), gamma=0.5):
    """Of one environment, whose episodes end at these times."""
    unit = RewardUnit(1, gamma)
    for time, reward in enumerate(rewards):
        ends = np.array([time in terminated]), np.array([time in truncated])
        unit.note(Step([], [], np.array([reward], np.float32), *ends, []))
    return unit.value()


def test_the_unit_is_the_spread_of_the_returns_which_start_anew_with_each_episode():
    assert unit_of([2] * 10, terminated=[5], truncated=[6], gamma=1) == approx(np.std([2, 4, 6, 8, 10, 12, 2, 2, 4, 6]))
    assert unit_of([1, 1, -1, -1, -1], gamma=0.75) == approx(np.std([1, 1.75, 0.3125, -0.765625, -1.57421875]))


def test_the_unit_is_at_least_a_typical_reward():
    assert unit_of([0] * 1000 + [5]) == 5
    assert unit_of([3, 3, 3], terminated=range(3)) == 3
    assert unit_of([1, 3], terminated=range(2)) == (1 + 9) / (1 + 3)
    assert unit_of([]) == unit_of([0, 0]) == 1


@given(
    st.lists(st.integers(-9, 9), min_size=1, max_size=30).filter(any), st.sets(st.integers(0, 30)), st.integers(-30, 30)
)
def test_the_unit_is_proportional_to_the_rewards(rewards, ends, power):
    assert unit_of(np.array(rewards) * 10.0**power, ends) / 10.0**power == approx(unit_of(rewards, ends), rel=1e-5)


@pytest.mark.parametrize("power", [-17, 17])
def test_a_script_learns_the_very_same_from_rewards_of_any_size_and_logs_them_as_they_are(script, power):
    """A power of two changes no rounding. These two are about 0.00001 and 100,000."""
    prize, runs = 2.0**power, {"plain": 2, "scaled": 2 * 2.0**power}
    plain, scaled = (train(script, env_id=CUE, env_kwargs={"prize": x}, run_dir=name) for name, x in runs.items())
    assert_close(*(dict(script.load(name).agent.named_parameters()) for name in runs), atol=0, rtol=0)
    assert scaled["eval_returns"] == [prize * score for score in plain["eval_returns"]]
    for tag in scalars("plain").keys() & {"charts/episodic_return", "charts/reward_unit", "losses/q_values"}:
        assert scalars("scaled")[tag] == [(step, prize * value) for step, value in scalars("plain")[tag]]


def test_a_resumed_run_goes_on_with_its_unit():
    train(arm_onpolicy, env_id=CUE, env_kwargs={"prize": 1e4})
    with arm_onpolicy.Run(arm_onpolicy.Args(resume="run")) as run:
        assert run.reward_unit == approx(scalars()["charts/reward_unit"][-1][1]) and run.reward_unit >= 1e4


def test_the_paper_preset_leaves_the_rewards_alone():
    train(arm_onpolicy, env_id=CUE, env_kwargs={"prize": 1e4}, preset="paper")
    with arm_onpolicy.Run(arm_onpolicy.Args(resume="run")) as run:
        assert run.reward_unit == 1 and "charts/reward_unit" not in scalars()
