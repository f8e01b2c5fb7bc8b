"""CUDA graphs: a function of tensors is recorded once, and then replayed with one launch instead of hundreds.

A replay runs no Python. So a function is first rehearsed, to see that it only launches kernels, and is replayed only
while all the Python values that it can reach stay as they were. Any other runs as it is, and one line says why.
"""

import contextlib
import functools
import gc
import operator
import random
import sys
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from arm_harness.frames import Frames

TRIES = 3  # an optimizer's first step makes its state, so one change is no obstacle yet
LIBRARIES = {"torch", "numpy", "arm_harness", *sys.stdlib_module_names}
UNSEEN_NAMES = {"print", "random", "time"}
UNSEEN_TYPES = Iterator, np.ndarray, np.random.Generator, np.random.RandomState, random.Random


def tensors(whole: Any) -> list[Tensor]:
    return [x for x in tree_leaves(whole) if isinstance(x, Tensor)]


class Rehearsal(TorchDispatchMode):
    """Names the first operation that needs the host, and so makes it wait for the `device`."""

    def __init__(self, device: str) -> None:
        super().__init__()
        self.device, self.obstacle = device, ""

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = operation(*args, **kwargs or {}), operation.overloadpacket.__name__
        varies = torch.Tag.dynamic_output_shape in operation.tags
        if name in ("index", "index_put", "index_put_"):
            varies = any(index.dtype == torch.bool for index in tensors(args[1]))
        if torch.Tag.data_dependent_output in operation.tags:
            self.obstacle = self.obstacle or "reads a tensor's value, as .item() and `if` do"
        elif varies:
            self.obstacle = self.obstacle or f"makes a shape that depends on a tensor's values (aten.{name})"
        elif name == "lift_fresh" or any(x.device.type != self.device for x in tensors((args, result))):
            self.obstacle = self.obstacle or f"makes or uses a tensor on the host (aten.{name})"
        return result


def names_in(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(names_in(x) for x in code.co_consts if isinstance(x, types.CodeType)))


class Reach:
    """The Python values that a function can reach, as they are now. The code of libraries is not followed."""

    def __init__(self, function: Any, run: Any, with_gradients: bool) -> None:
        self.containers: list[Any] = []
        self.tensors: list[Tensor] = []
        self.frames: list[Frames] = []
        self.run, self.obstacle, self.with_gradients = run, "", with_gradients
        seen, waiting = set(), [function]
        while waiting:
            if id(value := waiting.pop()) not in seen:
                seen.add(id(value))
                waiting += self.parts(value)
        self.contents, self.addresses = self.look()

    def parts(self, value: Any) -> Sequence[Any]:
        if isinstance(value, Tensor):
            self.tensors.append(value)
        elif isinstance(value, Frames):
            self.frames.append(value)
        elif value is self.run:
            self.containers.append(vars(value))
            return [value.args, value.frames]
        elif isinstance(value, UNSEEN_TYPES):
            self.obstacle = f"uses a Python value whose changes cannot be seen ({type(value).__name__})"
        elif isinstance(value, types.FunctionType):
            return self.parts_of_function(value)
        elif isinstance(value, type):
            return self.parts_of_class(value) if is_own(value.__module__) else []
        elif isinstance(value, types.MethodType | types.BuiltinMethodType):
            return [value.__self__, getattr(value, "__func__", None)]
        elif not isinstance(value, types.ModuleType) and (gc.is_tracked(value) or isinstance(value, dict)):
            getattr(value, "__dict__", None)  # Python makes it only when it is asked for
            self.containers.append(value)
            return gc.get_referents(value)
        return []

    def parts_of_class(self, own: type) -> Sequence[Any]:
        self.containers += gc.get_referents(vars(own))
        return [*own.__bases__, *(x for name, x in vars(own).items() if callable(x) or not name.startswith("__"))]

    def parts_of_function(self, function: types.FunctionType) -> Sequence[Any]:
        if not is_own(function.__globals__.get("__name__", "")):
            return [getattr(function, "__wrapped__", None)]
        names, spaces = names_in(function.__code__), [function.__globals__]
        if unseen := names & UNSEEN_NAMES:
            self.obstacle = f"uses `{min(unseen)}`, which a replay would skip"
        modules = [x for x in map(function.__globals__.get, names) if isinstance(x, types.ModuleType)]
        spaces += [vars(module) for module in modules if is_own(module.__name__)]
        self.containers += spaces
        named = [space.get(name) for space in spaces for name in names]
        return [*named, *(function.__closure__ or ()), function.__defaults__, vars(function)]

    def look(self) -> tuple[list[Any], list[int]]:
        weights = [x for x in self.tensors if self.with_gradients and x.is_leaf]
        contents = [*gc.get_referents(*self.containers), *(x.stacks for x in self.frames), *(x.grad for x in weights)]
        return contents, [x.data_ptr() for x in self.tensors]

    def is_unchanged(self) -> bool:
        contents, addresses = self.look()
        is_same = len(contents) == len(self.contents) and all(map(operator.is_, contents, self.contents))
        return is_same and addresses == self.addresses


