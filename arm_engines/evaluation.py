"""Plays whole games with a policy, several at a time."""

import contextlib
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from arm_engines.film import Film
from arm_engines.vector import Copies, Layout
from arm_engines.wrappers import Observation, ResetResult, StepResult, by_part

Player = Callable[[Observation, np.ndarray], Mapping[str, np.ndarray]]
"""From observations [games, ...], and which of their episodes have just begun, to "probabilities" and any more."""
NAMES = "eval_returns", "eval_lengths", "eval_cut"
MAX_STEPS = 27_000  # for a task without a time limit, as long as Atari's


class Games(gym.Wrapper):
    """Plays the game of each of `seeds` in turn, over all its lives, and then stands still. The first are `filmed`."""

    def __init__(self, make: Callable[..., gym.Env], seeds: Sequence[int], filmed: int, max_steps: int) -> None:
        super().__init__(make(render_mode="rgb_array" if filmed else None))
        has_limit = any(map(self.env.has_wrapper_attr, ("_max_episode_steps", "ale")))
        self.seeds, self.filmed, self.max_steps = seeds, filmed, max_steps or (0 if has_limit else MAX_STEPS)
        self.played, self.steps = 0, 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> ResetResult:
        if self.played < len(self.seeds):
            self.first_frame = self.env.reset(seed=None if self.steps else self.seeds[self.played])[0]
        return self.first_frame, {}

    def step(self, action: Any) -> StepResult:
        if self.played == len(self.seeds):
            return self.first_frame, 0.0, False, False, {}
        report: dict[str, Any] = {"screen": np.array(self.env.render())} if self.played < self.filmed else {}
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.steps += 1
        if "game" in info or self.steps == self.max_steps:
            score, length = map(self.env.get_wrapper_attr, ("game_score", "game_length"))
            report["game"] = score, length, "game" not in info
            self.played, self.steps, truncated = self.played + 1, 0, True
        return observation, reward, terminated, truncated, report


def choose(probabilities: np.ndarray, generator: np.random.Generator, greedy: bool) -> int:
    weights = probabilities == probabilities.max() if greedy else probabilities
    return int((weights / generator.exponential(size=len(weights))).argmax())


def play_games(
    player: Player, make: Callable[..., gym.Env], layout: Layout, count: int, seeds: Sequence[int],
    films: Sequence[Path], history: int, greedy: bool, max_steps: int,
) -> dict[str, list[Any]]:  # fmt: skip
    """A game for each seed, in `count` copies. The seed also decides the draws, so a game is the same in any copy."""
    if not seeds:
        return {name: [] for name in NAMES}
    makers = [functools.partial(Games, make, seeds[k::count], len(films[k::count]), max_steps) for k in range(count)]
    generators, games = [np.random.default_rng([seed, 2]) for seed in seeds], {}
    with contextlib.ExitStack() as stack:
        copies = stack.enter_context(contextlib.closing(Copies(makers, seeds[:count], layout)))
        reels = [stack.enter_context(Film(path, copies.own.envs[0], history)) for path in films]
        playing, first, frames = dict(enumerate(range(count))), np.ones(count, bool), copies.reset()
        while playing:
            seen, actions = by_part(np.copy, frames), [0] * count
            outputs = player(seen, first)
            for copy, game in playing.items():
                actions[copy] = choose(outputs["probabilities"][copy], generators[game], greedy)
            step = copies.step(actions)
            for copy, game in list(playing.items()):
                if game < len(reels):
                    own = functools.partial(by_part, operator.itemgetter(copy))
                    reels[game].add(step.infos[copy]["screen"], own(seen), own(outputs), actions[copy])
                if "game" in step.infos[copy]:
                    games[game], playing[copy] = step.infos[copy]["game"], game + count
            playing = {copy: game for copy, game in playing.items() if game < len(seeds)}
            first, frames = step.terminated | step.truncated, step.frames
    return {name: [games[game][k] for game in range(len(seeds))] for k, name in enumerate(NAMES)}
