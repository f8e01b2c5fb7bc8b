"""The paper's tasks as Gymnasium environments, and the means to step several of them and to evaluate a policy.

`make_env` is the way in. Nothing here knows of torch or of any algorithm.
"""

import contextlib
import ctypes
import difflib
import functools
import itertools
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import ale_py
import cv2
import gymnasium as gym
import imageio.v2 as imageio
import numpy as np
import psutil
import vizdoom
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs
from vizdoom import Button

StepResult = tuple[Any, Any, bool, bool, dict[str, Any]]
ResetResult = tuple[Any, dict[str, Any]]

ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)


class Error(Exception):
    """A failure whose message says all that the user needs, so the scripts print it without a traceback."""


class Failures:
    """Warns of each failure of a simulator that will be restarted, and gives up at the third within five minutes."""

    def __init__(self, simulator: str) -> None:
        self.simulator, self.times = simulator, deque[float](maxlen=3)

    def record(self, failure: Exception) -> None:
        self.times.append(time.monotonic())
        if len(self.times) == 3 and self.times[-1] - self.times[0] < 300:
            raise Error(f"{self.simulator} failed three times within five minutes: {failure}") from failure
        when = time.strftime("%X")  # Python would show the same text only once
        warnings.warn(f"{self.simulator} failed at {when}; cutting the episode to restart it ({failure})", stacklevel=2)


# ---------------------------------------------------------------- wrappers


class Occlusion(gym.ObservationWrapper, RecordConstructorArgs):
    """Paints the columns [x[0], x[1]) of the rows [y[0], y[1]) of every frame in one colour."""

    def __init__(self, env: gym.Env, x: tuple[int, int], y: tuple[int, int], color: int | Sequence[int] = 0) -> None:
        RecordConstructorArgs.__init__(self, x=x, y=y, color=color)
        super().__init__(env)
        shape = env.observation_space.shape or ()
        if len(shape) < 2 or not (0 <= x[0] < x[1] <= shape[1] and 0 <= y[0] < y[1] <= shape[0]):
            raise Error(f"the rectangle x={x}, y={y} does not lie within observations of shape {shape}")
        self.region = np.s_[y[0] : y[1], x[0] : x[1]]
        self.patch = np.full(shape, color, env.observation_space.dtype)[self.region]

    def observation(self, observation: np.ndarray) -> np.ndarray:
        frame = observation.copy()  # the original is what `render` shows
        frame[self.region] = self.patch
        return frame


