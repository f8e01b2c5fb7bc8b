"""The `paper` presets against the tables of the paper's appendix A1."""

import pytest
import vizdoom
from helpers import SCRIPTS, resolved

import a2c
import arm_offpolicy
import arm_onpolicy
import ddqn_dueling
import ddqn_fitted
import envs
import ppo
import trpo

TASKS = "Pong", "Corridor+Occluded", "BlockworldCurriculum"  # the columns: Atari, Doom, Minecraft
ARM = {
    "learning_rate": (1e-4, 1e-5, 1e-5),
    "minibatch_size": (32, 32, 32),
    "batch_size": (12_500, 12_500, 12_500),
    "gradient_steps": (3000, 3000, 3000),
    "n_steps": (1, 5, 5),
}
ARM_AS_PRINTED = {"update": "paper", "tau": 0.01, "loss": "huber", "shared_trunk": False, "exploration_floor": 0}
TABLES = {
    arm_onpolicy: ARM,
    ddqn_fitted: ARM,
    ddqn_dueling: {
        "learning_rate": (6e-5, 1e-5, 1e-5),
        "batch_size": (32, 32, 32),
        "end_e": (0.01, 0.01, 0.01),
        "max_grad_norm": (10, 0, 0),
        "n_steps": (1, 5, 5),
        "learning_starts": (50_000, 50_000, 12_500),
        "buffer_size": (10**6, 240_000, 62_500),
        "train_frequency": (4, 4, 4),
        "target_network_frequency": (30_000, 30_000, 12_500),
    },
    trpo: {
        "batch_size": (100_000, 12_500, 6250),
        "cg_damping": (0.1, 0.1, 0.1),
        "cg_iterations": (10, 10, 10),
        "target_kl": (0.01, 0.01, 0.01),
        "gae_lambda": (1, 1, 1),
    },
    ppo: {  # CleanRL's ppo_atari.py
        "num_steps": (128,) * 3,
        "learning_rate": (2.5e-4,) * 3,
        "anneal_lr": (True,) * 3,
        "update_epochs": (4,) * 3,
        "minibatch_size": (32 * 8,) * 3,
        "gae_lambda": (0.95,) * 3,
        "num_envs": (8,) * 3,
        "clip_coef": (0.1,) * 3,
        "clip_vloss": (True,) * 3,
        "max_grad_norm": (0.5,) * 3,
        "vf_coef": (0.5,) * 3,
        "ent_coef": (0.01,) * 3,
        "orthogonal": (True,) * 3,
    },
}
EVERY_SCRIPT = {
    "total_timesteps": (10_000_000, 2_000_000, 5 * 62_500),
    "network": ("atari", "doom", "doom"),
    "hidden_size": (256, 1024, 1024),
    "crop": (False, False, False),
    "standardize": (False, False, False),
    "first_stride": (4, 4, 4),
    "differences": (False, False, False),
    "normalize": (False, False, False),
    "normalize_rewards": (False, False, False),
    "low_res": (False, False, False),
    "center_values": (False, False, False),
    "frame_size": (84, 84, 84),
    "frame_history": (4, 4, 4),
    "gamma": (0.99, 0.99, 0.99),
    "anneal_lr": (False, False, False),
}


def test_tables_by_family(script):
    table = EVERY_SCRIPT | TABLES.get(script, {})
    columns = [resolved(script, env_id=task) for task in TASKS]
    assert {name: tuple(getattr(args, name) for args in columns) for name in table} == table


@pytest.mark.parametrize(
    ("script", "table"),
    [
        (arm_onpolicy, ARM_AS_PRINTED),
        (arm_offpolicy, ARM_AS_PRINTED | {"learning_rate": 1e-5, "minibatch_size": 32, "n_steps": 5}),
        (arm_offpolicy, {"batch_size": 1563, "gradient_steps": 400, "weight_clip": 1, "buffer_size": 25_000}),
        (arm_offpolicy, {"corrected": True}),
        (a2c, {"learning_rate": 1e-4, "ent_coef": 0.01, "max_grad_norm": 0.5, "num_steps": 40, "num_envs": 16}),
        (a2c, {"gae_lambda": 1, "norm_adv": False, "recurrent": False}),
    ],
)
def test_doom_tables(script, table):
    args = resolved(script, env_id="MyWayHome")
    assert {name: getattr(args, name) for name in table} == table


def test_a_given_value_wins_and_a_task_sets_its_history():
    args = resolved(arm_onpolicy, env_id="PongSingleFrame", preset="fast", shared_trunk=False, gamma=0.0)
    assert (args.shared_trunk, args.gamma, args.frame_history, args.update) == (False, 0, 1, "steady")


