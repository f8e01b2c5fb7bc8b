"""Brings a checkpoint of any earlier format to today's, as it is read. No script knows of those formats."""

import math
import sys
from typing import Any

import torch
from torch import Tensor

import envs

FORMAT_VERSION = 5
BEFORE_THE_FLAG: dict[str, Any] = {
    **dict.fromkeys(["crop", "pad", "differences", "normalize", "low_res", "normalize_rewards"], False),
    **dict.fromkeys(["center_values", "clip_vloss", "feedback"], False),
    **dict.fromkeys(["regret_total", "regret_spread", "regret_threshold", "sticky_actions"], 0.0),
    **{"observations": "plain", "task_version": 1, "shared_trunk": True},
}
"""A run from before a flag existed goes on as it began, whatever its preset says now."""
NEW_NAMES = {
    "inputs.extras_normalizer.": "0.numbers_normalizer.",
    "inputs.normalizer.": "0.normalizer.",
    "encoder.": "0.layers.",
    "dense.0.": "1.",
}
LSTM_NAMES = {
    "trunk.dense.0.weight": "lstm.weight_ih_l0",
    "trunk.dense.0.bias": "lstm.bias_ih_l0",
    "recurrence.weight": "lstm.weight_hh_l0",
}


def migrate(checkpoint: dict[str, Any], may_import: bool) -> dict[str, Any]:
    """Its `notes` then say how a resumed run will differ from its beginning."""
    args = checkpoint["args"] = BEFORE_THE_FLAG | checkpoint["args"]
    if checkpoint["format_version"] == FORMAT_VERSION:
        return checkpoint
    is_arm, is_ppo = "regret_head" in args, "clip_coef" in args  # a copy of a script has a name of its own
    checkpoint.setdefault("spaces", spaces_of(checkpoint["agent"], args["frame_size"]))
    rebuild_networks(checkpoint, unpack_numbers(checkpoint, may_import))
    if is_arm:
        choose_update(checkpoint)
    if is_ppo and checkpoint["format_version"] < 4:
        args["vf_coef"] *= 2  # its value loss had no ½
        args["orthogonal"] = False
        checkpoint["notes"] = ["this run's update is gone, so it goes on with the nearest: today's PPO"]
    if (is_arm or is_ppo) and args["reward_scale"] != 1 and not args["normalize_rewards"]:
        unit = 1 / args["reward_scale"]
        checkpoint["reward_sums"] = [1, 0, 0, unit, unit**2]  # of one such reward, and nothing is ever added
    return checkpoint


def spaces_of(weights: dict[str, Tensor], side: int) -> tuple[tuple[int, ...], int]:
    """Formats 1 and 2 do not hold the shape of an observation or the number of actions."""
    first = next(x for name, x in weights.items() if name.endswith("encoder.0.weight"))
    hidden = "encoder", "dense", "recurrence"
    outputs = [len(x) for name, x in weights.items() if name.endswith("bias") and not any(y in name for y in hidden)]
    return (side, side, first.shape[1]) if first.ndim == 4 else (first.shape[1],), max(outputs)


def choose_update(checkpoint: dict[str, Any]) -> None:
    """ARM's update had a flag for each of its parts. What its Q⁺ network stands for decides which one it has now."""
    args, weights = checkpoint["args"], checkpoint["agent"]
    steady, total = args["regret_head"], args["regret_total"]
    weights["q.1.bias"] += total / len(weights["q.1.bias"])
    weights.setdefault("usual_variance", torch.tensor(0.0))
    args["update"], args["corrected"] = "steady" if steady else "paper", args["returns"] != "lambda"

    parts = {args["returns"] != "n-step", args["cool_down"], args.get("norm_adv", False), args.get("centered", False)}
    discounted, on_policy = args["regret_discount"] < 1 and not total, "buffer_size" not in args
    gone = [discounted, args.get("max_reward_rms"), steady and on_policy]
    if steady and on_policy and args["cool_down"]:
        args["learning_rate"] /= 2  # its mean over a fit, in which it fell to zero
    if not steady:
        gone += [args[name] for name in ("regret_total", "regret_spread", "regret_threshold", "center_values")]
    needs_total = steady and (discounted or not args.get("norm_adv"))
    if not total and (needs_total or on_policy):
        args["regret_total"] = 4.0  # it takes the place of a discount, and gives standardized advantages their weight
    if parts != {steady} or any(gone):
        checkpoint["notes"] = [f"this run's update is gone, so it goes on with the nearest: --update {args['update']}"]


