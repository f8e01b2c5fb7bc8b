"""Plays whole games with a policy, and films them."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cv2
import gymnasium as gym
import imageio.v2 as imageio
import numpy as np

from arm_engines.wrappers import Observation

Player = Callable[[Observation, bool], int]
"""From an observation, and whether its episode has just begun, to an action."""


def video_frame(screen: Any, observation: Observation, frame_history: int) -> np.ndarray:
    """What happened and, for a pixel task, the newest frame that the agent saw beside it."""
    panels = [cv2.resize(screen, (round(screen.shape[1] * 21 / screen.shape[0]) * 16, 336))]
    frames = observation["image"] if isinstance(observation, dict) else observation
    if frames.ndim == 3:
        newest = np.split(frames, frame_history, axis=-1)[-1]
        newest = newest[..., -3:] if newest.shape[2] % 3 == 0 else newest[..., -1:]  # it may have come as a stack
        rgb = np.broadcast_to(newest, (*newest.shape[:2], 3)).copy()
        panels.append(cv2.resize(rgb, (336, 336), interpolation=cv2.INTER_NEAREST))
    return np.hstack(panels)


class Film(contextlib.ExitStack):
    """An MP4 of one game."""

    def __init__(self, path: Path, env: gym.Env, frame_history: int) -> None:
        super().__init__()
        self.env, self.frame_history = env, frame_history
        path.parent.mkdir(parents=True, exist_ok=True)
        fps = env.metadata.get("render_fps", 30)
        self.writer: Any = self.enter_context(imageio.get_writer(path.absolute(), fps=fps))

    def add(self, observation: Observation) -> None:
        self.writer.append_data(video_frame(self.env.render(), observation, self.frame_history))


def play_game(env: gym.Env, policy: Player, seed: int, max_steps: int, film: Film | None = None) -> tuple[float, int]:
    """The score and the length of one whole game, over all its lives, or of its first `max_steps`."""
    observation, info = env.reset(seed=seed)
    first = True
    for _ in range(max_steps):
        if film:
            film.add(observation)
        observation, _, terminated, truncated, info = env.step(policy(observation, first))
        if "game" in info:
            break
        if first := terminated or truncated:  # only a life was lost
            observation, _ = env.reset()
    return env.get_wrapper_attr("game_score"), env.get_wrapper_attr("game_length")
