import math

import numpy as np
import pytest
from pytest import approx
from walker import FORWARD, LEFT, RIGHT, actions_to_gold, find

import envs
from minecraft import levels
from minecraft.blockworld import Blockworld


@pytest.fixture(scope="module")
def world():
    with Blockworld(1) as env:
        yield env


def starts_facing(world, level, kind):
    """Resets to layout after layout that has a block of this kind straight ahead."""
    for seed in range(20):
        frame, _ = world.reset(seed=seed, options={"level": level})
        if kind in world.layout.blocks[:9, world.layout.start[1]].tolist()[1:]:
            yield frame


@pytest.mark.parametrize("level", levels.LEVELS)
def test_a_scripted_walker_finishes_each_level(level):
    with envs.make_env(f"BlockworldL{level}") as env:
        for seed in range(8):
            env.reset(seed=seed)
            for action in actions_to_gold(env.unwrapped.layout):
                _, reward, terminated, _, info = env.step(action)
                if terminated:
                    break
            assert (reward, terminated, info["is_success"]) == (approx(0.999), True, True)
            assert info["game"]["r"] == 1000 - info["game"]["l"]


def test_walls_block(world):
    next(starts_facing(world, 3, levels.WALL))
    assert not any(any(world.step(FORWARD)[2:4]) for _ in range(15))
    assert world.pose()[0] == approx(8 - 0.3, abs=0.05)


def test_lava_kills(world):
    outcomes = []
    for _ in starts_facing(world, 2, levels.LAVA):
        outcomes.append([world.step(FORWARD)[1:4] for _ in range(7)][-2:])
    assert len(outcomes) > 5 and all(outcome == [(-1, False, False), (-1001, True, False)] for outcome in outcomes)


def test_the_player_walks_and_turns_at_minecraft_s_pace(world):
    world.reset(seed=0, options={"level": 2})
    rows = [world.step(FORWARD) and world.pose()[0] for _ in range(4)]
    assert rows[3] - rows[2] == approx(4.3 / 4, abs=0.03)
    headings = [world.step(turn) and math.degrees(world.pose()[2]) for turn in (LEFT, RIGHT, RIGHT)]
    assert headings == approx([135, 90, 45], abs=0.1) and world.pose()[0] - rows[3] < 0.3


@pytest.mark.parametrize(("level", "limit", "last"), [(1, 120, (-1001, True, False)), (5, 300, (-1, False, True))])
def test_time_limits(world, level, limit, last):
    world.reset(seed=0, options={"level": level})
    assert [world.step(LEFT)[1:4] for _ in range(limit)] == [(-1, False, False)] * (limit - 1) + [last]


def test_the_goal_looks_gold_and_is_where_the_layout_has_it(world):
    for seed in range(6):
        frame, _ = world.reset(seed=seed, options={"level": 1})
        offset = find(world.layout, levels.GOLD)[0][1] - world.layout.start[1]
        _, columns = np.nonzero((frame[..., 0] > 220) & (frame[..., 1] > 180) & (frame[..., 2] < 110))
        assert abs(offset) > 4 or columns.mean() == approx(160 + 160 * offset / 4.8, abs=12)


def test_the_view_does_not_drift_over_episodes(world):
    first, _ = world.reset(seed=1, options={"level": 3})
    layouts = set()
    for _ in range(50):
        world.reset()
        world.step(FORWARD)
        layouts.add(world.layout.blocks.tobytes())
    assert np.array_equal(world.reset(seed=1)[0], first) and len(layouts) > 20
