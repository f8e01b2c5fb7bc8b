"""The flags that every script has, and how given flags, a resumed run, the preset and the hardware combine."""

import ast
import hashlib
import json
import math
import os
from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields, replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, TypeVar, get_args, get_origin

import numpy as np
from tyro.constructors import PrimitiveConstructorSpec

import envs
from arm_engines import credentials
from arm_engines.atari import make_atari
from arm_harness import device
from arm_harness.frames import Shape, main_part

T = TypeVar("T")
PRESET: Any = None  # as a default: taken from the script's presets, unless it is given

# A rule is its wording and then its test.
Count = Annotated[int, "at least 1", lambda x: x >= 1]
Natural = Annotated[int, "at least 0", lambda x: x >= 0]
Positive = Annotated[float, "above 0 and finite", lambda x: 0 < x < math.inf]
NonNegative = Annotated[float, "at least 0 and finite", lambda x: 0 <= x < math.inf]
Share = Annotated[float, "between 0 and 1", lambda x: 0 <= x <= 1]

FIXED = object()
Fixed = Annotated[T, FIXED]
"""For a flag that shapes the network, so that a resumed run cannot change it."""


JsonObject = Annotated[
    dict[str, Any],
    PrimitiveConstructorSpec(
        nargs=1,
        metavar="JSON",
        instance_from_str=lambda words: words[0],  # `json_object` reads it, and can say what is wrong with it
        is_instance=lambda value: isinstance(value, dict | str),
        str_from_instance=lambda value: [json.dumps(value)],
    ),
]


class Only(NamedTuple):
    """Annotates a flag that has an effect only while the flag `name` has this `value`."""

    name: str
    value: Any


def code_of(source: str) -> str:
    """A fingerprint that comments and layout do not change."""
    return hashlib.sha256(ast.unparse(ast.parse(source)).encode()).hexdigest()[:8]


@dataclass
class Script:
    """What the harness must know of a script besides its flags."""

    algorithm: str
    """Checkpoints carry this name, and a script refuses those with another."""
    file: str
    presets: dict[str, dict[str, dict[str, Any]]]
    """For each preset, the values for each family of tasks. A task's own entry wins over its family's."""

    def __post_init__(self) -> None:
        self.source = Path(self.file).read_text("utf-8-sig")  # now, as it may be edited while this process runs
        self.code = code_of(self.source)


