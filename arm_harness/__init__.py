"""What a run needs and no algorithm cares about. A script calls down into it; it calls no hooks."""

import importlib
from typing import TYPE_CHECKING, Any

import envs
from arm_engines.errors import refuse_foreign

refuse_foreign(envs)  # before the imports that need ours

from arm_harness.cli import check_command_line, run_command_line
from arm_harness.flags import PRESET, CommonArgs, Count, Fixed, Natural, NonNegative, Only, Positive, Script, Share

if TYPE_CHECKING:
    from arm_harness.inputs import Inputs
    from arm_harness.released import released_names
    from arm_harness.run import Run
    from arm_harness.threads import one_thread
    from arm_harness.trained import Act, Policy, Trained

__all__ = [
    "PRESET",
    "Act",
    "CommonArgs",
    "Count",
    "Fixed",
    "Inputs",
    "Natural",
    "NonNegative",
    "Only",
    "Policy",
    "Positive",
    "Run",
    "Script",
    "Share",
    "Trained",
    "check_command_line",
    "one_thread",
    "released_names",
    "run_command_line",
]
NEED_TORCH = {"Inputs": "inputs", "released_names": "released", "Run": "run", "one_thread": "threads"}
NEED_TORCH |= dict.fromkeys(["Act", "Policy", "Trained"], "trained")


def __getattr__(name: str) -> Any:
    """Imports the modules that need PyTorch at their first use, so that a command line can be read without it."""
    if name not in NEED_TORCH:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{NEED_TORCH[name]}"), name)
