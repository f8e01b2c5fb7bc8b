"""Keeps Adam's moments out of the denormal numbers, on which Intel's CPUs are many times slower.

The moments of a weight without a gradient decay into them, and there rounding keeps them from ever reaching zero.
`torch.set_flush_denormal` would reach only one thread, and would change the arithmetic of the environments too.
"""

import itertools

import torch

NEGLIGIBLE = 1e-33  # far too small to move a weight
STEPS = 100  # too few for β₁ = 0.9 to take a moment from NEGLIGIBLE to the denormals, which begin at 1.2e-38


def avoid(optimizer: torch.optim.Optimizer) -> None:
    """From now on, sets Adam's negligible moments to zero at intervals. Other optimizers are left alone."""
    steps = itertools.count()

    def clear(*_: object) -> None:
        if next(steps) % STEPS == 0:
            for state in optimizer.state.values():
                for name in state.keys() & {"exp_avg", "exp_avg_sq"}:
                    state[name].masked_fill_(state[name].abs() < NEGLIGIBLE, 0)

    if isinstance(optimizer, torch.optim.Adam):
        optimizer.register_step_post_hook(clear)
