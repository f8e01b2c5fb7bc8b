"""A trained policy: its games after training, and loading it outside any run."""

import os
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

import envs
from arm_engines.wrappers import Observation, by_part
from arm_harness import checkpoints, directory, settings
from arm_harness.device import one_thread
from arm_harness.frames import Obs, masked
from arm_harness.settings import CommonArgs, Settings

Outputs = dict[str, Tensor]
"""The "probabilities" [batch, actions], and whatever else a script shows of its agent, each [batch, ...]."""
Player = Callable[..., Outputs]
"""From observations to `Outputs`. If those have a "memory", the episode's next call gets it as a second argument."""


@torch.no_grad()
def outputs_of(player: Player, device: str, observations: Observation, memory: Tensor | None) -> Outputs:
    arrays = by_part(lambda x: np.array(x, np.uint8 if x.ndim == 4 else np.float32), observations)
    obs = by_part(lambda x: torch.from_numpy(x).to(device), arrays)
    return player(obs) if memory is None else player(obs, memory)


class Playing:
    """A player as `envs.evaluate` takes it, with each game's memory from step to step."""

    def __init__(self, player: Player, device: str) -> None:
        self.player, self.device = player, device
        self.memory: Tensor | None = None

    def __call__(self, observations: Observation, first: np.ndarray) -> dict[str, np.ndarray]:
        if self.memory is not None:
            self.memory[torch.from_numpy(first)] = 0
        outputs = outputs_of(self.player, self.device, observations, self.memory)
        self.memory = outputs.pop("memory", None)
        return {name: x.cpu().numpy() for name, x in outputs.items()}


@one_thread()
def play(player: Player, complete: Settings, step: int, **options: Any) -> dict[str, Any]:
    """The games of a run with these settings, unless `options` for `envs.evaluate` say otherwise."""
    args = complete.args
    usual = {"episodes": args.eval_episodes, "seed": args.seed, "copies": args.num_envs, "cores": args.threads}
    return envs.evaluate(Playing(player, args.device), complete.task, start=step, **usual | complete.frames | options)


def first_action(history: int, obs: Obs) -> Outputs:
    """Or any legal one."""
    width = obs["mask"].shape[1] // history if isinstance(obs, dict) and "mask" in obs else 1
    return {"probabilities": masked(torch.ones(1, width), obs, 0)}


def try_filming(complete: Settings) -> None:
    """Films one step, so that a renderer or an encoder that does not work shows before training."""
    needs = "--capture-video needs --eval-episodes above 0 and a task that renders as rgb_array"
    if not complete.args.eval_episodes:
        raise envs.Error(needs)
    play_a_step = partial(
        play, partial(first_action, complete.args.frame_history), complete, 0, episodes=1, max_steps=1
    )
    try:
        with tempfile.TemporaryDirectory() as folder:
            play_a_step(video_dir=Path(folder))
    except Exception as error:  # someone else's renderer can fail in any way
        play_a_step()  # a task that fails without a film too raises its own error
        raise envs.Error(f"{needs}, but filming fails: {error}") from error


def evaluate(player: Player, complete: Settings, step: int, videos: Path | None) -> dict[str, Any]:
    """If filming fails, the games are played again without it."""
    if videos:
        try:
            return play(player, complete, step, video_dir=videos)
        except Exception as error:
            print(f"warning: filming failed, so the evaluation goes without it: {error}", file=sys.stderr)
    return play(player, complete, step)


def summary(games: dict[str, Any]) -> str:
    """The mean return, with a 95% bootstrap interval if there are several games, and how many of them were cut."""
    returns, cut = np.array(games["eval_returns"]), sum(games["eval_cut"])
    text = f"Mean return of {len(returns)} evaluation episodes: {returns.mean():.2f}"
    if len(returns) > 1:
        draw = partial(np.random.default_rng(0).choice, returns, len(returns))
        text += " (95% interval {:.2f} to {:.2f})".format(
            *np.percentile([np.mean(draw()) for _ in range(2000)], [2.5, 97.5])
        )
    if cut:
        text += (
            f". {cut} did not end and were cut; the reward a step is {returns.sum() / sum(games['eval_lengths']):.3g}"
        )
    return text


class Trained:
    """A run's last or best checkpoint, on the CPU. Nothing is imported, started or written."""

    def __init__(self, args_type: type[CommonArgs], agent_type: Callable[..., Any], run_dir: str, best: bool) -> None:
        path = directory.run_dir_of(os.fspath(run_dir)) / ("best.pt" if best else "checkpoint.pt")
        saved = checkpoints.read(path, args_type.script.algorithm, verb="load")
        precision: Any = saved["args"]["precision"] if saved["args"]["device"] in ("auto", "cpu") else "fp32"
        self.given, self.saved_args = args_type(device="cpu", precision=precision, threads=0), saved["args"]
        (self.shape, self.num_actions), self.global_step = saved["spaces"], saved["global_step"]
        self.args = settings.without_task(self.given, self.saved_args, self.shape)
        self.agent = agent_type(self.shape, self.num_actions, self.args)
        checkpoints.restore_agent(self.agent, saved["agent"], self.args.env_id, verb="load")

    def settings(self, make_env: Callable[..., gym.Env] | None = None, **conditions: Any) -> Settings:
        """Those of the run, with these of its task's flags changed. Another id does not inherit the arguments."""
        saved = self.saved_args
        if conditions.get("env_id", saved["env_id"]) != saved["env_id"]:
            saved = saved | {"env_kwargs": {}, "sticky_actions": None}
        given = replace(self.given, **conditions)
        given.typed = self.given.typed | conditions.keys()
        return settings.complete(given, saved, make_env)


class Policy:
    """`policy(observation, first)` is an action for `policy.make_env()`, where `first` marks an episode's start."""

    def __init__(self, trained: Trained, player: Player) -> None:
        self.trained, self.agent, self.player = trained, trained.agent, player
        self.memory: Tensor | None = None

    def __call__(self, observation: Observation, first: bool) -> int:
        outputs = self.outputs([observation], None if first else self.memory)
        self.memory = outputs.get("memory")
        return int(torch.multinomial(outputs["probabilities"], 1))

    def outputs(self, observations: Any, memory: Tensor | None = None) -> Outputs:
        """For a list of observations, or arrays [batch, ...] of them. Without a `memory`, each begins an episode."""
        if isinstance(observations, list | tuple):
            observations = by_part(lambda *parts: np.array(parts), *observations)
        if by_part(lambda x: tuple(x.shape[1:]), observations) != self.trained.shape:
            raise envs.Error(f"this policy takes arrays of shape {self.trained.shape}, as its make_env() gives them")
        return outputs_of(self.player, "cpu", by_part(np.asarray, observations), memory)

    def make_env(self, render_mode: str | None = None, **conditions: Any) -> gym.Env:
        """The environment as it was trained on, unless `conditions` give other values of its flags."""
        complete = self.trained.settings(**conditions)
        clock = envs.Clock(self.trained.global_step, pace=0)  # a curriculum stays at the level that was reached
        return envs.make_env(complete.task, render_mode=render_mode, clock=clock, **complete.frames)
