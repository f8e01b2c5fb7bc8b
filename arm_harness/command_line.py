"""A script's command line."""

import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, make_dataclass, replace
from typing import Annotated, Any, TypeVar

import tyro

import envs
from arm_harness import checkpoints
from arm_harness.settings import CommonArgs, annotations, choose_values, flag

A = TypeVar("A", bound=CommonArgs)
HELP = {"-h", "--help"}
TRUTH = {"true": True, "1": True, "false": False, "0": False}
REGISTRY = tyro.constructors.ConstructorRegistry()
INSTEAD = {
    "cuda": "use --device cuda or --device cpu",
    "torch_deterministic": "on one machine, the same --seed gives the same run",
    "save_model": "every run saves checkpoint.pt and best.pt, and the script's load() reads them",
    "upload_model": "--track logs to Weights & Biases, and checkpoints stay in the run directory",
    "hf_entity": "use --wandb-entity with --track",
    "num_steps": "use --batch-size, the steps of all environments together (in DQN, --train-frequency)",
    "batch_size": "use --num-steps, the steps of each environment",
    "num_minibatches": "use --minibatch-size, where a script has minibatches",
    "update_epochs": "use --gradient-steps, where a script takes several a batch",
    "num_iterations": "use --total-timesteps",
    "gae_lambda": "use --td-lambda in ARM, and --n-steps in Q-learning",
}
"""CleanRL's flags that a script may lack, and what to type instead."""


@REGISTRY.primitive_rule
def integers(info: tyro.constructors.PrimitiveTypeInfo) -> tyro.constructors.PrimitiveConstructorSpec | None:
    """Lets a count be typed as 1e6. `settings` makes it whole, or refuses it."""
    if info.type is not int:
        return None
    return tyro.constructors.PrimitiveConstructorSpec(
        nargs=1,
        metavar="INT",
        instance_from_str=lambda words: int(words[0]) if words[0].lstrip("-").isdecimal() else float(words[0]),
        is_instance=lambda value: isinstance(value, int),
        str_from_instance=lambda value: [str(value)],
    )


def run_command_line(args_type: type[A], train: Callable[[A], Any], description: str | None) -> None:
    """Trains with the flags of this process."""
    gc.freeze()  # what has been imported is here to stay, and the collector need not walk it again and again
    with one_line_errors():
        train(parse(args_type, sys.argv[1:], f"{description}\n{envs.IDS_HELP}"))


@contextmanager
def one_line_errors() -> Iterator[None]:
    try:
        yield
    except envs.Error as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


def with_switches(args_type: type[A], words: Sequence[str]) -> list[str]:
    """Reads --anneal_lr=False and --anneal-lr false, as W&B's sweeps and CleanRL's users write them."""
    switches = {flag(field.name) for field in fields(args_type) if annotations(field)[0] is bool}
    read = list[str]()
    for word in words:
        if read and read[-1].replace("_", "-") in switches and word.lower() in TRUTH:
            word = f"{read.pop()}={word}"
        name, _, value = word.replace("_", "-").partition("=")
        if name in switches and value.lower() in TRUTH:
            word = name if TRUTH[value.lower()] else f"--no-{name[2:]}"
        read.append(word)
    return read


def parse(args_type: type[A], words: Sequence[str], description: str = "") -> A:
    """`Args` with the flags that were typed. The rest are left for `settings.complete`."""
    words = with_switches(args_type, words)
    names = {word[2:].partition("=")[0].replace("-", "_") for word in words if word.startswith("--")}
    known = {field.name for field in fields(args_type)}
    for name in {name.removeprefix("no_") for name in names} & INSTEAD.keys() - known:
        raise envs.Error(f"{flag(name)} is CleanRL's flag, and this script has none such: {INSTEAD[name]}")
    if HELP & set(words):  # it shows the values that go with the flags beside it, and ends the process
        args = parse(args_type, [word for word in words if word not in HELP])
        saved = checkpoints.load(args.resume, args.script.algorithm)["args"] if args.resume else {}
        parse_in_groups(args_type, replace(args, **choose_values(args, saved)[0]), ["--help"], description)
    # Tyro takes a flag's form from its default, so each needs one of its own type. None of these is ever used.
    placeholders = args_type(preset="paper", frame_history=1, sticky_actions=0.0, task_version=1)
    some_preset = next(iter(args_type.script.presets["paper"].values()))
    values = parse_in_groups(args_type, replace(placeholders, **some_preset), words, description)
    return args_type(**{name: value for name, value in values.items() if name in names or f"no_{name}" in names})


def parse_in_groups(args_type: type[A], defaults: A, words: Sequence[str], description: str) -> dict[str, Any]:
    """Tyro lists each nested dataclass apart, so it gets the common flags, and `Args` with those hidden."""
    hidden = [(each.name, Annotated[each.type, tyro.conf.Suppress], None) for each in fields(CommonArgs)]
    own_type = make_dataclass("Own", hidden, bases=(args_type,), namespace={"__doc__": " "})
    groups = make_dataclass("Groups", [("common", CommonArgs), ("algorithm", own_type)])
    values = vars(defaults)
    common = CommonArgs(**{each.name: values[each.name] for each in fields(CommonArgs)})
    parsed: Any = tyro.cli(
        groups,
        args=words,
        default=groups(common, own_type(**values)),
        description=description,
        config=(tyro.conf.OmitArgPrefixes,),
        registry=REGISTRY,
    )
    return vars(parsed.algorithm) | vars(parsed.common)
