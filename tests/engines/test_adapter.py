"""Other people's spaces and ids."""

import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st
from toy_envs import Spaces

import envs
from arm_engines import adapter
from arm_engines.observations import Parts, read_space


def reading(space, text="auto"):
    return read_space(SimpleNamespace(observation_space=space), text)  # there is no observation to look at


def bytes_of(*shape):
    return spaces.Box(0, 255, shape, np.uint8)


@pytest.mark.parametrize(
    ("space", "kind", "size", "stacked"),
    [
        (bytes_of(4, 84, 84, 3), "image", 12, True),
        (bytes_of(4, 3, 84, 84), "image", 12, True),
        (bytes_of(4, 84, 84), "image", 4, True),
        (bytes_of(2, 84, 84), "image", 2, True),
        (bytes_of(84, 84, 12), "image", 12, True),
        (bytes_of(3, 60, 80), "image", 3, False),
        (bytes_of(84, 84, 4), "image", 4, False),  # RGBA
        (spaces.Box(0, 1, (84, 84)), "image", 1, False),
        (spaces.Box(-1, 1, (1, 64, 64)), "image", 1, False),
        (spaces.Box(-1, 1, (6, 7), np.int8), "codes", 6 * 7 * 3, None),
        (bytes_of(10, 10, 3), "counts", 300 * 17, None),  # codes or shades
        (spaces.Box(0, 2**16, (4, 4), np.int32), "counts", 16 * 17, None),
        (spaces.Box(0, 1, (10, 10, 4), bool), "vector", 400, None),
        (bytes_of(4, 128), "vector", 512, None),  # stacked RAM
        (spaces.Box(-np.inf, np.inf, (20, 20)), "vector", 400, None),
        (spaces.Box(-1e4, 1e4, (60, 60)), "vector", 3600, None),
        (spaces.Box(0, 1, (40, 20)), "vector", 800, None),
        (spaces.Box(0, 2**16 - 1, (40, 40), np.uint16), "vector", 1600, None),  # a byte cannot hold its values
    ],
    ids=str,
)
def test_guesses(space, kind, size, stacked):
    (part,) = reading(space)
    assert (part.kind, part.size, part.stacked if kind == "image" else None) == (kind, size, stacked)


@given(st.lists(st.lists(st.integers(-40, 2**16), min_size=4, max_size=4), min_size=2, max_size=2, unique_by=tuple))
def test_counts_lose_nothing(boards):
    (part,) = reading(spaces.Box(-40, 2**16, (2, 2), np.int32))
    first, second = (part.numbers(np.reshape(board, (2, 2))) for board in boards)
    assert len(first) == part.size and (first != second).any()


def test_a_flag_overrides_each_guess():
    space = spaces.Dict(a=bytes_of(20, 30, 30), b=bytes_of(40, 40), c=bytes_of(3), d=spaces.Discrete(2))
    parts = reading(space, "a=image:0, b=vector,c=codes:256,d=skip")
    assert [(part.kind, part.size) for part in parts[:3]] == [("image", 30), ("vector", 1600), ("codes", 768)]
    assert parts[0].detail == 0 and parts[3].kind == "skip"


@given(st.permutations([0, 1, 2]), st.integers(1, 5), st.sampled_from([1, 3]), st.booleans())
def test_stacked_frames_in_any_order_keep_every_picture_whole(order, frames, colours, floats):
    pictures = np.random.default_rng(0).integers(256, size=(frames, colours, 17, 19), dtype=np.uint8)
    given = pictures.transpose([axis for block in order for axis in [(0,), (1,), (2, 3)][block]])
    space, given = (spaces.Box(-1, 1, given.shape), given / 127.5 - 1) if floats else (bytes_of(*given.shape), given)
    image = Parts(Spaces(space), reading(space)).observation(given)
    assert sorted(np.moveaxis(image, 2, 0).tolist()) == sorted(pictures.reshape(-1, 17, 19).tolist())


def test_a_stack_is_not_stacked_again():
    with envs.make_env("toy_envs:ColourStack-v0", frame_size=20, observations="auto") as env:
        assert env.reset(seed=0)[0].shape == (20, 20, 12)


