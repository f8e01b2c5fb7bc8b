import math

import numpy as np
import torch
from helpers import column, plain_return, resolved, rollouts, scalars, train
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from torch import nn, tensor
from torch.testing import assert_close

import arm_onpolicy as arm

NO, YES = False, True


def test_regret_matching():
    policy = arm.regret_matching(tensor([[1.0, 3.0, -2.0], [-1.0, 0.0, -5.0], [1e-30, 0.0, 0.0]]))
    assert_close(policy, tensor([[0.25, 0.75, 0], [1 / 3, 1 / 3, 1 / 3], [1, 0, 0]]))


def test_only_the_previous_regret_is_clipped():
    assert arm.clipped_regret_target(tensor([2.0, -3.0, 1.0]), tensor([0.5, 0.5, -4.0])).tolist() == [2.5, 0.5, -3]


def test_n_step_returns_by_hand():
    rewards = column(1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
    terminated, truncated = column(NO, NO, YES, NO, NO, NO), column(NO, NO, NO, NO, YES, NO)
    reward_sum, discount, last = arm.n_step_returns(rewards, terminated, truncated, gamma=0.5, n=2)
    assert reward_sum.tolist() == [1 + 1, 2 + 2, 4, 8 + 8, 16, 32]
    assert discount.tolist() == [0.25, 0, 0, 0.25, 0.5, 0.5]
    assert last.tolist() == [1, 2, 2, 4, 4, 5]


def test_lambda_returns_by_hand():
    rewards, next_values = column(1.0, 2.0, 3.0, 4.0), column(10.0, 20.0, 30.0, 40.0)
    returns = arm.lambda_returns(rewards, next_values, column(NO, NO, YES, NO), column(NO, YES, NO, NO), 0.5, 0.25)
    assert returns.flatten().tolist() == [1 + 0.5 * (0.75 * 10 + 0.25 * 12), 2 + 10, 3, 4 + 20]


@given(rollouts(), st.floats(0, 1), st.integers(1, 15))
def test_n_step_returns_equal_a_plain_loop(rollout, gamma, n):
    rewards, next_values, *ends = rollout
    reward_sum, discount, last = arm.n_step_returns(rewards, *ends, gamma, n)
    expected = [plain_return(rollout, *at, gamma, n) for at in np.ndindex(rewards.shape)]
    assert (reward_sum + discount * next_values.take(last)).tolist() == approx(expected, abs=1e-4)


@given(rollouts(), st.floats(0, 1), st.floats(0, 1))
def test_lambda_returns_are_the_weighted_mean_of_n_step_returns(rollout, gamma, lam):
    weights = [(1 - lam) * lam**k for k in range(11)] + [lam**11]
    expected = [
        sum(weight * plain_return(rollout, *at, gamma, n) for n, weight in enumerate(weights, 1))
        for at in np.ndindex(rollout[0].shape)
    ]
    assert arm.lambda_returns(*rollout, gamma, lam).flatten().tolist() == approx(expected, abs=1e-4)


def test_losses_by_hand():
    errors = tensor([0.5, -3.0]), torch.zeros(2)
    assert arm.regression_loss(*errors, "huber") == (0.125 + 2.5) / 2
    assert arm.regression_loss(*errors, "mse") == (0.125 + 4.5) / 2


def test_the_target_moves_by_tau():
    target, source = nn.ParameterList([tensor(2.0)]), nn.ParameterList([tensor(10.0)])
    arm.move_towards(target, source, 0.25)
    assert (target[0].item(), source[0].item()) == (4, 10)


def test_sampling_follows_the_policy():
    counts = arm.sample(tensor([[0.2, 0.0, 0.8]]).expand(20_000, 3)).bincount()
    assert counts[1] == 0 and counts[0] / 20_000 == approx(0.2, abs=0.01)


def test_minibatches_use_every_transition_equally():
    args = arm.Args(device="cpu", batch_size=10, minibatch_size=4, gradient_steps=5)
    assert torch.stack(arm.minibatches(10, 10, args)).flatten().bincount().tolist() == [2] * 10
    assert [len(arm.minibatches(10, played, args)) for played in (12, 6, 1)] == [5, 3, 1]


def test_the_policy_is_uniform_until_fitted_and_keeps_its_floor():
    args = resolved(arm, env_id="CartPole-v1", exploration_floor=0.2)
    agent = arm.Agent((2,), 2, args)
    agent.q[1].bias.data = tensor([1.0, -1.0])
    policy, phi, _ = agent.policy(torch.ones(1, 2))
    assert_close((policy, phi), (tensor([[0.5, 0.5]]), torch.zeros(1, 2)))
    agent.fitted.fill_(True)
    assert_close(agent.policy(torch.ones(1, 2))[0], tensor([[0.9, 0.1]]))


def test_arm_finds_the_stochastic_optimum_of_an_aliased_corridor():
    settings = {"batch_size": 1000, "gradient_steps": 40, "minibatch_size": 128, "num_envs": 20, "learning_rate": 3e-3}
    result = train(arm, env_id="AliasedCorridor", total_timesteps=60_000, eval_episodes=300, **settings)
    agent = arm.load("run").agent
    assert agent.policy(tensor([[1.0]]))[0][0, 1] == approx(2 - math.sqrt(2), abs=0.07)  # uniform is 0.086 off
    assert np.mean(result["eval_lengths"]) < 13.5


def test_a_resumed_run_keeps_its_regret():
    train(arm, preset="paper")
    arm.train(arm.Args(resume="run", total_timesteps=192))
    regret, entropy = (dict(scalars()[f"charts/{tag}"]) for tag in ("mean_clipped_regret", "policy_entropy"))
    assert regret[64] == 0 and entropy[64] == approx(math.log(2))
    assert regret[192] > 0 and entropy[192] < math.log(2) - 0.01


def test_the_regret_that_is_handed_on_by_hand():
    """Regrets of 30, 10 and −5 are rescaled to a total of 4, of which the floor deals three tenths out evenly."""
    agent = arm.Agent((2,), 3, resolved(arm, env_id="CartPole-v1", exploration_floor=0.3))
    agent.q[1].bias.data = tensor([30.0, 10.0, -5.0])
    agent.fitted.fill_(True)
    assert_close(arm.renewed_regret(agent.policy(torch.ones(1, 2))[0], 4), tensor([[2.1 + 0.4, 0.7 + 0.4, 0.4]]))


def test_the_drift_is_the_policy_s_mean_of_the_change():
    assert arm.regret_drift(tensor([[4.0, 1, -7]]), tensor([[3.0, 2, 0]]), tensor([[0.75, 0.25, 0]])).tolist() == [0.5]


def test_standardizing_by_hand():
    usual = tensor(0.0)
    assert not arm.standardized(torch.ones(2), usual).any()
    assert arm.standardized(tensor([1.0, 21.0]), usual).tolist() == [-1, 1] and usual == 100
    assert arm.standardized(tensor([1.0, 3.0]), usual).tolist() == approx([-(98.02**-0.5), 98.02**-0.5])
    assert arm.standardized(tensor([0.0, 100.0]), usual).tolist() == [-1, 1]
