"""Combines given flags, a resumed run's values, the preset and the hardware into the `Args` that a run only reads."""

from dataclasses import dataclass, replace
from typing import Any

import envs
from arm_harness import hardware
from arm_harness.choices import choose_values, given_flags
from arm_harness.flags import CommonArgs


@dataclass(frozen=True)
class Settings:
    args: Any
    """The script's `Args`, with every value filled in."""
    portable: dict[str, Any]
    """What a checkpoint keeps: no paths, and the hardware as it was asked for, so "auto" suits the next machine."""
    task: envs.Task
    given: frozenset[str]

    @property
    def frames(self) -> dict[str, Any]:
        return {name: getattr(self.args, name) for name in ("frame_history", "frame_size", "crop")}


def complete(args: CommonArgs, saved: dict[str, Any]) -> Settings:
    values, task = choose_values(args, saved)
    machine = hardware.choose(values["device"], values["precision"], values["threads"], task.family != "vector")
    portable = values | {"run_dir": None, "resume": None}
    return Settings(replace(args, **values | machine), portable, task, given_flags(args))
