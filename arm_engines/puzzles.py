"""Two small tasks that each need one thing: a random policy, or a memory."""

from typing import Any

import gymnasium as gym
import numpy as np

from arm_engines.errors import Error
from arm_engines.wrappers import ResetResult, StepResult


class AliasedCorridor(gym.Env):
    """Sutton and Barto's example 13.1: three cells that look the same, with left and right swapped in the second.

    Each step costs 1, and no deterministic policy ever arrives. The best goes right with probability 2 − √2, and
    scores −(6 + 4√2) = −11.66.
    """

    def __init__(self) -> None:
        self.observation_space, self.action_space = gym.spaces.Box(0, 1, (1,)), gym.spaces.Discrete(2)
        self.cell = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        super().reset(seed=seed)
        self.cell = 0
        return np.ones(1, np.float32), {}

    def step(self, action: Any) -> StepResult:
        goes_right = bool(action) != (self.cell == 1)
        self.cell = max(0, self.cell + (1 if goes_right else -1))
        return np.ones(1, np.float32), -1.0, self.cell == 3, False, {}


def make_aliased(render_mode: str | None) -> gym.Env:
    """There is nothing to render."""
    return gym.wrappers.TimeLimit(AliasedCorridor(), 100)


class TMaze(gym.Env):
    """Bakker's (2001) corridor. Its first cell shows which way to turn at the junction, `length` steps to the east.

    The right turn pays 4. The wrong one costs 0.1, as does walking into a wall.
    """

    NORTH, EAST, SOUTH, WEST = range(4)

    def __init__(self, length: int) -> None:
        self.observation_space, self.action_space = gym.spaces.Box(0, 1, (3,)), gym.spaces.Discrete(4)
        self.length, self.cell, self.goal = length, 0, self.NORTH

    def seen(self) -> np.ndarray:
        if self.cell == 0:
            return np.array([0, 1, 1] if self.goal == self.NORTH else [1, 1, 0], np.float32)
        return np.array([1, 0, 1] if self.cell < self.length else [0, 1, 0], np.float32)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        super().reset(seed=seed)
        self.cell, self.goal = 0, self.NORTH if self.np_random.random() < 0.5 else self.SOUTH
        return self.seen(), {}

    def step(self, action: Any) -> StepResult:
        turns = self.cell == self.length and action in (self.NORTH, self.SOUTH)
        wins = turns and bool(action == self.goal)
        ahead = self.cell + int(action == self.EAST) - int(action == self.WEST)
        moves = ahead != self.cell and 0 <= ahead <= self.length
        self.cell = ahead if moves else self.cell
        return self.seen(), 4.0 if wins else 0.0 if moves else -0.1, turns, False, {"is_success": wins}


def make_t_maze(render_mode: str | None, length: int = 10) -> gym.Env:
    if type(length) is not int or length < 1:
        raise Error(f"--env-kwargs: length must be a whole number of at least 1, not {length!r}")
    return gym.wrappers.TimeLimit(TMaze(length), 20 * length)