def is_own(module: str) -> bool:
    return module.partition(".")[0] not in LIBRARIES


class Graphs:
    """What the graphs of one `run` share: their memory, the optimizer's step sizes, and the notes already given."""

    def __init__(self, run: Any, optimizer: torch.optim.Optimizer) -> None:
        self.run, self.optimizer, self.last = run, optimizer, None
        self.step_sizes = torch.zeros(len(optimizer.param_groups), device=run.args.device).unbind()
        self.note = functools.cache(lambda text: print(f"note: {text}", file=sys.stderr))

    @contextlib.contextmanager
    def step_sizes_as_tensors(self) -> Iterator[None]:
        """A graph would freeze a number, but reads a tensor anew. Only a fused or capturable optimizer takes one."""
        with contextlib.ExitStack() as stack:
            for group, step_size in zip(self.optimizer.param_groups, self.step_sizes, strict=False):
                if "capturable" in group and (group["capturable"] or group.get("fused")):
                    stack.callback(group.update, lr=group["lr"], capturable=group["capturable"])
                    group.update(lr=step_size.fill_(group["lr"]), capturable=True)
            yield

    def record(self, function: Callable[[], Any]) -> tuple[Callable[[], None], Any]:
        """What replays the function, and the tensors that each replay writes its results into. Nothing is run."""
        graph: Any = torch.cuda.CUDAGraph()
        graph.capture_begin(self.last.pool() if self.last else None)  # `torch.cuda.graph` would wait for the GPU
        try:
            results = function()
        finally:
            graph.capture_end()
        self.last = graph  # a pool of memory lasts only as long as one of its graphs
        return graph.replay, results


class Captured:
    """Calls `function`, by replaying its graph whenever that comes to the same."""

    def __init__(self, function: Callable[..., Any], graphs: Graphs) -> None:
        self.function, self.graphs = function, graphs
        self.rehearsals, self.obstacle = 0, ""  # since the last replay
        self.ready: tuple[Any, Reach] | None = None
        self.replay: Callable[[], None] | None = None

    def __call__(self, *inputs: Any) -> Any:
        if self.obstacle:
            return self.function(*inputs)
        form = tree_map_only(Tensor, lambda x: (x.shape, x.dtype), inputs), torch.is_grad_enabled()
        with self.graphs.step_sizes_as_tensors():
            if self.ready and self.ready[0] == form and self.ready[1].is_unchanged():
                if not self.replay:
                    self.capture(inputs, form)
                if self.replay:
                    for kept, new in zip(tensors(self.inputs), tensors(inputs), strict=True):
                        kept.copy_(new)
                    self.replay()
                    self.rehearsals = 0
                    return tree_map_only(Tensor, Tensor.clone, self.results)
        return self.function(*inputs) if self.obstacle else self.rehearse(inputs, form)

    def reach(self, with_gradients: bool) -> Reach:
        return Reach(self.function, self.graphs.run, with_gradients and torch.is_grad_enabled())

    def rehearse(self, inputs: Any, form: Any) -> Any:
        """Calls the function itself, and sees whether the next call could be a replay."""
        self.ready, self.replay, self.rehearsals = None, None, self.rehearsals + 1
        before, versions = self.reach(with_gradients=False), [x._version for x in tensors(inputs)]
        with Rehearsal(self.graphs.run.args.device) as rehearsal:
            results = self.function(*inputs)
        if obstacle := rehearsal.obstacle or before.obstacle:
            self.give_up(obstacle)
        elif len(tensors(inputs)) < len(tree_leaves(inputs)) or versions != [x._version for x in tensors(inputs)]:
            self.give_up("changes one of its arguments, or has one that is no tensor")
        elif any(x.requires_grad for x in tensors((inputs, results))):
            self.give_up("takes or returns a tensor that needs a gradient")
        elif self.rehearsals > TRIES:
            self.give_up("has a Python value, or a shape, that changes from call to call")
        elif before.is_unchanged():
            with self.graphs.step_sizes_as_tensors():
                self.ready = form, self.reach(with_gradients=True)
        return results

    def capture(self, inputs: Any, form: Any) -> None:
        self.inputs = tree_map_only(Tensor, Tensor.clone, inputs)
        try:
            self.replay, self.results = self.graphs.record(lambda: self.function(*self.inputs))
            self.ready = form, self.reach(with_gradients=True)  # the gradients are now the graph's
        except RuntimeError as error:
            self.give_up(f"was refused by CUDA ({str(error).splitlines()[0]})")

    def give_up(self, obstacle: str) -> None:
        named = getattr(self.function, "func", self.function)
        self.obstacle = obstacle
        self.graphs.note(f"`{getattr(named, '__name__', type(named).__name__)}` runs uncaptured, as it {obstacle}")
