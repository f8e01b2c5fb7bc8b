"""Doom engines that die."""

import os
from pathlib import Path

import pytest
from helpers import checkpoint, tiny_flags, wait_until
from processes import ENDLESS, alive, engines, instance_id, wait_for_progress

import arm_onpolicy
import envs


@pytest.mark.parametrize("env_id", ["MyWayHome", "BlockworldL1"])
def test_a_dead_engine_cuts_the_episode_and_is_restarted(env_id):
    with envs.make_env(env_id) as env:
        others = engines(os.getpid())
        env.reset(seed=0)
        (engine,) = set(engines(os.getpid())) - set(others)
        engine.kill()
        with pytest.warns(UserWarning, match="a Doom engine failed"):
            _, reward, terminated, truncated, _ = env.step(2)
        assert (terminated, truncated) == (False, True) and abs(reward) < 0.01
        env.reset()
        assert env.step(2)[2:4] == (False, False)


def test_an_engine_that_dies_in_a_reset_is_restarted_whole():
    with envs.make_env("Corridor+") as env:
        others = engines(os.getpid())
        env.reset(seed=0)
        (engine,) = set(engines(os.getpid())) - set(others)
        engine.kill()
        with pytest.warns(UserWarning, match="a Doom engine failed"):
            env.reset()
        while not env.step(0)[2]:
            pass
        env.reset()
        assert env.step(0)[2:4] == (False, False)


def test_repeated_engine_failure_ends_the_run_with_a_checkpoint(launch):
    process = launch(arm_onpolicy, *tiny_flags(arm_onpolicy, env_id="MyWayHome", total_timesteps=ENDLESS, num_envs=1))
    wait_for_progress()
    for _ in range(3):
        wait_until(lambda: any(map(alive, engines(process.pid))))  # the last one may not have been reaped yet
        (engine,) = filter(alive, engines(process.pid))
        wait_until(Path(engine.cwd(), f"{instance_id(engine)}.id").exists)  # it has started
        # Its death in a reset can hang ViZDoom. This task has few after the first, which takes less CPU time than this.
        playing = sum(engine.cpu_times()[:2]) + 0.1
        wait_until(lambda engine=engine, playing=playing: sum(engine.cpu_times()[:2]) > playing)
        engine.kill()
        wait_until(lambda engine=engine: not alive(engine))
    output = process.finish()
    assert process.returncode == 1 and "failed three times" in output and "--resume" in output
    assert "Traceback" not in output and checkpoint()["global_step"] > 0


def test_no_setting_of_one_task_stays_behind_for_the_next():
    def frames(env_id):
        with envs.make_env(env_id, 1, 24) as env:
            env.reset(seed=1)
            return [env.step(1)[0].tolist() for _ in range(5)]

    before = frames("MyWayHome")
    with envs.make_env("MyWayHome") as env:
        configure = env.unwrapped.configure
        env.unwrapped.configure = lambda game: (configure(game), game.add_game_args("+movebob 1"))
        env.reset(seed=1)
    assert frames("MyWayHome") == before
