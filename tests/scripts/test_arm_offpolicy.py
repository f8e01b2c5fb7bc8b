import numpy as np
import pytest
import torch
from helpers import column, plain_return, rollouts, scalars, train
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from torch import tensor
from torch.testing import assert_close

import arm_offpolicy as arm
import arm_onpolicy

NEVER = column(False, False, False)


def test_importance_weights_are_truncated():
    assert arm.importance_weights(tensor([0.125, 0.75, 0.0]), tensor([0.5, 0.25, 0.5]), 2).tolist() == [0.25, 2, 0]


def test_corrected_returns_by_hand():
    v_sum, q_sum, discount, last = arm.corrected_returns(column(4.0, 8, 16), column(0.5, 0.25, 1), NEVER, NEVER, 0.5, 2)
    assert v_sum.tolist() == [0.5 * 4 + 0.5 * 0.125 * 8, 0.25 * 8 + 0.5 * 0.25 * 16, 16]
    assert q_sum.tolist() == [4 + 0.5 * 0.125 * 8, 8 + 0.5 * 0.25 * 16, 16]
    assert (discount.tolist(), last.tolist()) == ([0.25, 0.25, 0.5], [1, 2, 2])  # the bootstrap has no weight


def test_vtrace_by_hand():
    values = column(1.0, 2, 4), column(2.0, 4, 8)
    v, q = arm.vtrace_returns(column(4.0, 8, 16), column(0.5, 0.25, 0), *values, NEVER, NEVER, 0.5, 1)
    # The temporal differences are 4, 8 and 16.
    assert v.flatten().tolist() == [1 + 0.5 * 4 + 0.5 * 0.125 * 8, 2 + 0.25 * 8, 4]
    assert q.flatten().tolist() == [4 + 0.5 * 4, 8 + 0.5 * 4, 16 + 0.5 * 8]


@given(rollouts(), st.floats(0, 1), st.integers(1, 15))
def test_corrected_returns_equal_a_plain_loop(rollout, gamma, n):
    rewards, next_values, *ends = rollout
    weights = next_values.clamp(0, 1.2)
    v_sum, _, discount, last = arm.corrected_returns(rewards, weights, *ends, gamma, n)
    expected = [plain_return(rollout, *at, gamma, n, weights) for at in np.ndindex(rewards.shape)]
    assert (v_sum + discount * next_values.take(last)).tolist() == approx(expected, abs=1e-4)


@given(rollouts(), st.floats(0, 1), st.integers(1, 15))
def test_with_weights_of_one_the_targets_are_the_on_policy_ones(rollout, gamma, n):
    rewards, next_values, *ends = rollout
    ones = torch.ones_like(rewards)
    reward_sum, *bootstrap = arm_onpolicy.n_step_returns(rewards, *ends, gamma, n)
    assert_close(arm.corrected_returns(rewards, ones, *ends, gamma, n), (reward_sum, reward_sum, *bootstrap))
    returns = arm_onpolicy.lambda_returns(*rollout, gamma, 0.7)
    assert_close(arm.vtrace_returns(rewards, ones, ones, next_values, *ends, gamma, 0.7), (returns, returns))


@pytest.mark.parametrize("update", ["paper", "steady"])
def test_only_older_batches_are_down_weighted(update):
    train(arm, update=update)
    first, second = (weight for _, weight in scalars()["charts/mean_importance_weight"])
    assert first == 1 and 0.5 <= second < 1


def test_the_threshold_by_hand():
    advantages = tensor([[13.0, 2.5, 0.5, -5.0]])  # the mean clipped regret is 4
    assert arm.thresholded(advantages, 0.5, progress=0).tolist() == [[13, 2.5, 0.5, -5]]
    assert arm.thresholded(advantages, 0.5, progress=0.5).tolist() == [[12.75, 2.25, 0.25, -5.25]]
    assert arm.thresholded(advantages, 0.5, progress=1).tolist() == [[11, 0.5, -1.5, -7]]
    masked = tensor([[6.0, 2.0, -torch.inf]])  # an illegal action is no part of the mean
    assert arm.thresholded(masked, 0.5, progress=1).tolist() == [[4, 0, -torch.inf]]


@given(st.lists(st.integers(-9, 9), min_size=2, max_size=6), st.floats(0, 0.9), st.floats(0, 1))
def test_the_threshold_never_makes_the_best_action_less_likely(regrets, threshold, progress):
    advantages = tensor([regrets], dtype=torch.float64)
    before, after = map(arm.regret_matching, (advantages, arm.thresholded(advantages, threshold, progress)))
    assert after[0, advantages.argmax()] >= before.max() - 1e-12
    assert not after[before == 0].any()


def test_cooling_lowers_the_step_size_linearly():
    optimizer = torch.optim.Adam([torch.zeros(1)], lr=8)
    assert [optimizer.param_groups[0]["lr"] for _ in arm.cooling(optimizer, tuple("abcd"))] == [8, 6, 4, 2]


def test_the_carried_regret_by_hand():
    advantages = tensor([[30.0, 10.0, -5.0, 0.0], [-1.0, -1.0, -1.0, -1.0]])
    assert arm.carried_regret(advantages, arm.Args(regret_total=0, regret_spread=0)).tolist() == [
        [30, 10, 0, 0],
        [0] * 4,
    ]
    fixed = arm.carried_regret(advantages, arm.Args(regret_total=4, regret_spread=0.5))
    assert fixed.tolist() == [[2, 1, 0.5, 0.5], [1] * 4]
