"""That the speed benchmark compares like with like and reads times rightly. Nothing here asserts a speed."""

import json
import math
import subprocess
import sys

import numpy as np
import psutil
import pytest
import torch
from helpers import ROOT, resolved, scalars, wait_until
from processes import alive
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv
from suite_settings import planned, settings_of
from torch.testing import assert_close

import envs
import ppo
from benchmark.speed import __main__ as speed
from benchmark.speed import contender, peers
from benchmark.speed.contender import Measurement, measure


@pytest.mark.parametrize("env_id", ["Pong", "Breakout"])  # standardized frames, and normalized differences
def test_the_matched_ppo_has_our_frames_network_and_updates(env_id):
    settings = {"total_timesteps": 64, "num_envs": 2, "num_steps": 32}
    model = peers.train(env_id, "run", json.dumps(settings | {"preset": "fast"}))
    args, features = resolved(ppo, env_id=env_id, preset="fast", **settings), model.policy.features_extractor
    frames = torch.from_numpy(model._last_obs)
    assert frames.shape == (2, 4, args.frame_size, args.frame_size)
    assert args.standardize or features.trunk[0].normalizer.count == 64
    assert_close(features(frames.float()), features.trunk(frames.permute(0, 2, 3, 1)), atol=0.05, rtol=0.05)
    assert (model.n_epochs, model.batch_size, model.clip_range(1)) == (args.update_epochs, 64, args.clip_coef)
    assert args.anneal_lr and args.norm_adv  # as SB3 has them


@pytest.mark.parametrize("orthogonal", [False, True])
def test_the_matched_ppo_starts_from_weights_as_large_as_ours(orthogonal):
    args = resolved(ppo, env_id="CartPole-v1", orthogonal=orthogonal, device="cpu")
    theirs = peers.make_matched_ppo(DummyVecEnv([lambda: envs.make_env("CartPole-v1")] * 16), args).policy
    agent = ppo.Agent((4,), 2, args)
    twins = [(agent.trunk[1], theirs.pi_features_extractor.trunk[1]), (agent.logits, theirs.action_net)]
    for own, twin in twins:
        assert twin.weight.norm().item() == pytest.approx(own.weight.norm().item(), rel=0.15)


@pytest.mark.parametrize("shared", [False, True])
def test_ppo_and_the_matched_ppo_make_the_same_update_from_the_same_weights_and_batch(shared, monkeypatch):
    """One minibatch holds the batch, so shuffles do not matter. The step size takes many ratios past the clip."""
    monkeypatch.setattr(ppo, "standard_scores", lambda x: (x - x.mean()) / (x.std() + 1e-8))  # n − 1, as in SB3
    settings = {"num_envs": 8, "num_steps": 128, "minibatch_size": 1024, "shared_trunk": shared, "learning_rate": 0.01}
    settings |= dict.fromkeys(["normalize", "normalize_rewards", "center_values"], False)
    with ppo.Run(ppo.Args(env_id="CartPole-v1", threads=1, **settings)) as run:
        model = peers.make_matched_ppo(DummyVecEnv([lambda: envs.make_env("CartPole-v1")] * 8), run.args)
        model.set_logger(Logger(None, []))
        theirs, agent = model.policy, ppo.Agent(run.envs.shape, 2, run.args)
        twins = [(agent.trunk, theirs.pi_features_extractor.trunk), (agent.logits, theirs.action_net)]
        twins += [(agent.value_trunk or agent.trunk, theirs.vf_features_extractor.trunk), (agent.v, theirs.value_net)]
        for own, twin in twins:
            twin.load_state_dict(own.state_dict())
        run.start(agent, optimizer := torch.optim.Adam(agent.parameters(), 0.01, eps=1e-5))
        batch, _ = ppo.collect(agent, agent.initial_state(8), run)
        assert ppo.fit(agent, optimizer, batch, run)["losses/clipfrac"] > 0.05

    obs, starts = run.frames[batch.obs].view(128, 8, 4).numpy(), batch.terminated.roll(1, 0).numpy()
    log_probs = batch.log_policies.gather(2, batch.actions[..., None]).squeeze(2)
    for step in zip(obs, batch.actions.numpy(), batch.rewards.numpy(), starts, batch.values, log_probs, strict=True):
        model.rollout_buffer.add(*step)
    model.rollout_buffer.compute_returns_and_advantage(batch.next_values[-1], batch.terminated[-1].numpy())
    model.train()
    for own, twin in twins:
        assert_close(own.state_dict(), twin.state_dict(), atol=1e-5, rtol=0)


