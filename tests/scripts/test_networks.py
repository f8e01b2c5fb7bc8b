"""The tuned networks against plain ones written from the paper's appendix."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import resolved
from hypothesis import example, given
from hypothesis import strategies as st
from pytest import approx
from torch import nn
from torch.testing import assert_close

import a2c
import arm_onpolicy as arm
import ppo

PLAIN = {
    "Corridor+": lambda: [
        nn.Conv2d(12, 32, 8, 4),
        nn.Conv2d(32, 32, 4, 2),
        nn.Conv2d(32, 32, 3, 1, 1),
        nn.Linear(2592, 1024),
    ],
    "Pong": lambda: [nn.Conv2d(4, 16, 8, 4), nn.Conv2d(16, 32, 4, 2), nn.Linear(2592, 256)],
}


@pytest.mark.parametrize(("precision", "tolerance"), [("fp32", 1e-5), ("bf16", 0.03)])
@pytest.mark.parametrize("env_id", PLAIN)
def test_tuned_and_plain_networks_agree(env_id, precision, tolerance):
    *convs, dense = PLAIN[env_id]()
    shape = (84, 84, convs[0].in_channels)
    trunk = arm.hidden_layers(shape, resolved(arm, env_id=env_id, precision=precision))
    for plain, tuned in zip(convs, trunk[0].layers[:-1:2], strict=True):
        plain.load_state_dict(tuned.state_dict())
    dense.load_state_dict(trunk[1].state_dict())

    obs = torch.randint(256, (4, *shape), dtype=torch.uint8)
    maps = obs.permute(0, 3, 1, 2).contiguous() / 255
    for conv in convs:
        maps = conv(maps).relu()
    expected, features = dense(maps.flatten(1)).relu(), trunk(obs)
    assert_close(features, expected, atol=tolerance * expected.max().item(), rtol=0)
    (features.square().sum() + expected.square().sum()).backward()
    error = trunk[0].layers[0].weight.grad - convs[0].weight.grad
    assert error.norm() < 5 * tolerance * convs[0].weight.grad.norm()


def test_standardized_frames_ignore_brightness_and_contrast():
    trunk = arm.hidden_layers((48, 48, 4), resolved(arm, env_id="Pong", standardize=True))
    obs = torch.randint(100, (2, 48, 48, 4), dtype=torch.uint8)
    assert_close(trunk(2 * obs + 30), trunk(obs), atol=1e-4, rtol=0)
    assert trunk(torch.zeros_like(obs)).isfinite().all()


def test_initialization_follows_the_authors_code():
    layer = arm.initialized(nn.Conv2d(12, 32, 8, 4))
    assert layer.weight.abs().max().item() == approx(math.sqrt(6 / (12 * 8 * 8 + 32)), rel=0.01)
    assert not layer.bias.any()


@pytest.mark.parametrize("recurrent", [False, True])
@pytest.mark.parametrize("script", [a2c, ppo])
def test_the_actor_critics_start_orthogonal_with_their_references_gains(script, recurrent):
    agent = script.Agent((24, 24, 4), 6, resolved(script, env_id="Pong", hidden_size=16, recurrent=recurrent))
    gains = {"logits": 0.01, "v": 1, "lstm": 1}
    for name, weights in agent.named_parameters():
        if weights.ndim == 1:
            assert not weights.any()
        else:
            singular_values = torch.linalg.svdvals(weights.detach().flatten(1))
            assert singular_values.tolist() == approx(
                [gains.get(name.split(".")[0], 2**0.5)] * len(singular_values), 1e-4
            )


@pytest.mark.parametrize("env_id", ["Breakout", "PongOccluded", "Corridor+", "MyWayHome", "BlockworldCurriculum"])
def test_on_pixels_fast_ppo_has_the_start_and_the_value_weight_that_it_was_tuned_with(env_id):
    args = resolved(ppo, env_id=env_id, preset="fast")
    agent = ppo.Agent((42, 42, 4), 6, args)
    bounds = {
        agent.trunk[1]: (6 / (agent.trunk[0].width + 256)) ** 0.5,
        agent.logits: 0.01 * (6 / 262) ** 0.5,
        agent.v: (6 / 257) ** 0.5,
    }
    for layer, bound in bounds.items():
        assert layer.weight.abs().max().item() == approx(bound, rel=0.1) and not layer.bias.any()
    assert args.vf_coef == 1


def test_the_paper_s_v_and_q_share_nothing():
    agent = arm.Agent((84, 84, 4), 6, resolved(arm, env_id="Pong"))
    assert not set(agent.v.parameters()) & set(agent.q.parameters())


def test_the_steady_q_starts_with_equal_shares_and_does_not_train_v_s_output():
    agent = arm.Agent((4,), 2, resolved(arm, env_id="CartPole-v1", preset="fast", regret_total=3.0))
    v, q = agent(torch.randn(3, 4))
    q.sum().backward()
    assert not v.any() and (q == 1.5).all() and agent.v[1].weight.grad is None


@given(st.integers(1, 5), st.integers(0, 30), st.sampled_from(["atari", "doom"]), st.sampled_from(["paper", "fast"]))
@example(3, 25, "atari", "fast")
@example(2, 14, "doom", "fast")
def test_every_pixel_reaches_the_output(stride, spare, network, preset):
    side = 5 * stride + spare
    args = resolved(
        arm, env_id="Pong", preset=preset, frame_size=side, network=network, first_stride=stride, hidden_size=2
    )
    assert reached(
        arm.hidden_layers((side, side, 1), replace(args, differences=False, normalize=False, standardize=False)), side
    ).all()


def test_a_run_from_before_padding_keeps_its_geometry():
    args = resolved(arm, env_id="Pong", frame_size=40, first_stride=3, pad=False)
    assert reached(arm.hidden_layers((40, 40, 1), args), 40).sum() == 39 * 39


def reached(trunk, side):
    """Which pixels have a gradient. With positive weights and inputs, no ReLU hides one."""
    for weights in trunk.parameters():
        nn.init.constant_(weights, 0.1)
    pixels = torch.ones(1, side, side, 1, requires_grad=True)
    trunk(pixels).sum().backward()
    return pixels.grad > 0
