"""One run of a sweep: its command, whether it is finished, and its process."""

import argparse
import contextlib
import fcntl
import hashlib
import json
import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import envs
from arm_engines import credentials
from arm_engines.machine import signals_blocked
from arm_harness.directory import read_json, write_atomically
from arm_harness.settings import json_object

ROOT = Path(envs.__file__).absolute().parent
SLURM_WARNINGS = signal.SIGUSR1, signal.SIGUSR2
"""Before a time limit, Slurm sends one to every process of a job. It is for submitit, and would kill the others."""


def unwind_on_signals() -> None:
    """Has `kill` and a closed terminal act as Ctrl-C does, so that the runs which this process started end with it."""
    for number in signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) == signal.SIG_DFL:  # `nohup` has its way
            signal.signal(number, signal.default_int_handler)


def value_of(flag: str, flags: Sequence[str]) -> str | None:
    """What a script would read for `flag` from these words."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    parser.add_argument(*{flag, "--" + flag[2:].replace("-", "_")}, dest="value")
    return parser.parse_known_args(flags)[0].value


def shown(words: Sequence[str]) -> list[str]:
    """The words of a command, without the credentials in their --env-kwargs."""
    safe = list(words)
    for k, word in enumerate(words):
        name, equals, _ = word.replace("_", "-").partition("=")
        if name == "--env-kwargs" and (equals or k + 1 < len(words)):
            place, prefix = (k, f"{name}=") if equals else (k + 1, "")
            if (hidden := credentials.hidden(kwargs := json_object(words[place][len(prefix) :]))) != kwargs:
                safe[place] = prefix + json.dumps(hidden)
    return safe


def last_step(config: Mapping[str, Any]) -> int:
    """Where a run with these settings ends."""
    return min(config.get("stop_at") or config["total_timesteps"], config["total_timesteps"])


@dataclass(frozen=True)
class Job:
    script: Path
    flags: tuple[str, ...]
    """All that decides the result. A run directory is only ever continued with the same."""
    run_dir: Path
    sweep: str
    tracking: tuple[str, ...] = ()
    """The flags for W&B, which may differ from one start to the next."""

    @property
    def log(self) -> Path:
        return self.run_dir / "output.txt"

    @property
    def slurm_id(self) -> Path:
        """Holds the id under which the run was last submitted."""
        return self.run_dir / "slurm_job.txt"

    @property
    def begun(self) -> bool:
        return (self.run_dir / "checkpoint.pt").exists()

    @property
    def device(self) -> str:
        return value_of("--device", self.flags) or "auto"

    def record(self) -> dict[str, Any]:
        return {"flags": shown(self.flags), "script_sha256": hashlib.sha256(self.script.read_bytes()).hexdigest()}

    def differs_in(self, key: str) -> bool:
        """Whether the run directory was begun with another value of this key of `record`."""
        began = read_json(self.run_dir / "job.json") if self.begun else self.record()
        return (began | {"flags": shown(began.get("flags", []))}).get(key) != self.record()[key]

    def check(self) -> None:
        if self.begun and not (self.run_dir / "job.json").exists():
            raise envs.Error(f"{self.run_dir} was not begun by a sweep, so its flags are unknown; choose another --out")
        if self.differs_in("flags"):
            raise envs.Error(f"{self.run_dir} was begun with other flags (see its job.json); choose another --out")

    def finished(self) -> bool:
        result, config = read_json(self.run_dir / "result.json"), read_json(self.run_dir / "config.json")
        return bool(result and config) and result["global_step"] >= last_step(config) and not self.differs_in("flags")

    def command(self) -> list[str]:
        place = "--resume" if self.begun else "--run-dir"
        return [sys.executable, str(self.script), *self.flags, *self.tracking, f"{place}={self.run_dir}"]

    def environment(self, gpus: str) -> dict[str, str]:
        """Lets a copied script find `envs` from anywhere, and groups and tags the run in W&B."""
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
        tags = ",".join(filter(None, [os.environ.get("WANDB_TAGS"), self.sweep]))
        group = self.run_dir.name.rpartition("__")[0]  # all but the seed
        extra = {"PYTHONPATH": path, "WANDB_TAGS": tags, "WANDB_RUN_GROUP": group, "CUDA_VISIBLE_DEVICES": gpus}
        return os.environ | extra

    @contextlib.contextmanager
    def running(self, gpus: str) -> Iterator[subprocess.Popen[bytes]]:
        """Starts or resumes the run on these `gpus`. Leaving early asks it to save and stop, and waits for that."""
        self.run_dir.mkdir(parents=True, exist_ok=True)
        with self.log.open("a", encoding="utf-8") as log:
            try:  # the process inherits the lock with its output, so it holds even if the sweep is killed
                fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError as error:
                raise envs.Error("another sweep is running it") from error
            except OSError:
                pass  # some clusters' file systems have no locks
            self.check()  # another sweep may have begun it since this one looked
            if not self.begun:
                (self.run_dir / "config.json").unlink(missing_ok=True)  # of a start that never got to a checkpoint
                write_atomically(self.run_dir / "job.json", json.dumps(self.record()).encode())
            print(shlex.join(shown(self.command())), file=log, flush=True)
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            variables = self.environment(gpus)
            with signals_blocked(SLURM_WARNINGS):
                # In a session of its own it hears of Ctrl-C once, from us. Told twice, it would stop without saving.
                process = subprocess.Popen(self.command(), env=variables, start_new_session=True, **streams)
            with process:
                try:
                    yield process
                finally:
                    process.terminate()
                    process.wait()

    def failure(self, exit_code: int) -> str | None:
        """Why the run is not finished now that its process has ended, or None if it is."""
        if exit_code == 0 and self.finished():
            return None
        lines = [line.strip() for line in self.log.read_text("utf-8", "replace").splitlines()]
        last = "\n".join(f"    {line}" for line in [*filter(None, lines)][-8:])
        return f"exit code {exit_code}; {self.log} ends:\n{last}"
