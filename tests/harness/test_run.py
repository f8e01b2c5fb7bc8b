"""What a run writes and prints, whichever script it is."""

import json
import re
import sys
from pathlib import Path

import imageio.v2 as imageio
import pytest
from helpers import ROOT, checkpoint, resolved, run_main, scalars, tiny_flags, train

import arm_onpolicy
import envs
from arm_harness import provenance, settings


@pytest.mark.parametrize(
    ("env_id", "width"), [("Corridor+Occluded", 448 + 336 + 224 + 256), ("FrozenLake-v1", 336 + 112 + 256)]
)
def test_the_video_decodes(env_id, width):
    result = train(arm_onpolicy, env_id=env_id, capture_video=True, run_dir="-a: b'c")
    (path,) = Path("-a: b'c/videos").absolute().glob("*.mp4")
    with imageio.get_reader(path) as video:
        frames = list(video.iter_data())
    assert len(frames) == result["eval_lengths"][0] and frames[0].shape == (336, width, 3)
    assert frames[0][100:200, 170:280].mean() > 10
    assert env_id == "FrozenLake-v1" or frames[0][100:200, 560:670].mean() < 2  # the agent's side shows the mask


def test_wandb_is_not_imported_without_track(monkeypatch):
    monkeypatch.setitem(sys.modules, "wandb", None)
    assert train(arm_onpolicy)["global_step"] == 128


def test_settings_are_completed_once(monkeypatch):
    calls, choose = [], settings.choose_values
    monkeypatch.setattr(settings, "choose_values", lambda *given: calls.append(given) or choose(*given))
    run_main(arm_onpolicy, *tiny_flags(arm_onpolicy))
    assert len(calls) == 1


def test_help_lists_the_common_flags_apart_with_the_preset_s_values(capsys):
    with pytest.raises(SystemExit, match="0"):
        run_main(arm_onpolicy, "--env-id", "Pong", "--help")
    common, own = capsys.readouterr().out.split("algorithm options")
    assert "--seed" in common and "default: 10000000" in common and "--tau" not in common
    assert "--tau" in own and "--seed" not in own


def test_a_run_names_the_commit_of_its_script():
    Path("mine.py").touch()
    assert provenance.commit_of(Path("mine.py")) is None
    author = "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "commit.gpgsign=false"
    for words in ["init"], ["add", "mine.py"], [*author, "commit", "-m", "A script"]:
        provenance.git(Path(), *words)
    commit = provenance.commit_of(Path("mine.py"))
    assert len(commit) >= 7 and provenance.git(Path(), "rev-parse", "HEAD").startswith(commit)
    Path("mine.py").write_text("changed")
    assert provenance.commit_of(Path("mine.py")) == f"{commit}-dirty"
    assert provenance.commit_of(Path("installed.py")) is None
    train(arm_onpolicy)
    assert json.loads(Path("run/config.json").read_text())["commit"] == provenance.commit_of(ROOT / "arm_onpolicy.py")


def test_environment_arguments_are_passed_and_saved():
    run_main(arm_onpolicy, *tiny_flags(arm_onpolicy, env_id="toy_envs:NeedsArgument-v0", env_kwargs='{"prize": 1000}'))
    assert checkpoint()["args"]["env_kwargs"] == {"prize": 1000}
    returns = arm_onpolicy.train(arm_onpolicy.Args(resume="run", eval_episodes=5))["eval_returns"]
    assert sum(returns) > 0 and {score % 1000 for score in returns} == {0}
    assert {length for _, length in scalars()["charts/episodic_length"]} == {10}  # it has a "game" at every step


def test_the_seed_also_seeds_the_global_generators():
    first, again, other = (
        train(arm_onpolicy, env_id="toy_envs:Global-v0", seed=seed, run_dir=None)["eval_returns"] for seed in (1, 1, 2)
    )
    assert first == again != other


def test_a_failure_in_filming_costs_no_result(capsys):
    train(arm_onpolicy, env_id="toy_envs:Filmed-v0", env_kwargs={"frames": 3}, capture_video=True)
    assert json.loads(Path("run/result.json").read_text())["eval_returns"] == [5]
    assert "filming failed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("given", "notes"),
    [
        ({"preset": "fast"}, ["--frame-size has no effect on vectors"]),
        ({"n_steps": 3, "tau": 0.1}, [f"--{x} has no effect with --update steady" for x in ("n-steps", "tau")]),
        ({"update": "paper", "regret_total": 3.0}, ["--regret-total has no effect with --update paper"]),
        (
            {"wandb_entity": "lab", "sticky_actions": 0.1},
            ["--wandb-entity has no effect without --track", "--sticky-actions has no effect outside Atari"],
        ),
        ({"env_id": "ALE/Pong-v5", "sticky_actions": 0.25}, []),
    ],
)
def test_a_setting_that_does_nothing_says_so(given, notes, capsys):
    frames = {} if "preset" in given else {"frame_size": None}
    train(arm_onpolicy, total_timesteps=2, eval_episodes=0, **frames | given)
    assert re.findall("note: (.*)", capsys.readouterr().err) == notes


def test_the_start_says_how_the_spaces_were_read_and_a_log_gets_no_bar(capsys):
    train(arm_onpolicy, env_id="toy_envs:Halves-v0", total_timesteps=640)
    out, err = capsys.readouterr()
    assert out.splitlines()[0] == (
        "Observations: `camera` is a 30×40 image (colour) and gets convolutions; `more.0` is 1 number; "
        "`more.1` is left out, as a text that never changes; resized to 24×24, the last 4 stacked. Actions: 4."
    )
    assert "\r" not in err and [line.split()[0] for line in err.splitlines()] == ["0/640", "640/640"]


def test_the_bar_keeps_its_total_when_the_last_iteration_passes_the_stop(capsys):
    train(arm_onpolicy, env_id="toy_envs:Halves-v0", total_timesteps=1280, batch_size=640, stop_at=600)
    assert [line.split()[0] for line in capsys.readouterr().err.splitlines()] == ["0/600", "640/640"]


def test_a_non_finite_reward_is_named_with_its_step():
    with pytest.raises(envs.Error, match=r"non-finite reward \(nan\) after step 400"):
        train(arm_onpolicy, env_id="toy_envs:Poison-v0", total_timesteps=1000)


def test_on_a_mac_the_gpu_is_taken_only_when_asked_for(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.backends.mps.is_available", lambda: True)
    assert [resolved(arm_onpolicy, device=name).device for name in ("auto", "mps")] == ["cpu", "mps"]
