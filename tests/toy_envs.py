"""Tiny tasks with known answers, under ids such as `toy_envs:Counter-v0`."""

import os
import random
import resource
import signal
import time

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Toy(gym.Env):
    observation_space = spaces.Discrete(3)
    action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.time = 0
        return self.begin(), {}

    def begin(self):
        return 0


class Limit(Toy):
    """Starts in one of three states: 1 pays +3 and 2 pays −3. In 0, action 0 pays 1, and action 1 leads to state 1.

    That move also ends the episode. It is the best action only for a learner that bootstraps from the true last state.
    """

    def __init__(self, truncates):
        self.truncates = truncates

    def begin(self):
        self.state = int(self.np_random.integers(3))
        return self.state

    def step(self, action):
        if self.state == 0 and action == 1:
            return 1, 0.0, not self.truncates, self.truncates, {}
        return 2, (1.0, 3.0, -3.0)[self.state], True, False, {}


class Memory(Toy):
    """Shows a cue, then two blanks, and pays 1 if the last action names the cue."""

    def begin(self):
        self.state = int(self.np_random.integers(2))
        return self.state

    def step(self, action):
        self.time += 1
        return 2, float(self.time == 3 and action == self.state), self.time == 3, False, {}


class Counter(Toy):
    """Observes (a random name of the episode, time), and ends at random either way. It reuses its array."""

    observation_space = spaces.Box(0, 2**20, (2,), np.float32)

    def begin(self):
        self.obs = np.array([self.np_random.integers(2**20), 0], np.float32)
        return self.obs

    def step(self, action):
        self.obs[1] += 1
        return self.obs, self.np_random.normal(), self.np_random.random() < 0.15, self.np_random.random() < 0.15, {}


class Noise(Toy):
    """Random observations and rewards for three actions, and episodes that end at random either way."""

    observation_space = spaces.Box(-np.inf, np.inf, (3,), np.float32)
    action_space = spaces.Discrete(3)

    def begin(self):
        return self.np_random.normal(size=3).astype(np.float32)

    def step(self, action):
        return self.begin(), self.np_random.normal(), self.np_random.random() < 0.1, self.np_random.random() < 0.1, {}


class Poison(Toy):
    """Pays NaN once it has taken 200 steps."""

    steps = 0

    def step(self, action):
        self.steps += 1
        return 0, 1.0 if self.steps <= 200 else float("nan"), self.steps % 5 == 0, False, {}


class FullDisk(Toy):
    """With DISK_FILLS set, its 200th step limits the process to files of 100 kB, and tells it to stop."""

    steps = 0

    def step(self, action):
        self.steps += 1
        if self.steps == 200 and "DISK_FILLS" in os.environ:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
            signal.raise_signal(signal.SIGTERM)
        return 0, 1.0, self.steps % 5 == 0, False, {}


class Spaces(Toy):
    """Random observations from any space, for five steps. It refuses an action outside its own."""

    def __init__(self, observations, actions=Toy.action_space):
        self.observation_space, self.action_space = observations, actions

    def begin(self):
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        return self.observation_space.sample()

    def step(self, action):
        assert self.action_space.contains(action)
        self.time += 1
        return self.begin(), 1.0, self.time == 5, False, {}


class Cue(Toy):
    """Ten steps, each of which shows one of four cues and pays `prize` for naming it. `show` makes the observation."""

    action_space = spaces.Discrete(4)

    def __init__(self, space, show, prize):
        self.observation_space, self.show, self.prize = space, show, prize

    def begin(self):
        self.state = int(self.np_random.integers(4))
        return self.show(self.state, self.np_random)

    def step(self, action):
        reward, self.time = self.prize * float(action == self.state), self.time + 1
        return self.begin(), reward, self.time == 10, False, {"game": "its own"}


