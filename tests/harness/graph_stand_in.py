"""What a CUDA graph does, on a CPU: it repeats the recorded operations on the same memory, and runs no Python."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from arm_harness.graphs import tensors


class Tape(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.overwritten = [], []

    def __torch_dispatch__(self, operation, _, args=(), kwargs=None):
        for spec, value in zip(operation._schema.arguments, args, strict=False):
            if spec.alias_info and spec.alias_info.is_write:
                self.overwritten += [(x.data, x.data.clone()) for x in tensors(value)]
        result = operation(*args, **kwargs or {})
        if operation.namespace == "aten" and not operation.is_view:
            self.operations.append((operation, args, kwargs or {}, tensors(result)))
        return result

    @torch.no_grad()
    def replay(self):
        for operation, args, kwargs, kept in self.operations:
            for old, new in zip(kept, tensors(operation(*args, **kwargs)), strict=True):
                old.data.copy_(new)


def record(graphs, function):
    """In place of `Graphs.record`. What the function wrote is undone, as a capture runs nothing."""
    with Tape() as tape:
        results = function()
    for place, old in reversed(tape.overwritten):
        place.copy_(old)
    return tape.replay, results
