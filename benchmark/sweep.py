"""Runs scripts × tasks × seeds, on this machine or on Slurm. Run it again to resume: what is finished is skipped."""

import contextlib
import hashlib
import itertools
import os
import re
import shlex
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import tyro

import envs
from arm_engines.machine import usable_cores
from benchmark import executors, slurm
from benchmark.jobs import ROOT, Job, shown, unwind_on_signals, value_of
from benchmark.suites import SUITES, Grid

SET_BY_THE_SWEEP = "--env-id", "--seed", "--preset", "--threads", "--run-dir", "--resume"
RUNS_A_GPU = 8


@dataclass
class Args:
    suite: str | None = None
    """a named sweep (see above); --scripts, --env-ids and --seeds then pick a part of it"""
    scripts: tuple[str, ...] = ()
    """names of our scripts or paths of your own; quote one to add flags to it: 'a2c --recurrent --exp-name=lstm'"""
    env_ids: tuple[str, ...] = ()
    """the tasks"""
    env_kwargs: str = ""
    """arguments for the environment, such as '{"prize": 3}'"""
    seeds: tuple[int, ...] = ()
    """by default 1 2 3"""
    preset: Literal["paper", "fast"] | None = None
    """by default the suite's, or each task's own"""
    flags: str = ""
    """more flags for every script: --flags='--total-timesteps 40000 --gamma 0.9'"""
    grid: tuple[str, ...] = ()
    """flags with several values, of which every combination is run: learning-rate=1e-3,3e-4 anneal-lr=true,false"""
    out: Path | None = None
    """the folder of run directories; by default runs/<suite> or runs/sweep. Its name tags the runs in W&B"""
    threads: int = 1
    """cores for each run"""
    workers: int = 0
    """runs at a time; 0 fills this machine's cores, with at most 8 on a GPU, or leaves it to Slurm"""
    dry_run: bool = False
    """only list the commands"""
    track: bool = False
    """log to Weights & Biases too"""
    wandb_project_name: str = "arm"
    """the W&B project"""
    wandb_entity: str | None = None
    """the W&B user or team"""
    slurm: bool = False
    """submit the runs to Slurm"""
    slurm_minutes: int = 720
    """the time limit of a job; a run that needs longer is requeued and resumes"""
    slurm_memory_gb: int = 12
    """the memory of a job, unless --slurm-options asks for some; 0 leaves it to the site"""
    slurm_options: tuple[str, ...] = ()
    """more options of sbatch, as name=value: partition=cpu account=lab"""