def rebuild_networks(checkpoint: dict[str, Any], numbers: Tensor) -> None:
    """Renames the weights and reorders their inputs, and the optimizer's running averages with them."""
    old = checkpoint["agent"]  # in which a trunk may be shared
    distinct = {x.data_ptr(): name for name, x in old.items() if name.endswith(("weight", "bias"))}
    parameters, saved_states = list(distinct.values()), checkpoint.get("optimizer", {}).get("state", {})
    states = [saved_states.get(index, {}) for index in range(len(parameters))]

    def reordered(name: str, x: Any) -> Any:
        trunk, is_dense, _ = name.partition("dense.0.weight")
        if "extras_normalizer" in name and x.ndim:
            return x[numbers]
        if not is_dense or getattr(x, "shape", None) != old[name].shape or old[f"{trunk}encoder.0.weight"].ndim != 4:
            return x
        maps = x.shape[1] - len(old.get(f"{trunk}inputs.extras_normalizer.mean", ()))  # they were channels-last
        return x[:, torch.cat([torch.arange(maps).view(-1, 32).T.flatten(), maps + numbers])].contiguous()

    def renamed(name: str) -> str:
        name = LSTM_NAMES.get(name, name) if "recurrence.weight" in old else name
        return next((name.replace(then, now) for then, now in NEW_NAMES.items() if then in name), name)

    checkpoint["agent"] = {renamed(name): reordered(name, x) for name, x in old.items()}
    for name in [name for name in checkpoint["agent"] if name.endswith("numbers_normalizer.count")]:
        checkpoint["agent"][name.replace("numbers_normalizer.count", "gain")] = torch.tensor(1.0)
    states = [{key: reordered(name, x) for key, x in own.items()} for name, own in zip(parameters, states, strict=True)]
    if "recurrence.weight" in old:  # `nn.LSTM` has its weights before its bias, and then a second bias
        checkpoint["agent"]["lstm.bias_hh_l0"] = torch.zeros_like(old["trunk.dense.0.bias"])
        bias = parameters.index("trunk.dense.0.bias")
        states[bias : bias + 2] = states[bias + 1], states[bias], {}
    checkpoint["optimizer"] = {"state": {index: state for index, state in enumerate(states) if state}}


def unpack_numbers(checkpoint: dict[str, Any], may_import: bool) -> Tensor:
    """Numbers that came with an image lay in rows below it, padded to fill each channel. Returns their places there."""
    args, (shape, num_actions) = checkpoint["args"], checkpoint["spaces"]
    if len(shape) < 3 or shape[0] == shape[1]:
        return torch.arange(0)
    if not may_import and (module := args["env_id"].rpartition(":")[0]) and module not in sys.modules:
        raise envs.Error(
            f"cannot load: only its environment knows how many numbers this run sees; import {module} first"
        )
    (rows, side, channels), history = shape, args["frame_history"]
    count = envs.find_task(args["env_id"], args["env_kwargs"], args["observations"], task_version=1).numbers
    checkpoint["spaces"] = {"image": (side, side, channels), "numbers": (history * count,)}, num_actions
    room, used = (rows - side) * side // 4, math.ceil(count * history / channels)
    return torch.arange(channels * room).view(channels, room)[:, :used].reshape(history, -1)[:, :count].flatten()
