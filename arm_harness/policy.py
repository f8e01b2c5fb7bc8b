"""A trained policy: its games after training, their films, and loading it outside any run."""

import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor

import envs
from arm_engines.wrappers import Observation, by_part
from arm_harness import checkpoints, directory
from arm_harness.frames import Obs
from arm_harness.settings import CommonArgs, Settings, complete

Act = Callable[[Obs, bool], Tensor]
"""From one observation [1, ...], and whether its episode has just begun, to an action [1]."""


def play(act: Act, device: str, observation: Observation, first: bool) -> int:
    arrays = by_part(lambda x: np.array([x], np.float32 if x.ndim == 1 else np.uint8), observation)
    return int(act(by_part(lambda x: torch.from_numpy(x).to(device), arrays), first))


def try_filming(settings: Settings) -> None:
    """Films one step, so that a renderer or an encoder that does not work shows before training."""
    needs = "--capture-video needs --eval-episodes above 0 and a task that renders as rgb_array"
    if not settings.args.eval_episodes:
        raise envs.Error(needs)
    play_a_step = partial(envs.evaluate, lambda *_: 0, settings.task, 1, 0, max_steps=1, **settings.frames)
    try:
        with tempfile.TemporaryDirectory() as folder:
            play_a_step(video_dir=Path(folder))
    except Exception as error:  # someone else's renderer can fail in any way
        play_a_step()  # a task that fails without a film too raises its own error
        raise envs.Error(f"{needs}, but filming fails: {error}") from error


def evaluate(act: Act, settings: Settings, step: int, videos: Path) -> dict[str, Any]:
    """If filming fails, the games are played again without it."""
    args = settings.args
    games = partial(play, act, args.device), settings.task, args.eval_episodes, args.seed
    if args.capture_video:
        try:
            return envs.evaluate(*games, start=step, video_dir=videos, **settings.frames)
        except Exception as error:
            print(f"warning: filming failed, so the evaluation goes without it: {error}", file=sys.stderr)
    return envs.evaluate(*games, start=step, **settings.frames)


class Trained:
    """A run's last or best checkpoint, on the CPU. Nothing is started, and nothing written."""

    def __init__(self, args_type: type[CommonArgs], agent_type: Callable[..., Any], run_dir: str, best: bool) -> None:
        path = directory.run_dir_of(os.fspath(run_dir)) / ("best.pt" if best else "checkpoint.pt")
        self.saved = checkpoints.read(path, args_type.script.algorithm, verb="load")
        saved_args = self.saved["args"]
        precision: Any = saved_args["precision"] if saved_args["device"] in ("auto", "cpu") else "fp32"
        self.settings = complete(args_type(device="cpu", precision=precision), saved_args)
        self.args, self.global_step = self.settings.args, self.saved["global_step"]
        if "spaces" not in self.saved:  # formats 1 and 2 do not hold them
            with self.make_env() as env:
                self.saved["spaces"] = env.observation_space.shape, gym.spaces.flatdim(env.action_space)
        self.shape, self.agent = self.saved["spaces"][0], agent_type(*self.saved["spaces"], self.args)
        checkpoints.restore_agent(self.agent, self.saved["agent"], self.args.env_id, verb="load")

    def make_env(self, render_mode: str | None = None) -> gym.Env:
        """The environment as it was trained on."""
        clock = envs.Clock(self.global_step, pace=0)  # a curriculum stays at the level that was reached
        return envs.make_env(self.settings.task, render_mode=render_mode, clock=clock, **self.settings.frames)


class Policy:
    """`policy(observation, first)` is an action for `policy.make_env()`, where `first` marks an episode's start."""

    def __init__(self, trained: Trained, act: Act) -> None:
        self.trained, self.act, self.agent, self.make_env = trained, act, trained.agent, trained.make_env

    def __call__(self, observation: Observation, first: bool) -> int:
        if by_part(lambda x: getattr(x, "shape", None), observation) != self.trained.shape:
            raise envs.Error(f"this policy takes arrays of shape {self.trained.shape}, as its make_env() gives them")
        return play(self.act, "cpu", observation, first)
