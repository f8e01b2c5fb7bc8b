"""What an id stands for."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from arm_engines import probes
from arm_engines.actions import Actions
from arm_engines.adapter import make_bare, make_gymnasium
from arm_engines.errors import Error
from arm_engines.observations import Part, Parts, read_space


@dataclass(frozen=True)
class Task:
    name: str
    family: str
    """Which of a script's tables applies: doom, atari, minecraft or vector."""
    make: Callable[[str | None], gym.Env]
    """Builds the bare environment, given a render mode."""
    frame_history: int = 4
    reward_scale: float = 1.0
    occlusion: dict[str, Any] = field(default_factory=dict)
    steps_per_level: int = 0
    hidden_share: float = 0.0
    """Of the width and of the height of a frame, for one more mask in its middle."""
    flicker: float = 0.0
    """The chance that a frame is blank."""
    parts: tuple[Part, ...] = ()
    """How someone else's observations are read."""
    spec: EnvSpec | None = None
    """How someone else's environment is made."""
    trial: probes.Trial | None = None
    masked: bool | None = None
    """Whether it says which actions are legal."""
    blank: int = 0
    """The gray level of a blank frame."""
    preset: str = "fast"
    """The default one. It is `paper` where the paper has settings for the task."""
    version: int = 1
    """It rises when the task changes, and the earlier ones stay for the runs that began on them."""
    game: str = ""
    """For one of ALE's own ids, the game whose presets it shares."""
    sticky_actions: float = 0.0
    """The chance that Atari repeats the last action at each frame."""

    @property
    def numbers(self) -> int:
        """How many numbers those parts make, beside any images."""
        return sum(part.size for part in self.parts if part.kind != "image")

    @property
    def engine(self) -> Any:
        """The function behind `make`."""
        return getattr(self.make, "func", None)

    @functools.cached_property
    def needs_isolation(self) -> bool:
        """Whether copies in one process might share a simulator, or cannot be open together."""
        return bool(self.trial and not probes.are_independent(lambda: self.make(None), self.trial.steps))

    def given(self, **kwargs: Any) -> "Task":
        """The task with more arguments for `make`."""
        try:
            inspect.signature(self.make).bind(None, **kwargs)
        except TypeError as error:
            raise Error(f"--env-kwargs: {self.name} {error}") from error
        return replace(self, make=functools.partial(self.make, **kwargs)) if kwargs else self


def gymnasium_task(name: str, spec: EnvSpec, kwargs: Mapping[str, Any], observations: str, version: int) -> Task:
    """Someone else's environment, which is made once to see what it is. Version 1 knows no masks."""
    with make_bare(spec, None, kwargs) as env:
        parts = read_space(env, observations, version)
        masked = Actions(env, None).given_mask(*env.reset(seed=0)) is not None if version > 1 else None
        trial = probes.try_out(Parts(Actions(env, masked), parts, strict=version > 1))
    reading: dict[str, Any] = {"parts": parts, "masked": masked, "version": version}
    make = functools.partial(make_gymnasium, spec, kwargs=kwargs, draws_globally=trial.draws_globally, **reading)
    task = Task(name, "vector", make, frame_history=1, spec=spec, trial=trial, **reading)
    if not (images := [part for part in parts if part.kind == "image"]):
        return task
    stacked = all(x.stacked for x in images) if version > 1 else any(x.size not in (1, 3) for x in images)
    return replace(task, family="atari", frame_history=1 if stacked and observations != "plain" else 4)
