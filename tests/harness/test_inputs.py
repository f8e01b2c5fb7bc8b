import numpy as np
import pytest
import torch
from helpers import checkpoint, resolved, started, tiny_settings, train
from hypothesis import given
from hypothesis import strategies as st
from torch import nn, tensor
from torch.testing import assert_close

import arm_onpolicy
import envs
import trpo
from arm_harness.inputs import Encoder, Normalizer, frame_differences


def test_differences_by_hand():
    assert frame_differences(tensor([[1.0, 10, 3, 30, 2, 70]]), history=3).tolist() == [[2, 20, -1, 40, 2, 70]]


@given(st.lists(st.integers(1, 9), min_size=2, max_size=5), st.sampled_from([1e-8, 1.0, 1e9]))
def test_running_statistics_are_those_of_all_the_data_in_any_units(sizes, unit):
    x, normalizer = unit * (3 + torch.randn(sum(sizes), 2)), Normalizer([2])
    for part in x.split(sizes):
        normalizer.update(part)
    assert_close(normalizer(x), (x - x.mean(0)) / x.std(0, correction=0), atol=0.02, rtol=0)


def test_a_constant_stays_near_zero_and_a_surprise_is_bounded():
    normalizer = Normalizer([1])
    for size in 7, 3, 11:
        normalizer.update(torch.full((size, 1), 0.1))
    constant, surprise = normalizer(tensor([[0.1], [5.0]])).flatten().tolist()
    assert abs(constant) < 0.02 and surprise == 10


def test_a_faint_moving_dot_outweighs_a_bright_still_wall():
    inputs = Encoder(nn.Flatten(), (8, 8, 2), resolved(arm_onpolicy, env_id="Breakout", preset="fast", frame_history=2))
    frames = torch.zeros(8, 8, 8, 2)
    frames[:, :4], frames[range(8), 6, range(8), 1] = 200, 30
    inputs.update(frames.byte())
    seen = inputs(frames.byte())[3].view(2, 8, 8).movedim(0, -1)
    assert not seen[:4].any() and seen[6, 3].min() > 2


@pytest.mark.parametrize(("side", "history"), [(10, 1), (21, 3)])
def test_the_numbers_beside_a_frame_reach_the_network_exactly(side, history):
    with envs.make_env("toy_envs:Halves-v0", history, side, observations="auto") as env:
        env.reset(seed=0)
        steps = [(env.step(0)[0], 1e5 + 1e3 * (env.unwrapped.state % 2)) for _ in range(history)]
    obs = {name: torch.from_numpy(part[None]) for name, part in steps[-1][0].items()}
    assert obs["image"].shape == (1, side, side, 3 * history) and obs["numbers"].tolist() == [[x for _, x in steps]]
    shape = {name: part.shape[1:] for name, part in obs.items()}
    encoder = Encoder(nn.Flatten(), shape, resolved(arm_onpolicy, env_id="Pong"))
    encoder.numbers_normalizer = nn.Identity()
    pixels, gain = obs["image"].movedim(-1, 1).flatten(1) / 255, (3 * side**2) ** 0.5  # of pixels to each number
    assert_close(encoder(obs), torch.cat([pixels, gain * obs["numbers"]], 1))


def test_statistics_hold_still_from_a_batch_s_first_step_to_the_end_of_its_fit():
    with trpo.Run(trpo.Args(**tiny_settings(trpo, normalize=True))) as run:
        (agent, optimizer), counts = started(trpo, run), []
        for _ in range(2):
            counts.append(int(agent.v[0][0].normalizer.count))
            metrics = trpo.fit(agent, optimizer, trpo.collect(agent, run), run)
            counts.append(int(agent.v[0][0].normalizer.count))
            run.end_iteration(metrics)
    assert 0 < counts[0] < counts[2] == counts[3] < agent.v[0][0].normalizer.count


def test_statistics_are_saved_and_evaluation_leaves_them_alone():
    train(arm_onpolicy, env_id="toy_envs:Units-v0", normalize=True)
    policy, saved = arm_onpolicy.load("run"), checkpoint()["agent"]
    assert 3e5 < saved["v.0.0.normalizer.mean"][4] < 7e5
    policy(np.ones(5), True)
    assert_close(policy.agent.state_dict(), saved, atol=0, rtol=0)


def test_a_category_is_left_alone():
    normalizer, x = Normalizer([2]), tensor([[0.0, 0], [0, 0], [0, 2], [1, 2]])
    normalizer.update(x)
    assert_close(normalizer(x), tensor([[0.0, -1], [0, -1], [0, 1], [1, 1]]), atol=1e-4, rtol=0)
