"""Wrappers that any task may need: resizing, flickering, a history of frames, and the score."""

import sys
import traceback
from collections import deque
from collections.abc import Sequence
from typing import Any

import cv2
import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

StepResult = tuple[Any, Any, bool, bool, dict[str, Any]]
ResetResult = tuple[Any, dict[str, Any]]


def resized(frame: np.ndarray, height: int, width: int, interpolation: int = cv2.INTER_AREA) -> np.ndarray:
    """(height, width, channels). OpenCV's area resizing takes at most four channels at a time."""
    if frame.ndim == 3 and frame.shape[2] > 4:
        groups = range(0, frame.shape[2], 4)
        return np.dstack([resized(frame[..., k : k + 4], height, width, interpolation) for k in groups])
    return np.atleast_3d(cv2.resize(frame, (width, height), interpolation=interpolation))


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
            frame = resized(frame, frame.shape[0] // 2, frame.shape[1] // 2)
        return resized(frame, self.size, self.size, self.interpolation)


class Flicker(gym.ObservationWrapper, RecordConstructorArgs):
    """Shows a plain `gray` for a frame with this `chance`. Its own generator leaves the game's draws as they were."""

    def __init__(self, env: gym.Env, chance: float, gray: int = 0) -> None:
        RecordConstructorArgs.__init__(self, chance=chance, gray=gray)
        super().__init__(env)
        self.chance, self.gray, self.generator = chance, gray, np.random.default_rng()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        if seed is not None:
            self.generator = np.random.default_rng([seed, 1])
        return super().reset(seed=seed, options=options)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return np.full_like(observation, self.gray) if self.generator.random() < self.chance else observation


def stack_frames(frames: Sequence[np.ndarray]) -> np.ndarray:
    """Joins frames along their last axis. For colour frames `cv2.merge` does the same as NumPy, but faster."""
    can_merge = frames[0].ndim == 3 and len(frames) > 1 and len(frames) * frames[0].shape[2] <= 128
    return cv2.merge(frames) if can_merge else np.concatenate(frames, axis=-1)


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


class Score(gym.Wrapper, RecordConstructorArgs):
    """Sets `info["episode"]` like `RecordEpisodeStatistics`, without the wall-clock time that makes runs differ.

    `info["game"]` is the same, and is all that is set where Gymnasium's wrapper is about to write its own "episode".
    """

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
        if "episode" in info:  # the environment's own, which is no score
            info = {key: value for key, value in info.items() if key != "episode"}
        if terminated or truncated:
            game = {"r": self.game_score, "l": self.game_length}
            info = info | {"game": game} | ({} if stepped_by_a_recorder() else {"episode": game})
        return observation, reward, terminated, truncated, info


def stepped_by_a_recorder() -> bool:
    """`RecordEpisodeStatistics` fails if its key is taken, and only the call stack shows a wrapper further out."""
    recorders = gym.wrappers.RecordEpisodeStatistics, gym.wrappers.vector.RecordEpisodeStatistics
    steps = [recorder.step.__code__ for recorder in recorders]
    return any(frame.f_code in steps for frame, _ in traceback.walk_stack(sys._getframe()))


def episode_charts(info: dict[str, Any]) -> dict[str, float]:
    """What to log of a step's `info`: nothing, unless a whole game has just ended."""
    if "episode" not in info:
        return {}
    charts = {"charts/episodic_return": info["episode"]["r"], "charts/episodic_length": info["episode"]["l"]}
    extras = {"charts/level": info.get("level"), "charts/success": info.get("is_success")}
    return charts | {tag: float(value) for tag, value in extras.items() if isinstance(value, int | float | np.bool_)}