@dataclass
class CommonArgs:
    script: ClassVar[Script]

    env_id: str = "Corridor+Occluded"
    """the task (see the list above)"""
    env_kwargs: JsonObject = field(default_factory=dict)
    """arguments for the environment, such as '{"prize": 3}'"""
    observations: Fixed[str] = "auto"
    """how to read another environment's observations: auto, plain, or such as camera=image,map=codes:20,log=skip"""
    occlusion: Share = 0.0
    """black out the middle of each frame, over this share of its width and of its height"""
    flicker: Share = 0.0
    """the chance that a frame is blank, as in the flickering Pong of Hausknecht and Stone (2015)"""
    sticky_actions: Share = PRESET
    """the chance that Atari repeats the last action instead, at each frame: 0 for Pong, and 0.25 for ALE/Pong-v5"""
    task_version: Fixed[Literal[1, 2]] = PRESET
    """by default the task's latest; a stored run keeps the one that it began on"""
    preset: Fixed[Literal["paper", "fast"]] = PRESET
    """the paper's values, the default on its tasks, or our recipe, the default on others; a given flag wins"""
    seed: Natural = 1
    """seed of the networks, the policy's draws and the environments"""
    exp_name: str = ""
    """the name of this experiment; by default the script's"""
    run_dir: str | None = None
    """where to write; by default runs/<env>__<exp-name>__<seed>__<time>"""
    resume: str | None = None
    """a run directory to continue with its saved settings; a finished run is only evaluated"""
    track: bool = False
    """log to Weights & Biases too"""
    wandb_project_name: Annotated[str, Only("track", True)] = "arm"
    """the W&B project"""
    wandb_entity: Annotated[str | None, Only("track", True)] = None
    """the W&B user or team"""
    eval_episodes: Natural = 10
    """whole games to play after training"""
    capture_video: bool = False
    """film the first three of those games, beside what the agent saw"""
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    """where the networks run"""
    precision: Literal["auto", "fp32", "bf16"] = "auto"
    """of the hidden layers; auto is fp32, and bf16 is quicker on hardware that has it but may cost score"""
    cuda_graphs: Annotated[bool, Only("device", "cuda")] = False
    """replay acting and each gradient step as a CUDA graph"""
    threads: Natural = 0
    """CPU cores to use, for the networks and for the environments; 0 for all"""
    total_timesteps: Count = PRESET
    """agent decisions to train for, counted over all environments"""
    stop_at: Natural = 0
    """end with the iteration that reaches this step, but keep the schedules of --total-timesteps; 0 to go on"""
    num_envs: Count = PRESET
    """environments that act together"""
    frame_history: Fixed[Count] = PRESET
    """frames stacked in an observation"""
    frame_size: Fixed[Count] = PRESET
    """side of a frame in pixels"""
    crop: Fixed[bool] = PRESET
    """show the agent only the rows of an Atari screen that are Pong's field; other games would lose some of theirs"""
    low_res: Fixed[bool] = PRESET
    """draw Blockworld at 160×120 instead of 320×240, which is faster"""
    feedback: Fixed[bool] = False
    """show the network the last action and the last reward too"""
    differences: Fixed[bool] = PRESET
    """show the network the changes from frame to frame and the newest frame, instead of the frames"""
    normalize: Fixed[bool] = PRESET
    """bring each pixel or number to mean 0 and variance 1 over the run so far"""
    standardize: Annotated[Fixed[bool], Only("normalize", False)] = PRESET
    """bring each pixel observation to mean 0 and variance 1, instead of dividing it by 255"""
    network: Fixed[Literal["doom", "atari"]] = PRESET
    """which of the paper's convolutional networks sees pixels; other observations get an MLP"""
    first_stride: Fixed[Count] = PRESET
    """stride of the first convolution, whose kernel is twice as wide"""
    pad: Fixed[bool] = PRESET
    """pad a convolution whose stride would otherwise miss the last rows and columns; at 84×84 none does"""
    hidden_size: Fixed[Count] = PRESET
    """units in a fully connected layer"""
    gamma: Share = PRESET
    """the discount γ"""
    normalize_rewards: Fixed[bool] = PRESET
    """learn from rewards in units of their returns' spread over the run so far; scores stay the game's own"""
    learning_rate: Positive = PRESET
    """Adam's step size"""
    anneal_lr: bool = PRESET
    """lower the step size linearly to zero over the run"""

    typed = frozenset[str]()  # these count as given even at their defaults

    def __new__(cls, *values: Any, **named: Any) -> Self:
        args, names = super().__new__(cls), [spec.name for spec in fields(cls)]
        if len(values) + len(named) < len(names):  # `dataclasses.replace` passes them all
            args.typed = frozenset([*names[: len(values)], *named])
        return args

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and name != "typed":
            self.typed |= {name}
        super().__setattr__(name, value)

    def __post_init__(self) -> None:
        vars(self)["exp_name"] = self.exp_name or Path(self.script.file).stem

    @property
    def last_step(self) -> int:
        return min(self.stop_at or self.total_timesteps, self.total_timesteps)


def flag(name: str) -> str:
    """A field's name as it is typed."""
    return f"--{name.replace('_', '-')}"


# ---------------------------------------------------------------- choosing and checking the values

TASK = "env_id", "env_kwargs", "occlusion", "flicker", "sticky_actions"
"""The flags with which the same networks can meet another task."""
NO_BEARING = {"exp_name", "run_dir", "resume", "eval_episodes", "capture_video", "track"}
NO_BEARING |= {"wandb_project_name", "wandb_entity"}


@dataclass(frozen=True)
class Settings:
    args: Any
    """The script's `Args`, with every value filled in."""
    portable: dict[str, Any]
    """What a checkpoint keeps: no paths or credentials, and the hardware as it was asked for."""
    before: dict[str, Any]
    """The same, of the run that is resumed."""
    task: envs.Task
    given: frozenset[str]

    @property
    def frames(self) -> dict[str, Any]:
        return {name: getattr(self.args, name) for name in ("frame_history", "frame_size", "crop", "feedback")}


def complete(args: CommonArgs, saved: dict[str, Any], make_env: Callable[..., Any] | None = None) -> Settings:
    values, task = choose_values(args, saved, make_env)
    portable = values | {"run_dir": None, "resume": None}
    portable, before = (x | {"env_kwargs": credentials.hidden(x.get("env_kwargs", {}))} for x in (portable, saved))
    return Settings(on_this_machine(args, values), portable, before, task, given_flags(args))


def without_task(args: CommonArgs, saved: dict[str, Any], shape: Shape) -> Any:
    """A stored run's `Args`. To find its task would import whatever module it names."""
    family = "vector" if len(main_part(shape)) == 1 else "atari"
    task = envs.known_task(saved["env_id"]) or envs.Task(saved["env_id"], family, envs.make_aliased)
    return on_this_machine(args, with_preset(args, merged(args, saved), task))


