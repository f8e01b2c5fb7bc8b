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
LEAST_FLOAT_SIDE = 48  # of an image of floats without an axis for colour, which could as well be a table
PIXEL_BOUNDS = (0, 255), (0, 1), (-1, 1)
GRID_SIDE, GRID_CODES = 32, 16  # the most that a grid of codes is taken to have, of rows or columns and of codes
MOST_CELLS = 1024  # of a grid that is read both as codes and as numbers
FAINT_LEVELS, FAINT_FRAMES = 4, 16  # so many first frames within so few gray levels are in another scale
MOST_NUMBERS = 1_000_000
RULE = re.compile(r"(?:(?P<name>.+)=)?(?P<kind>image|codes|counts|vector|skip)(?::(?P<detail>[0-9]{1,9}))?")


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
    """For an image, the axis of its rows. For codes and counts, how many categories there are."""

    @functools.cached_property
    def range(self) -> tuple[float, float]:
        return float(self.space.low.min()), float(self.space.high.max())

    @property
    def size(self) -> int:
        """The channels of an image, or else the numbers that it becomes."""
        if self.kind == "image":
            return math.prod(self.space.shape) // math.prod(self.space.shape[self.detail :][:2])
        if self.kind in ("skip", "text"):
            return 0
        return spaces.flatdim(self.space) * (self.detail + (self.kind != "codes"))

    @property
    def stacked(self) -> bool:
        """A few channels at the end may be colour, alpha and depth, so in doubt an image gets a history."""
        return self.size not in (1, 3) and (self.size > 8 or self.detail > 0)

    def image(self, observation: Any) -> np.ndarray:
        """uint8 (height, width, channels). Every axis but the rows and the columns goes into the channels."""
        x, (low, high) = np.asarray(pick(observation, self.keys)), self.range
        if (x.dtype, low, high) != (np.uint8, 0, 255):
            x = np.rint((x.clip(low, high) - low) * (255 / (high - low))).astype(np.uint8)
        x = np.moveaxis(x, (self.detail, self.detail + 1), (0, 1))
        return np.ascontiguousarray(x.reshape(*x.shape[:2], -1))

    def numbers(self, observation: Any) -> Any:
        x = pick(observation, self.keys)
        if self.space.shape is None or isinstance(self.space, (spaces.Discrete, spaces.MultiDiscrete)):
            return spaces.flatten(self.space, x)
        values = np.asarray(x).ravel()  # Gymnasium would first cast a Box's values to its type
        if self.kind == "vector":
            return values
        codes = values[:, None] == np.arange(self.detail) + (0 if self.kind == "counts" else int(self.range[0]))
        if self.kind == "counts":
            return np.append(codes, values * ~codes.any(1))
        if np.count_nonzero(codes) < len(values):
            name = name_of(self.keys)
            raise Error(
                f"`{name}` was read as {self.detail} codes, but has values from {np.min(x)} to {np.max(x)}: "
                f"give --observations {name}=codes:N with a larger N, or {name}=counts"
            )
        return codes.ravel()

    def __str__(self) -> str:
        name = f"`{name_of(self.keys)}`"
        if self.kind in ("skip", "text"):
            return f"{name} is left out" + ", as a text that never changes" * (self.kind == "text")
        if self.kind == "image":
            rows, columns = self.space.shape[self.detail :][:2]
            layers = {1: "gray", 3: "colour"}.get(self.size, f"{self.size} channels")
            return f"{name} is a {rows}×{columns} image ({layers}) and gets convolutions"
        if self.kind == "codes":
            return f"{name} is {'×'.join(map(str, self.space.shape))} codes, each one of {self.detail} categories"
        if self.kind == "counts":
            return (
                f"{name} is {'×'.join(map(str, self.space.shape))} counts: categories below {self.detail}, else numbers"
            )
        return f"{name} is {self.size:,} number{'s' * (self.size > 1)}"


def rows_axis(shape: Sequence[int]) -> int:
    """An image's rows and columns are the two neighbouring axes of which the shorter is longest."""
    return max(range(len(shape) - 1), key=lambda axis: (min(shape[axis : axis + 2]), shape[axis] == shape[axis + 1]))


