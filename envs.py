"""The paper's tasks as Gymnasium environments. `make_env` is the way in.

The simulators are in `arm_engines` and `minecraft`. Nothing here knows of torch or of any algorithm.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import ale_py
import cv2
import gymnasium as gym
import numpy as np
import vizdoom
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import RecordConstructorArgs
from vizdoom import Button

from arm_engines import probes
from arm_engines.adapter import check_id, spec_of
from arm_engines.atari import AtariLives, ale_spec, atari_games, find_game, make_atari, own_settings, playing_area
from arm_engines.doom import Doom, make_scenario
from arm_engines.errors import Error
from arm_engines.evaluation import Player, play_games
from arm_engines.observations import WithParts
from arm_engines.puzzles import make_aliased, make_t_maze
from arm_engines.task import Task, gymnasium_task
from arm_engines.vector import MOST_PROCESSES, Copies, Layout
from arm_engines.wrappers import Feedback, Flicker, FrameHistory, ResetResult, Resize, Score, StepResult, by_part
from minecraft import blockworld, malmo

# ---------------------------------------------------------------- occlusion and the curriculum


class Occlusion(gym.ObservationWrapper, RecordConstructorArgs):
    """Paints the columns [x[0], x[1]) of the rows [y[0], y[1]) of every frame in one colour."""

    def __init__(self, env: gym.Env, x: tuple[int, int], y: tuple[int, int], color: int | Sequence[int] = 0) -> None:
        RecordConstructorArgs.__init__(self, x=x, y=y, color=color)
        super().__init__(env)
        shape = env.observation_space.shape or ()
        if len(shape) < 2 or not (0 <= x[0] < x[1] <= shape[1] and 0 <= y[0] < y[1] <= shape[0]):
            raise Error(f"the rectangle x={x}, y={y} does not lie within observations of shape {shape}")
        self.region = np.s_[y[0] : y[1], x[0] : x[1]]
        self.patch = np.full(shape, color, env.observation_space.dtype)[self.region]

    def observation(self, observation: np.ndarray) -> np.ndarray:
        frame = observation.copy()  # the original is what `render` shows
        frame[self.region] = self.patch
        return frame


def middle(shape: Sequence[int], share: float) -> tuple[tuple[int, int], tuple[int, int]]:
    """The x and the y of a centred rectangle with this `share` of a frame's width and of its height."""
    height, width = (max(1, round(share * side)) for side in shape[:2])
    top, left = (shape[0] - height) // 2, (shape[1] - width) // 2
    return (left, left + width), (top, top + height)


@dataclass
class Clock:
    """A count of the steps of several environments: they share one, or each has its own that counts for `pace`."""

    steps: int = 0
    pace: int = 1


