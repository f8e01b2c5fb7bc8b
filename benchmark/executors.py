"""Where a sweep's jobs run. Each executor yields every job as it ends, with the reason if it failed."""

import contextlib
import shutil
import time
from collections.abc import Generator, Sequence
from pathlib import Path
from typing import Any

import submitit

import envs
from benchmark.jobs import Job

Outcomes = Generator[tuple[Job, str | None], None, None]


def on_this_machine(jobs: Sequence[Job], workers: int) -> Outcomes:
    waiting, running = list(jobs), dict[Job, Any]()
    with contextlib.ExitStack() as everything:
        while waiting or running:
            while waiting and len(running) < workers:
                job, stack = waiting.pop(0), everything.enter_context(contextlib.ExitStack())
                try:
                    running[job] = stack.enter_context(job.running()), stack
                except (envs.Error, OSError) as error:
                    yield job, str(error)
            time.sleep(0.1)
            for job, (process, stack) in list(running.items()):
                if process.poll() is not None:
                    stack.close()
                    del running[job]
                    yield job, job.failure(process.returncode)


class SlurmTask(submitit.helpers.Checkpointable):
    """Submitit requeues this when it is pre-empted or out of time, and the job then finds its checkpoint."""

    def __call__(self, job: Job) -> str | None:
        if job.finished():
            return None
        with job.running() as process:
            exit_code = process.wait()
        if exit_code == 130 or exit_code < 0:
            time.sleep(120)  # Slurm's signal can reach the script first; to end now would forfeit the requeue
        return job.failure(exit_code)


def on_slurm(jobs: Sequence[Job], folder: Path, **sbatch: Any) -> Outcomes:
    """Submits one array. `sbatch` holds parameters of `submitit.SlurmExecutor`."""
    if not (shutil.which("sbatch") and shutil.which("srun")):
        raise envs.Error("--slurm: there is no sbatch or srun here; run this on the cluster's login node")
    if "%" in str(folder):
        raise envs.Error(f"--slurm: Slurm would read the % in {folder} as a pattern; choose another --out")
    executor = submitit.SlurmExecutor(folder, max_num_timeout=100)
    executor.update_parameters(**sbatch)
    try:
        submitted = executor.map_array(SlurmTask(), jobs)
    except submitit.core.utils.FailedJobError as error:
        raise envs.Error(f"--slurm: {error}") from error
    print(f"Submitted as {submitted[0].job_id.partition('_')[0]}. The jobs go on if you leave with Ctrl-C.", flush=True)
    for task in submitit.helpers.as_completed(submitted):
        job = jobs[submitted.index(task)]
        try:
            yield job, task.result()
        except submitit.core.utils.UncompletedJobError as error:
            yield job, str(error)
