"""Wrappers that any task may need: resizing, flickering, feedback, a history of frames, and the score."""

from collections import deque
from collections.abc import Callable
from typing import Any

import cv2
import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

StepResult = tuple[Any, Any, bool, bool, dict[str, Any]]
ResetResult = tuple[Any, dict[str, Any]]
Observation = np.ndarray | dict[str, np.ndarray]
"""An image or a vector, or else several of an "image", "numbers" and a "mask" of the legal actions."""
MOST_ACTIONS = 4096


def by_part(function: Callable[..., Any], *wholes: Any) -> Any:
    """`function` of these observations, boxes or shapes; if they have parts, a dictionary of it for each part."""
    if isinstance(wholes[0], dict):
        return {name: function(*(whole[name] for whole in wholes)) for name in wholes[0]}
    return function(*wholes)


def boxes_of(env: gym.Env) -> Any:
    """Its observation space, as `by_part` takes it."""
    return getattr(env.observation_space, "spaces", env.observation_space)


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


class Feedback(gym.Wrapper, RecordConstructorArgs):
    """Appends the last action, one-hot, and the last reward to the numbers. At an episode's start they are all 0."""

    def __init__(self, env: Any) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.size = int(env.action_space.n) + 1
        low = self.joined(by_part(lambda box: box.low, boxes_of(env)), np.full(self.size, -np.inf, np.float32))
        high = self.joined(by_part(lambda box: box.high, boxes_of(env)), np.full(self.size, np.inf, np.float32))
        boxes = by_part(lambda low, high: spaces.Box(low, high, dtype=low.dtype), low, high)
        self.observation_space = spaces.Dict(boxes) if isinstance(boxes, dict) else boxes

    def joined(self, observation: Observation, feedback: np.ndarray) -> Observation:
        if isinstance(observation, dict):
            return observation | {"numbers": np.concatenate([observation.get("numbers", feedback[:0]), feedback])}
        if observation.ndim == 3:
            return {"image": observation, "numbers": feedback}
        return np.concatenate([observation, feedback])

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        observation, info = self.env.reset(seed=seed, options=options)
        return self.joined(observation, np.zeros(self.size, np.float32)), info

    def step(self, action: Any) -> StepResult:
        observation, reward, terminated, truncated, info = self.env.step(action)
        feedback = np.zeros(self.size, np.float32)
        feedback[action], feedback[-1] = 1, reward
        return self.joined(observation, feedback), reward, terminated, truncated, info


def stack_frames(*frames: np.ndarray) -> np.ndarray:
    """Joins frames along their last axis. For colour frames `cv2.merge` does the same as NumPy, but faster."""
    can_merge = frames[0].ndim == 3 and len(frames) > 1 and len(frames) * frames[0].shape[2] <= 128
    return cv2.merge(frames) if can_merge else np.concatenate(frames, axis=-1)


class FrameHistory(gym.Wrapper, RecordConstructorArgs):
    """The last `length` frames along the last axis, newest last. An episode starts with its first frame repeated."""

    def __init__(self, env: gym.Env, length: int) -> None:
        RecordConstructorArgs.__init__(self, length=length)
        super().__init__(env)
        self.length, self.frames = length, deque[Observation](maxlen=length)
        boxes = by_part(self.stacked, boxes_of(env))
        self.observation_space = spaces.Dict(boxes) if isinstance(boxes, dict) else boxes

    def stacked(self, box: Any) -> spaces.Box:
        return spaces.Box(np.tile(box.low, self.length), np.tile(box.high, self.length), dtype=box.dtype)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        frame, info = self.env.reset(seed=seed, options=options)
        self.frames.extend([frame] * self.length)
        return by_part(stack_frames, *self.frames), info

    def step(self, action: Any) -> StepResult:
        frame, reward, terminated, truncated, info = self.env.step(action)
        self.frames.append(frame)
        return by_part(stack_frames, *self.frames), reward, terminated, truncated, info


class Score(gym.Wrapper, RecordConstructorArgs):
    """Sets `info["game"]` when a game ends: its score ("r") and length ("l") as they are at this wrapper."""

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
            info = info | {"game": {"r": self.game_score, "l": self.game_length}}
        elif "game" in info:  # the environment's own, which is no score
            info = {key: value for key, value in info.items() if key != "game"}
        return observation, reward, terminated, truncated, info


def episode_charts(info: dict[str, Any]) -> dict[str, float]:
    """What to log of a step's `info`: nothing, unless a whole game has just ended."""
    if "game" not in info:
        return {}
    charts = {"charts/episodic_return": info["game"]["r"], "charts/episodic_length": info["game"]["l"]}
    extras = {"charts/level": info.get("level"), "charts/success": info.get("is_success")}
    return charts | {tag: float(value) for tag, value in extras.items() if isinstance(value, int | float | np.bool_)}
