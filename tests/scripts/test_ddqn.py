import numpy as np
import torch
from helpers import checkpoint, plain_return, resolved, rollouts, train
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from torch import tensor
from torch.testing import assert_close

import ddqn_dueling as dqn
from arm_harness import Memory


def test_the_online_network_picks_and_the_target_network_values():
    next_q, next_q_target = tensor([[1.0, 2.0], [5.0, 0.0]]), tensor([[100.0, 10.0], [7.0, 9.0]])
    assert dqn.double_q_target(tensor([1.0, 2.0]), tensor([0.5, 0.0]), next_q, next_q_target).tolist() == [6, 2]


def test_dueling_aggregation():
    assert dqn.dueling_q(tensor([[10.0], [0.0]]), tensor([[1.0, 2, 6], [3, 3, 3]])).tolist() == [[8, 9, 13], [0, 0, 0]]


def test_epsilon_greedy_and_its_schedule():
    assert_close(dqn.epsilon_greedy(tensor([[0.0, 3, 1, 2]]), 0.2), tensor([[0.05, 0.85, 0.05, 0.05]]))
    args = resolved(dqn, env_id="Pong")
    assert [dqn.exploration_rate(args, step) for step in (0, 500_000, 10**6, 10**7)] == approx([1, 0.505, 0.01, 0.01])


@given(rollouts(), st.floats(0, 1), st.integers(1, 6), st.integers(1, 12))
def test_the_replay_draws_the_newest_transitions_with_their_plain_returns(rollout, gamma, n, rows):
    rewards, next_values, terminated, truncated = rollout
    names = torch.arange(rewards.numel()).view_as(rewards)
    replay = Memory(rows, frames=None)
    for k, name in enumerate(names):
        ends = {"terminated": terminated[k], "truncated": truncated[k]}
        replay.add(dqn.Batch(obs=name, next_obs=name, actions=-name, rewards=rewards[k], **ends))
    obs, actions, reward_sum, discount, next_obs = dqn.draw(replay, 1000, gamma, n, unit=2)
    expected = tensor([plain_return(rollout, *at, gamma, n) for at in np.ndindex(rewards.shape)])
    assert_close(2 * reward_sum + discount * next_values.take(next_obs), expected[obs], atol=1e-4, rtol=0)
    assert torch.equal(actions, -obs) and torch.equal(obs.unique(), names[-rows:].flatten())


def test_the_target_network_is_copied_on_schedule():
    for total, equal in (128, True), (144, False):
        train(dqn, total_timesteps=total, run_dir=str(total))
        weights = checkpoint(str(total))["agent"]
        assert torch.equal(weights["q.value.weight"], weights["q_target.value.weight"]) == equal
