"""Names that programs may import from a script, though no script uses them."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from arm_harness import checkpoints, choices, directory, flags, hardware


def resolve(args: Any, saved: dict[str, Any]) -> Any:
    """`args` completed from a run's `saved` settings and the preset, with the hardware left as it was asked for."""
    return replace(args, **choices.choose_values(args, saved)[0])


def choose_hardware(args: Any, pixels: bool) -> Any:
    machine = hardware.choose(args.device, args.precision, args.threads, pixels)
    torch.set_num_threads(machine["threads"])
    return replace(args, **machine)


def released_names(args_type: type[flags.CommonArgs]) -> Callable[[str], Any]:
    """A `__getattr__` for the script that has these `Args`."""
    names = {name: getattr(flags, name) for name in ("Count", "Natural", "Positive", "Share")} | {
        "FORMAT_VERSION": checkpoints.FORMAT_VERSION,
        "NETWORK_FLAGS": [field.name for field in fields(args_type) if flags.FIXED in choices.annotations(field)],
        "choose_hardware": choose_hardware,
        "load_checkpoint": partial(checkpoints.load, algorithm=args_type.script.algorithm),
        "resolve": resolve,
        "write_atomically": directory.write_atomically,
    }

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {Path(args_type.script.file).stem!r} has no attribute {name!r}")
        return names[name]

    return find