def test_the_rivals_get_a_multiple_of_arm_s_median_time(monkeypatch):
    allowed = []

    def arrives_after_as_many_seconds_as_its_seed(module, settings, run_dir, seconds):
        allowed.append(seconds)
        logged = {"charts/episodic_return": dict.fromkeys(range(20), 21), "charts/SPS": {20: 20}}
        return Measurement(settings["seed"] - 1, 0, 0, logged)

    monkeypatch.setattr(speed, "measure", arrives_after_as_many_seconds_as_its_seed)
    rows = list(speed.score(speed.Args(env_ids=("Pong",), seeds=(1, 2, 9), patience=3)))
    assert allowed == [math.inf] * 3 + [6] * 6
    assert [row["÷ ARM's median"] for row in rows] == [""] * 3 + ["0.5×", "1.0×", "4.5×"] * 2
    assert len(list(speed.score(speed.Args(env_ids=("Pong",), patience=0)))) == 3


def test_the_rivals_still_race_when_arm_never_arrives(monkeypatch):
    allowed = []

    def arm_plays_in_vain_for_as_many_seconds_as_its_seed(module, settings, run_dir, seconds):
        allowed.append(seconds)
        games = dict.fromkeys(range(20), 0 if module == "arm_onpolicy" else 21)
        return Measurement(settings["seed"] - 1, 0, 0, {"charts/episodic_return": games, "charts/SPS": {20: 20}})

    monkeypatch.setattr(speed, "measure", arm_plays_in_vain_for_as_many_seconds_as_its_seed)
    rows = list(speed.score(speed.Args(env_ids=("Pong",), seeds=(1, 9, 2), patience=3)))
    assert allowed == [math.inf] * 3 + [27] * 6
    assert [row["seconds"] for row in rows] == ["not in 1", "not in 9", "not in 2", *["1", "9", "2"] * 2]
    assert {row["÷ ARM's median"] for row in rows} == {""}
    assert len(list(speed.score(speed.Args(env_ids=("Pong",), patience=0)))) == 3


def test_the_scripts_with_a_memory_are_timed_with_the_settings_of_their_suite(tmp_path):
    rows = list(speed.memory(speed.Args(env_ids=("TMaze",), share=0.001, rounds=1, out=tmp_path)))
    assert [row["contender"] for row in rows] == ["`ppo`", "`arm_recurrent`"]
    timed = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("memory/*/config.json"))]
    of_the_suite = {args.exp_name: vars(args) for args in map(settings_of, planned(suite="memory", env_ids=("TMaze",)))}
    for config in timed:
        suite = of_the_suite[config["exp_name"]]
        differing = {name for name in config.keys() & suite.keys() if config[name] != suite[name]}
        assert differing <= {"total_timesteps", "eval_episodes", "seed", "threads", "run_dir"}
    assert [config["exp_name"] for config in timed] == ["ppo_lstm", "arm_recurrent"]


@pytest.mark.parametrize("precision", ["auto", "fp32", "bf16"])
def test_our_scripts_race_in_the_precision_asked_for(precision):
    contenders = speed.Args(precision=precision).contenders("Pong")
    assert [settings.get("precision") for _, settings in contenders.values()] == [precision, precision, None]


def test_the_peer_logs_as_the_scripts_do_and_stops_at_its_score():
    peers.train("Corridor+", "run", json.dumps({"preset": "fast", "num_envs": 2}), score=-1000, games=3)
    games, ends = (scalars()[f"charts/{tag}"] for tag in ("episodic_return", "SPS"))
    assert len(games) == 3 and ends[-1][0] == games[-1][0] and abs(np.mean([score for _, score in games])) > 10


def test_a_score_is_reached_when_the_iteration_of_its_last_game_ends():
    games = {10: 9.0, 90: 0.0, 110: 6.0, 190: 6.0, 250: 2.0, 290: 9.0}
    result = Measurement(3, 0, 0, {"charts/episodic_return": games, "charts/SPS": {100: 10, 200: 8, 300: 10}})
    assert (result.arrival(goal=6, games=2), result.seconds) == ((190, 3 + 25), 3 + 30)
    assert result.arrival(goal=7, games=2) == (None, math.inf)  # the first game alone is no mean of two
    assert (Measurement(3, 0, 0, {}).arrival(goal=7, games=2)[0], Measurement(3, 0, 0, {}).seconds) == (None, 3)