def split(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise envs.Error(f"cannot split --flags or --scripts into words: {error}") from error


def find_script(entry: str) -> tuple[Path, list[str]]:
    """The file and the flags of an entry of --scripts."""
    name, *flags = [entry] if os.path.isfile(entry) or not entry.strip() else split(entry)
    name = os.path.expanduser(name)
    for path in Path(name), Path(f"{name}.py"), ROOT / name, ROOT / f"{name}.py":
        if path.is_file():
            return path.absolute(), flags
    raise envs.Error(f"there is no script {name!r} here or in {ROOT}")


def grids(args: Args) -> list[Grid]:
    env_ids = tuple(envs.task_name(env_id) for env_id in args.env_ids)
    if args.suite is None:
        if not (args.scripts and env_ids):
            raise envs.Error(f"give --scripts and --env-ids, or a --suite: {', '.join(SUITES)}")
        return [Grid(args.scripts, env_ids, args.seeds or Grid.seeds, args.preset)]
    if args.suite not in SUITES:
        raise envs.Error(f"unknown --suite {args.suite!r}; there are {', '.join(SUITES)}")
    suite = SUITES[args.suite]
    ours = {find_script(entry)[0] for grid in suite for entry in grid.scripts}
    if strangers := [env_id for env_id in env_ids if not any(env_id in grid.env_ids for grid in suite)]:
        raise envs.Error(f"the suite {args.suite} does not have {', '.join(strangers)}")
    added = [entry for entry in args.scripts if find_script(entry)[0] not in ours or find_script(entry)[1]]
    picked = {find_script(entry)[0] for entry in args.scripts if entry not in added}
    return [
        replace(
            grid,
            scripts=(*(entry for entry in grid.scripts if find_script(entry)[0] in picked or not args.scripts), *added),
            env_ids=tuple(env_id for env_id in grid.env_ids if env_id in env_ids or not env_ids),
            seeds=args.seeds or grid.seeds,
        )
        for grid in suite
        if args.preset in (None, grid.preset)
    ]


def safe(text: str) -> str:
    return re.sub(r"[^\w+-]+", "-", text, flags=re.ASCII)[:64]


def task_label(env_id: str, flags: list[str]) -> str:
    """The task's name and how much of it is hidden, so that one script can run on several such variations."""
    hidden = {name: value_of(f"--{name}", flags) for name in ("occlusion", "flicker")}
    return "-".join([envs.short_name(env_id), *(f"{name}-{share}" for name, share in hidden.items() if share)])


def combinations(grid: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """The flags of each point of a --grid. A JSON object is one value, so its flag is repeated for more."""
    choices = defaultdict[str, list[str]](list)
    for entry in grid:
        name, _, text = entry.lstrip("-").partition("=")
        values = [text] if text.startswith("{") else text.split(",")
        if not (name and all(values)):
            raise envs.Error(f"--grid takes NAME=VALUE,VALUE, not {entry!r}")
        name = name.replace("_", "-")
        choices[name] += [f"--{name}={value.strip()}" for value in values]
    return itertools.product(*choices.values())


def point_label(point: tuple[str, ...]) -> list[str]:
    """For a run directory's name. The hash keeps apart what `safe` would make the same."""
    text = " ".join(word[2:] for word in shown(point))
    return [f"{safe(text)[:56]}-{hashlib.sha256(text.encode()).hexdigest()[:4]}"] if point else []


def plan(args: Args, out: Path) -> Iterator[Job]:
    """The jobs, one seed of a grid after another, so that a sweep cut short still compares all its scripts."""
    tracking = ["--track", f"--wandb-project-name={args.wandb_project_name}"] if args.track else []
    tracking += [f"--wandb-entity={args.wandb_entity}"] if args.track and args.wandb_entity else []
    for grid in grids(args):
        points = list(combinations((*grid.varied, *args.grid)))
        for seed, env_id, point, entry in itertools.product(grid.seeds, grid.env_ids, points, grid.scripts):
            script, own_flags = find_script(entry)
            flags = [*grid.flags, *split(args.flags), *own_flags]
            flags += [f"--env-kwargs={args.env_kwargs}"] if args.env_kwargs else []
            flags += point
            if taken := {flag.partition("=")[0].replace("_", "-") for flag in flags}.intersection(SET_BY_THE_SWEEP):
                raise envs.Error(f"the sweep sets {', '.join(sorted(taken))} itself; see --help for its own flags")
            preset = grid.preset or (envs.known_task(env_id) or envs.Task).preset
            names = (
                task_label(env_id, flags),
                value_of("--exp-name", flags) or script.stem,
                *point_label(point),
                preset,
                str(seed),
            )
            run_dir = out / "__".join(map(safe, names))
            flags += [f"--env-id={env_id}", f"--preset={preset}", f"--seed={seed}", f"--threads={args.threads}"]
            yield Job(script, tuple(flags), run_dir, safe(out.name), tuple(tracking))


def check(jobs: list[Job]) -> None:
    if not jobs:
        raise envs.Error("these flags leave nothing of the suite")
    for run_dir, count in Counter(job.run_dir for job in jobs).items():
        if count > 1:
            raise envs.Error(f"{count} runs would share {run_dir.name}; give each variant of a script an --exp-name")
    for job in jobs:
        job.check()
    for script in {job.script for job in jobs if job.differs_in("script_sha256")}:
        print(f"warning: {script} has changed since some of its runs began; they are kept", file=sys.stderr)


def execute(jobs: list[Job], args: Args, out: Path) -> executors.Outcomes:
    # The runs of a sweep would all connect to the same Minecrafts.
    workers = 1 if any(flag.startswith("--env-id=Malmo") for job in jobs for flag in job.flags) else args.workers
    if not args.slurm:
        gpus = executors.visible_gpus() if any(job.device != "cpu" for job in jobs) else []
        room = min(max(1, usable_cores() // args.threads), RUNS_A_GPU * len(gpus) or len(jobs))
        return executors.on_this_machine(jobs, workers or room, gpus)
    pairs = (option.partition("=") for option in args.slurm_options)
    options: dict[str, Any] = {name.lstrip("-").replace("_", "-"): value or True for name, _, value in pairs}
    if any(job.device == "cuda" for job in jobs):
        options |= slurm.gpu_option(options)
    return executors.on_slurm(
        jobs,
        out / "slurm",
        job_name=safe(out.name),
        time=args.slurm_minutes,
        cpus_per_task=args.threads,
        array_parallelism=workers or len(jobs),
        additional_parameters=options | slurm.memory_option(args.slurm_memory_gb, args.threads, options),
    )


def sweep(args: Args) -> int:
    """Returns the number of runs that failed."""
    if min(args.threads, args.slurm_minutes) < 1 or min(args.workers, args.slurm_memory_gb, *args.seeds) < 0:
        raise envs.Error("--threads and --slurm-minutes must be at least 1, and the other numbers at least 0")
    out = (args.out or Path("runs", args.suite or "sweep")).expanduser().resolve()
    jobs = list(plan(args, out))
    check(jobs)
    todo = [job for job in jobs if not job.finished()]
    print(f"{len(jobs) - len(todo)} of {len(jobs)} runs in {out} are finished.", file=sys.stderr, flush=True)
    if args.dry_run or not todo:
        print(*(shlex.join(shown(job.command())) + "\n" for job in todo), sep="", end="")
        return 0
    failed = []
    with contextlib.closing(execute(todo, args, out)) as outcomes:
        for number, (job, failure) in enumerate(outcomes, 1):
            failed += [job.run_dir.name] if failure else []
            print(f"[{number}/{len(todo)}] {job.run_dir.name}", f"FAILED: {failure}" if failure else "done", flush=True)
    if failed:
        print(f"{len(failed)} failed; the same command tries them again: {', '.join(failed)}", file=sys.stderr)
    return len(failed)


def main() -> None:
    unwind_on_signals()
    try:
        sys.exit(bool(sweep(tyro.cli(Args, description=f"{__doc__}\n\nSuites: {', '.join(SUITES)}."))))
    except envs.Error as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        print("Stopped. The same command goes on from here.", file=sys.stderr)
        sys.exit(130)


if __name__ == "__main__":
    main()
