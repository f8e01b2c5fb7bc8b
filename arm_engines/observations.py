"""Reads an observation space as images, which get convolutions, and numbers, which do not."""

import functools
import math
import operator
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.utils import RecordConstructorArgs

from arm_engines.errors import Error
from arm_engines.wrappers import resized

Keys = tuple[Any, ...]
LEAST_SIDE = 16  # of an image; one of bytes may have half of it
GRID_SIDE, GRID_CODES = 32, 16  # the most that a grid of codes is taken to have, of rows or columns and of codes
MOST_NUMBERS = 1_000_000
RULE = re.compile(r"(?:(?P<name>.+)=)?(?P<kind>image|codes|vector|skip)(?::(?P<detail>[0-9]{1,9}))?")


def leaves(space: spaces.Space, keys: Keys = ()) -> Iterator[tuple[Keys, Any]]:
    """The spaces within any Dicts and Tuples, each with the keys that lead to it."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        for key, inner in space.items() if isinstance(space, spaces.Dict) else enumerate(space):
            yield from leaves(inner, (*keys, key))
    else:
        yield keys, space


def pick(observation: Any, keys: Keys) -> Any:
    return functools.reduce(operator.getitem, keys, observation)


def name_of(keys: Keys) -> str:
    return ".".join(map(str, keys)) or "observation"


@dataclass(frozen=True)
class Part:
    keys: Keys
    space: Any
    kind: str
    detail: int = 0
    """For an image, the axis of its rows. For codes, how many there are."""

    @functools.cached_property
    def range(self) -> tuple[float, float]:
        return float(self.space.low.min()), float(self.space.high.max())

    @property
    def size(self) -> int:
        """The channels of an image, or else the numbers that it becomes."""
        if self.kind == "image":
            return math.prod(self.space.shape) // math.prod(self.space.shape[self.detail :][:2])
        return spaces.flatdim(self.space) * (self.detail if self.kind == "codes" else 1)

    @property
    def stacked(self) -> bool:
        return self.kind == "image" and self.size not in (1, 3)

    def image(self, observation: Any) -> np.ndarray:
        """uint8 (height, width, channels). Every axis but the rows and the columns goes into the channels."""
        x, (low, high) = np.asarray(pick(observation, self.keys)), self.range
        if (x.dtype, low, high) != (np.uint8, 0, 255):
            x = np.rint((x.clip(low, high) - low) * (255 / (high - low))).astype(np.uint8)
        x = np.moveaxis(x, (self.detail, self.detail + 1), (0, 1))
        return np.ascontiguousarray(x.reshape(*x.shape[:2], -1))

    def numbers(self, observation: Any) -> Any:
        x = pick(observation, self.keys)
        if self.kind == "vector":
            return spaces.flatten(self.space, x)
        codes = np.ravel(x).astype(int) - int(self.range[0])
        if not 0 <= codes.min() <= codes.max() < self.detail:
            name = name_of(self.keys)
            raise Error(
                f"`{name}` was read as {self.detail} codes, but has values from {np.min(x)} to {np.max(x)}: "
                f"give --observations {name}=codes:N with a larger N, or {name}=image"
            )
        return (codes[:, None] == np.arange(self.detail)).ravel()

    def __str__(self) -> str:
        name = f"`{name_of(self.keys)}`"
        if self.kind == "skip":
            return f"{name} is left out"
        if self.kind == "image":
            rows, columns = self.space.shape[self.detail :][:2]
            layers = f"{self.size} channels" if self.stacked else "colour" if self.size > 1 else "gray"
            return f"{name} is a {rows}×{columns} image ({layers}) and gets convolutions"
        if self.kind == "codes":
            return f"{name} is {'×'.join(map(str, self.space.shape))} codes, each one of {self.detail} categories"
        return f"{name} is {self.size:,} number{'s' * (self.size > 1)}"


def rows_axis(shape: Sequence[int]) -> int:
    """An image's rows and columns are the two neighbouring axes of which the shorter is longest."""
    return max(range(len(shape) - 1), key=lambda axis: (min(shape[axis : axis + 2]), shape[axis] == shape[axis + 1]))


def guess(keys: Keys, space: Any, example: Callable[[], Any]) -> str:
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        return "vector"
    if not isinstance(space, spaces.Box):
        return "skip"  # text, and whatever has no fixed size
    if not 2 <= len(space.shape) <= 4:
        return "vector"
    sides, span = space.shape[rows_axis(space.shape) :][:2], float(space.high.max()) - float(space.low.min())
    if space.dtype.kind in "iub" and max(sides) <= GRID_SIDE:
        if span < GRID_CODES:
            return "codes" if span > 1 else "vector"
        # MiniGrid declares its codes as bytes, so only an observation tells them from a small picture.
        if space.low.min() == 0 and 0 < np.max(pick(example(), keys)) < GRID_CODES:
            return "codes"
    least = LEAST_SIDE // 2 if span == 255 else LEAST_SIDE
    return "image" if min(sides) >= least and 0 < span < 2**17 else "vector"


