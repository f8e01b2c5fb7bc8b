import numpy as np
import torch
from helpers import scores_of, train
from hypothesis import given
from hypothesis import strategies as st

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


def test_it_remembers_a_cue_and_so_does_the_loaded_policy():
    settings = {"num_envs": 16, "batch_size": 256, "minibatch_size": 128, "hidden_size": 16, "learning_rate": 0.02}
    result = train(arm, env_id="toy_envs:Memory-v0", total_timesteps=8000, eval_episodes=100, **settings)
    assert np.mean(result["eval_returns"]) > 0.9 and np.mean(scores_of(arm.load("run"), 100)) > 0.9
