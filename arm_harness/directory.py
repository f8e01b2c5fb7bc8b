"""The run directory: its name, its lock, and how files are written into it."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, BinaryIO

import filelock

import envs
from arm_harness.settings import CommonArgs


def run_dir_of(text: str) -> Path:
    """The run directory that `text` names, by itself or by its checkpoint."""
    path = Path(os.path.expanduser(text))
    if path.name == "best.pt" and not path.is_dir():
        raise envs.Error(f"name the run directory {path.parent}; only load(..., best=True) reads its best.pt")
    return path.parent if path.name == "checkpoint.pt" and not path.is_dir() else path


def is_continued(args: CommonArgs) -> bool:
    """Whether the run writes into the directory that it resumes."""
    return bool(args.resume) and choose(args).resolve() == run_dir_of(args.resume or "").resolve()


def choose(args: CommonArgs) -> Path:
    if args.run_dir:
        return Path(os.path.expanduser(args.run_dir))
    if args.resume:
        return run_dir_of(args.resume)
    task = envs.short_name(args.env_id)
    name = "__".join(re.sub(r"[^\w+-]+", "-", part, flags=re.A)[:80] for part in (task, args.exp_name))
    return Path(f"runs/{name}__{args.seed}__{datetime.now():%Y%m%d-%H%M%S-%f}")


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Makes a new run directory, and holds it."""
    refuse_if_taken(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise envs.Error(f"cannot make the run directory ({error}); choose another --run-dir") from error
    with locked(path):
        refuse_if_taken(path)  # in the meantime
        yield


def refuse_if_taken(path: Path) -> None:
    if any(os.path.exists(path / file) for file in ("config.json", "checkpoint.pt")):
        raise envs.Error(f"{path} already holds a run; continue it with --resume, or choose another --run-dir")


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keeps other runs out of a directory. The system drops the lock when this process ends, however it ends."""
    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(path / "lock", timeout=0))
        except filelock.Timeout as error:
            raise envs.Error(f"another process is writing {path}; stop it, or choose another --run-dir") from error
        except OSError as error:
            if error.filename:  # any other means a file system without locks
                raise envs.Error(f"cannot write in {path}: {error.strerror}") from error
        yield


def read_json(path: Path) -> dict[str, Any]:
    try:
        return json.loads(path.read_text("utf-8")) if path.exists() else {}
    except (OSError, ValueError) as error:
        raise envs.Error(f"cannot read {path}: {error}") from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which then replaces `path` as a whole or not at all."""
    partial = path.with_name("writing.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise envs.Error(f"cannot write {path}: {error.strerror}") from error
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)
