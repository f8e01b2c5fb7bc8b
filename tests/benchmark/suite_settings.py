"""The settings with which a sweep's jobs would run."""

import copy
import functools
from pathlib import Path

from helpers import SCRIPTS

from arm_harness import command_line
from arm_harness.settings import complete
from benchmark import sweep


def planned(**given):
    return list(sweep.plan(sweep.Args(**given), Path("out")))


@functools.cache
def parsed(name, flags):
    (script,) = (script for script in SCRIPTS if name == script.ALGORITHM)
    return command_line.parse(script.Args, [*flags, "--env-id=Pong"])


def settings_of(job):
    """Parsing is slow, so jobs that differ only in their task share it."""
    (task,) = (flag for flag in job.flags if flag.startswith("--env-id="))
    args = copy.copy(parsed(job.script.stem, tuple(flag for flag in job.flags if flag != task)))
    args.env_id = task.partition("=")[2]
    return complete(args, {}).args
