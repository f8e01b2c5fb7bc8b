"""Runs that the releases wrote. Beside each is what `probabilities.along_a_game` gave in that release."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SCRIPTS, checkpoint, scalars
from probabilities import along_a_game
from pytest import approx
from torch.testing import assert_close

import arm_onpolicy
import ppo
from arm_harness import Run, checkpoints

FIXTURES = Path(__file__).parents[1] / "fixtures"
RUNS = sorted(str(path.parent.relative_to(FIXTURES)) for path in FIXTURES.glob("*/*/checkpoint.pt"))
NEAREST = {
    "format_1/my_way_home": "--update steady",
    **{f"format_2/{x}": "--update steady" for x in ("arm_onpolicy", "arm_offpolicy", "breakout", "corridor_offpolicy")},
    **{f"format_3/{x}": "--update steady" for x in ("corridor", "my_way_home", "pong")},
    "format_3/no_regret_head": "--update paper",
    **dict.fromkeys(["format_3/ppo", "format_3/ppo_halves_lstm", "format_3/ppo_scaled"], "today's PPO"),
}
"""The runs whose update is gone, and what they go on with."""


def copied(name):
    old = checkpoint(shutil.copytree(FIXTURES / name, "run"))
    assert old["format_version"] == int(name[7])
    return old, next(script for script in SCRIPTS if old["algorithm"] == script.ALGORITHM)


@pytest.mark.parametrize("name", RUNS)
def test_a_released_run_plays_as_it_did_and_trains_on(name, capsys):
    old, script = copied(name)
    policy = script.load("run")
    with policy.make_env() as env:
        tolerance = 1e-5 if policy.trained.args.precision == "fp32" else 0.05
        assert along_a_game(script.ALGORITHM, policy.agent, env) == approx(
            np.load("run/probabilities.npy"), abs=tolerance
        )

    result = script.train(script.Args(resume="run", total_timesteps=384, eval_episodes=0))
    new, notes = checkpoint(), [line for line in capsys.readouterr().err.splitlines() if "nearest" in line]
    assert (result["global_step"], new["run_id"], new["format_version"]) == (384, old["run_id"], 5)
    assert ("memory" in new["changes"][0]) == ("buffer_size" in old["args"])
    steps = [next(iter(saved["optimizer"]["state"].values()))["step"] for saved in (old, new)]
    assert steps[1] > steps[0]
    changed = {key for key in old["args"].keys() & new["args"].keys() if old["args"][key] != new["args"][key]}
    expected = {"vf_coef": 2 * old["args"]["vf_coef"]} if script is ppo else {}
    if script is arm_onpolicy and old["args"]["regret_head"] and old["args"]["cool_down"]:
        expected["learning_rate"] = old["args"]["learning_rate"] / 2
    if script is arm_onpolicy and old["args"].get("regret_total") == 0:
        expected["regret_total"] = 4
    assert {key: new["args"][key] for key in changed - {"total_timesteps", "eval_episodes"}} == expected
    assert [note.partition("nearest: ")[2] for note in notes] == ([NEAREST[name]] if name in NEAREST else [])


@pytest.mark.parametrize("name", RUNS)
def test_each_weight_keeps_its_own_running_averages(name):
    """The averages are set to their weights, so they must still be equal once both have been moved."""
    old, script = copied(name)
    parameters = {x.data_ptr(): x for key, x in old["agent"].items() if key.endswith(("weight", "bias"))}
    for index, weights in enumerate(parameters.values()):
        if state := old["optimizer"]["state"].get(index):
            assert state["exp_avg"].shape == weights.shape
            state["exp_avg"] = weights.clone()
    old["args"]["regret_total"] = 0.0  # which would move into a bias
    torch.save(old, "run/checkpoint.pt")
    states = checkpoints.load("run", script.ALGORITHM)["optimizer"]["state"]
    parameters = list(script.load("run").agent.parameters())
    assert len(states) == len(old["optimizer"]["state"])
    assert_close([state["exp_avg"] for state in states.values()], [parameters[index] for index in states])


@pytest.mark.parametrize(("name", "unit"), [("format_1/my_way_home", 0.1), ("format_3/ppo_scaled", 10)])
def test_a_run_keeps_the_scale_of_its_rewards_through_every_resume(name, unit):
    _, script = copied(name)
    for steps in 192, 256:
        script.train(script.Args(resume="run", total_timesteps=steps, eval_episodes=0))
        assert scalars()["charts/reward_unit"][-1] == (steps, approx(unit))


def test_ppo_keeps_the_weight_of_its_value_loss_and_the_record_of_its_start():
    old, _ = copied("format_3/ppo")
    for steps in 256, 384:
        ppo.train(ppo.Args(resume="run", total_timesteps=steps))
        now = checkpoint()["args"]
        assert (now["vf_coef"], now["shared_trunk"], now["clip_vloss"]) == (2 * old["args"]["vf_coef"], True, False)
        assert not now["orthogonal"]


def test_a_run_goes_on_without_the_flags_that_it_did_not_have():
    copied("format_1/my_way_home")
    with Run(arm_onpolicy.Args(resume="run")) as run:
        args = run.args
    assert not (args.pad or args.normalize or args.normalize_rewards or args.low_res or args.feedback)
    assert (args.observations, args.task_version, args.regret_total) == ("plain", 1, 4)


def test_the_best_weights_of_a_released_run_load_too():
    copied("format_3/corridor")
    best, old = arm_onpolicy.load("run", best=True), torch.load("run/best.pt")["agent"]
    assert_close(best.agent.v[0][0].layers[0].weight, old["v.0.encoder.0.weight"])
    assert_close(best.agent.q[1].bias, old["q.1.bias"] + 4 / 8)


def test_a_released_run_directory_goes_on_with_its_curves():
    copied("format_2/breakout")
    logged = scalars()["charts/SPS"]
    arm_onpolicy.train(arm_onpolicy.Args(resume="run", total_timesteps=192))
    assert scalars()["charts/SPS"][:-1] == logged