def make_part(keys: Keys, space: Any, kind: str, detail: int | None) -> Part:
    refusal = f"--observations: `{name_of(keys)}`, {space}, cannot be read as {kind}"
    span = float(space.high.max()) - float(space.low.min()) if isinstance(space, spaces.Box) else math.nan
    if kind == "image":
        if not 0 < span < math.inf or (detail or 0) + 2 > len(space.shape):
            raise Error(f"{refusal}: that takes a Box with finite bounds, and axes for its rows and columns")
        return Part(keys, space, kind, rows_axis(space.shape) if detail is None else detail)
    if kind == "codes":
        if math.isnan(span) or not space.is_bounded("below"):
            raise Error(f"{refusal}: that takes a Box with a lower bound")
        return Part(keys, space, kind, detail or int(min(span + 1, GRID_CODES)))
    if kind == "vector":
        try:
            spaces.flatdim(space)
        except (ValueError, NotImplementedError) as error:
            raise Error(f"{refusal}: it cannot be flattened") from error
    return Part(keys, space, kind)


def parse_rules(text: str, names: Sequence[str]) -> dict[str, tuple[str, int | None]]:
    """The kind and the detail that --observations gives each part that it names."""
    rules = {}
    for word in [] if text == "auto" else text.split(","):
        if not (match := RULE.fullmatch(word.strip())):
            raise Error(f"--observations takes auto, plain, or NAME=image|codes|vector|skip, not {word!r}")
        if (name := match["name"] or "observation") not in names:
            raise Error(f"--observations: there is no part `{name}`; there are {', '.join(names)}")
        rules[name] = match["kind"], int(match["detail"]) if match["detail"] else None
    return rules


def plain_part(space: Any) -> Part:
    """The whole space as one picture, if it holds values from 0 to 255 or floats from 0 to 1; or else as one vector."""
    if isinstance(space, spaces.Box) and len(space.shape) in (2, 3) and space.low.min() == 0:
        unit_floats = space.high.max() == 1 and space.dtype.kind == "f" and len(space.shape) == 3
        channels_last = len(space.shape) == 2 or space.shape[2] in (1, 3, 4)
        if (space.high.max() == 255 or unit_floats) and (channels_last or space.shape[0] in (1, 3, 4)):
            return Part((), space, "image", 0 if channels_last else 1)
    return make_part((), space, "vector", None)


def read_space(env: gym.Env, text: str) -> tuple[Part, ...]:
    """Each part as --observations has it, or else as it looks."""
    if text == "plain":
        return (plain_part(env.observation_space),)
    found = dict(leaves(env.observation_space))
    rules, example = parse_rules(text, list(map(name_of, found))), functools.cache(lambda: env.reset(seed=0)[0])
    parts = tuple(
        make_part(keys, space, *rules.get(name_of(keys)) or (guess(keys, space, example), None))
        for keys, space in found.items()
    )
    if all(part.kind == "skip" for part in parts):
        raise Error(f"the observations are left out, or are no image and cannot be flattened: {env.observation_space}")
    if (count := sum(part.size for part in parts if part.kind in ("codes", "vector"))) > MOST_NUMBERS:
        raise Error(f"the observations make {count:,} numbers, and the most is {MOST_NUMBERS:,}; see --observations")
    return parts


class Parts(gym.ObservationWrapper, RecordConstructorArgs):
    """The images as one, at the size of the first, with the other parts in `numbers`; or, without images, those."""

    def __init__(self, env: gym.Env, parts: Sequence[Part]) -> None:
        RecordConstructorArgs.__init__(self, parts=parts)
        super().__init__(env)
        self.images = [part for part in parts if part.kind == "image"]
        self.others = [part for part in parts if part.kind in ("codes", "vector")]
        self.numbers = np.zeros(sum(part.size for part in self.others), np.float32)
        self.observation_space = spaces.Box(-np.inf, np.inf, self.numbers.shape, np.float32)
        if self.images:
            first = self.images[0]
            self.sides = first.space.shape[first.detail :][:2]
            self.observation_space = spaces.Box(0, 255, (*self.sides, sum(x.size for x in self.images)), np.uint8)

    def observation(self, observation: Any) -> np.ndarray:
        if self.others:
            self.numbers = np.concatenate([part.numbers(observation) for part in self.others], dtype=np.float32)
        if not self.images:
            return self.numbers
        first, *more = (part.image(observation) for part in self.images)
        return np.dstack([first, *(resized(image, *self.sides) for image in more)]) if more else first


class WithNumbers(gym.ObservationWrapper, RecordConstructorArgs):
    """A dictionary of the "image", as the wrappers in between left it, and the "numbers" of `Parts`."""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        numbers = spaces.Box(-np.inf, np.inf, env.get_wrapper_attr("numbers").shape, np.float32)
        self.observation_space = spaces.Dict(image=env.observation_space, numbers=numbers)

    def observation(self, observation: np.ndarray) -> dict[str, np.ndarray]:
        return {"image": observation, "numbers": self.env.get_wrapper_attr("numbers")}
