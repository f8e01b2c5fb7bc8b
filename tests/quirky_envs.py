"""The game of `toy_envs.Cue` with the quirks and mistakes that people bring. The best score is 10, and a guess 2.5."""

from typing import ClassVar

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from toy_envs import Cue


class Plain(Cue):
    observation_space = spaces.Discrete(4)

    def __init__(self):
        self.prize = 1

    def show(self, cue, rng):
        return cue


def stripe(cue):
    return np.repeat(np.eye(4, dtype=np.float32)[cue], 12)[:, None].repeat(48, 1)


class Table(Plain):
    observation_space = spaces.Box(-1e4, 1e4, (20, 16))

    def show(self, cue, rng):
        return np.pad(np.eye(4, dtype=np.float32)[None, cue], [(19, 0), (0, 12)])


class Doubling(Plain):
    observation_space = spaces.Box(0, 2**16, (2, 2), np.int32)

    def show(self, cue, rng):
        return np.eye(4, dtype=np.int32)[cue].reshape(2, 2) << self.time


class Shared(Plain):
    world: ClassVar = {}
    state = property(lambda self: self.world["cue"], lambda self, cue: self.world.update(cue=cue))


class Exclusive(Plain):
    taken = False

    def __init__(self):
        if Exclusive.taken:
            raise OSError("the licence is in use")
        super().__init__()
        Exclusive.taken = True

    def close(self):
        Exclusive.taken = False


class Named(Plain):
    action_space = spaces.Dict(side=spaces.Discrete(2), more=spaces.Tuple([spaces.Discrete(2)]))

    def step(self, action):
        return super().step(2 * action["side"] + action["more"][0])


class Boxed(Plain):
    size = 1

    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, np.full(self.size, reward), *rest


class Objectives(Boxed):
    size = 2


class Endless(Plain):
    def step(self, action):
        return *super().step(action)[:2], False, False, {}


class Faint(Plain):
    observation_space = spaces.Box(0, 255, (48, 48))

    def show(self, cue, rng):
        return stripe(cue)


class Glaring(Plain):
    observation_space = spaces.Box(0, 1, (48, 48))

    def show(self, cue, rng):
        return 100 + 100 * stripe(cue)


class Inventory(Plain):
    observation_space = spaces.Dict(hand=spaces.Discrete(2), bag=spaces.Sequence(spaces.Discrete(4)))

    def show(self, cue, rng):
        return {"hand": 0, "bag": (cue,)}


class Orders(Plain):
    observation_space = spaces.Dict(hand=spaces.Discrete(2), order=spaces.Text(1))

    def show(self, cue, rng):
        return {"hand": 0, "order": str(cue)}


class Short(Plain):
    observation_space = spaces.Box(0, 1, (5,))

    def show(self, cue, rng):
        return np.eye(4, dtype=np.float32)[cue]


class Outside(Plain):
    observation_space = spaces.Discrete(3)


class OldReset(Plain):
    def reset(self):
        return super().reset()[0]


class OldStep(Plain):
    def step(self, action):
        return *super().step(action)[:3], {}


for quirk in *Plain.__subclasses__(), Objectives:
    gym.register(f"{quirk.__name__}-v0", quirk)