def test_a_part_prints_and_keeps_the_machine_and_a_table(tmp_path, capsys, monkeypatch):
    def in_short(module, settings, run_dir):
        return (
            measure(module, settings, run_dir)
            if module == speed.PEERS
            else Measurement(0, 1, 1, {"charts/SPS": {1: 9}})
        )

    monkeypatch.setattr(contender, "measure", in_short)
    speed.run(speed.Args(("peer",), ("Pong",), share=0.004, rounds=1, out=tmp_path / "out"))
    lines = capsys.readouterr().out.splitlines()
    assert (tmp_path / "out/report.md").read_text("utf-8").splitlines() == lines
    theirs, *ours = (line.strip("| ").split(" | ") for line in lines if line.startswith("| Pong"))
    assert "PyTorch" in lines[0] and (theirs[1], theirs[4], len(ours)) == ("SB3, matched", "1.00×", 2)
    assert float(ours[0][4][:-1]) == pytest.approx(9 / float(theirs[2]), abs=0.01)


def test_ratios_are_taken_within_a_round(tmp_path, monkeypatch):
    speeds = iter([10, 30, 40, 80, 20, 100])  # the ratio of the medians would be 4
    monkeypatch.setattr(contender, "measure", lambda *_: Measurement(0, 1, 1, {"charts/SPS": {100: next(speeds)}}))
    _, row = speed.compare("Pong", {"plain": ("a", {}), "ours": ("b", {})}, 3, tmp_path)
    assert (row["steps/s"], row["ratio"], row["by round"]) == ("80", "3.00×", "30, 80, 100")


def test_a_failed_contender_is_an_error_that_shows_its_output(tmp_path):
    with pytest.raises(envs.Error, match=r"(?s)arm_onpolicy failed.*unknown environment"):
        measure("arm_onpolicy", {"env_id": "Nothing"}, tmp_path / "run")


def test_a_contender_is_stopped_when_its_time_is_up(tmp_path):
    measure("a2c", {"env_id": "CartPole-v1", "total_timesteps": 10**9}, tmp_path / "run", seconds=0)
    assert json.loads((tmp_path / "run/config.json").read_text())["total_timesteps"] == 10**9
    assert not (tmp_path / "run/result.json").exists()


def test_a_benchmark_that_is_killed_ends_its_contender(tmp_path):
    flags = "memory", "--env-ids=CartPole-v1", f"--out={tmp_path / 'out'}"
    with subprocess.Popen([sys.executable, "-m", "benchmark.speed", *flags], cwd=ROOT) as benchmark:
        wait_until(lambda: any(tmp_path.rglob("config.json")))
        (child,) = psutil.Process(benchmark.pid).children()
        benchmark.terminate()
    assert not alive(child)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"env_ids": ("pong",)}, "not pong"),
        ({"share": 0}, "--share"),
        ({"seeds": (1, 1)}, "--seeds"),
        ({"rounds": 0}, "--rounds"),
    ],
)
def test_mistakes(given, message):
    with pytest.raises(envs.Error, match=message):
        speed.run(speed.Args(**given))


def test_the_paper_s_part_sets_graphs_against_none_another_checkout_and_sb3(tmp_path, monkeypatch):
    def as_fast_as_it_is_new(module, settings, run_dir):
        speed = 1 if "/" in module or module == "benchmark.speed.peers" else 6 if settings.get("cuda_graphs") else 2
        return Measurement(0, 1, 1, {"charts/SPS": {100: speed + 6 - settings.get("seed", 6)}})

    for module in speed, contender:
        monkeypatch.setattr(module, "measure", as_fast_as_it_is_new)
    rows = speed.paper(speed.Args(device="cuda", against=tmp_path, rounds=1))
    assert [(row["contender"], row["steps/s"]) for row in rows] == [
        *[("ARM, other checkout", "1"), ("ARM, uncaptured", "2"), ("ARM", "6"), ("ARM, each of 5 at once", "7")],
        *[("SB3, matched", "1"), ("`ppo`, other checkout", "1"), ("`ppo`, uncaptured", "2"), ("`ppo`", "6")],
    ]
