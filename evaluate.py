"""Plays a run of any script, as it was trained or under other conditions. It changes none of the run's files."""

import csv
import os
import runpy
import sys
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import tyro

import envs
from arm_harness import Policy, checkpoints, checks, command_line, directory, policy, provenance
from arm_harness.settings import TASK, Settings, code_of, flag


@dataclass
class Args:
    run: tyro.conf.Positional[str]
    """a run directory"""
    episodes: int = 100
    """games to play"""
    best: bool = False
    """play the best weights instead of the last"""
    greedy: bool = False
    """take the most likely action instead of drawing one"""
    seed: int | None = None
    """decides the games; by default the run's, whose own evaluation played the first of them"""
    out: Path | None = None
    """a CSV file for the score and length of each game"""
    film: Path | None = None
    """a folder for films of the first three games, with a bar for each action"""
    max_steps: int = 0
    """cut a game after so many steps; by default only one without a time limit, after 27,000"""
    env_id: str | None = None
    """another task with the same spaces"""
    env_kwargs: str | None = None
    """other arguments for the environment, or the credentials that the run did not keep"""
    occlusion: float | None = None
    """black out the middle of each frame, over this share of its width and of its height"""
    flicker: float | None = None
    """the chance that a frame is blank"""
    sticky_actions: float | None = None
    """the chance that Atari repeats the last action"""
    level: int | None = None
    """of a curriculum; by default the one that training reached"""
    num_envs: int | None = None
    """games at a time; by default as in training"""
    threads: int = 0
    """CPU cores to use; 0 for all"""
    script: Path | None = None
    """the script to play it with; by default the one that trained it"""


def find_script(run_dir: Path, algorithm: str) -> Path:
    """The script that trained a run. The copy in someone else's run is never run unasked, as it could do anything."""
    config = directory.read_json(run_dir / "config.json")
    names = [config["script"]] if "script" in config else [f"{config.get('exp_name')}.py", f"{algorithm}.py"]
    nearby = (folder / Path(name).name for name in names for folder in (Path.cwd(), provenance.ROOT))
    for path in filter(Path.is_file, nearby):
        is_a_script = "run_command_line" in (source := path.read_text("utf-8-sig"))
        is_beside = not path.resolve().is_relative_to(run_dir.resolve())
        if is_a_script and is_beside and config.get("code") in (None, code_of(source)):
            return path
    kept = provenance.source_file(run_dir, config.get("code", ""))
    if config.get("place") == provenance.place_of(run_dir):
        return kept
    advice = f"read {kept}, and name it or one of ours" if kept.is_file() else "name it"
    raise envs.Error(f"the script that trained this run is not here: {advice} with --script")


def load(args: Args, run_dir: Path) -> Policy:
    saved = checkpoints.unmigrated(run_dir / "checkpoint.pt", "load")
    if ":" in (env_id := saved["args"]["env_id"]) and args.env_id is None:
        envs.task_name(env_id)  # imports its module, which an earlier format may need
    script = args.script or find_script(run_dir, saved["algorithm"])
    if not script.is_file():
        raise envs.Error(f"there is no script {script}")
    print(f"Playing {run_dir} with {script}", file=sys.stderr)
    sys.path.append(os.getcwd())  # for the modules that a copy may import
    return runpy.run_path(str(script))["load"](run_dir, args.best)


def check_spaces(trained: policy.Trained, complete: Settings) -> None:
    task, history = complete.task, trained.args.frame_history
    with closing(envs.VectorEnv(task, 1, 0, 0, 1, **complete.frames)) as vector:
        spaces, needed = (vector.shape, vector.num_actions), (trained.shape, trained.num_actions)
    if spaces != needed:
        raise envs.Error(f"{task.name} has the observations and actions {spaces}, but the run needs {needed}")
    if task.name in envs.TASKS and task.name != trained.args.env_id and task.frame_history < history:
        raise envs.Error(f"{task.name} has a history of {task.frame_history}, but the run needs {history}")


def check(args: Args) -> None:
    if not 1 <= args.episodes <= 1_000_000 or args.max_steps < 0:
        raise envs.Error("--episodes must be from 1 to 1,000,000, and --max-steps at least 0")
    if args.out and (args.out.exists() or not args.out.absolute().parent.is_dir()):
        raise envs.Error(f"--out must be a new file in a folder that exists, not {args.out}")
    if args.film and (args.film.is_file() or any(args.film.glob("*.mp4"))):
        raise envs.Error(f"--film must be a folder without films, not {args.film}")


def evaluate(args: Args) -> dict[str, Any]:
    """Returns the games as a run's `result.json` has them."""
    run_dir = directory.run_dir_of(args.run)
    paths: dict[str, Any] = {name: x.expanduser() for name, x in vars(args).items() if isinstance(x, Path)}
    args = replace(args, **paths)
    check(args)
    loaded = load(args, run_dir)
    flags = {name: x for name in (*TASK, "seed", "num_envs", "threads") if (x := getattr(args, name)) is not None}
    complete = loaded.trained.settings(**flags, eval_episodes=args.episodes)
    refuse_inert(complete)
    check_spaces(loaded.trained, complete)
    step = loaded.trained.global_step
    if args.level is not None:
        if not (complete.task.steps_per_level and 1 <= args.level <= 5):
            raise envs.Error("--level takes 1 to 5, on a curriculum")
        step = (args.level - 1) * complete.task.steps_per_level
    if args.film:
        policy.try_filming(complete)
    options = {"greedy": args.greedy, "max_steps": args.max_steps, "video_dir": args.film}
    games = policy.play(loaded.player, complete, step, **options)
    print(policy.summary(games))
    if args.out:
        with args.out.open("x", newline="") as file:
            rows = zip(range(args.episodes), *games.values(), strict=True)
            csv.writer(file).writerows([("game", "return", "length", "cut"), *rows])
    return games


def refuse_inert(complete: Settings) -> None:
    for name, why in checks.inert_flags(complete):
        if name in TASK and name in complete.given and getattr(complete.args, name):
            raise envs.Error(f"{flag(name)} has no effect {why}")


if __name__ == "__main__":
    with command_line.one_line_errors():
        evaluate(tyro.cli(Args, description=__doc__))
