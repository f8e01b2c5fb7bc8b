"""A user's own ViZDoom .cfg."""

import shutil
from pathlib import Path

import pytest
import vizdoom
from helpers import checkpoint, train

import arm_onpolicy
import envs

CONFIG = """doom_scenario_path = my room.wad
living_reward = -2
episode_timeout = 30
# é
available_buttons = { MOVE_LEFT TURN_LEFT_RIGHT_DELTA }
mode = SPECTATOR
window_visible = true
"""


def write(text=CONFIG, encoding="utf-8", newline=None):
    Path("my maps").mkdir()
    shutil.copy(Path(vizdoom.scenarios_path, "basic.wad"), "my maps/my room.wad")
    Path("my maps/mine.cfg").write_text(text, encoding, newline=newline)
    return "my maps/mine.cfg"


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", None), ("utf-8-sig", "\r\n"), ("utf-8", "\r")])
def test_its_buttons_rewards_and_time_limit_are_the_file_s(encoding, newline):
    with envs.make_env(write(CONFIG, encoding, newline), frame_size=24) as env:
        assert env.reset(seed=0)[0].shape == (24, 24, 12)
        assert env.unwrapped.actions == [[0, 0], [1, 0], [0, 10], [0, -10]]
        assert [env.step(1)[1:4] for _ in range(8)] == [(-8, False, False)] * 7 + [(-8, False, True)]


def test_the_agent_gets_the_game_variables_the_hud_and_the_depth_that_the_file_asks_for():
    path = write()
    with envs.make_env(path, 1) as env:
        bare = env.reset(seed=0)[0]
    more = "render_hud = true\ndepth_buffer_enabled = true\navailable_game_variables = { HEALTH AMMO2 }"
    Path(path).write_text(CONFIG + more, "utf-8")
    with envs.make_env(path, 1) as env:
        seen = env.reset(seed=0)[0]
    assert seen["numbers"].tolist() == [100, 50] and seen["image"].shape == (84, 84, 4) and seen["image"][..., 3].any()
    assert (seen["image"][-8:, :, :3] != bare[-8:]).mean() > 0.9
    with envs.make_env(path, 1, task_version=1) as env:
        assert (env.reset(seed=0)[0] == bare).all()


def test_a_run_on_it_resumes_from_another_folder(monkeypatch):
    train(arm_onpolicy, env_id=write(), env_kwargs={"max_buttons_pressed": 2}, run_dir=None)
    (run_dir,) = Path("runs").absolute().glob("mine__arm_onpolicy__*")
    monkeypatch.chdir("runs")
    arm_onpolicy.train(arm_onpolicy.Args(resume=run_dir, total_timesteps=192))
    assert checkpoint(run_dir)["global_step"] == 192 and checkpoint(run_dir)["spaces"][1] == 6


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CONFIG.replace("my room", "no room"), "no room.wad, which is not there"),
        (CONFIG + "living_rewrad = 1", "does not understand"),
        ("living_reward = 1", "no available_buttons"),
        (CONFIG + "audio_buffer_enabled = true", "set audio_buffer_enabled = false"),
    ],
    ids=["wad", "key", "buttons", "audio"],
)
def test_mistakes(text, cause):
    with pytest.raises(envs.Error, match=cause):
        envs.make_env(write(text))


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_another_encoding_is_refused_with_the_cure(encoding):
    with pytest.raises(envs.Error, match="save it as UTF-8"):
        envs.make_env(write(CONFIG, encoding))