class Curriculum(gym.Wrapper):
    """Moves on to the next level at the first reset after every `steps_per_level` steps, and stays on the last.

    `levels` are environments with equal spaces or, if `env` is given, values for its `reset(options={"level": ...})`.
    Parallel copies count their steps together on one `clock`. `info["level"]` counts from 1.
    """

    def __init__(
        self, levels: Sequence[Any], steps_per_level: int, clock: Clock | None = None, env: gym.Env | None = None
    ) -> None:
        if not levels or steps_per_level < 1:
            raise Error("a curriculum needs at least one level and at least one step a level")
        self.stages = [(env, {"level": level}) if env else (level, {}) for level in levels]
        super().__init__(self.stages[0][0])
        for stage, _ in self.stages:
            if (stage.observation_space, stage.action_space) != (self.observation_space, self.action_space):
                raise Error("the levels of a curriculum must have the same observation and action spaces")
        self.steps_per_level, self.clock, self.level = steps_per_level, clock or Clock(), 1

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        self.level = min(self.clock.steps // self.steps_per_level + 1, len(self.stages))
        env, level_options = self.stages[self.level - 1]
        if seed is None and env is not self.env:  # a new environment carries on the seeded sequence of the last
            seed = int(self.env.np_random.integers(2**31))
        self.env = env
        observation, info = env.reset(seed=seed, options=(options or {}) | level_options or None)
        return observation, info | {"level": self.level}

    def step(self, action: Any) -> StepResult:
        self.clock.steps += self.clock.pace
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, info | {"level": self.level}

    def close(self) -> None:
        for env, _ in self.stages:
            env.close()


# ---------------------------------------------------------------- tasks

DOOM_KEYS = {
    "deadly_corridor": (Button.MOVE_RIGHT, Button.TURN_LEFT, Button.TURN_RIGHT),
    "my_way_home": (Button.MOVE_FORWARD, Button.TURN_LEFT, Button.TURN_RIGHT),
}
DOOM_ACTIONS = {
    scenario: [held for count in range(4) for held in itertools.combinations(keys, count)]
    for scenario, keys in DOOM_KEYS.items()
}


def make_doom(scenario: str, render_mode: str | None, skill: int = 4, version: int = 2) -> gym.Env:
    """One of ViZDoom's scenarios as the authors played it, with its time limit of 2,100 tics kept on our side.

    The paper says skill 5, but the authors' binding lowered that to 4. `version` 1 shows the weapon and its effects,
    and holds at most one of MyWayHome's keys.
    """
    if type(skill) is not int or not 1 <= skill <= 5:
        raise Error(f"--env-kwargs: skill must be a whole number from 1 to 5, not {skill!r}")

    def configure(game: vizdoom.DoomGame) -> None:
        game.load_config(os.path.join(vizdoom.scenarios_path, f"{scenario}.cfg"))
        game.set_screen_resolution(vizdoom.ScreenResolution.RES_160X120)
        game.set_render_hud(False)
        game.set_doom_skill(skill)
        game.set_episode_start_time(10 if scenario == "my_way_home" else 1)
        if version > 1:
            game.set_render_weapon(False)
            game.set_render_decals(False)
            game.set_render_particles(False)
            game.set_render_screen_flashes(False)

    chords = DOOM_ACTIONS[scenario][:4] if (scenario, version) == ("my_way_home", 1) else DOOM_ACTIONS[scenario]
    actions = [dict.fromkeys(held, 1.0) for held in chords]
    return gym.wrappers.TimeLimit(Doom(configure, actions, 4, render_mode), 2100 // 4)


def make_minecraft(back_end: str, level: int, render_mode: str | None, low_res: bool = False) -> gym.Env:
    if back_end == "Malmo":
        return malmo.Malmo(level, render_mode)
    return blockworld.Blockworld(level, render_mode, low_res)


def atari_task(game: str) -> Task:
    return Task(game, "atari", functools.partial(make_atari, atari_games()[game]), preset="paper", version=2)


def doom_task(name: str, scenario: str) -> Task:
    return Task(name, "doom", functools.partial(make_doom, scenario), preset="paper", version=2)


def paper_tasks() -> Iterator[Task]:
    corridor = replace(doom_task("Corridor+", "deadly_corridor"), reward_scale=0.01)
    pong = replace(atari_task("Pong"), blank=87)  # the gray of the empty field
    yield corridor
    yield replace(corridor, name="Corridor+Occluded", occlusion={"x": (30, 130), "y": (10, 110), "color": (0, 0, 0)})
    yield doom_task("MyWayHome", "my_way_home")
    yield pong
    yield replace(pong, name="PongSingleFrame", frame_history=1)
    yield replace(pong, name="PongOccluded", occlusion={"x": (55, 105), "y": (34, 194), "color": (144, 72, 17)})
    variants = [(f"L{level}", level, 0) for level in range(1, 6)]
    variants += [("Curriculum", 1, 62_500), ("CurriculumSlow", 1, 93_750)]
    for back_end, (suffix, level, steps) in itertools.product(("Malmo", "Blockworld"), variants):
        make = functools.partial(make_minecraft, back_end, level)
        yield Task(back_end + suffix, "minecraft", make, reward_scale=0.001, steps_per_level=steps, preset="paper")


PUZZLES = [  # not in the paper
    Task("AliasedCorridor", "vector", make_aliased, frame_history=1, reward_scale=0.1),
    Task("TMaze", "vector", make_t_maze, frame_history=1),
]
TASKS = {task.name: task for task in (*paper_tasks(), *PUZZLES)}
GYMNASIUM_IDS = {f"ARM/{name.replace('+', 'Plus')}-v0": task for name, task in TASKS.items()}
PONGS = "Pong", "PongSingleFrame", "PongOccluded"
IDS_HELP = (
    f"--env-id takes {', '.join(TASKS)}, any ALE game (Breakout), a ViZDoom .cfg, or any Gymnasium id (module:Id)."
)


def task_name(env_id: str) -> str:
    """The one name of a task that has several. An unknown id is refused, without making any environment."""
    ours = {name.lower(): task.name for name, task in (TASKS | GYMNASIUM_IDS).items()}
    if (spec := ale_spec(env_id)) and own_settings(env_id):
        return spec.id
    if name := ours.get(env_id.lower().removeprefix("envs:")) or find_game(env_id):
        return name
    if env_id.lower().endswith(".cfg"):
        return os.path.abspath(os.path.expanduser(env_id))
    check_id(env_id, TASKS)
    return env_id


def short_name(name: str) -> str:
    return Path(name).stem if name.lower().endswith(".cfg") else name


def known_task(name: str) -> Task | None:
    """The latest version of one of our tasks or of an ALE game, by its `task_name`. Nothing is imported or made."""
    if name in TASKS or not (game := find_game(name)):
        return TASKS.get(name)
    task, own = TASKS.get(game) or atari_task(game), own_settings(name)
    return replace(task.given(**own), name=name, game=game, sticky_actions=own.get("repeat_action_probability", 0.0))


def first_version(task: Task) -> Task:
    """Doom at skill 5, and every id of an Atari game as that game with the paper's settings."""
    if task.game:
        task = TASKS.get(task.game) or atari_task(task.game)
    return replace(task.given(skill=5, version=1) if task.engine is make_doom else task, version=1)


def find_task(
    env_id: str,
    env_kwargs: Mapping[str, Any] | None = None,
    observations: str = "plain",
    occlusion: float = 0.0,
    sticky_actions: float | None = None,
    flicker: float = 0.0,
    task_version: int | None = None,
    make: Callable[..., gym.Env] | None = None,
) -> Task:
    """The task for one of our ids, an ALE game, a ViZDoom .cfg or a Gymnasium id. The options are as the flags.

    If a function is to `make` the environment, the id is only its name.
    """
    name, kwargs = f"{env_id.removesuffix('()')}()" if make else task_name(env_id), dict(env_kwargs or {})
    task = known_task(name)
    if (is_scenario := name.lower().endswith(".cfg")) and task_version == 1:
        task = Task(name, "doom", functools.partial(make_scenario, Path(name), 1))
    if task is None:
        if is_scenario:
            make, observations = functools.partial(make_scenario, Path(name), 2), observations.replace("plain", "auto")
        spec = EnvSpec("make_env", make) if make else spec_of(name)
        task = gymnasium_task(name, spec, kwargs, observations, task_version or 2)
        family = "doom" if is_scenario and task.family != "vector" else task.family
        return replace(task, family=family, hidden_share=occlusion, flicker=flicker)
    if task_version == 1:
        task = first_version(task)
    if task.family == "atari":
        chance = task.sticky_actions if sticky_actions is None else sticky_actions
        kwargs["repeat_action_probability"] = sticky_actions or kwargs.get("repeat_action_probability", chance)
        task = replace(task, sticky_actions=kwargs["repeat_action_probability"])
        if kwargs.get("obs_type") == "ram":
            task = replace(task, family="vector", frame_history=1, preset="fast")
    return replace(task.given(**kwargs), hidden_share=occlusion, flicker=flicker)


def task_settings(task: Task) -> dict[str, int]:
    """The values that a task sets whatever the algorithm, under the names of the scripts' flags."""
    settings = {"frame_history": task.frame_history}
    if task.steps_per_level:
        settings["total_timesteps"] = 5 * task.steps_per_level
    if task.name.startswith("Malmo"):
        settings["num_envs"] = len(malmo.malmo_addresses())
    return settings


def make_env(
    env_id: str | Task,
    frame_history: int | None = None,
    frame_size: int = 84,
    render_mode: str | None = None,
    clock: Clock | None = None,
    crop: bool = False,
    feedback: bool = False,
    **options: Any,
) -> gym.Env:
    """One task as an ordinary Gymnasium environment.

    Pixel observations are uint8 (frame_size, frame_size, frame_history × channels), newest frame last, and vectors are
    flat float32. Both, or one with a mask, are the "image", "numbers" and "mask" of a dictionary. Rewards are the
    training rewards, scaled or clipped; `info["game"]` has the game's own score ("r") and length ("l") when a whole
    game ends. Parallel copies of a curriculum share a `clock`.
    `crop` keeps only Pong's field of an Atari screen, and does nothing to other tasks. `feedback` appends the last
    action and reward to the numbers. `options` are `find_task`'s.
    """
    task = find_task(env_id, **options) if isinstance(env_id, str) else env_id
    is_plain = isinstance(env_id, str) and "observations" not in options  # the caller finds any mask where it was
    history = task.frame_history if frame_history is None else frame_history
    if not 1 <= history <= 32 or frame_size < 1:
        raise Error(f"the frame history must be 1 to 32 and the frame size at least 1, not {history} and {frame_size}")
    env = task.make(render_mode)
    is_atari = isinstance(env, ale_py.AtariEnv)
    if task.steps_per_level:
        env = Curriculum(range(1, 6), task.steps_per_level, clock, env)
    if task.occlusion:
        env = Occlusion(env, **task.occlusion)
    if task.hidden_share and task.family != "vector":
        env = Occlusion(env, *middle(env.observation_space.shape or (), task.hidden_share))
    if crop and is_atari and task.family != "vector":
        env = playing_area(env)
    if task.family != "vector":
        env = Resize(env, frame_size, cv2.INTER_LINEAR if task.family == "doom" else cv2.INTER_AREA, gray=is_atari)
        if task.flicker:
            env = Flicker(env, task.flicker, task.blank)
    elif is_atari:
        env = gym.wrappers.DtypeObservation(env, np.float32)
    if (task.numbers and task.family != "vector") or (task.masked and not is_plain):
        env = WithParts(env)
    env = Score(env)
    if is_atari:
        env = gym.wrappers.TransformReward(AtariLives(env, task.version), lambda reward: float(np.sign(float(reward))))
    elif task.reward_scale != 1:
        env = gym.wrappers.TransformReward(env, lambda reward: float(reward) * task.reward_scale)
    if feedback:
        env = Feedback(env)
    return FrameHistory(env, history) if history > 1 else env


for gymnasium_id, paper_task in GYMNASIUM_IDS.items():
    if gymnasium_id not in gym.registry:
        gym.register(
            gymnasium_id,
            entry_point=f"{__name__}:make_env",
            kwargs={"env_id": paper_task.name},
            nondeterministic=paper_task.name.startswith("Malmo"),
        )


# ---------------------------------------------------------------- several environments, and evaluation


def layout(task: Task, copies: int, cores: int) -> Layout:
    """How a task's copies step: in how many groups at the same time, and whether fewer would do as well."""
    if task.name.startswith("Malmo"):  # Minecraft runs in real time, so all its copies must act at the same moment
        return Layout(copies, in_threads=True)
    if copies == 1 or task.family == "doom" or not task.trial:
        return Layout(1 if task.family == "vector" and task.engine is not make_atari else cores)
    if task.needs_isolation:
        return Layout(copies, is_needed=True)
    if task.trial.waiting > probes.WAITING:
        return Layout(MOST_PROCESSES)
    return Layout(cores if task.trial.working > probes.SLOW else 1)


class VectorEnv(Copies):
    """`Copies` of a task, in as many groups as `cores` can step at the same time. They give single frames.

    `shape` is that of an observation, once `frame_history` of them are stacked. `start` is the number of steps already
    taken: it sets a curriculum's level and gives a resumed run new seeds.
    """

    def __init__(
        self, task: Task, num_envs: int, seed: int, start: int, cores: int, frame_history: int, **frames: Any
    ) -> None:
        seeds = np.random.SeedSequence([seed, start]).generate_state(num_envs).tolist()
        clocks = [Clock(start, pace=num_envs) for _ in seeds]
        makers = [functools.partial(make_env, task, 1, clock=clock, **frames) for clock in clocks]
        super().__init__(makers, seeds, layout(task, num_envs, cores))
        self.shape = by_part(lambda box: (*box.shape[:-1], frame_history * box.shape[-1]), self.boxes)


def evaluate(
    player: Player, task: Task, episodes: int, seed: int, frame_history: int, start: int = 0, copies: int = 1,
    cores: int = 1, video_dir: Path | None = None, greedy: bool = False, max_steps: int = 0, **frames: Any,
) -> dict[str, list[Any]]:  # fmt: skip
    """The game's own score and length of whole games, and whether each was cut. Only `seed` decides which they are.

    A curriculum is played at the level that it has after `start` steps. The first three games are filmed into
    `video_dir`. A game is cut after `max_steps`, or by default after 27,000 if the task has no time limit.
    """
    seeds = np.random.SeedSequence([seed, 0, 1]).generate_state(episodes).tolist()
    films = [video_dir / f"step-{start}-episode-{game}.mp4" for game in range(min(3, episodes))] if video_dir else []
    make = functools.partial(make_env, task, frame_history, clock=Clock(start, pace=0), **frames)
    copies = min(copies, max(1, episodes))
    return play_games(player, make, layout(task, copies, cores), copies, seeds, films, frame_history, greedy, max_steps)
