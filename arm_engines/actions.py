"""Someone else's actions as numbers from 0, and which of them are legal."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from arm_engines.errors import Error
from arm_engines.observations import leaves, pick
from arm_engines.wrappers import MOST_ACTIONS, ResetResult, StepResult

MASK = "action_mask"


def choices(space: Any) -> list[int]:
    """How many values each of the discrete choices in an action has."""
    if isinstance(space, spaces.Discrete):
        return [int(space.n)]
    if isinstance(space, spaces.MultiDiscrete | spaces.MultiBinary):
        return np.broadcast_to(getattr(space, "nvec", 2), space.shape).ravel().tolist()
    if isinstance(space, spaces.Dict | spaces.Tuple):
        return [count for _, inner in leaves(space) for count in choices(inner)]
    kind = "continuous actions" if isinstance(space, spaces.Box) else "actions that are no discrete choices"
    raise Error(f"the environment has {kind}, {space}; it needs Discrete, MultiDiscrete or MultiBinary ones")


def assembled(space: Any, digits: Iterator[int]) -> Any:
    """The action that has these values, counted from 0, for its choices."""
    if isinstance(space, spaces.Dict):
        return {name: assembled(inner, digits) for name, inner in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(assembled(inner, digits) for inner in space)
    if isinstance(space, spaces.Discrete):
        return int(next(digits) + space.start)
    values = np.fromiter(digits, space.dtype, math.prod(space.shape)).reshape(space.shape)
    return values + getattr(space, "start", 0)


def flat_mask(space: Any, mask: Any) -> np.ndarray:
    """Gymnasium nests the masks of several choices as the action is nested."""
    if isinstance(mask, Mapping):
        return np.concatenate([flat_mask(inner, mask[name]) for name, inner in space.items()])
    if isinstance(mask, tuple | list) and len(mask) and not np.isscalar(mask[0]):
        inners = space.spaces if isinstance(space, spaces.Tuple) else [None] * len(mask)
        return np.concatenate([flat_mask(inner, part) for inner, part in zip(inners, mask, strict=False)])
    return np.ravel(mask)


class Actions(gym.Wrapper, RecordConstructorArgs):
    """Several choices become one among all their combinations. If it is `masked`, `legal` says which are allowed.

    With None, a mask is ignored. With False, it must have none.
    """

    def __init__(self, env: gym.Env, masked: bool | None) -> None:
        RecordConstructorArgs.__init__(self, masked=masked)
        super().__init__(env)
        self.counts, self.masked = choices(env.action_space), masked
        if (total := math.prod(self.counts)) > MOST_ACTIONS and len(self.counts) > 1:
            raise Error(f"the environment has {total:,} combinations of actions, and the most is {MOST_ACTIONS:,}")
        self.action_space, self.legal = spaces.Discrete(total), np.ones(total if masked else 0, bool)
        self.start = int(env.action_space.start) if isinstance(env.action_space, spaces.Discrete) else None
        self.keys = next((keys for keys, _ in leaves(env.observation_space) if MASK in keys[-1:]), None)
        self.method = env.has_wrapper_attr("action_masks") and env.get_wrapper_attr("action_masks")

    def action(self, number: int) -> Any:
        if self.start is not None:
            return int(number) + self.start
        return assembled(self.env.action_space, map(int, np.unravel_index(number, self.counts)))

    def given_mask(self, observation: Any, info: dict[str, Any]) -> Any:
        if self.keys:
            return pick(observation, self.keys)
        return self.method() if info.get(MASK) is None and callable(self.method) else info.get(MASK)

    def note(self, observation: Any, info: dict[str, Any], ended: bool) -> None:
        given = None if self.masked is None else self.given_mask(observation, info)
        if self.masked == (given is None) and not ended:
            raise Error(f'the environment gives info["{MASK}"] only at times; give it at every reset and step')
        if not self.masked:
            return
        self.legal = np.zeros_like(self.legal) if given is None else self.combined(given)
        if not self.legal.any():
            if not ended:
                raise Error("the action mask allows no action; end the episode there, or add an action that passes")
            self.legal = ~self.legal

    def combined(self, given: Any) -> np.ndarray:
        """A mask has an entry for each value of each choice, as in sb3-contrib, or else one for each combination."""
        mask = flat_mask(self.env.action_space, given)
        if len(mask) not in (sum(self.counts), len(self.legal)) or not ((mask == 0) | (mask == 1)).all():
            raise Error(f"an action mask must be {sum(self.counts)} values of 1 (legal) or 0, not {mask}")
        if len(self.counts) == 1 or len(mask) != sum(self.counts):
            return mask.astype(bool)
        each = np.split(mask.astype(bool), np.cumsum(self.counts)[:-1])
        return np.all(np.meshgrid(*each, indexing="ij"), axis=0).ravel()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        observation, info = self.env.reset(seed=seed, options=options)
        self.note(observation, info, ended=False)
        return observation, info

    def step(self, action: Any) -> StepResult:
        observation, reward, terminated, truncated, info = self.env.step(self.action(action))
        self.note(observation, info, ended=terminated or truncated)
        return observation, reward, terminated, truncated, info