def halves(cue, rng):
    """Half of the cue is in a picture, and half in a number in odd units."""
    camera = np.zeros((30, 40, 3), np.uint8)
    camera[:, cue // 2 * 20 :][:, :20] = 200
    return {"camera": camera, "more": (np.array([1e5 + 1e3 * (cue % 2)], np.float32), "text")}


def units(cue, rng):
    return np.append(1e-7 * np.eye(4)[cue], 1e6 * rng.random()).astype(np.float32)


def far_from_zero(cue, rng):
    return 1000 + np.eye(4, dtype=np.float32)[cue]


def grid(cue, rng):
    return np.full((2, 2, 3), (2, 5, 3, 4)[cue], np.uint8)


class Global(Toy):
    """Pays what the global generators draw."""

    def step(self, action):
        return 0, random.random() + np.random.random(), True, False, {}


class Filmed(Toy):
    """Its renderer fails after some frames."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, frames, render_mode=None):
        self.frames, self.render_mode = frames, render_mode

    def render(self):
        if self.time >= self.frames:
            raise RuntimeError("out of paint")
        return np.zeros((16, 16, 3), np.uint8)

    def step(self, action):
        self.time += 1
        return 0, 1.0, self.time == 5, False, {}


class Locked(Memory):
    def __init__(self, api_key, size=1):
        if api_key != "hunter2":
            raise ValueError(f"{api_key} is not the key")


class Sleepy(Noise):
    """Each step waits, and says which process took it."""

    def step(self, action):
        time.sleep(0.002)
        return *super().step(action)[:4], {"level": os.getpid()}


class Masked(Noise):
    """Five actions. The last is never legal, and nor is one more that the observation does not tell."""

    action_space = spaces.Discrete(5)

    def __init__(self, where="info"):
        self.where = where
        if where == "observation":
            self.observation_space = spaces.Dict(seen=Noise.observation_space, action_mask=spaces.MultiBinary(5))
        if where == "method":
            self.action_masks = lambda: self.mask.astype(bool).tolist()

    def with_mask(self, observation, *outcome):
        self.mask = np.ones(5, np.int8)
        self.mask[[self.np_random.integers(4), 4]] = 0
        if self.where == "observation":
            observation = {"seen": observation, "action_mask": self.mask}
        return observation, *outcome[:-1], {"action_mask": self.mask} if self.where == "info" else {}

    def reset(self, *, seed=None, options=None):
        return self.with_mask(*super().reset(seed=seed))

    def step(self, action):
        assert self.mask[action], "an illegal action"
        return self.with_mask(*super().step(action))


MORE = spaces.Tuple([spaces.Box(0, np.inf, (1,)), spaces.Text(4)])
CUES = {
    "Halves": (spaces.Dict(camera=spaces.Box(0, 255, (30, 40, 3), np.uint8), more=MORE), halves),
    "Units": (spaces.Box(0, np.inf, (5,)), units),
    "FarFromZero": (spaces.Box(-np.inf, np.inf, (4,)), far_from_zero),
    "Grid": (spaces.Box(0, 255, (2, 2, 3), np.uint8), grid),
}
for name, (space, show) in CUES.items():
    gym.register(f"{name}-v0", Cue, kwargs={"space": space, "show": show, "prize": 1})
gym.register("NeedsArgument-v0", Cue, kwargs={"space": spaces.Discrete(4), "show": lambda cue, rng: cue})

gym.register("Steady-v0", Spaces, kwargs={"observations": spaces.Box(0, 0, (1,))}, disable_env_checker=True)

ORDINARY = {
    "Levers": (spaces.Discrete(3), spaces.MultiDiscrete([[2, 3]], start=[[1, -1]])),
    "Switches": (spaces.Discrete(3), spaces.MultiBinary(3)),
    "TwoFrames": (spaces.Box(0, 255, (2, 17, 17), np.uint8),),
    "ColourStack": (spaces.Box(0, 255, (4, 51, 51, 3), np.uint8),),
    "Offset": (spaces.Discrete(3, start=5), spaces.Discrete(3, start=-1)),
    "Tuple": (spaces.Tuple([spaces.Discrete(3), spaces.MultiBinary(2)]),),
    "Dict": (spaces.Dict(a=spaces.Box(-1, 1, (2, 2)), b=spaces.MultiDiscrete([2, 3])),),
    "Float64": (spaces.Box(-1, 1, (3,), np.float64),),
    "Scalar": (spaces.Box(-1, 1, ()),),
    "Rgb": (spaces.Box(0, 255, (97, 13, 3), np.uint8),),
    "Gray": (spaces.Box(0, 255, (9, 131), np.uint8),),
    "ChannelsFirst": (spaces.Box(0, 255, (3, 30, 40), np.uint8),),
    "FloatRgb": (spaces.Box(0, 1, (30, 40, 3)),),
}
for name, arguments in (ORDINARY | {"Sequence": (spaces.Sequence(spaces.Discrete(2)),)}).items():
    gym.register(f"{name}-v0", Spaces, kwargs=dict(zip(("observations", "actions"), arguments, strict=False)))
gym.register("Countless-v0", Spaces, kwargs={"observations": spaces.Discrete(2), "actions": spaces.Discrete(10**8)})
gym.register("Truncating-v0", Limit, kwargs={"truncates": True})
gym.register("Terminating-v0", Limit, kwargs={"truncates": False})
for toy in Memory, Counter, Filmed, FullDisk, Global, Locked, Masked, Noise, Poison:
    gym.register(f"{toy.__name__}-v0", toy, disable_env_checker=True)
