import math

import numpy as np
import pytest
import torch
from helpers import resolved, rollouts, train
from hypothesis import given
from pytest import approx
from torch import nn, tensor
from torch.testing import assert_close

import a2c
from arm_harness import device


def test_policy_gradient_loss_by_hand():
    loss = a2c.policy_gradient_loss(tensor([[0.5, 0.5], [0.25, 0.75]]).log(), tensor([1, 0]), tensor([3.0, -1.0]))
    assert loss.item() == approx((3 * math.log(2) - math.log(4)) / 2)


def test_the_lstm_replaces_the_fully_connected_layer():
    agent = a2c.Agent((84, 84, 12), 4, resolved(a2c, env_id="MyWayHome", recurrent=True))
    matrices = {tuple(weights.shape) for weights in agent.parameters() if weights.ndim == 2}
    assert matrices == {(4 * 1024, 2592), (4 * 1024, 1024), (4, 1024), (1, 1024)}


@pytest.mark.parametrize(("recurrent", "low", "high"), [(True, 0.95, 1), (False, 0.35, 0.65)])
def test_only_the_lstm_solves_a_memory_task(recurrent, low, high):
    settings = {"num_envs": 16, "num_steps": 4, "hidden_size": 16, "learning_rate": 0.01, "eval_episodes": 200}
    result = train(a2c, env_id="toy_envs:Memory-v0", recurrent=recurrent, total_timesteps=15_000, **settings)
    assert low <= np.mean(result["eval_returns"]) <= high


@given(rollouts())
def test_one_call_of_the_lstm_equals_one_step_at_a_time(rollout):
    ended, lstm = rollout[2], nn.LSTM(3, 4)
    given = lstm, torch.randn(ended.numel(), 3), torch.randn(2, ended.shape[1], 4), ended
    assert_close(device.unroll_packed(*given), device.unroll_stepwise(*given))
