"""Other people's Gymnasium environments, in the shapes that the scripts take."""

import difflib
import importlib
import importlib.metadata
import importlib.util
import math
import os
import re
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import RecordConstructorArgs

from arm_engines.atari import atari_games
from arm_engines.credentials import scrubbed
from arm_engines.doom import watched
from arm_engines.errors import Error, NotFinite
from arm_engines.observations import Part, Parts, leaves, name_of, pick
from arm_engines.wrappers import MOST_ACTIONS, ResetResult, StepResult

REGISTERED_BY = {"babyai": "minigrid", "vizdoom": "vizdoom.gymnasium_wrapper"}  # where the id does not name the module
LARGEST = float(np.finfo(np.float32).max)


def make_gymnasium(spec: EnvSpec, render_mode: str | None, kwargs: Mapping[str, Any], parts: Sequence[Part]) -> gym.Env:
    """Any environment, with actions from 0 and observations as uint8 images or as flat float32 vectors."""
    env = make_bare(spec, render_mode, kwargs)
    try:
        return Parts(numbered_actions(Finite(env), spec.id), parts)
    except Error:
        env.close()
        raise


# ---------------------------------------------------------------- ids


def make_bare(spec: EnvSpec, render_mode: str | None, kwargs: Mapping[str, Any]) -> gym.Env:
    arguments: dict[str, Any] = dict(kwargs) | ({"render_mode": render_mode} if render_mode else {})
    try:
        return watched(gym.make(spec, **arguments))
    except (gym.error.Error, ImportError, ValueError, TypeError) as error:
        hint = "; --env-kwargs gives it its arguments" if isinstance(error, TypeError) else ""
        raise Error(f"cannot make the environment {spec.id!r}: {scrubbed(str(error), kwargs)}{hint}") from error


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


def numbered_actions(env: gym.Env, env_id: str) -> gym.Env:
    """Actions from 0. Several discrete choices become one choice among all their combinations."""
    actions: Any = env.action_space
    if isinstance(actions, spaces.Discrete):
        return gym.wrappers.TransformAction(env, lambda action: int(action + actions.start), spaces.Discrete(actions.n))
    if not isinstance(actions, spaces.MultiDiscrete | spaces.MultiBinary):
        kind = "continuous" if isinstance(actions, spaces.Box) else "composite"
        raise Error(f"{env_id} has {kind} actions, {actions}; only Discrete, MultiDiscrete and MultiBinary will do")
    counts = np.broadcast_to(getattr(actions, "nvec", 2), actions.shape).ravel().tolist()
    if (total := math.prod(counts)) > MOST_ACTIONS:
        raise Error(f"{env_id} has {total:,} combinations of actions, and the most is {MOST_ACTIONS:,}")
    table = np.reshape(list(np.ndindex(*counts)), (total, *actions.shape)) + getattr(actions, "start", 0)
    return gym.wrappers.TransformAction(env, lambda action: table[action].astype(actions.dtype), spaces.Discrete(total))


class Finite(gym.Wrapper, RecordConstructorArgs):
    """Refuses an observation or a reward that is NaN, or infinite in float32."""

    def __init__(self, env: gym.Env) -> None:
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        boxes = [(keys, space) for keys, space in leaves(env.observation_space) if isinstance(space, spaces.Box)]
        self.floats = [keys for keys, space in boxes if space.dtype.kind == "f"]

    def check(self, observation: Any) -> None:
        for keys in self.floats:
            if not float(np.abs(pick(observation, keys)).max(initial=0)) <= LARGEST:
                raise NotFinite("observation" + f" in `{name_of(keys)}`" * bool(keys))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        observation, info = self.env.reset(seed=seed, options=options)
        self.check(observation)
        return observation, info

    def step(self, action: Any) -> StepResult:
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.check(observation)
        if not abs(float(reward)) <= LARGEST:
            raise NotFinite(f"reward ({reward})")
        return observation, reward, terminated, truncated, info
