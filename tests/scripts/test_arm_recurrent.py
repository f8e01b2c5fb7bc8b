import numpy as np
import torch
from helpers import resolved, scores_of, train
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import arm_recurrent as arm


@given(st.integers(1, 20), st.integers(1, 4), st.integers(1, 9))
def test_minibatches_are_runs_of_one_environment_s_steps_and_cover_the_batch(times, num_envs, length):
    size = times * num_envs
    args = arm.Args(device="cpu", batch_size=size, gradient_steps=size, minibatch_size=12, sequence_length=length)
    parts, length = arm.shuffled_sequences(times, num_envs, args), min(length, times)
    assert [part.shape for part in parts] == [(length, 12 // length)] * size
    assert all((part.diff(dim=0) == num_envs).all() for part in parts)
    assert torch.stack(parts).unique().tolist() == list(range(size))


def test_a_short_batch_gets_fewer_steps():
    args = arm.Args(device="cpu", batch_size=40, gradient_steps=8, minibatch_size=4, sequence_length=4)
    assert [len(arm.shuffled_sequences(times, 2, args)) for times in (21, 10, 1)] == [8, 4, 1]


def test_the_lstm_gets_a_frame_s_features_centred_and_shrunk_however_large_they_grow():
    agent = arm.Agent((42, 42, 1), 6, resolved(arm, env_id="PongSingleFrame", preset="fast", hidden_size=49))
    agent.trunk[0].layers[0].weight.data *= 100
    inputs, frames = [], torch.randint(256, (3, 42, 42, 1), dtype=torch.uint8)
    agent.lstm.register_forward_pre_hook(lambda _, given: inputs.append(given[0].data.flatten(0, -2)))
    agent.policy(frames, agent.initial_state(3))
    agent(frames, agent.initial_state(3), torch.zeros(1, 3, dtype=torch.bool))
    assert torch.cat(inputs).mean(1).tolist() == approx([0] * 6, abs=1e-6)
    assert torch.cat(inputs).std(1, correction=0).tolist() == approx([49 / (32 * 6 * 6)] * 6, rel=1e-3)


def test_it_remembers_a_cue_and_so_does_the_loaded_policy():
    settings = {"num_envs": 16, "batch_size": 256, "minibatch_size": 128, "hidden_size": 16, "learning_rate": 0.02}
    result = train(arm, env_id="toy_envs:Memory-v0", total_timesteps=8000, eval_episodes=100, **settings)
    assert np.mean(result["eval_returns"]) > 0.9 and np.mean(scores_of(arm.load("run"), 100)) > 0.9
