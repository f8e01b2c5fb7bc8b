import numpy as np
import pytest
import torch
from helpers import checkpoint, resolved, train
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from torch import tensor

import ppo


def test_the_clipped_surrogate_by_hand():
    gains = ppo.clipped_surrogate(tensor([1.5, 1.5, 0.5, 0.5, 1.1]), tensor([2.0, -2.0, 2.0, -2.0, 2.0]), 0.2)
    assert gains.tolist() == approx([2.4, -3, 1, -1.6, 2.2])


def test_the_value_loss_by_hand():
    """V has moved past ε towards its return, past ε away from it, and within ε."""
    values, old, returns = tensor([1.0, -1.0, 0.1], requires_grad=True), torch.zeros(3), torch.full((3,), 2.0)
    loss = ppo.value_loss(values, old, returns, 0.5)
    assert loss.item() == approx((1.5**2 + 3**2 + 1.9**2) / 6)
    assert torch.autograd.grad(loss, values)[0].tolist() == approx([0, -1, -1.9 / 3])
    assert ppo.value_loss(values, old, returns, float("inf")).item() == approx((1 + 3**2 + 1.9**2) / 6)


def test_adam_has_the_reference_s_epsilon():
    train(ppo)
    assert checkpoint()["optimizer"]["param_groups"][0]["eps"] == 1e-5


@pytest.mark.parametrize(("env_id", "shared"), [("CartPole-v1", False), ("toy_envs:Rgb-v0", True)])
def test_the_policy_and_v_share_convolutions_but_no_mlp(env_id, shared):
    agent = ppo.Agent((24, 24, 4) if shared else (4,), 2, resolved(ppo, env_id=env_id, frame_size=24))
    obs = torch.randint(256, (3, 24, 24, 4), dtype=torch.uint8) if shared else torch.randn(3, 4)
    agent(obs, agent.initial_state(3))[1].sum().backward()
    assert (agent.trunk[0].layers[0].weight.grad is not None) == shared


@pytest.mark.parametrize(("preset", "gain"), [("paper", 1), ("fast", 0.01)])
def test_v_starts_almost_flat_where_it_is_centred(preset, gain):
    agent = ppo.Agent((6,), 3, resolved(ppo, env_id="Acrobot-v1", preset=preset))
    assert agent.v.weight.norm().item() == approx(gain)


@given(st.integers(1, 20), st.integers(1, 4), st.integers(1, 9), st.integers(1, 30), st.booleans())
def test_minibatches_are_runs_of_one_environment_s_steps_and_cover_the_batch(times, num_envs, length, size, recurrent):
    args = ppo.Args(device="cpu", update_epochs=2, minibatch_size=size, recurrent=recurrent, sequence_length=length)
    parts = ppo.sequence_minibatches(times, num_envs, args)
    assert all((part.diff(dim=0) == num_envs).all() for part in parts)
    uses = torch.cat([part.flatten() for part in parts]).bincount()
    assert len(uses) == times * num_envs and set(uses.tolist()) <= ({2, 4} if recurrent else {2})


@pytest.mark.parametrize(("recurrent", "low", "high"), [(True, 0.95, 1), (False, 0.35, 0.65)])
def test_only_the_lstm_solves_a_memory_task(recurrent, low, high):
    settings = {"num_envs": 16, "num_steps": 16, "minibatch_size": 128, "hidden_size": 16, "learning_rate": 0.02}
    result = train(
        ppo, env_id="toy_envs:Memory-v0", recurrent=recurrent, total_timesteps=10_000, eval_episodes=200, **settings
    )
    assert low <= np.mean(result["eval_returns"]) <= high
