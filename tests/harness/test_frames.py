"""The ring of single frames, against environments that stack their own."""

import numpy as np
import pytest
import torch
from helpers import started, tiny_settings
from hypothesis import given
from hypothesis import strategies as st

import arm_onpolicy
import envs
from arm_engines.wrappers import by_part
from arm_harness import Run
from arm_harness.frames import Frames

TASKS = {name: envs.find_task(f"toy_envs:{name}-v0", observations="auto") for name in ("Counter", "Noise", "Halves")}
TASKS["Truncating"] = envs.find_task("toy_envs:Truncating-v0")  # up to two frames a transition


def assert_holds(frames, numbers, observations):
    expected = by_part(lambda *parts: np.array(parts), *observations)
    np.testing.assert_equal(by_part(torch.Tensor.numpy, frames[torch.stack(numbers)]), expected)


@given(st.sampled_from(list(TASKS)), st.integers(1, 3), st.integers(1, 4), st.integers(1, 9), st.integers(1, 30))
def test_the_newest_transitions_are_those_of_stacking_environments(name, num_envs, history, rows, steps):
    vector = envs.VectorEnv(TASKS[name], num_envs, 0, 0, 1, history, frame_size=5)
    frames = Frames(vector.boxes, num_envs, history, "cpu")
    frames.keep(rows * num_envs, "--batch-size")
    frames.begin(vector.reset())
    games = [envs.make_env(TASKS[name], history, 5) for _ in range(num_envs)]
    obs, kept = [game.reset(seed=seed)[0] for game, seed in zip(games, vector.seeds, strict=True)], []
    assert vector.shape == by_part(np.shape, obs[0])
    for _ in range(steps):
        numbers, next_numbers, row = frames.current, frames.add(vector.step([1] * num_envs)), []
        for env, game in enumerate(games):
            next_obs, _, terminated, truncated, _ = game.step(1)
            row.append((numbers[env], obs[env]))
            obs[env] = game.reset()[0] if terminated or truncated else next_obs
            row.append((next_numbers[env], obs[env] if terminated else next_obs))
        kept = [*kept, row][-rows:]
        assert_holds(frames, *zip(*(pair for row in kept for pair in row), strict=True))


def test_an_observation_that_is_gone_is_refused_instead_of_read_as_another():
    with Run(arm_onpolicy.Args(**tiny_settings(arm_onpolicy, total_timesteps=1000))) as run:
        agent, _ = started(arm_onpolicy, run)
        older, newer = (arm_onpolicy.collect(agent, run) for _ in range(2))
        assert run.frames[newer.obs].shape == (64, 4)
        run.end_iteration({})
        run.frames[older.obs[-1]]
        with pytest.raises(envs.Error, match=r"no longer held.*run\.keep"):
            run.end_iteration({})


@pytest.mark.parametrize(("env_id", "steps", "channels"), [("Corridor+", 12_500, 12), ("Pong", 25_000, 4)])
def test_a_batch_takes_a_quarter_of_its_stacks(env_id, steps, channels):
    with Run(arm_onpolicy.Args(env_id, threads=1, num_envs=2)) as run:
        run.keep(steps, "--batch-size")
        assert (run.frames.rings.nbytes + run.frames.stacks.nbytes) / (steps * 84 * 84 * channels) == pytest.approx(
            0.25, abs=0.01
        )
