"""Other people's Gymnasium environments, in the shapes that the scripts take."""

import difflib
import importlib
import importlib.metadata
import importlib.util
import inspect
import math
import os
import re
import sys
import traceback
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import RecordConstructorArgs

from arm_engines.actions import Actions
from arm_engines.atari import atari_games
from arm_engines.credentials import scrubbed
from arm_engines.doom import watched
from arm_engines.errors import Error, NotFinite
from arm_engines.observations import Part, Parts, leaves, name_of, pick
from arm_engines.probes import OwnGenerators
from arm_engines.wrappers import ResetResult, StepResult

REGISTERED_BY = {"babyai": "minigrid", "vizdoom": "vizdoom.gymnasium_wrapper"}  # where the id does not name the module
OLD_INTERFACE = (
    "the environment has Gym's old interface: `reset(self, *, seed=None, options=None)` must return "
    "(observation, info), and `step` (observation, reward, terminated, truncated, info)"
)
LARGEST = float(np.finfo(np.float32).max)


def make_gymnasium(
    spec: EnvSpec, render_mode: str | None, kwargs: Mapping[str, Any], parts: Sequence[Part], masked: bool | None,
    version: int, draws_globally: bool = False,
) -> gym.Env:  # fmt: skip
    """Any environment, with actions from 0 and observations as uint8 images or as flat float32 vectors."""
    env = make_bare(spec, render_mode, kwargs)
    try:
        return Parts(Actions(OwnGenerators(env) if draws_globally else env, masked), parts, strict=version > 1)
    except Error:
        env.close()
        raise


# ---------------------------------------------------------------- ids


def make_bare(spec: EnvSpec, render_mode: str | None, kwargs: Mapping[str, Any]) -> gym.Env:
    arguments: dict[str, Any] = dict(kwargs) | ({"render_mode": render_mode} if render_mode else {})
    try:
        return Checked(watched(gym.make(spec, disable_env_checker=True, **arguments)))
    except Error:
        raise
    except Exception as error:  # someone else's constructor can fail in any way
        place = traceback.extract_tb(error.__traceback__)[-1]
        hint = "; --env-kwargs gives it its arguments" if isinstance(error, TypeError) else ""
        cause = f"{scrubbed(str(error), kwargs)} ({os.path.basename(place.filename)}, line {place.lineno})"
        raise Error(f"cannot make the environment {spec.id!r}: {cause}{hint}") from error


def spec_of(env_id: str) -> EnvSpec:
    """Gymnasium takes an id without a version for its latest."""
    name = env_id.rpartition(":")[2]
    versions = [spec for known, spec in gym.registry.items() if known.rpartition("-v")[0] == name]
    return gym.registry.get(name) or max(versions, key=lambda spec: spec.version or 0)


def check_id(env_id: str, our_ids: Collection[str]) -> None:
    """Imports the module of a `module:Id`, and refuses an id that nothing has registered."""
    if env_id.endswith("()"):
        raise Error(f"this run's environment came from the function {env_id}; from Python, pass it as make_env again")
    module, _, name = env_id.rpartition(":")
    if module.split(".")[0] == "envs" and os.path.isdir("envs"):
        raise Error(
            f"cannot import your {module}, as `envs` is this project's name: rename it, to my_envs for instance"
        )
    if module and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # Python looks beside the script, but the user's module is more likely here
    try:
        if module:
            importlib.import_module(module)
    except (ImportError, ValueError, TypeError) as error:
        raise Error(f"cannot make the environment {env_id!r}: {error}") from error
    if module and not is_registered(name):  # MinAtar, for one, waits for Gymnasium to call it, which 1.0 stopped doing
        for plugin in importlib.metadata.entry_points(group="gymnasium.envs"):
            if plugin.module.split(".")[0] == module.split(".")[0] and callable(register := plugin.load()):
                register()
    if not is_registered(name):
        raise Error(f"unknown environment {env_id!r}; try {hint_for(env_id, our_ids)}")


def is_registered(name: str) -> bool:
    return name in gym.registry or any(known.rpartition("-v")[0] == name for known in gym.registry)


def hint_for(env_id: str, our_ids: Collection[str]) -> str:
    module, colon, name = env_id.rpartition(":")
    if not module and (word := re.match(r"vizdoom|[a-z]\w*(?=[-/].*-v\d+$)", name.lower(), re.ASCII)):
        package = REGISTERED_BY.get(word[0], word[0])
        if importlib.util.find_spec(package):
            return f"{package}:{name}, which imports the package that registers it"
    known = {each.lower(): each for each in (*gym.registry, *atari_games(), *our_ids)}
    nearest = [module + colon + known[each] for each in difflib.get_close_matches(name.lower(), known, cutoff=0.5)]
    return ", ".join(nearest or our_ids)


# ---------------------------------------------------------------- what an environment takes and gives


class Checked(gym.Wrapper, RecordConstructorArgs):
    """Refuses the old interface, what does not fit its space or is not finite in float32, and several rewards.

    Gymnasium's checker only warns of most of that, and only at the first step.
    """

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self.leaves = [(keys, space) for keys, space in leaves(env.observation_space) if space.shape is not None]
        try:
            inspect.signature(env.unwrapped.reset).bind(seed=0, options=None)
        except TypeError as error:
            env.close()
            raise Error(OLD_INTERFACE) from error

    def check(self, observation: Any) -> None:
        for keys, space in self.leaves:
            try:
                x = np.asarray(pick(observation, keys))
            except (LookupError, TypeError, ValueError) as error:
                raise Error(f"an observation lacks `{name_of(keys)}`, or it is no array: {error!r}") from error
            if x.dtype.kind == "f" and not float(np.abs(x).max(initial=0)) <= LARGEST:
                raise NotFinite("observation" + f" in `{name_of(keys)}`" * bool(keys))
            fits = x.dtype.kind in "biuf" and (x.shape == space.shape or x.size == 1 == math.prod(space.shape))
            if fits and isinstance(space, spaces.Discrete):
                fits = x.dtype.kind != "f" and 0 <= x.item() - int(space.start) < int(space.n)
            elif fits and isinstance(space, spaces.MultiDiscrete):
                fits = x.dtype.kind != "f" and bool(((x >= space.start) & (x < space.start + space.nvec)).all())
            if not fits:
                given = f"the shape {x.shape} and type {x.dtype}" if x.shape != space.shape else f"the value {x}"
                raise Error(f"`{name_of(keys)}` has {given}, which does not fit its space {space}: make them agree")

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        result = self.env.reset(seed=seed, options=options)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
            raise Error(OLD_INTERFACE)
        self.check(result[0])
        return result

    def step(self, action: Any) -> StepResult:
        try:
            observation, reward, terminated, truncated, info = self.env.step(action)
        except ValueError as error:  # here, or in one of Gymnasium's wrappers
            if "(expected 5, got 4)" in str(error):
                raise Error(OLD_INTERFACE) from error
            raise
        self.check(observation)
        if not isinstance(reward, float):
            if (rewards := np.asarray(reward)).size != 1 or rewards.dtype.kind not in "biuf":
                raise Error(f"a reward must be one number, not {reward}: sum several objectives in a wrapper")
            reward = rewards.item()
        if not abs(reward) <= LARGEST:
            raise NotFinite(f"reward ({reward})")
        return observation, float(reward), bool(terminated), bool(truncated), info
