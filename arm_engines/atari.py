"""The Arcade Learning Environment, set up as in the authors' code."""

from typing import Any

import ale_py
import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec

from arm_engines.credentials import hidden
from arm_engines.errors import Error
from arm_engines.wrappers import ResetResult, StepResult

ale_py.ALEInterface.setLoggerMode(ale_py.LoggerMode.Error)
SETTINGS: dict[str, Any] = {"frameskip": 4, "repeat_action_probability": 0, "max_num_frames_per_episode": 108_000}
FIRE = 1  # in every game that has it


class AtariLives(gym.Wrapper):
    """Makes each life an episode, which starts with FIRE and then action 2; in a game without FIRE, with a no-op.

    Before that, a game idles for 1 to 30 frames, and a later life for one. In `version` 1 a game idles for 0 to 30, a
    later life for none, and there is no action 2.
    """

    def __init__(self, env: gym.Env, version: int = 2) -> None:
        super().__init__(env)
        atari = env.unwrapped
        assert isinstance(atari, ale_py.AtariEnv)
        self.ale, self.game_goes_on = atari.ale, False
        self.least_idle, opening = (0, [FIRE]) if version == 1 else (1, [FIRE, 2])
        self.opening = opening if "FIRE" in atari.get_action_meanings() else [0]

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        idle = self.least_idle
        if seed is not None or not self.game_goes_on:
            self.env.reset(seed=seed, options=options)
            idle = int(self.np_random.integers(self.least_idle, 31))
        self.game_goes_on = False
        for _ in range(idle):
            self.ale.act(ale_py.Action.NOOP)
        for action in self.opening:
            observation, _, terminated, truncated, info = self.env.step(action)
            if terminated or truncated:
                return self.reset()
        return observation, info

    def step(self, action: Any) -> StepResult:
        lives = self.ale.lives()
        observation, reward, terminated, truncated, info = self.env.step(action)
        lost_life = 0 < self.ale.lives() < lives  # some games show zero lives a few frames before they end
        self.game_goes_on = lost_life and not (terminated or truncated)
        return observation, reward, terminated or lost_life, truncated, info


def make_atari(game: str, render_mode: Any, **kwargs: Any) -> gym.Env:
    """Unless `kwargs` differ: every 4th frame in RGB, without max-pooling or sticky actions, for at most 30 minutes."""
    kwargs |= {"obs_type": "rgb"} if kwargs.get("obs_type") == "grayscale" else {}  # it is made gray after any mask
    try:
        env = ale_py.AtariEnv(game, render_mode=render_mode, **SETTINGS | kwargs)
    except (TypeError, RuntimeError, gym.error.Error) as error:
        raise Error(f"cannot make the Atari game {game} with {hidden(kwargs)}: {error}") from error
    env.metadata = env.metadata | {"render_fps": 15}
    return env


def playing_area(env: gym.Env) -> gym.Env:
    """The 160 rows of an Atari screen that lie below the score, much as Mnih et al. (2013) cropped it.

    The score's digits tell one rally from the next, which lets a network learn their outcomes by heart.
    """
    return gym.wrappers.TransformObservation(env, lambda x: x[34:194], spaces.Box(0, 255, (160, 160, 3), np.uint8))


def atari_games() -> dict[str, str]:
    """The ROM's name for each game's name, such as space_invaders for SpaceInvaders."""
    return {spec.name: spec.kwargs["game"] for spec in gym.registry.values() if spec.namespace == "ALE"}


def ale_spec(env_id: str) -> EnvSpec | None:
    """What ALE has registered under this id. Like Gymnasium, it takes ALE/Pong for ALE/Pong-v5."""
    wanted = env_id.lower().removeprefix("ale_py:")
    ales = {name.lower(): spec for name, spec in gym.registry.items() if "AtariEnv" in str(spec.entry_point)}
    spec = gym.registry.get(env_id) or ales.get(wanted) or ales.get(f"{wanted}-v5")
    return spec if spec in ales.values() else None  # someone's own Breakout-v0 is not ALE's


def find_game(env_id: str) -> str | None:
    """The game that `env_id` is the name of, or one of ALE's ids for."""
    spec = ale_spec(env_id)
    name = spec.name.removesuffix("NoFrameskip") if spec else env_id.lower().removeprefix("ale_py:")
    return next((game for game in atari_games() if game.lower() == name.lower()), None)


def own_settings(env_id: str) -> dict[str, Any]:
    """Where one of ALE's ids differs from `SETTINGS`. A NoFrameskip id leaves the skipping to whoever plays it."""
    spec = ale_spec(env_id)
    own = {name: spec.kwargs[name] for name in SETTINGS} if spec else {}
    return {name: value for name, value in own.items() if value != SETTINGS[name] and (name, value) != ("frameskip", 1)}
