"""Where a sweep's jobs run. Each executor yields every job as it ends, with the reason if it failed."""

import contextlib
import json
import os
import shutil
import time
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import submitit
import torch

import envs
from benchmark import slurm
from benchmark.jobs import Job, shown

Outcomes = Generator[tuple[Job, str | None], None, None]
WITHHELD = "ARM_WITHHELD_FLAGS"  # submitit writes each job to a file, so credentials go with the environment instead


def visible_gpus() -> list[str]:
    count = torch.cuda.device_count()
    return os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(count)))).split(",")[:count]


def on_this_machine(jobs: Sequence[Job], workers: int, gpus: Sequence[str]) -> Outcomes:
    """Each job starts on the GPU that has the fewest."""
    waiting, running = list(jobs), dict[Job, Any]()
    with contextlib.ExitStack() as everything:
        while waiting or running:
            while waiting and len(running) < workers:
                job, stack = waiting.pop(0), everything.enter_context(contextlib.ExitStack())
                taken = [gpu for _, _, gpu in running.values()]
                gpu = "" if job.device == "cpu" else min(gpus, key=taken.count, default="")
                try:
                    running[job] = stack.enter_context(job.running(gpu)), stack, gpu
                except (envs.Error, OSError) as error:
                    yield job, str(error)
            time.sleep(0.1)
            for job, (process, stack, _) in list(running.items()):
                if process.poll() is not None:
                    stack.close()
                    del running[job]
                    yield job, job.failure(process.returncode)


class SlurmTask(submitit.helpers.Checkpointable):
    """Submitit requeues this when it is pre-empted or out of time, and the job then finds its checkpoint."""

    def __call__(self, job: Job) -> str | None:
        job = replace(job, flags=tuple(json.loads(os.environ.get(WITHHELD, "{}")).get(job.run_dir.name, job.flags)))
        if job.finished():
            return None
        with job.running(os.environ.get("CUDA_VISIBLE_DEVICES", "")) as process:  # only those that Slurm gave it
            exit_code = process.wait()
        if exit_code == 130 or exit_code < 0:
            time.sleep(120)  # Slurm's signal can reach the script first; to end now would forfeit the requeue
        return job.failure(exit_code)


def on_slurm(jobs: Sequence[Job], folder: Path, **sbatch: Any) -> Outcomes:
    """Submits as one array the jobs that are not queued yet. `sbatch` holds parameters of `submitit.SlurmExecutor`."""
    if not all(map(shutil.which, ("sbatch", "srun", "squeue"))):
        raise envs.Error("--slurm: there is no sbatch, srun or squeue here; run this on the cluster's login node")
    if "%" in str(folder):
        raise envs.Error(f"--slurm: Slurm would read the % in {folder} as a pattern; choose another --out")
    clusters = sbatch.get("additional_parameters", {}).get("clusters")
    earlier = {job: job.slurm_id.read_text() for job in jobs if job.slurm_id.exists()}
    if (states := slurm.queue(clusters) if earlier else {}) is None:
        raise envs.Error("--slurm: squeue does not answer, so there is no telling which runs are queued already")
    ids = {job: job_id for job, job_id in earlier.items() if slurm.is_alive(job_id, states)}
    if ids:
        print(f"{len(ids)} of them are in Slurm's queue already.", flush=True)
    if new := [job for job in jobs if job not in ids]:
        ids |= submit(new, folder, sbatch)
    print("The jobs go on if you leave with Ctrl-C.", flush=True)

    gone = set[Job]()  # one look is not enough: a job on its way to being requeued can seem to have ended
    while ids:
        time.sleep(slurm.POLL_SECONDS)
        if (states := slurm.queue(clusters)) is not None:
            before, gone = gone, {job for job, job_id in ids.items() if not slurm.is_alive(job_id, states)}
            for job in [job for job in ids if job in gone and (job in before or job.finished())]:
                job_id = ids.pop(job)
                yield job, slurm_failure(job, submitit.SlurmJob(folder, job_id), states.get(job_id))


def submit(jobs: Sequence[Job], folder: Path, sbatch: dict[str, Any]) -> dict[Job, str]:
    executor = submitit.SlurmExecutor(folder, max_num_timeout=100)
    executor.update_parameters(**sbatch)
    try:
        withheld = {job.run_dir.name: job.flags for job in jobs if shown(job.flags) != list(job.flags)}
        with slurm.outside_any_job({WITHHELD: json.dumps(withheld)}):
            tasks = executor.map_array(SlurmTask(), [replace(job, flags=tuple(shown(job.flags))) for job in jobs])
    except submitit.core.utils.FailedJobError as error:
        raise envs.Error(f"--slurm: {error}") from error
    ids = {job: task.job_id for job, task in zip(jobs, tasks, strict=True)}
    for job, job_id in ids.items():
        job.run_dir.mkdir(parents=True, exist_ok=True)
        job.slurm_id.write_text(job_id)
    print(f"Submitted {len(jobs)} as {tasks[0].job_id.partition('_')[0]}.", flush=True)
    return ids


def slurm_failure(job: Job, task: submitit.Job, state: str | None) -> str | None:
    if job.finished():
        return None
    if not task.paths.result_pickle.exists():
        return f"Slurm ended job {task.job_id}{f' as {state}' if state else ''}; see {task.paths.stderr}"
    try:
        return task.result()
    except submitit.core.utils.UncompletedJobError as error:
        return str(error)
