"""`load`, and the best checkpoint."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, checkpoint, files, train
from torch import nn

import arm_onpolicy
import envs
import ppo
from arm_harness.checkpoints import Best


def test_loading_writes_nothing_and_gives_the_environment_of_the_run():
    train(arm_onpolicy, env_id="Corridor+", preset="fast", occlusion=0.5, frame_history=2)
    before, policy = files(), arm_onpolicy.load(Path("run"))
    with policy.make_env() as env:
        observation, _ = env.reset(seed=0)
        assert observation.shape == (24, 24, 6) and not observation[8:16, 8:16].any()
        assert policy(observation, True) in env.action_space
    assert files() == before
    with pytest.raises(envs.Error, match=r"shape \(24, 24, 6\)"):
        policy(np.zeros((120, 160, 3)), True)
    with pytest.raises(envs.Error, match=r"cannot load: .* written by arm_onpolicy, not ppo"):
        ppo.load("run")


def test_a_released_run_loads_but_has_no_best():
    shutil.copytree(ROOT / "tests/fixtures/format_2/breakout", "run")
    policy = arm_onpolicy.load("run")
    with policy.make_env() as env:
        assert policy(env.reset(seed=0)[0], True) in env.action_space and env.observation_space.shape == (40, 40, 2)
    with pytest.raises(envs.Error, match=r"there is no run.best\.pt"):
        arm_onpolicy.load("run", best=True)


def test_the_best_weights_are_those_that_played_the_best_games():
    agent, header = nn.ParameterList([torch.tensor(0.0)]), {"algorithm": "a", "args": {}}

    def play(best, scores, level=1):
        """Each iteration's fit adds 1 to the weight. Returns the best weight."""
        for games in scores:
            for score in games:
                best.note({"charts/episodic_return": score, "charts/level": level})
            agent[0].data += 1
            best.end_iteration(0)
        best.save(header)
        return torch.load("best.pt")["agent"]["0"]

    best = Best(Path("best.pt"), agent, 0)
    assert play(best, [[100]]) == 1  # one lucky game ranks nothing
    assert play(best, [[1] * 30, [5] * 30, [0] * 10 + [6] * 20]) == 2
    assert play(resumed := Best(Path("best.pt"), agent, 0), [[4] * 20]) == 2
    assert play(resumed, [[-9] * 20], level=2) == 5


def test_a_run_keeps_its_best_beside_its_last():
    train(arm_onpolicy, env_id="toy_envs:Noise-v0", total_timesteps=1280)
    steps = [arm_onpolicy.load("run", best).trained.global_step for best in (True, False)]
    assert 0 < steps[0] < steps[1] == checkpoint()["global_step"]


def test_a_policy_takes_an_observation_with_parts_only_whole():
    train(arm_onpolicy, env_id="toy_envs:Halves-v0")
    policy = arm_onpolicy.load("run")
    with policy.make_env() as env:
        observation, _ = env.reset(seed=0)
        assert observation in env.observation_space and policy(observation, True) in env.action_space
    with pytest.raises(envs.Error, match=r"'image': \(24, 24, 12\), 'numbers': \(4,\)"):
        policy(observation["image"], True)
