"""The replay memory, within a run and across its resumes."""

import json
import signal
from pathlib import Path

import pytest
import torch
from helpers import checkpoint, scalars, started, tiny_flags, tiny_settings, train
from processes import ENDLESS, wait_for_progress
from torch.testing import assert_close

import arm_offpolicy
import ddqn_dueling
import envs
from arm_harness import Run, main_part


@pytest.mark.parametrize("name", ["Counter", "Halves"])
@pytest.mark.parametrize("sizes", [(40, 40, 40), (40, 12, 60), (400, 400, 400)])
def test_every_resume_has_the_transitions_and_frames_that_were_held(name, sizes):
    given = tiny_settings(ddqn_dueling, env_id=f"toy_envs:{name}-v0", frame_history=3, total_timesteps=1000)
    held, seen = None, {}
    for size in sizes:
        with Run(ddqn_dueling.Args(**given | {"resume": "run" if held else None})) as run:
            memory = run.remember(size, "--buffer-size")
            started(ddqn_dueling, run)
            if held:
                held.truncated[-1] = True
                expected = {name: x[-size // 2 :] for name, x in vars(held).items()}
                assert_close(vars(memory.in_order()), expected)
            for _ in range(33):
                memory.add(run.step(torch.zeros(2, dtype=torch.long)))
                numbers = torch.cat([memory.in_order().obs, memory.in_order().next_obs]).flatten()
                for number, obs in zip(numbers.tolist(), main_part(run.frames[numbers]), strict=True):
                    assert torch.equal(seen.setdefault(number, obs), obs)  # it reads as it did at first
            run.end_iteration({})
            held = memory.in_order()
    assert [path.name for path in Path("run").glob("*.npz")] == ["replay-memory-198.npz"]


def updates():
    return checkpoint()["optimizer"]["state"][0]["step"]


@pytest.mark.parametrize(("script", "kept", "lost"), [(ddqn_dueling, 14, 12), (arm_offpolicy, 16, 12)])
@pytest.mark.parametrize("loss", [None, "deleted", "other environments"])
def test_updates_go_on_at_once_unless_the_memory_was_lost(script, kept, lost, loss, capsys):
    train(script)
    if loss == "deleted":
        Path("run/replay-memory-128.npz").unlink()
    script.train(script.Args(resume="run", total_timesteps=256, num_envs=4 if loss == "other environments" else 2))
    (change,) = json.loads(Path("run/config.json").read_text())["changes"]
    assert (updates(), change.get("memory")) == ((lost, "lost") if loss else (kept, None))
    assert ("starts empty" in capsys.readouterr().err) == bool(loss)


def test_a_damaged_memory_is_refused_with_the_cure():
    train(ddqn_dueling, env_id="Pong", eval_episodes=0)
    data = bytearray((path := Path("run/replay-memory-128.npz")).read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(envs.Error, match="damaged; delete it"):
        ddqn_dueling.train(ddqn_dueling.Args(resume="run", total_timesteps=256))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_run_that_is_stopped_or_killed_has_the_memory_of_its_checkpoint(number, launch):
    process = launch(arm_offpolicy, *tiny_flags(arm_offpolicy, total_timesteps=ENDLESS))
    wait_for_progress()
    process.send_signal(number)
    process.finish(20)
    step = checkpoint()["global_step"]
    arm_offpolicy.train(arm_offpolicy.Args(resume="run", stop_at=step + 1))
    assert json.loads(Path("run/config.json").read_text())["changes"] == []
    assert scalars()["losses/q_loss"][-1][0] == step + 64
