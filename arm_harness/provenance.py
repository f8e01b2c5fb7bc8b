"""Which code a run had: its fingerprints, the versions of packages, and the git commit."""

import functools
import hashlib
import inspect
import subprocess
import sys
from collections.abc import Iterable
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import envs
from arm_harness.settings import Settings

PACKAGES = "torch", "numpy", "gymnasium", "ale-py", "vizdoom"
ROOT = Path(envs.__file__).absolute().parent


def fingerprint(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts).replace(b"\r\n", b"\n")).hexdigest()[:8]


LAYERS = [
    ROOT / "envs.py",
    *(x for name in ("arm_harness", "arm_engines", "minecraft") for x in ROOT.glob(f"{name}/*.py")),
]
OWN_CODE = fingerprint(path.read_bytes() for path in sorted(LAYERS))  # now, as it may be edited while this process runs


def environment_code(task: envs.Task) -> list[bytes]:
    """The file that defines a user's task and, if a function makes it, the plain values that the function has bound."""
    maker, values = getattr(task.spec, "entry_point", None), list[Any]()
    if isinstance(maker, functools.partial):
        values, maker = [*maker.args, *maker.keywords.values()], maker.func
    if inspect.isfunction(maker):
        bound = inspect.getclosurevars(maker)
        values += [*maker.__code__.co_consts, *maker.__code__.co_names, *(maker.__defaults__ or ())]
        values += [*bound.nonlocals.values(), *bound.globals.values()]
    module = sys.modules.get(maker.partition(":")[0] if isinstance(maker, str) else getattr(maker, "__module__", ""))
    file = task.name if task.name.lower().endswith(".cfg") else getattr(module, "__file__", None)
    plain = repr([x for x in values if isinstance(x, int | float | str)]).encode()
    return [plain, Path(file).read_bytes() if file and Path(file).is_file() else b""]


def facts(args: Any, task: envs.Task) -> dict[str, Any]:
    """What decides a result besides the flags."""
    code = {"code": args.script.code, "support_code": fingerprint([OWN_CODE.encode(), *environment_code(task)])}
    return code | {"precision": args.precision, "versions": {name: version(name) for name in PACKAGES}}


def source_file(run_dir: Path, code: str) -> Path:
    return run_dir / f"script-{code}.py"


def place_of(run_dir: Path) -> str:
    """A mark that a directory keeps when it is renamed, and loses when it is copied or downloaded."""
    status = run_dir.stat()
    return fingerprint([f"{status.st_ino} {status.st_uid} {Path.home()}".encode()])


def git(folder: Path, *words: str) -> str:
    command = ["git", "--no-optional-locks", "--literal-pathspecs", *words]
    return subprocess.check_output(command, cwd=folder, stderr=subprocess.DEVNULL, timeout=5).decode(errors="replace")


def commit_of(script: Path) -> str | None:
    """The commit of the repository that tracks `script`, if any. It ends in -dirty if a tracked file was changed."""
    try:
        git(script.parent, "ls-files", "--error-unmatch", "--", script.name)
        changed = git(script.parent, "status", "--porcelain", "--untracked-files=no")
        return git(script.parent, "rev-parse", "--short", "HEAD").strip() + "-dirty" * bool(changed)
    except (OSError, subprocess.SubprocessError):
        return None


def config_of(settings: Settings, run_dir: Path) -> dict[str, Any]:
    """The settings of a run, and where it and its script are."""
    script = Path(settings.args.script.file).absolute()
    where = {"run_dir": str(run_dir), "place": place_of(run_dir), "script": script.name, "commit": commit_of(script)}
    return asdict(settings.args) | {"env_kwargs": settings.portable["env_kwargs"]} | where