@pytest.mark.parametrize("env_id", [*TASKS, "MyWayHome", "CartPole-v1"])
def test_fast_presets_give_every_script_the_same_frames_and_steps(env_id):
    shared = "frame_size", "frame_history", "crop", "standardize", "first_stride", "network", "total_timesteps"
    shared += "pad", "differences", "normalize", "normalize_rewards", "low_res", "gamma"
    everyone = [resolved(script, env_id=env_id, preset="fast") for script in SCRIPTS]
    assert len({tuple(getattr(args, name) for name in shared) for args in everyone}) == 1


@pytest.mark.parametrize("family", [["Corridor+", "Corridor+Occluded"], ["Pong", "PongSingleFrame", "Breakout"]])
def test_the_fast_preset_has_one_set_of_values_for_a_family(script, family):
    if "Corridor+" in family and script not in (a2c, ppo, trpo):  # these have other values for rare rewards
        family = [*family, "MyWayHome"]
    own = {"env_id": None, "total_timesteps": None, "frame_history": None, "crop": None}
    own |= dict.fromkeys(["differences", "normalize", "standardize"] if "Pong" in family else [])
    if "Pong" in family and script is arm_offpolicy:  # pinned further down
        own["regret_threshold"] = None
    first, *others = (vars(resolved(script, env_id=env_id, preset="fast")) | own for env_id in family)
    assert others == [first] * len(others)


def test_arm_has_one_recipe_for_all_tasks():
    inputs = {"frame_size", "crop", "low_res", "differences", "normalize", "standardize"}
    networks = {"network", "first_stride", "hidden_size", "shared_trunk", "center_values"}
    first, *others = arm_onpolicy.PRESETS["fast"].values()
    differing = {name for table in others for name, value in table.items() if value != first[name]}
    assert differing == inputs | networks | {"total_timesteps", "learning_rate", "anneal_lr"}
    for table in first, *others:
        step_size = (8e-4, True) if table["network"] == "atari" else (5e-4, False)
        assert (table["learning_rate"], table["anneal_lr"]) == step_size


@pytest.mark.parametrize(
    ("env_id", "expected"),
    [("PongOccluded", (False, 5, 0.005)), ("Corridor+", (True, 4, 0.02)), ("CartPole-v1", (True, 10, 0.02))],
)
def test_off_policy_arm_has_its_own_returns_and_regret(env_id, expected):
    args = resolved(arm_offpolicy, env_id=env_id, preset="fast")
    assert (args.corrected, args.regret_total, args.regret_spread) == expected


def test_off_policy_arm_has_a_threshold_only_with_a_single_frame():
    for env_id in (*envs.PONGS, "Breakout", "Corridor+", "BlockworldL1", "AliasedCorridor"):
        threshold = resolved(arm_offpolicy, env_id=env_id, preset="fast").regret_threshold
        assert threshold == (0.4 if env_id == "PongSingleFrame" else 0)


def test_only_the_pongs_with_a_history_get_standardized_frames(script):
    for env_id in (*envs.PONGS, "Breakout"):
        args, plain = resolved(script, env_id=env_id, preset="fast"), env_id in ("Pong", "PongOccluded")
        assert (args.standardize, args.normalize, args.differences) == (plain, not plain, not plain)


def test_no_game_but_pong_is_cropped_to_pong_s_field(script):
    games = [*envs.PONGS, "ALE/Pong-v5", "Breakout", "Qbert", "MsPacman", "Seaquest"]
    assert [game for game in games if resolved(script, env_id=game, preset="fast").crop] == games[:4]


def test_on_blockworld_s_last_level_searching_pays_better_than_dying(script):
    """A step costs 0.001 and death 1. The time limit is a truncation, so a search that finds nothing never ends."""
    gamma = resolved(script, env_id="BlockworldL5", preset="fast").gamma
    assert 1 - gamma > 0.001


def test_on_vector_tasks_the_paper_preset_only_normalizes_the_numbers(script):
    args = resolved(script, env_id="CartPole-v1", preset="paper")
    assert args.normalize and not (args.differences or args.center_values or args.normalize_rewards)


def test_the_default_preset_is_the_paper_s_only_where_the_paper_has_settings(script):
    papers = [*(name for name in envs.TASKS if name not in ("AliasedCorridor", "TMaze")), "Breakout", "ALE/Pong-v5"]
    others = ["AliasedCorridor", "TMaze", "CartPole-v1", "toy_envs:Rgb-v0", f"{vizdoom.scenarios_path}/basic.cfg"]
    presets = [resolved(script, env_id=env_id).preset for env_id in papers + others]
    assert presets == ["paper"] * len(papers) + ["fast"] * len(others)


def test_every_fast_preset_normalizes_the_rewards(script):
    assert all(table["normalize_rewards"] for table in script.PRESETS["fast"].values())
