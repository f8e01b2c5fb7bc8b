"""Measures what bf16's rounding does to the regret and the policy of runs of arm_onpolicy.py."""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
import tyro
from torch import Tensor

import arm_onpolicy as arm
import envs
from arm_harness import Policy


@dataclass
class Args:
    run_dirs: tyro.conf.Positional[tuple[str, ...]]
    """in either precision: both are applied to the same weights"""
    steps: int = 2000
    """how many observations each policy plays for itself, to be measured on"""


def observations(policy: Policy, steps: int) -> Tensor:
    torch.manual_seed(0)
    with policy.make_env() as env:
        seen, first = [env.reset(seed=0)[0]], True
        while len(seen) < steps:
            obs, _, terminated, truncated, _ = env.step(policy(seen[-1], first))
            first = terminated or truncated
            seen.append(env.reset()[0] if first else obs)
    return torch.from_numpy(np.array(seen))


def outputs(agent: arm.Agent, obs: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """π and A⁺, with the hidden layers in `dtype`."""
    for module in agent.modules():
        if isinstance(module, arm.Trunk):
            module.dtype = dtype
    policies, advantages, _ = map(torch.cat, zip(*map(agent.policy, obs.split(256)), strict=True))
    return policies, advantages


def differences(exact: tuple[Tensor, Tensor], rounded: tuple[Tensor, Tensor]) -> dict[str, float]:
    """Both are π and A⁺ [observations, actions]. Sizes of A⁺ are root mean squares."""
    (policy, advantages), (rounded_policy, rounded_advantages) = exact, rounded
    variation = (rounded_policy - policy).abs().sum(1) / 2
    return {
        "A⁺": advantages.square().mean().sqrt().item(),
        "its error": (rounded_advantages - advantages).square().mean().sqrt().item(),
        "π's total variation": variation.mean().item(),
        "share above 0.1": (variation > 0.1).float().mean().item(),
    }


def measure(args: Args) -> pd.DataFrame:
    if args.steps < 1 or not args.run_dirs:
        raise envs.Error("name a run directory, and leave --steps above 0")
    rows = {}
    for run_dir in args.run_dirs:
        policy = arm.load(run_dir)
        obs, agent = observations(policy, args.steps), policy.agent
        assert isinstance(agent, arm.Agent)
        rows[run_dir] = differences(outputs(agent, obs, torch.float32), outputs(agent, obs, torch.bfloat16))
    return pd.DataFrame.from_dict(rows, orient="index")


if __name__ == "__main__":
    try:
        print(measure(tyro.cli(Args, description=__doc__)).to_string(float_format="{:.2g}".format))
    except (envs.Error, OSError) as error:
        sys.exit(f"error: {error}")