def guess(keys: Keys, space: Any) -> str:
    """From the space alone. What might not be a picture, or not codes, is read in a way that loses nothing."""
    if isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
        return "vector"
    if space.dtype is not None and space.dtype.kind == "U":
        return "text"
    if not isinstance(space, spaces.Box):
        raise Error(f"`{name_of(keys)}`, {space}, cannot be flattened: {cure(keys)}")
    if not 2 <= len(space.shape) <= 4:
        return "vector"
    sides, (low, high) = space.shape[rows_axis(space.shape) :][:2], Part(keys, space, "vector").range
    if space.dtype.kind == "f":
        least = LEAST_SIDE if len(space.shape) > 2 else LEAST_FLOAT_SIDE
        return "image" if (low, high) in PIXEL_BOUNDS and min(sides) >= least else "vector"
    if max(sides) <= GRID_SIDE and high - low < GRID_CODES:
        return "codes" if high - low > 1 else "vector"
    if 0 < high - low <= 255 and min(sides) >= (LEAST_SIDE if max(sides) <= GRID_SIDE else LEAST_SIDE // 2):
        return "image"
    return "counts" if max(sides) <= GRID_SIDE and math.prod(space.shape) <= MOST_CELLS else "vector"


def cure(keys: Keys) -> str:
    return f"give it a fixed size, as a Box or a Discrete, or leave it out with --observations {name_of(keys)}=skip"


def first_guess(keys: Keys, space: Any, example: Callable[[], Any]) -> str:
    """That of version 1, for the runs that began on it."""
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
    if kind == "counts":
        if math.isnan(span):
            raise Error(f"{refusal}: that takes a Box")
        return Part(keys, space, kind, detail or GRID_CODES)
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
            raise Error(f"--observations takes auto, plain, or NAME=image|codes|counts|vector|skip, not {word!r}")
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


def read_space(env: gym.Env, text: str, version: int = 2) -> tuple[Part, ...]:
    """Each part as --observations has it, or else as it looks."""
    if text == "plain":
        return (plain_part(env.observation_space),)
    found = dict(leaves(env.observation_space))
    rules, example = parse_rules(text, list(map(name_of, found))), functools.cache(lambda: env.reset(seed=0)[0])
    kind_of = guess if version > 1 else functools.partial(first_guess, example=example)
    parts = tuple(
        make_part(keys, space, *rules.get(name_of(keys)) or (kind_of(keys, space), None))
        for keys, space in found.items()
    )
    if not any(part.size for part in parts):
        raise Error(f"the observations are left out, or are no image and cannot be flattened: {env.observation_space}")
    if (count := sum(part.size for part in parts if part.kind != "image")) > MOST_NUMBERS:
        raise Error(f"the observations make {count:,} numbers, and the most is {MOST_NUMBERS:,}; see --observations")
    return parts


class Parts(gym.ObservationWrapper, RecordConstructorArgs):
    """The images as one, at the size of the first, with the other parts in `numbers`; or, without images, those.

    If it is `strict`, it refuses what would be lost: pixels in another scale than their space's, and a text's changes.
    """

    def __init__(self, env: gym.Env, parts: Sequence[Part], strict: bool = True) -> None:
        RecordConstructorArgs.__init__(self, parts=parts, strict=strict)
        super().__init__(env)
        self.images = [part for part in parts if part.kind == "image"]
        self.others = [part for part in parts if part.kind != "image" and part.size]
        self.watched = [part for part in parts if strict and part.kind in ("image", "text")]
        self.seen: dict[Keys, Any] = {}  # a text's first value, or how many of an image's frames were all faint
        self.numbers = np.zeros(sum(part.size for part in self.others), np.float32)
        self.observation_space = spaces.Box(-np.inf, np.inf, self.numbers.shape, np.float32)
        if self.images:
            first = self.images[0]
            self.sides = first.space.shape[first.detail :][:2]
            self.observation_space = spaces.Box(0, 255, (*self.sides, sum(x.size for x in self.images)), np.uint8)

    def observation(self, observation: Any) -> np.ndarray:
        for part in self.watched:
            x = pick(observation, part.keys)
            if part.kind == "image":
                self.check_scale(part, np.asarray(x))
            elif self.seen.setdefault(part.keys, x) != x:
                raise Error(f"`{name_of(part.keys)}` is a text that changes, and cannot be read: {cure(part.keys)}")
        if self.others:
            self.numbers = np.concatenate([part.numbers(observation) for part in self.others], dtype=np.float32)
        if not self.images:
            return self.numbers
        first, *more = (part.image(observation) for part in self.images)
        return np.dstack([first, *(resized(image, *self.sides) for image in more)]) if more else first

    def check_scale(self, part: Part, x: np.ndarray) -> None:
        if (x.dtype, *part.range) == (np.uint8, 0, 255):
            return
        (low, high), least, most = part.range, float(x.min()), float(x.max())
        if least < most:
            is_faint = x.dtype.kind == "f" and most - least < FAINT_LEVELS * (high - low) / 255
            self.seen[part.keys] = self.seen.get(part.keys, 0) + 1 if is_faint else -math.inf
        if max(low - least, most - high) > (high - low) / 4 or self.seen.get(part.keys, 0) >= FAINT_FRAMES:
            name = name_of(part.keys)
            raise Error(
                f"`{name}` has pixels from {least:g} to {most:g}, but its space says {low:g} to {high:g}: "
                f"make them agree, or give --observations {name}=vector"
            )


class WithParts(gym.ObservationWrapper, RecordConstructorArgs):
    """A dictionary: the "image" as the wrappers in between left it, any "numbers" and any "mask" of legal actions."""

    def __init__(self, env: Any) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        arrays = self.observation(env.observation_space.low)
        bounds = {"image": (0, 255), "numbers": (-np.inf, np.inf), "mask": (0, 1)}
        self.observation_space = spaces.Dict(
            {name: spaces.Box(*bounds[name], x.shape, x.dtype) for name, x in arrays.items()}
        )

    def observation(self, observation: np.ndarray) -> dict[str, np.ndarray]:
        parts = {"numbers": self.env.get_wrapper_attr("numbers"), "mask": self.env.get_wrapper_attr("legal")}
        return {name: x for name, x in parts.items() if len(x)} | (
            {"image": observation} if observation.ndim == 3 else {}
        )
