"""ViZDoom as a Gymnasium environment that outlives a dead engine and leaves no engine behind."""

import contextlib
import functools
import itertools
import math
import subprocess
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import psutil
import vizdoom
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs
from vizdoom import Button

from arm_engines.errors import Error, Failures
from arm_engines.machine import beside, helper_command, signals_blocked
from arm_engines.wrappers import MOST_ACTIONS, ResetResult, StepResult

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
        with signals_blocked():
            self.janitor = subprocess.Popen(
                helper_command("janitor.py", str(self.path)),
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def launch(self, game: vizdoom.DoomGame) -> int:
        """Starts an engine, and returns its process id."""
        with self.lock, contextlib.chdir(self.path), self.adopting(game):  # an engine litters where it starts
            before = psutil.Process().children()
            game.init()
            return next((child.pid for child in psutil.Process().children() if child not in before), 0)

    @contextlib.contextmanager
    def adopting(self, game: vizdoom.DoomGame) -> Iterator[None]:
        """An engine that `game` starts in here is one that the janitor will find."""
        # An engine saves its settings as it ends, and the next one to read that file would play another task.
        game.set_doom_config_path(str(self.path / f"{uuid.uuid4().hex}.ini"))
        with signals_blocked():
            yield
            (self.path / f"{game.get_instance_id()}.id").touch()


engine_home = functools.cache(EngineHome)


class Watched(gym.Wrapper, RecordConstructorArgs):
    """For someone else's ViZDoom environment, which starts its engine at its first reset."""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        game = self.env.get_wrapper_attr("game")
        with contextlib.nullcontext() if game.is_running() else engine_home().adopting(game):
            return self.env.reset(seed=seed, options=options)


def watched(env: gym.Env) -> gym.Env:
    is_doom = isinstance(getattr(env.unwrapped, "game", None), vizdoom.DoomGame)
    return Watched(env) if is_doom and not isinstance(env.unwrapped, Doom) else env


class Doom(gym.Env):
    """A ViZDoom game as RGB frames, one every `tics`. Each of `actions` gives the values of some buttons.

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
        game.set_episode_timeout(0)
        return game

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        super().reset(seed=seed)
        while True:
            try:
                if not self.game.is_running():
                    self.game = self.new_game()  # one whose engine died during a reset never starts an episode again
                    self.engine = self.home.launch(self.game)
                with beside(self.engine):
                    self.begin_episode()
                return self.observe(self.game.get_state()), {}
            except ENGINE_FAILURES as failure:
                self.close()
                self.failures.record(failure)

    def step(self, action: Any) -> StepResult:
        try:
            with beside(self.engine):
                reward = self.game.make_action(self.actions[action], self.tics)
            return self.observe(self.game.get_state()), reward, self.game.is_episode_finished(), False, {}
        except ENGINE_FAILURES as failure:
            self.close()
            self.failures.record(failure)
            return self.observe(None), 0.0, False, True, {}  # the player did not die: the episode is only cut short

    def get_action_meanings(self) -> list[str]:
        held = (
            [(button.name, x) for button, x in zip(self.buttons, values, strict=True) if x] for values in self.actions
        )
        names = (", ".join(name if x == 1 else f"{name} {x:+g}" for name, x in pairs) or "NOOP" for pairs in held)
        return [name.replace("_DELTA", "").replace("_", " ") for name in names]

    def begin_episode(self) -> None:
        self.game.set_seed(int(self.np_random.integers(2**31)))
        self.game.new_episode()

    def observe(self, state: vizdoom.GameState | None) -> Any:
        """There is no `state` after a termination, whose frame no return ever uses."""
        self.frame = self.frame.copy() if state is None else state.screen_buffer
        return self.frame

    def render(self) -> Any:
        return self.frame if self.render_mode else None

    def close(self) -> None:
        self.game.close()


# ---------------------------------------------------------------- a user's own .cfg


class Scenario(Doom):
    """Observes all that its file asks for: the screen, its other buffers of pixels, and its game variables."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        for name in "audio", "notifications":
            if getattr(self.game, f"is_{name}_buffer_enabled")():
                raise Error(
                    f"an agent cannot be given the {name} buffer: set {name}_buffer_enabled = false in the .cfg"
                )
        shapes = {"depth": self.frame.shape[:2], "labels": self.frame.shape[:2], "automap": self.frame.shape}
        self.buffers = ["screen", *(name for name in shapes if getattr(self.game, f"is_{name}_buffer_enabled")())]
        boxes: Any = {name: spaces.Box(0, 255, shapes.get(name, self.frame.shape), np.uint8) for name in self.buffers}
        if count := self.game.get_available_game_variables_size():
            boxes["gamevariables"] = spaces.Box(-np.inf, np.inf, (count,))
        self.observation_space = spaces.Dict(list(boxes.items()))

    def observe(self, state: vizdoom.GameState | None) -> Any:
        super().observe(state)
        if state:
            self.parts = {name: getattr(state, f"{name}_buffer") for name in self.buffers}
            self.parts |= {} if state.game_variables is None else {"gamevariables": state.game_variables}
        return self.parts


def configure(path: Path, game: vizdoom.DoomGame, version: int = 2) -> None:
    try:  # ViZDoom's own reader knows no byte-order mark, and would miss the first setting
        text = path.read_text("utf-8-sig")
    except OSError as error:
        raise Error(f"cannot read the scenario {path}: {error.strerror}") from error
    except UnicodeError as error:
        raise Error(f"cannot read the scenario {path}: save it as UTF-8") from error
    with contextlib.chdir(path.parent):  # the file's own paths start from its folder
        understood = game.set_config(text)
    if not understood:
        raise Error(f"ViZDoom does not understand all of {path}; it names the lines above")
    for kind in "scenario", "game":
        if name := getattr(game, f"get_doom_{kind}_path")():
            places = path.parent / name, Path(vizdoom.scenarios_path, name), Path(vizdoom.root_path, name)
            if not (found := next(filter(Path.is_file, places), None)):
                raise Error(f"{path} names the file {name}, which is not there")
            getattr(game, f"set_doom_{kind}_path")(str(found))
    game.set_screen_resolution(vizdoom.ScreenResolution.RES_160X120)
    game.set_mode(vizdoom.Mode.PLAYER)
    if version == 1:
        game.set_render_hud(False)


def make_scenario(
    path: Path, version: int, render_mode: str | None = None, frame_skip: int = 4, max_buttons_pressed: int = 1,
    delta: float = 10,
) -> gym.Env:  # fmt: skip
    """The file's buttons, rewards and time limit. An action holds a few buttons; one with a range is at ±`delta`."""
    if not all(isinstance(x, int) and x >= 1 for x in (frame_skip, max_buttons_pressed)):
        raise Error("--env-kwargs: frame_skip and max_buttons_pressed must be whole numbers from 1")
    if not isinstance(delta, int | float):
        raise Error("--env-kwargs: delta must be a number")
    game = vizdoom.DoomGame()
    configure(path, game)
    presses = [
        [(button, value) for value in ((delta, -delta) if vizdoom.is_delta_button(button) else (1.0,))]
        for button in game.get_available_buttons()
    ]
    if not presses:
        raise Error(f"{path} lists no available_buttons")
    chords = (chord for count in range(max_buttons_pressed + 1) for chord in itertools.combinations(presses, count))
    every = (dict(held) for chord in chords for held in itertools.product(*chord))
    if len(actions := list(itertools.islice(every, MOST_ACTIONS + 1))) > MOST_ACTIONS:
        raise Error(f"{path} has more than {MOST_ACTIONS:,} combinations of {max_buttons_pressed} buttons")
    env = (Scenario if version > 1 else Doom)(
        functools.partial(configure, path, version=version), actions, frame_skip, render_mode
    )
    tics = game.get_episode_timeout()
    return gym.wrappers.TimeLimit(env, math.ceil(tics / frame_skip)) if tics else env