def on_this_machine(args: CommonArgs, values: dict[str, Any]) -> Any:
    return replace(args, **values | device.choose(values["device"], values["precision"], values["threads"]))


def given_flags(args: CommonArgs) -> frozenset[str]:
    """None is a value only for a flag that allows it. Elsewhere it stands for the preset's."""
    defaults, values = vars(type(args)()), vars(args)
    named = (x for x in fields(args) if x.name in args.typed or values[x.name] != defaults[x.name])
    return frozenset(x.name for x in named if values[x.name] is not None or annotations(x)[0] == str | None)


def choose_values(
    args: CommonArgs, saved: dict[str, Any], make_env: Callable[..., Any] | None = None
) -> tuple[dict[str, Any], envs.Task]:
    """A given value wins over a resumed run's, and that over the preset's."""
    values = merged(args, saved)
    if names := credentials.missing(values["env_kwargs"]):
        example = json.dumps(dict.fromkeys(names, "..."))
        raise envs.Error(f"a run keeps no credentials, so give them again: --env-kwargs '{example}'")
    if make_env and not saved and "env_id" not in given_flags(args):
        values["env_id"] = getattr(getattr(make_env, "func", make_env), "__name__", "make_env").strip("<>")
    task = envs.find_task(**{name: values[name] for name in (*TASK, "observations", "task_version")}, make=make_env)
    values = with_preset(args, values | {"env_id": task.name, "task_version": task.version}, task)
    return values, task.given(low_res=True) if values["low_res"] and task.name.startswith("Blockworld") else task


def merged(args: CommonArgs, saved: dict[str, Any]) -> dict[str, Any]:
    values = {spec.name: plain(spec, getattr(args, spec.name)) for spec in fields(args)}
    values |= {name: saved[name] for name in values.keys() & saved.keys() - given_flags(args)}
    if (kwargs := values["env_kwargs"]) and kwargs.keys() <= {*credentials.missing(saved.get("env_kwargs", {}))}:
        values["env_kwargs"] = saved["env_kwargs"] | kwargs  # the credentials alone were given again
    for spec in fields(args):
        check(spec, values[spec.name], saved)
    return values


def with_preset(args: CommonArgs, values: dict[str, Any], task: envs.Task) -> dict[str, Any]:
    tables = args.script.presets[name := values["preset"] or task.preset]
    own = None if task.engine is make_atari and task.family == "vector" else tables.get(task.game or task.name)
    preset = (own or tables[task.family]) | envs.task_settings(task)
    preset |= {"preset": name, "sticky_actions": task.sticky_actions}
    return values | {name: value for name, value in preset.items() if values[name] is None}


def plain(spec: Field, value: Any) -> Any:
    """The value as a checkpoint can hold it. A notebook may pass NumPy's numbers, a `Path`, or 1e6 for a count."""
    if spec.name == "env_kwargs":
        return json_object(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    value = value.item() if isinstance(value, np.generic) else value
    if annotations(spec)[0] is int and isinstance(value, float):
        if not value.is_integer():
            raise envs.Error(f"{flag(spec.name)} must be a whole number, not {value}")
        return int(value)
    return value


def json_object(value: Any) -> dict[str, Any]:
    refusal = """--env-kwargs takes a JSON object such as '{"prize": 3}'"""
    try:
        parsed = json.loads(value if isinstance(value, str) else json.dumps(value))
    except (TypeError, ValueError, RecursionError) as error:
        raise envs.Error(f"{refusal} ({error})") from error
    if not isinstance(parsed, dict):
        raise envs.Error(refusal)
    credentials.hidden(parsed)  # refuses one that is nested too deeply
    return parsed


def annotations(spec: Field) -> tuple[Any, ...]:
    """A flag's type, and then whatever it is annotated with."""
    return get_args(spec.type) if get_origin(spec.type) is Annotated else (spec.type,)


def check(spec: Field, value: Any, saved: dict[str, Any]) -> None:
    kind, *notes = annotations(spec)
    rules = [(rule, holds) for rule, holds in pairwise(notes) if isinstance(rule, str) and callable(holds)]
    if get_origin(kind) is Literal:
        rules.append((" or ".join(map(str, get_args(kind))), get_args(kind).__contains__))
    for rule, holds in rules:
        if value is not None and not holds(value):
            raise envs.Error(f"{flag(spec.name)} must be {rule}, not {value}")
    if FIXED in notes and value != (began := saved.get(spec.name, value)):
        raise envs.Error(f"cannot resume with another task, network or update: {flag(spec.name)} was {began}")
