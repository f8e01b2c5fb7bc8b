"""The games after training, and their films."""

import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import envs
from arm_harness.settings import Settings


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


def evaluate(policy: envs.Player, settings: Settings, step: int, videos: Path) -> dict[str, Any]:
    """If filming fails, the games are played again without it."""
    args = settings.args
    games = policy, settings.task, args.eval_episodes, args.seed
    if args.capture_video:
        try:
            return envs.evaluate(*games, start=step, video_dir=videos, **settings.frames)
        except Exception as error:
            print(f"warning: filming failed, so the evaluation goes without it: {error}", file=sys.stderr)
    return envs.evaluate(*games, start=step, **settings.frames)
