import math
import signal
import socket
import time
import warnings

import pytest
from gymnasium.utils.env_checker import check_env
from helpers import run_main, scalars, tiny_flags, train, wait_until
from malmo_server import SKY, MalmoServer
from walker import FORWARD, LEFT

import arm_onpolicy
import envs
from minecraft import levels, malmo

ONE_SECOND = levels.Level((((0, 0),),), (), seconds=1)


@pytest.fixture
def servers(monkeypatch):
    monkeypatch.setattr(malmo, "HOLD_SECONDS", 0.01)
    monkeypatch.setattr(malmo, "BUSY_SECONDS", 0.05)
    with MalmoServer() as first, MalmoServer() as second:
        monkeypatch.setenv("MALMO_ADDRESSES", f"{first.address}, {second.address}")
        yield first, second


@pytest.fixture
def server(servers):
    return servers[0]


@pytest.fixture
def env(server):
    with malmo.Malmo(1) as env:
        env.reset(seed=0)
        yield env


def test_a_start_outlasts_busy_replies_and_empty_frames(env, server):
    server.busy_replies, server.empty_frames = 2, 3
    frame, _ = env.reset()
    assert (frame[0] == SKY).all() and not frame[1:].any()  # the right way up
    assert len(server.missions) == len(set(server.missions)) == 2


def test_a_step_shows_its_own_effect_and_the_agent_then_slides_to_a_stop(env, server, monkeypatch):
    monkeypatch.setattr(malmo, "HOLD_SECONDS", 0.25)
    server.empty_frames = 3
    frame, *outcome, _ = env.step(FORWARD)
    wait_until(lambda: server.speed == 0)
    assert 0 < frame[-1, 0, 0] <= math.ceil(server.walked)
    assert outcome == [-1, False, False]  # although four commands were sent
    assert server.commands == ["move 1", "turn 0", "move 0", "turn 0"]


def test_a_client_that_reconnects_at_once_ends_the_mission_that_it_left(env, server, monkeypatch):
    monkeypatch.setattr(malmo, "START_SECONDS", 5)
    monkeypatch.setattr(malmo, "BUSY_SECONDS", 0.5)
    server.tick_seconds = 0.3  # so that the new connection comes before the game has seen the hang-up
    time.sleep(0.02)
    env.close()
    time.sleep(0.02)
    with malmo.Malmo(1) as again, warnings.catch_warnings(action="error"):
        again.reset()
    assert len(server.missions) == 2


def test_a_mission_s_first_observation_is_not_the_last_one_s(env, server, monkeypatch):
    monkeypatch.setattr(malmo, "HOLD_SECONDS", 0.25)
    assert env.step(FORWARD)[0][-1].all()
    server.end_mission(0)
    server.stale_frames = 20
    assert not env.reset()[0][-1].any()


def test_each_action_sets_both_axes(env, server):
    for action in range(4):
        env.step(action)
    assert list(zip(server.commands[::4], server.commands[1::4], strict=True)) == [
        ("move 1", "turn 0"),
        ("move -1", "turn 0"),
        ("move 0", "turn -1"),
        ("move 0", "turn 1"),
    ]


def test_gold_ends_the_episode(env, server, monkeypatch):
    monkeypatch.setattr(malmo, "HOLD_SECONDS", 0.25)
    server.gold_after = 1
    assert env.step(FORWARD)[1:] == (999, True, False, {"is_success": True})


@pytest.mark.parametrize(("reward", "outcome"), [(0, (-1, False, True)), (-1000, (-1001, True, False))])
def test_a_mission_that_ends_between_steps(env, server, reward, outcome):
    env.step(LEFT)
    server.end_mission(reward)
    frame, *result, _ = env.step(LEFT)
    assert tuple(result) == outcome and frame[0, 0, 0] == SKY
    env.reset()
    assert env.step(LEFT)[1:4] == (-1, False, False)


def test_the_time_limit_is_counted_in_steps(env, server, monkeypatch):
    monkeypatch.setitem(levels.LEVELS, 1, ONE_SECOND)
    assert [env.step(LEFT)[1:4] for _ in range(4)] == [(-1, False, False)] * 3 + [(-1001, True, False)]
    env.reset()
    assert len(server.missions) == 2


@pytest.mark.parametrize("fault", ["stall", "disconnect", "garbage"])
def test_a_broken_connection_cuts_the_episode_and_is_made_again(env, server, fault):
    env.client.socket.settimeout(0.5)
    server.faults = [fault]
    with pytest.warns(UserWarning, match="connection to Malmö failed"):
        assert env.step(FORWARD)[1:4] == (-1, False, True)
    env.reset()
    assert env.step(FORWARD)[1:4] == (-1, False, False)


@pytest.mark.filterwarnings("ignore:the connection")
@pytest.mark.parametrize(
    ("habit", "cause"),
    [({"version": "0.36.0"}, "is it Malmö 0.37.0"), ({"busy_replies": 99}, "busy"), ({"empty_frames": 999}, "frame")],
)
def test_a_service_that_never_works_is_an_error(server, monkeypatch, habit, cause):
    monkeypatch.setattr(malmo, "START_SECONDS", 0.5)
    vars(server).update(habit)
    with malmo.Malmo(1) as env, pytest.raises(envs.Error, match=f"three times.*{cause}"):
        env.reset()


@pytest.mark.parametrize("film", ["--no-capture-video", "--capture-video"])
def test_with_nothing_listening_the_error_says_what_to_do(monkeypatch, tmp_path, film):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("MALMO_ADDRESSES", f"127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(SystemExit, match=r"^error: no Malmö.*launchClient.sh -port \d+ -env.*BlockworldL3"):
            run_main(arm_onpolicy, "--env-id", "MalmoL3", film)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("address", ["127.0.0.1", "127.0.0.1:port", ":9000", "127.0.0.1:99999"])
def test_a_bad_address_is_named(monkeypatch, address):
    monkeypatch.setenv("MALMO_ADDRESSES", address)
    with malmo.Malmo(1) as env, pytest.raises(envs.Error, match="host:port"):
        env.reset()


def test_each_environment_needs_its_own_minecraft(servers):
    with pytest.raises(envs.Error, match="a Minecraft of its own"):
        train(arm_onpolicy, env_id="MalmoL1", num_envs=3)


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("env_id", [name for name in envs.GYMNASIUM_IDS if "Malmo" in name])
def test_check_env(server, env_id):
    with envs.gym.make(env_id) as env:
        check_env(env, skip_render_check=True, skip_close_check=True)


def test_a_run_has_one_environment_an_address(servers, monkeypatch):
    monkeypatch.setitem(levels.LEVELS, 1, ONE_SECOND)
    result = train(arm_onpolicy, env_id="MalmoCurriculum", num_envs=None, total_timesteps=64, eval_episodes=0)
    assert result["global_step"] == 64 and all(server.missions for server in servers)
    assert scalars()["charts/level"][:2] == [(7, 1), (8, 1)]


def test_a_signal_ends_a_run_that_is_waiting_for_minecraft(servers, launch):
    process = launch(arm_onpolicy, *tiny_flags(arm_onpolicy, env_id="MalmoL1"))
    process.read_until("Writing to")
    for server in servers:
        server.busy_replies = 10**6
        server.end_mission(0)
    wait_until(lambda: servers[0].busy_replies < 10**6)
    process.send_signal(signal.SIGTERM)
    assert "--resume" in process.finish(10)
