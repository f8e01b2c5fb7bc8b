"""`--track`, offline or against a port on this machine."""

import glob
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import wandb
from helpers import ROOT, resolved, scalars, tiny_flags, train
from wandb_files import records

import arm_onpolicy
from arm_harness import tracking


def test_curves_and_videos_reach_one_run_across_a_resume(launch):
    for flags in [*tiny_flags(arm_onpolicy), "--track", "--capture-video"], ["--resume=run", "--total-timesteps=256"]:
        process = launch(arm_onpolicy, *flags)
        output = process.finish()
        assert process.returncode == 0, output
    files = sorted(Path("run/wandb").glob("offline-run-*/*.wandb"))
    assert len(files) == 2 and files[0].name == files[1].name  # the run's id
    logged = [record for file in files for record in records(file)]
    assert {r.metric.step_metric for r in logged if r.metric.glob_name == "*"} == {"global_step"}
    rows = [{item.key or item.nested_key[0]: json.loads(item.value_json) for item in r.history.item} for r in logged]
    for tag in "charts/episodic_return", "losses/q_loss":
        assert [(row["global_step"], row[tag]) for row in rows if tag in row] == scalars()[tag]
    assert [row["global_step"] for row in rows if "videos" in row] == [128, 256]
    assert len(list(Path("run/wandb").glob("offline-run-*/files/media/videos/*.mp4"))) == 2


@pytest.mark.parametrize("key", [None, "0" * 40], ids=["no login", "no answer"])
def test_an_unreachable_service_gets_advice(launch, tmp_path, key):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        env = {name: value for name, value in os.environ.items() if not name.startswith("WANDB")}
        env |= {"WANDB_BASE_URL": f"http://127.0.0.1:{silent.getsockname()[1]}", "WANDB_ERROR_REPORTING": "false"}
        env |= {"HOME": str(tmp_path), "NETRC": str(tmp_path / "netrc")} | ({"WANDB_API_KEY": key} if key else {})
        process = launch(arm_onpolicy, *tiny_flags(arm_onpolicy), "--track", env=env | {"WANDB_INIT_TIMEOUT": "1"})
        output = process.finish()
    assert process.returncode == 1 and "wandb login" in output and "WANDB_MODE=offline" in output
    assert "Traceback" not in output and not Path("run").exists()


@pytest.mark.parametrize(("variable", "limits"), [("INIT", (300, 60)), ("FINISH", (20, 300))])
def test_the_user_s_own_timeout_stands_and_ours_fills_the_other(monkeypatch, variable, limits):
    monkeypatch.setenv(f"WANDB_{variable}_TIMEOUT", "300")
    wandb.teardown()  # it reads the environment once
    with tracking.connect(resolved(arm_onpolicy, env_id="CartPole-v1"), Path.cwd(), "id", {}) as run:
        assert (run.settings.init_timeout, run.settings.finish_timeout) == limits


def test_the_manual_s_sync_command_finds_offline_runs_even_after_a_change_of_folder(monkeypatch):
    train(arm_onpolicy, track=True)
    monkeypatch.chdir("run")
    train(arm_onpolicy, track=True, run_dir=None)
    (pattern,) = re.findall(r"`wandb sync (\S+)`", (ROOT / "docs/running.md").read_text("utf-8"))
    command = [sys.executable, "-m", "wandb", "sync", "--dry-run", *glob.glob(pattern)]
    assert re.search(r"Would sync 1 run", subprocess.check_output(command, text=True, stderr=subprocess.STDOUT))