class Resize(gym.ObservationWrapper, RecordConstructorArgs):
    """Turns uint8 frames (height, width[, channels]) into (size, size, channels), in grayscale if asked."""

    def __init__(self, env: gym.Env, size: int, interpolation: int = cv2.INTER_AREA, gray: bool = False) -> None:
        RecordConstructorArgs.__init__(self, size=size, interpolation=interpolation, gray=gray)
        super().__init__(env)
        self.size, self.interpolation, self.gray = size, interpolation, gray
        shape = self.observation(np.zeros(env.observation_space.shape or (), np.uint8)).shape
        self.observation_space = spaces.Box(0, 255, shape, np.uint8)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        frame = cv2.cvtColor(observation, cv2.COLOR_RGB2GRAY) if self.gray else observation
        # Averaging 2×2 blocks first keeps bilinear resizing from aliasing, and spares area resizing its slow path.
        while not self.gray and min(frame.shape[:2]) >= 2 * self.size:
            frame = cv2.resize(frame, (frame.shape[1] // 2, frame.shape[0] // 2), interpolation=cv2.INTER_AREA)
        return np.atleast_3d(cv2.resize(frame, (self.size, self.size), interpolation=self.interpolation))


def playing_area(env: gym.Env) -> gym.Env:
    """The 160 rows of an Atari screen that lie below the score, much as Mnih et al. (2013) cropped it.

    The score's digits tell one rally from the next, which lets a network learn their outcomes by heart.
    """
    return gym.wrappers.TransformObservation(env, lambda x: x[34:194], spaces.Box(0, 255, (160, 160, 3), np.uint8))


def stack_frames(frames: Sequence[np.ndarray]) -> np.ndarray:
    """Joins frames along their last axis. For colour frames `cv2.merge` does the same as NumPy, but faster."""
    return cv2.merge(frames) if frames[0].ndim == 3 and len(frames) > 1 else np.concatenate(frames, axis=-1)


class FrameHistory(gym.Wrapper, RecordConstructorArgs):
    """The last `length` frames along the last axis, newest last. An episode starts with its first frame repeated.

    Every observation is a new array, so a learner may keep it without copying.
    """

    def __init__(self, env: gym.Env, length: int) -> None:
        RecordConstructorArgs.__init__(self, length=length)
        super().__init__(env)
        box = env.observation_space
        assert isinstance(box, spaces.Box)
        self.length, self.frames = length, deque[np.ndarray](maxlen=length)
        self.observation_space = spaces.Box(np.tile(box.low, length), np.tile(box.high, length), dtype=box.dtype.type)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        frame, info = self.env.reset(seed=seed, options=options)
        self.frames.extend([frame] * self.length)
        return stack_frames(self.frames), info

    def step(self, action: Any) -> StepResult:
        frame, reward, terminated, truncated, info = self.env.step(action)
        self.frames.append(frame)
        return stack_frames(self.frames), reward, terminated, truncated, info


@dataclass
class Clock:
    """A count of the steps of several environments: they share one, or each has its own that counts for `pace`."""

    steps: int = 0
    pace: int = 1


class Curriculum(gym.Wrapper):
    """Moves on to the next level at the first reset after every `steps_per_level` steps, and stays on the last.

    `levels` are environments with equal spaces or, if `env` is given, values for its `reset(options={"level": ...})`.
    Parallel copies count their steps together on one `clock`. `info["level"]` counts from 1.
    """

    def __init__(
        self, levels: Sequence[Any], steps_per_level: int, clock: Clock | None = None, env: gym.Env | None = None
    ) -> None:
        if not levels or steps_per_level < 1:
            raise Error("a curriculum needs at least one level and at least one step a level")
        self.stages = [(env, {"level": level}) if env else (level, {}) for level in levels]
        super().__init__(self.stages[0][0])
        for stage, _ in self.stages:
            if (stage.observation_space, stage.action_space) != (self.observation_space, self.action_space):
                raise Error("the levels of a curriculum must have the same observation and action spaces")
        self.steps_per_level, self.clock, self.level = steps_per_level, clock or Clock(), 1

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        self.level = min(self.clock.steps // self.steps_per_level + 1, len(self.stages))
        env, level_options = self.stages[self.level - 1]
        if seed is None and env is not self.env:  # a new environment carries on the seeded sequence of the last
            seed = int(self.env.np_random.integers(2**31))
        self.env = env
        observation, info = env.reset(seed=seed, options=(options or {}) | level_options or None)
        return observation, info | {"level": self.level}

    def step(self, action: Any) -> StepResult:
        self.clock.steps += self.clock.pace
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info | {"level": self.level}

    def close(self) -> None:
        for env, _ in self.stages:
            env.close()


# ---------------------------------------------------------------- Doom

# An engine whose parent was killed runs for ever, holding the parent's output open. This program waits for the
# parent's end of a pipe to close, however that comes about, and then removes its engines and their files.
JANITOR = """
import contextlib, pathlib, shutil, sys, time, psutil
home = pathlib.Path(sys.argv[1])
sys.stdin.read()
time.sleep(0.2)  # an engine that was just forked does not have its command line yet
for process in psutil.process_iter(["cmdline"]):
    if str(home / "engine.ini") in (process.info["cmdline"] or ()):
        with contextlib.suppress(psutil.Error):
            process.kill()
for instance in home.glob("*.id"):
    for shared_memory in pathlib.Path("/dev/shm").glob("ViZDoom*" + instance.stem):
        shared_memory.unlink(missing_ok=True)
shutil.rmtree(home, ignore_errors=True)
"""
ENGINE_FAILURES = (
    vizdoom.ViZDoomUnexpectedExitException,
    vizdoom.ViZDoomErrorException,
    vizdoom.ViZDoomIsNotRunningException,
    vizdoom.MessageQueueException,
    vizdoom.SharedMemoryException,
)


class EngineHome:
    """The working directory of this process's Doom engines. It and they go when the process does."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="arm-doom-")).absolute()
        self.lock = threading.Lock()  # all threads share one working directory
        self.janitor = subprocess.Popen(
            [sys.executable, "-P", "-c", JANITOR, str(self.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def launch(self, game: vizdoom.DoomGame) -> None:
        game.set_doom_config_path(str(self.path / "engine.ini"))
        with self.lock, contextlib.chdir(self.path), signals_blocked():  # an engine litters where it starts
            game.init()
            (self.path / f"{game.get_instance_id()}.id").touch()


engine_home = functools.cache(EngineHome)


@contextlib.contextmanager
def signals_blocked() -> Iterator[None]:
    """A process started in here is deaf to Ctrl-C and SIGTERM, so it can serve a run until that has wound up."""
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


class Doom(gym.Env):
    """A ViZDoom game as RGB frames without a HUD, one every `tics`. Each of `actions` gives the values of some buttons.

    It has no time limit, because the engine gives no frame once its own has fired: wrap it in `TimeLimit`.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 9}  # noqa: RUF012

    def __init__(
        self,
        configure: Callable[[vizdoom.DoomGame], None],
        actions: Sequence[Mapping[Button, float]],
        tics: int,
        render_mode: str | None = None,
    ) -> None:
        self.configure, self.tics, self.render_mode = configure, tics, render_mode
        self.buttons = list(dict.fromkeys(itertools.chain(*actions)))
        self.actions = [[held.get(button, 0.0) for button in self.buttons] for held in actions]
        self.home, self.game = engine_home(), self.new_game()
        self.frame = np.zeros((self.game.get_screen_height(), self.game.get_screen_width(), 3), np.uint8)
        self.observation_space = spaces.Box(0, 255, self.frame.shape, np.uint8)
        self.action_space = spaces.Discrete(len(actions))
        self.failures = Failures("a Doom engine")

    def new_game(self) -> vizdoom.DoomGame:
        game = vizdoom.DoomGame()
        self.configure(game)
        game.set_available_buttons(self.buttons)
        game.set_screen_format(vizdoom.ScreenFormat.RGB24)
        game.set_window_visible(False)
        game.set_render_hud(False)
        game.set_episode_timeout(0)
        return game

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        super().reset(seed=seed)
        while True:
            try:
                if not self.game.is_running():
                    self.game = self.new_game()  # one whose engine died during a reset never starts an episode again
                    self.home.launch(self.game)
                self.begin_episode()
                return self.observe(), {}
            except ENGINE_FAILURES as failure:
                self.close()
                self.failures.record(failure)

    def step(self, action: Any) -> StepResult:
        try:
            reward = self.game.make_action(self.actions[action], self.tics)
            return self.observe(), reward, self.game.is_episode_finished(), False, {}
        except ENGINE_FAILURES as failure:
            self.close()
            self.failures.record(failure)
            return self.frame.copy(), 0.0, False, True, {}  # the player did not die: the episode is only cut short

    def begin_episode(self) -> None:
        self.game.set_seed(int(self.np_random.integers(2**31)))
        self.game.new_episode()

    def observe(self) -> np.ndarray:
        state = self.game.get_state()  # None after a termination, whose frame no return ever uses
        self.frame = self.frame.copy() if state is None else state.screen_buffer
        return self.frame

    def render(self) -> Any:
        return self.frame if self.render_mode else None

    def close(self) -> None:
        self.game.close()


CORRIDOR_KEYS = (Button.MOVE_RIGHT, Button.TURN_LEFT, Button.TURN_RIGHT)
DOOM_ACTIONS: dict[str, list[tuple[Button, ...]]] = {
    "deadly_corridor": [held for count in range(4) for held in itertools.combinations(CORRIDOR_KEYS, count)],
    "my_way_home": [(), (Button.MOVE_FORWARD,), (Button.TURN_LEFT,), (Button.TURN_RIGHT,)],
}


def make_doom(scenario: str, render_mode: str | None) -> gym.Env:
    """One of ViZDoom's scenarios at skill 5, with its time limit of 2,100 tics kept on our side."""

    def configure(game: vizdoom.DoomGame) -> None:
        game.load_config(os.path.join(vizdoom.scenarios_path, f"{scenario}.cfg"))
        game.set_screen_resolution(vizdoom.ScreenResolution.RES_160X120)
        game.set_doom_skill(5)

    actions = [dict.fromkeys(held, 1.0) for held in DOOM_ACTIONS[scenario]]
    return gym.wrappers.TimeLimit(Doom(configure, actions, 4, render_mode), 2100 // 4)


# ---------------------------------------------------------------- Atari


class AtariLives(gym.Wrapper):
    """Makes each life an episode. A game starts with up to 30 idle frames, and every life with FIRE."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        atari = env.unwrapped
        assert isinstance(atari, ale_py.AtariEnv)
        self.ale, meanings = atari.ale, atari.get_action_meanings()
        self.first_action = meanings.index("FIRE") if "FIRE" in meanings else 0
        self.game_goes_on = False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        if seed is not None or not self.game_goes_on:
            self.env.reset(seed=seed, options=options)
            for _ in range(self.np_random.integers(31)):
                self.ale.act(ale_py.Action.NOOP)
        self.game_goes_on = False
        observation, _, terminated, truncated, info = self.env.step(self.first_action)
        return self.reset() if terminated or truncated else (observation, info)

    def step(self, action: Any) -> StepResult:
        lives = self.ale.lives()
        observation, reward, terminated, truncated, info = self.env.step(action)
        lost_life = 0 < self.ale.lives() < lives  # some games show zero lives a few frames before they end
        self.game_goes_on = lost_life and not (terminated or truncated)
        return observation, reward, terminated or lost_life, truncated, info


def make_atari(game: str, render_mode: Any) -> gym.Env:
    """Every 4th frame in RGB, without max-pooling or sticky actions, for at most 30 minutes of play."""
    env = ale_py.AtariEnv(
        game, frameskip=4, repeat_action_probability=0, max_num_frames_per_episode=108_000, render_mode=render_mode
    )
    env.metadata = env.metadata | {"render_fps": 15}
    return env


# ---------------------------------------------------------------- other Gymnasium environments


def make_gymnasium(env_id: str, render_mode: str | None) -> gym.Env:
    """Any environment, with actions from 0 and observations as uint8 images or as flat float32 vectors."""
    try:
        env = gym.make(env_id, render_mode=render_mode) if render_mode else gym.make(env_id)
    except (gym.error.Error, ImportError, ValueError) as error:
        if not isinstance(error, gym.error.UnregisteredEnv | gym.error.DeprecatedEnv) and "Malformed" not in str(error):
            raise Error(f"cannot make the environment {env_id!r}: {error}") from error
        known = {name.lower(): name for name in (*gym.registry, *atari_games(), *TASKS)}
        nearest = ", ".join(known[name] for name in difflib.get_close_matches(env_id.lower(), known, cutoff=0.5))
        raise Error(f"unknown environment {env_id!r}; try {nearest or ', '.join(TASKS)}") from error
    actions, space = env.action_space, env.observation_space
    if not isinstance(actions, spaces.Discrete):
        env.close()
        kind = "continuous" if isinstance(actions, spaces.Box) else "composite"
        raise Error(f"{env_id} has {kind} actions, {actions}; only a Discrete action space will do")
    env = gym.wrappers.TransformAction(env, lambda action: int(action + actions.start), spaces.Discrete(actions.n))
    if isinstance(space, spaces.Box) and (to_image := image_converter(space)):
        return gym.wrappers.TransformObservation(env, to_image, spaces.Box(0, 255, to_image(space.low).shape, np.uint8))
    try:
        vectors = spaces.Box(-np.inf, np.inf, (spaces.flatdim(space),), np.float32)
    except (ValueError, NotImplementedError) as error:
        env.close()
        raise Error(f"{env_id} has observations that are no image and cannot be flattened: {space}") from error
    return gym.wrappers.TransformObservation(env, lambda x: np.array(spaces.flatten(space, x), np.float32), vectors)


def image_converter(space: spaces.Box) -> Callable[[np.ndarray], np.ndarray] | None:
    """A function to uint8 (height, width[, channels]) if `space` holds images: 0 to 255, or floats from 0 to 1."""
    shape, top = space.shape, space.high.max()
    channels_last = len(shape) == 2 or (len(shape) == 3 and shape[2] in (1, 3, 4))
    channels_first = len(shape) == 3 and shape[0] in (1, 3, 4)
    unit_floats = top == 1 and space.dtype.kind == "f" and len(shape) == 3
    if not ((channels_last or channels_first) and space.low.min() == 0 and (top == 255 or unit_floats)):
        return None
    scale = 255 / float(top)
    return lambda x: np.rint((x if channels_last else np.moveaxis(x, 0, -1)) * scale).astype(np.uint8, order="C")


# ---------------------------------------------------------------- tasks


@dataclass(frozen=True)
class Task:
    """What an id stands for."""

    name: str
    family: str
    """Which of a script's tables applies: doom, atari, minecraft or vector."""
    make: Callable[[str | None], gym.Env]
    """Builds the bare environment, given a render mode."""
    frame_history: int = 4
    reward_scale: float = 1.0
    occlusion: dict[str, Any] = field(default_factory=dict)
    steps_per_level: int = 0


def make_minecraft(back_end: str, level: int, render_mode: str | None) -> gym.Env:
    try:
        from minecraft import blockworld, malmo
    except ImportError as error:
        raise Error(f"the {back_end} tasks need the project's minecraft/ folder beside envs.py: {error}") from error
    return (malmo.Malmo if back_end == "Malmo" else blockworld.Blockworld)(level, render_mode)


def paper_tasks() -> Iterator[Task]:
    corridor, pong = functools.partial(make_doom, "deadly_corridor"), functools.partial(make_atari, "pong")
    centre = {"x": (30, 130), "y": (10, 110), "color": (0, 0, 0)}
    yield Task("Corridor+", "doom", corridor, reward_scale=0.01)
    yield Task("Corridor+Occluded", "doom", corridor, reward_scale=0.01, occlusion=centre)
    yield Task("MyWayHome", "doom", functools.partial(make_doom, "my_way_home"))
    yield Task("Pong", "atari", pong)
    yield Task("PongSingleFrame", "atari", pong, frame_history=1)
    yield Task("PongOccluded", "atari", pong, occlusion={"x": (55, 105), "y": (34, 194), "color": (144, 72, 17)})
    variants = [(f"L{level}", level, 0) for level in range(1, 6)]
    variants += [("Curriculum", 1, 62_500), ("CurriculumSlow", 1, 93_750)]
    for back_end, (suffix, level, steps) in itertools.product(("Malmo", "Blockworld"), variants):
        make = functools.partial(make_minecraft, back_end, level)
        yield Task(back_end + suffix, "minecraft", make, reward_scale=0.001, steps_per_level=steps)


TASKS = {task.name: task for task in paper_tasks()}
GYMNASIUM_IDS = {f"ARM/{name.replace('+', 'Plus')}-v0": task for name, task in TASKS.items()}
IDS_HELP = f"--env-id takes {', '.join(TASKS)}, any ALE game (Breakout), or any Gymnasium id with discrete actions."


def atari_games() -> dict[str, str]:
    """The ROM's name for each game's name, such as space_invaders for SpaceInvaders."""
    return {spec.name: spec.kwargs["game"] for spec in gym.registry.values() if spec.namespace == "ALE"}


def find_task(env_id: str) -> Task:
    """The task for one of our ids, an ALE game under any of its names, or a Gymnasium id."""
    ours = {name.lower(): task for name, task in (TASKS | GYMNASIUM_IDS).items()}
    if task := ours.get(env_id.lower().removeprefix("envs:")):
        return task
    bare = re.sub(r"^(ale_py:)?(ale/)?|(noframeskip|deterministic)?-v[045]$", "", env_id.lower())
    for name, game in atari_games().items():
        registered = gym.registry.get(env_id)  # someone's own Breakout-v0 is not ALE's
        if name.lower() == bare and (registered is None or "AtariEnv" in str(registered.entry_point)):
            return Task(name, "atari", functools.partial(make_atari, game))
    with make_gymnasium(env_id, None) as env:
        pixels = env.observation_space.dtype == np.uint8
    return Task(env_id, "atari" if pixels else "vector", functools.partial(make_gymnasium, env_id), 4 if pixels else 1)


def task_settings(task: Task) -> dict[str, int]:
    """The values that a task sets whatever the algorithm, under the names of the scripts' flags."""
    settings = {"frame_history": task.frame_history}
    if task.steps_per_level:
        settings["total_timesteps"] = 5 * task.steps_per_level
    if task.name.startswith("Malmo"):
        settings["num_envs"] = len(malmo_addresses())
    return settings


def malmo_addresses() -> list[str]:
    """The host:port of each Minecraft that `MALMO_ADDRESSES` lists."""
    return list(dict.fromkeys(os.environ.get("MALMO_ADDRESSES", "").replace(",", " ").split())) or ["127.0.0.1:9000"]


def make_env(
    env_id: str | Task,
    frame_history: int | None = None,
    frame_size: int = 84,
    render_mode: str | None = None,
    clock: Clock | None = None,
    crop: bool = False,
) -> gym.Env:
    """One task as an ordinary Gymnasium environment.

    Pixel observations are uint8 (frame_size, frame_size, frame_history × channels), newest frame last; all others are
    flat float32 vectors. Rewards are the training rewards, scaled or clipped; `info["episode"]` has the game's own
    score ("r") and length ("l") when a whole game ends. Parallel copies of a curriculum share a `clock`.
    `crop` keeps only the playing area of an Atari game, and does nothing to other tasks.
    """
    task = find_task(env_id) if isinstance(env_id, str) else env_id
    history = task.frame_history if frame_history is None else frame_history
    if not 1 <= history <= 32 or frame_size < 1:
        raise Error(f"the frame history must be 1 to 32 and the frame size at least 1, not {history} and {frame_size}")
    env = task.make(render_mode)
    is_atari = isinstance(env, ale_py.AtariEnv)
    if task.steps_per_level:
        env = Curriculum(range(1, 6), task.steps_per_level, clock, env)
    if task.occlusion:
        env = Occlusion(env, **task.occlusion)
    if crop and is_atari:
        env = playing_area(env)
    if task.family != "vector":
        env = Resize(env, frame_size, cv2.INTER_LINEAR if task.family == "doom" else cv2.INTER_AREA, gray=is_atari)
    env = Score(env)
    if is_atari:
        env = gym.wrappers.TransformReward(AtariLives(env), lambda reward: float(np.sign(float(reward))))
    elif task.reward_scale != 1:
        env = gym.wrappers.TransformReward(env, lambda reward: float(reward) * task.reward_scale)
    return FrameHistory(env, history)


class Score(gym.Wrapper, RecordConstructorArgs):
    """Sets `info["episode"]` like `RecordEpisodeStatistics`, without the wall-clock time that makes runs differ."""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.game_score, self.game_length = 0.0, 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        self.game_score, self.game_length = 0.0, 0
        return self.env.reset(seed=seed, options=options)

    def step(self, action: Any) -> StepResult:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.game_score += float(reward)
        self.game_length += 1
        if terminated or truncated:
            info = info | {"episode": {"r": self.game_score, "l": self.game_length}}
        return observation, reward, terminated, truncated, info


for gymnasium_id, paper_task in GYMNASIUM_IDS.items():
    if gymnasium_id not in gym.registry:
        gym.register(
            gymnasium_id,
            entry_point=f"{__name__}:make_env",
            kwargs={"env_id": paper_task.name},
            nondeterministic=paper_task.name.startswith("Malmo"),
        )


# ---------------------------------------------------------------- several environments, and evaluation


class Step(NamedTuple):
    """One real transition of each environment."""

    obs: list[np.ndarray]
    next_obs: list[np.ndarray]
    """What the action led to: at an episode's end its last observation, never the next episode's first."""
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    infos: list[dict[str, Any]]


class HeapTrimmer:
    """Hands unused pages back to the system whenever the process has grown by another 100 MB.

    A learner that keeps something of every step leaves glibc's heap full of holes, which can triple a batch's memory.
    """

    def __init__(self) -> None:
        self.trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
        self.calls = self.size = 0

    def __call__(self) -> None:
        self.calls += 1
        if self.trim and self.calls % 32 == 0 and psutil.Process().memory_info().rss > self.size + 100e6:
            self.trim(0)
            self.size = max(self.size, psutil.Process().memory_info().rss)


def start_episode(env: gym.Env, seed: int) -> np.ndarray:
    return env.reset(seed=seed)[0]


def advance(env: gym.Env, action: int) -> tuple[Any, ...]:
    """The results of a step, and then the observation to act on next: a new episode's first, if this one has ended."""
    next_obs, reward, terminated, truncated, info = env.step(action)
    return next_obs, reward, terminated, truncated, info, env.reset()[0] if terminated or truncated else next_obs


def in_turn(envs: Sequence[gym.Env], function: Callable[[gym.Env, int], Any], values: Sequence[int]) -> list[Any]:
    return [function(env, value) for env, value in zip(envs, values, strict=True)]


# `multiprocessing` would run the user's script again in each worker, PyTorch and all. This program imports only `envs`,
# and ends when the parent's end of the pipe closes, however that comes about.
WORKER = """
import contextlib, os, pickle, sys
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)  # what an environment prints must stay out of the replies
with contextlib.suppress(EOFError, BrokenPipeError), replies:
    sys.path[:] = pickle.load(sys.stdin.buffer)
    in_turn, makers = pickle.load(sys.stdin.buffer)
    sys.modules["cv2"].setNumThreads(0)
    envs = [make() for make in makers]
    while True:
        pickle.dump(in_turn(envs, *pickle.load(sys.stdin.buffer)), replies, pickle.HIGHEST_PROTOCOL)
        replies.flush()
"""


class Worker:
    """A process that steps some environments. ALE holds Python's interpreter lock, so a thread would gain nothing."""

    def __init__(self, makers: Sequence[Callable[[], gym.Env]]) -> None:
        with signals_blocked():
            pipe = subprocess.PIPE
            self.process: Any = subprocess.Popen([sys.executable, "-P", "-c", WORKER], stdin=pipe, stdout=pipe)
        self.send(sys.path)
        self.send((in_turn, makers))

    def send(self, message: Any) -> None:
        with contextlib.suppress(BrokenPipeError):  # `result` reports it
            pickle.dump(message, self.process.stdin)
            self.process.stdin.flush()

    def submit(self, function: Callable[[gym.Env, int], Any], values: Sequence[int]) -> "Worker":
        self.send((function, values))
        return self

    def result(self) -> list[Any]:
        try:
            return pickle.load(self.process.stdout)
        except (EOFError, pickle.UnpicklingError) as error:
            raise Error("a process that steps Atari games has died; --threads 1 does without them") from error

    def close(self) -> None:
        self.process.kill()
        self.process.communicate()


def count_groups(task: Task, cores: int) -> int:
    """Into how many groups to split a task's copies, so that the groups step at the same time."""
    if task.name.startswith("Malmo"):
        return sys.maxsize  # Minecraft runs in real time, so all its copies must act at the same moment
    if cores == 1 or getattr(task.make, "func", None) not in (make_doom, make_minecraft, make_atari):
        return 1  # other people's environments may not bear threads
    return cores if task.family == "atari" else 2 * cores  # a Doom group spends half of its time waiting for an engine


class VectorEnv:
    """Copies of a task that step together. One whose episode ends is reset within the same step.

    `obs` lists the observations to act on. Gymnasium's vector environments would copy them into one array a step, with
    last observations set aside; here `obs` and `next_obs` refer to the same arrays, so storing both costs nothing.
    `start` is the number of steps already taken: it sets a curriculum's level and gives a resumed run new seeds.
    With several `cores`, groups of copies step at the same time. They share no state, so the results are the same.
    """

    def __init__(
        self,
        env_id: str,
        num_envs: int,
        seed: int,
        frame_history: int | None,
        frame_size: int,
        start: int = 0,
        cores: int = 1,
        crop: bool = False,
    ) -> None:
        cv2.setNumThreads(0)  # frames this small gain nothing from threads
        task = find_task(env_id)
        self.seeds = np.random.SeedSequence([seed, start]).generate_state(num_envs).tolist()
        self.obs: list[np.ndarray] = []
        self.trim_heap = HeapTrimmer()
        clocks = [Clock(start, pace=num_envs) for _ in self.seeds]
        makers = [functools.partial(make_env, task, frame_history, frame_size, None, clock, crop) for clock in clocks]
        count = min(num_envs, count_groups(task, cores))
        self.groups = [slice(k * num_envs // count, (k + 1) * num_envs // count) for k in range(count)]
        self.submitters: list[Callable[..., Any]] = []
        with contextlib.ExitStack() as stack:
            if count > 1 and task.family == "atari":
                self.start_workers(makers, stack)
            else:
                self.start_here(makers, stack, wakes_on_close=task.name.startswith("Malmo"))
            self.close = stack.pop_all().close
        observations, actions = self.envs[0].observation_space, self.envs[0].action_space
        assert isinstance(observations, spaces.Box) and isinstance(actions, spaces.Discrete)
        self.shape, self.dtype, self.num_actions = observations.shape, observations.dtype, int(actions.n)
        self.can_render = "rgb_array" in self.envs[0].metadata.get("render_modes", ())

    def start_workers(self, makers: Sequence[Callable[[], gym.Env]], stack: contextlib.ExitStack) -> None:
        """A process for each group. The one copy made here is only asked for its spaces."""
        workers = [stack.enter_context(contextlib.closing(Worker(makers[group]))) for group in self.groups]
        self.submitters, self.envs = [worker.submit for worker in workers], [stack.enter_context(makers[0]())]

    def start_here(
        self, makers: Sequence[Callable[[], gym.Env]], stack: contextlib.ExitStack, wakes_on_close: bool
    ) -> None:
        """All copies in this process, with a thread for each group if there are several."""
        pool: Any = stack.enter_context(ThreadPoolExecutor(len(self.groups)))  # it starts no thread until it has work
        self.envs = [stack.enter_context(make()) for make in makers]
        if len(self.groups) > 1:
            self.submitters = [functools.partial(pool.submit, in_turn, self.envs[group]) for group in self.groups]
        if not wakes_on_close:  # only closing ends a wait for Minecraft, but a Doom engine must first end its step
            stack.callback(pool.shutdown)

    def each(self, function: Callable[[gym.Env, int], Any], values: Sequence[int]) -> list[Any]:
        """`function(env, value)` for every copy, wherever it lives."""
        if not self.submitters:
            return in_turn(self.envs, function, values)
        jobs = [submit(function, values[group]) for submit, group in zip(self.submitters, self.groups, strict=True)]
        return [result for job in jobs for result in job.result()]

    def reset(self) -> None:
        self.obs = self.each(start_episode, self.seeds)

    def step(self, actions: Sequence[int]) -> Step:
        next_obs, rewards, terminated, truncated, infos, obs = map(list, zip(*self.each(advance, actions), strict=True))
        ends = np.array(terminated, bool), np.array(truncated, bool)
        step, self.obs = Step(self.obs, next_obs, np.array(rewards, np.float32), *ends, infos), obs
        self.trim_heap()
        return step

    def require_memory(self, observations: float, flag: str) -> None:
        """Refuses to go on if that many observations would not fit in free memory or in this job's allowance."""
        needed, free = observations * np.prod(self.shape) * self.dtype.itemsize, psutil.virtual_memory().available
        with contextlib.suppress(OSError):  # containers and Slurm set their limits on a control group
            group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().split(":")[-1].strip())
            limits = [file.read_text() for up in (group, *group.parents) if (file := up / "memory.max").exists()]
            free = min([free, *(int(limit) for limit in limits if limit.strip().isdigit())])
        if needed > free:
            raise Error(f"{flag} needs {needed / 1e9:,.1f} GB of memory, but {free / 1e9:,.1f} GB is free")


def episode_charts(info: dict[str, Any]) -> dict[str, float]:
    """What to log of a step's `info`: nothing, unless a whole game has just ended."""
    if "episode" not in info:
        return {}
    charts = {"charts/episodic_return": info["episode"]["r"], "charts/episodic_length": info["episode"]["l"]}
    extras = {"charts/level": info.get("level"), "charts/success": info.get("is_success")}
    return charts | {tag: float(value) for tag, value in extras.items() if isinstance(value, int | float | np.bool_)}


def video_frame(screen: Any, observation: np.ndarray, frame_history: int) -> np.ndarray:
    """What happened and, for a pixel task, the newest frame that the agent saw beside it."""
    panels = [cv2.resize(screen, (round(screen.shape[1] * 21 / screen.shape[0]) * 16, 336))]
    if observation.ndim == 3:
        newest = np.split(observation, frame_history, axis=-1)[-1][..., :3]
        rgb = np.broadcast_to(newest, (*newest.shape[:2], 3)).copy()
        panels.append(cv2.resize(rgb, (336, 336), interpolation=cv2.INTER_NEAREST))
    return np.hstack(panels)


def evaluate(
    policy: Callable[[np.ndarray, bool], int],
    env_id: str,
    episodes: int,
    seed: int,
    frame_history: int,
    frame_size: int,
    start: int = 0,
    video_dir: Path | None = None,
    max_steps: int = 27_000,
    crop: bool = False,
) -> dict[str, list[float]]:
    """The game's own scores and lengths over whole games of `policy(observation, episode has just begun)`.

    A curriculum is played at the level that it has after `start` steps. The first three games are filmed into
    `video_dir`. A game without a time limit of its own is cut after `max_steps`.
    """
    result: dict[str, list[float]] = {"eval_returns": [], "eval_lengths": []}
    clock = Clock()
    with make_env(env_id, frame_history, frame_size, "rgb_array" if video_dir else None, clock, crop) as env:
        for game, game_seed in enumerate(np.random.SeedSequence([seed, start, 1]).generate_state(episodes).tolist()):
            with contextlib.ExitStack() as stack:
                video: Any = None
                if video_dir and game < 3:
                    video_dir.mkdir(parents=True, exist_ok=True)
                    path, fps = video_dir / f"step-{start}-episode-{game}.mp4", env.metadata.get("render_fps", 30)
                    video = stack.enter_context(imageio.get_writer(path.absolute(), fps=fps))
                clock.steps, first = start, True
                observation, info = env.reset(seed=game_seed)
                for _ in range(max_steps):
                    if video is not None:
                        video.append_data(video_frame(env.render(), observation, frame_history))
                    observation, _, terminated, truncated, info = env.step(policy(observation, first))
                    if "episode" in info:
                        break
                    if first := terminated or truncated:  # only a life was lost
                        observation, _ = env.reset()
            result["eval_returns"].append(env.get_wrapper_attr("game_score"))
            result["eval_lengths"].append(env.get_wrapper_attr("game_length"))
    return result
