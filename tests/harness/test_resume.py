import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import checkpoint, run_main, scalars, started, tiny_flags, tiny_settings, train
from pytest import approx
from torch.testing import assert_close

import arm_onpolicy
import envs

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_a_finished_run_is_only_evaluated():
    train(arm_onpolicy)
    before, logged = checkpoint(), scalars()
    result = arm_onpolicy.train(arm_onpolicy.Args(resume="run", eval_episodes=3))
    assert (result["global_step"], result["train_seconds"]) == (128, before["train_seconds"])
    assert len(result["eval_returns"]) == 3 and scalars() == logged
    assert_close(checkpoint()["agent"], before["agent"], atol=0, rtol=0)
    assert_close(checkpoint()["optimizer"]["state"], before["optimizer"]["state"], atol=0, rtol=0)


def test_saved_settings_hold_and_given_flags_win_even_at_their_defaults():
    run_main(arm_onpolicy, *tiny_flags(arm_onpolicy, seed=5, gamma=0.5, learning_rate=0.1), "--no-anneal-lr")
    run_main(arm_onpolicy, "--resume", "run", "--seed", "1", "--total-timesteps", "256", "--learning-rate", "0.01")
    config = json.loads(Path("run/config.json").read_text())
    assert [config[name] for name in ("env_id", "gamma", "seed", "anneal_lr")] == ["CartPole-v1", 0.5, 1, False]
    assert checkpoint()["global_step"] == 256 and checkpoint()["optimizer"]["param_groups"][0]["lr"] == 0.01


def test_numpy_numbers_from_a_notebook_are_saved_as_plain_values():
    train(arm_onpolicy, seed=np.int64(3), learning_rate=np.float64(0.01))
    assert checkpoint()["args"]["seed"] == 3


def test_the_learning_rate_s_schedule_goes_on():
    train(arm_onpolicy, anneal_lr=True, learning_rate=0.1)
    with arm_onpolicy.Run(arm_onpolicy.Args(resume="run", total_timesteps=512)) as run:
        _, optimizer = started(arm_onpolicy, run)
        assert optimizer.param_groups[0]["lr"] == approx(0.075)


def test_resuming_into_another_directory_leaves_the_first_alone():
    train(arm_onpolicy)
    arm_onpolicy.train(arm_onpolicy.Args(resume="run", run_dir="fork", total_timesteps=192))
    assert (checkpoint()["global_step"], checkpoint("fork")["global_step"]) == (128, 192)
    assert checkpoint()["run_id"] != checkpoint("fork")["run_id"]


def test_a_non_finite_loss_stops_the_run_and_spares_the_checkpoint(script):
    settings = {"env_id": "toy_envs:Poison-v0", "num_envs": 5, "total_timesteps": 3000}
    with pytest.raises(envs.Error, match="non-finite"):
        train(script, **settings)
    assert 0 < checkpoint()["global_step"] <= 1000
    assert all(weights.isfinite().all() for weights in checkpoint()["agent"].values())


@pytest.mark.parametrize(
    ("name", "num_actions", "env_id"), [("corridor", 8, None), ("my_way_home", 4, None), ("pong", 6, "ALE/Pong-v5")]
)
def test_a_released_run_keeps_its_task_when_it_is_loaded_or_resumed(name, num_actions, env_id):
    """frames.npy is what the release showed for these actions. The last run was begun with ALE's id."""

    def is_as_released(env):
        with env:
            actions = np.random.default_rng(0).integers(4, size=12)
            frames = [env.reset(seed=1)[0], *(env.step(action)[0] for action in actions)]
        return np.array_equal(frames, np.load("run/frames.npy")) and env.action_space.n == num_actions

    shutil.copytree(FIXTURES / "format_3" / name, "run")
    policy = arm_onpolicy.load("run")
    assert not is_as_released(envs.make_env(policy.trained.args.env_id, **policy.trained.settings().frames))
    assert is_as_released(policy.make_env())
    run_main(arm_onpolicy, "--resume=run", "--total-timesteps=128", *([f"--env-id={env_id}"] if env_id else []))
    config = json.loads(Path("run/config.json").read_text())
    assert (config["task_version"], config["sticky_actions"], checkpoint()["global_step"]) == (1, 0, 128)
    assert is_as_released(arm_onpolicy.load("run").make_env())
    with pytest.raises(SystemExit, match="--task-version was 1"):
        run_main(arm_onpolicy, "--resume=run", "--task-version=2")


def test_a_run_on_one_of_ale_s_ids_records_its_sticky_actions_and_keeps_them():
    train(arm_onpolicy, env_id="ALE/Pong-v5", total_timesteps=2, eval_episodes=0)
    config = json.loads(Path("run/config.json").read_text())
    assert [config[name] for name in ("env_id", "sticky_actions", "task_version")] == ["ALE/Pong-v5", 0.25, 2]
    with arm_onpolicy.load("run").make_env() as env:
        assert env.unwrapped.ale.getFloat("repeat_action_probability") == 0.25


def test_a_script_s_own_optimizer_is_saved_annealed_and_restored():
    def start(**given):
        with arm_onpolicy.Run(arm_onpolicy.Args(**given)) as run:
            agent = arm_onpolicy.Agent(run.envs.shape, 2, run.args)
            groups = [{"params": agent.v.parameters(), "lr": 0.2}, {"params": agent.q.parameters()}]
            optimizer = torch.optim.RMSprop(groups, 0.1)
            run.start(agent, optimizer)
            run.end_iteration(arm_onpolicy.steady_fit(agent, optimizer, arm_onpolicy.collect(agent, run), run))
        return optimizer

    start(**tiny_settings(arm_onpolicy, total_timesteps=256, anneal_lr=True))
    optimizer = start(resume="run")
    assert [group["lr"] for group in optimizer.param_groups] == [0.1, 0.05]
    assert optimizer.state_dict()["state"][0]["step"] == 8


def test_habits_of_typing(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    run_main(arm_onpolicy, *tiny_flags(arm_onpolicy, run_dir="~/run", total_timesteps="1e2"))
    run_main(arm_onpolicy, "--resume=~/run/checkpoint.pt", "--total-timesteps", "1.92e2")
    assert checkpoint("home/run")["global_step"] == 192 and os.listdir() == ["home"]
    assert arm_onpolicy.load("~/run/checkpoint.pt").trained.global_step == 192


def test_the_update_cannot_change_as_the_second_network_means_something_else_to_each():
    train(arm_onpolicy)
    with pytest.raises(SystemExit, match="--update was steady"):
        run_main(arm_onpolicy, "--resume=run", "--update=paper")
