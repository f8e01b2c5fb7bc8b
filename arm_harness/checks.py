"""What a run checks at its start. It refuses sizes that cannot work, and names the given flags that will do nothing."""

import math
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import envs
from arm_engines.atari import make_atari
from arm_engines.machine import require_bytes
from arm_engines.wrappers import MOST_ACTIONS
from arm_harness.device import require_memory
from arm_harness.frames import Shape, main_part
from arm_harness.settings import Only, Settings, annotations, flag

FOR_PIXELS = "frame_size", "standardize", "network", "first_stride", "pad", "occlusion", "flicker"
MOST = {
    "frame_history": 32,
    "frame_size": 1024,
    "hidden_size": 32_768,
    "num_envs": 16_384,
    "threads": 4096,
    "eval_episodes": 1_000_000,
    "minibatch_size": 1_000_000,
    "gradient_steps": 1_000_000,
    "n_steps": 10_000,
    "update_epochs": 10_000,
    "cg_iterations": 10_000,
    "line_search_steps": 1000,
}
ENGINE_BYTES = {"doom": 10e6, "minecraft": 10e6, "atari": 1e6}  # the least that one more environment takes
ACTIVATIONS = 12  # the memory of a pass through a network, over that of its observations


def check_flags(args: Any, task: envs.Task) -> None:
    for name, most in MOST.items():
        if (value := getattr(args, name, 0)) > most:
            raise envs.Error(f"{flag(name)} must be at most {most:,}, not {value:,}")
    frames = 0 if task.family == "vector" else 8 * args.frame_size**2  # with their spaces' bounds
    require_bytes(args.num_envs * (ENGINE_BYTES.get(task.family, 0) + frames), "--num-envs")


def check_fit(args: Any, whole: Shape, num_actions: int) -> None:
    """Sizes that are each within their limit can still be too much together. These estimates are on the low side."""
    shape = main_part(whole)
    width = shape[0] + args.hidden_size if len(shape) == 1 else 8 * (args.frame_size // args.first_stride) ** 2
    flags = "--hidden-size" + " with this --frame-size" * (len(shape) > 1)
    require_memory(args.device, 16 * width * args.hidden_size, flags)
    rows = args.hidden_size + min(getattr(args, "batch_size", args.num_envs), args.total_timesteps)
    if num_actions > MOST_ACTIONS:
        require_memory(args.device, 16 * rows * num_actions, f"an action space of {num_actions:,}")
    # The first of these flags that a script has says how many observations go through its network at once.
    for name in [name for name in ("minibatch_size", "batch_size", "num_steps") if hasattr(args, name)][:1]:
        count = min(args.num_steps * args.num_envs, args.total_timesteps) if name == "num_steps" else vars(args)[name]
        require_memory(args.device, count * (ACTIVATIONS * math.prod(shape) + 8 * args.hidden_size), flag(name))
        require_memory(args.device, 16 * count * getattr(args, "gradient_steps", 0), "--gradient-steps")


def spaces_line(settings: Settings, vector: envs.VectorEnv) -> str:
    history, side, pixels = settings.args.frame_history, settings.args.frame_size, len(main_part(vector.shape)) == 3
    parts = [*map(str, settings.task.parts)] or ["frames get convolutions" if pixels else "one vector"]
    size = f"resized to {side}×{side}, " if pixels else ""
    stack = f"the last {history} stacked" if history > 1 else "not stacked"
    actions = f"{vector.num_actions}" + ", with a mask" * bool(settings.task.masked)
    return f"Observations: {'; '.join(parts)}; {size}{stack}. Actions: {actions}."


def inert_flags(settings: Settings) -> Iterator[tuple[str, str]]:
    """Each flag that would have no effect, and why."""
    args, task = settings.args, settings.task
    for field in fields(args):
        for only in annotations(field):
            if isinstance(only, Only) and (value := getattr(args, only.name)) != only.value:
                other = flag(only.name) + ("" if isinstance(value, bool) else f" {value}")
                yield field.name, f"without {other}" if value is False else f"with {other}"
    if task.family == "vector":
        for name in FOR_PIXELS:
            yield name, "on vectors" + ", which --normalize is for" * (name == "standardize")
    if task.engine is not make_atari:
        yield from ((name, "outside Atari") for name in ("crop", "sticky_actions"))
    if not task.name.startswith("Blockworld"):
        yield "low_res", "outside Blockworld"
    if not task.parts:
        yield "observations", "on this project's own tasks"
    if args.stop_at > args.total_timesteps:
        yield "stop_at", "beyond --total-timesteps"
    if args.frame_history == 1:
        yield "differences", "with a --frame-history of 1"


def notes(settings: Settings) -> list[str]:
    inert = [f"{flag(name)} has no effect {why}" for name, why in inert_flags(settings) if name in settings.given]
    is_isolated = envs.layout(settings.task, settings.args.num_envs, 1).is_needed
    return inert + ["each copy has a process of its own, as two in one were not seen to play apart"] * is_isolated
