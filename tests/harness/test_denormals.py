"""Adam's moments stay out of the denormal numbers, and the weights do not notice."""

import pytest
import torch
from helpers import checkpoint, train

import arm_onpolicy
from arm_harness import device


def fading(optimizer_class, avoid):
    """Weights whose gradients stop one after another, and how many denormal moments each step left."""
    torch.manual_seed(0)
    weights = torch.nn.Parameter(torch.randn(200))
    optimizer, counts = optimizer_class([weights], 1e-3), []
    if avoid:
        device.avoid_denormals(optimizer)
    for step in range(1200):
        weights.grad = torch.randn(200) * (torch.arange(200) >= step)
        optimizer.step()
        moments = optimizer.state[weights].get("exp_avg", torch.zeros(1)).abs()
        counts.append(int(((moments > 0) & (moments < torch.finfo().tiny)).sum()))
    return weights, counts


def test_moments_that_would_all_end_denormal_never_are():
    assert fading(torch.optim.Adam, avoid=False)[1][-1] == 200
    assert max(fading(torch.optim.Adam, avoid=True)[1]) == 0


@pytest.mark.parametrize("optimizer_class", [torch.optim.Adam, torch.optim.RMSprop, torch.optim.SGD])
def test_the_weights_are_the_same_to_the_bit(optimizer_class):
    assert torch.equal(fading(optimizer_class, avoid=True)[0], fading(optimizer_class, avoid=False)[0])


def test_a_run_clears_the_moments_of_its_optimizer(monkeypatch):
    monkeypatch.setattr(device, "NEGLIGIBLE", 1e9)
    monkeypatch.setattr(device, "STEPS", 1)
    train(arm_onpolicy, run_dir="run")
    moments = [state["exp_avg"] for state in checkpoint()["optimizer"]["state"].values()]
    assert moments and not any(moment.any() for moment in moments)