def test_several_images_become_one():
    space = spaces.Tuple([bytes_of(40, 60, 3), spaces.Box(0, 1, (50, 50))])
    image = Parts(Spaces(space), reading(space)).observation(
        (np.full((40, 60, 3), 7, np.uint8), np.full((50, 50), 0.2))
    )
    assert image.shape == (40, 60, 4) and (image == [7, 7, 7, 51]).all()


def test_minigrid_as_it_comes():
    task = envs.find_task("minigrid:MiniGrid-DoorKey-5x5-v0", observations="auto")
    assert [part.kind for part in task.parts] == ["vector", "counts", "text"]
    with envs.make_env(task) as env:
        observation, raw = env.reset(seed=0)[0], env.unwrapped.gen_obs()
    assert observation.sum() == 1 + 7 * 7 * 3 and observation[:4].argmax() == raw["direction"]
    assert np.array_equal(observation[4 : -7 * 7 * 3].reshape(7, 7, 3, -1).argmax(-1), raw["image"])


def test_vizdoom_s_own_ids_get_convolutions():
    task = envs.find_task("vizdoom.gymnasium_wrapper:VizdoomBasic-MultiBinary-v1", observations="auto")
    with envs.make_env(task, frame_size=20) as env:
        assert (env.reset(seed=0)[0]["image"].shape, env.action_space.n) == ((20, 20, 12), 8)


@pytest.mark.parametrize(("name", "count"), [("BattleshipEasy", 64), ("MineSweeperEasy", 16)])
def test_popgym_s_boards(name, count):
    with envs.make_env(f"popgym:popgym-{name}-v0", observations="auto") as env:
        env.reset(seed=0)
        assert env.action_space.n == count and env.step(count - 1)[0] in env.observation_space


@pytest.mark.parametrize("value", [np.nan, -np.inf, 1e300])
def test_a_non_finite_observation_is_named(value):
    env = Spaces(spaces.Dict(depth=spaces.Box(0, 1, (20, 20), np.float64)))
    env.begin = lambda: {"depth": np.full((20, 20), value)}
    with pytest.raises(envs.Error, match="non-finite observation in `depth`"):
        adapter.Checked(env).reset()


def test_an_id_that_an_installed_package_would_register_gets_a_hint():
    program = "import sys, arm_engines.adapter as a\nfor name in sys.argv[1:]: print(a.hint_for(name, []))"
    ids = "MiniGrid-Unlock-v0", "BabyAI-GoToObj-v0", "popgym-BattleshipEasy-v0", "VizdoomBasic-v1"
    hints = subprocess.check_output([sys.executable, "-c", program, *ids], cwd=ROOT, text=True).splitlines()
    assert [hint.split(":")[0] for hint in hints] == ["minigrid", "minigrid", "popgym", "vizdoom.gymnasium_wrapper"]


def test_a_package_that_registers_through_an_entry_point(monkeypatch, tmp_path):
    """As MinAtar does."""
    Path("plug-1.dist-info").mkdir()
    Path("plug-1.dist-info/METADATA").write_text("Name: plug\nVersion: 1\n")
    Path("plug-1.dist-info/entry_points.txt").write_text("[gymnasium.envs]\nPlug = plug:register\n")
    Path("plug.py").write_text("import gymnasium\ndef register(): gymnasium.register('Plug/In-v0', 'toy_envs:Memory')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(envs.Error, match="try plug:Plug/In-v0"):
        envs.find_task("Plug/In-v0")
    assert envs.find_task("plug:Plug/In-v0").family == "vector"
    del gym.registry["Plug/In-v0"]


@pytest.mark.parametrize(
    ("name", "shape"),
    [("Rgb", (8, 8, 12)), ("Gray", (8, 8, 4)), ("ChannelsFirst", (8, 8, 12)), ("TwoFrames", (578,)), ("Dict", (9,))],
)
def test_read_plainly_a_space_is_one_picture_or_else_one_vector(name, shape):
    with envs.make_env(f"toy_envs:{name}-v0", frame_size=8, observations="plain") as env:
        assert env.reset(seed=0)[0].shape == shape
