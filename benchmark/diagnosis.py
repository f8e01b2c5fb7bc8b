"""Charts what ARM's fits do to the regret, on a task so small that the true advantages can be worked out."""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import pandas as pd
import torch
import tyro
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from torch import Tensor

import arm_onpolicy as arm
import envs
from arm_harness import Run, cli
from benchmark.sweep import split

TASK = "FrozenLake-v1"
CHARTS = {
    "signal": "share of the change in A⁺\nthat is true advantage",
    "locked_out": "share of steps at which the best\naction has no regret",
    "movement": "total variation by which\na fit moves the policy",
    "value": "true value of the policy\nat the start",
}


@dataclass
class Args:
    variants: tuple[str, ...] = ("preset paper", "preset fast")
    """flags of arm_onpolicy, quoted for each curve and without their first dashes: 'preset fast --no-centered'"""
    seeds: tuple[int, ...] = (1, 2, 3)
    """each curve is the mean of these"""
    total_timesteps: int = 200_000
    """of each run"""
    out: Path = Path("runs/diagnosis.png")
    """the picture to write"""


def model(env: Any) -> tuple[Tensor, Tensor]:
    """The chances [state, action, next state] of going on, and the mean rewards [state, action]."""
    states, actions = env.observation_space.n, env.action_space.n
    moves, rewards = torch.zeros(states, actions, states), torch.zeros(states, actions)
    for state, by_action in env.unwrapped.P.items():
        for action, outcomes in by_action.items():
            for chance, next_state, reward, terminated in outcomes:
                moves[state, action, next_state] += chance * (not terminated)
                rewards[state, action] += chance * reward
    return moves, rewards


def true_values(moves: Tensor, rewards: Tensor, policy: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """V [state] and the advantages [state, action] of `policy`, from the Bellman equation."""
    following = torch.einsum("sa,san->sn", policy, moves)
    values = torch.linalg.solve(torch.eye(len(moves)) - gamma * following, (policy * rewards).sum(1))
    return values, rewards + gamma * moves @ values - values[:, None]


def explained_share(change: Tensor, truth: Tensor, visits: Tensor) -> Tensor:
    """The share of the squares of `change` that the best multiple of `truth` accounts for. The rest is error."""
    together, of_change, of_truth = (visits @ x.sum(1) for x in (change * truth, change**2, truth**2))
    return together.clamp(min=0) ** 2 / (of_change * of_truth).clamp(min=1e-30)


def watch(args: arm.Args) -> Iterator[dict[str, float]]:
    """Trains as `arm_onpolicy.train` does, and looks at every state before and after each fit."""
    with Run(args) as run, gym.make(TASK, **run.args.env_kwargs) as env:
        args, (moves, rewards) = run.args, model(env)
        if args.frame_history != 1:
            raise envs.Error("the true advantages are known only with --frame-history 1")
        agent, states = arm.Agent(run.envs.shape, run.envs.num_actions, args), torch.eye(len(moves))
        optimizer = run.start(agent)
        while run.global_step < args.last_step:
            batch = arm.collect(agent, run)
            policy, regret, _ = agent.policy(states)
            carried = arm.carried_regret(arm.thresholded(regret, args.regret_threshold, run.progress), args)
            run.end_iteration(arm.fit(agent, optimizer, batch, run))
            new_policy, new_regret, _ = agent.policy(states)
            values, advantages = true_values(moves, rewards, policy, args.gamma)
            visits = run.tensor(batch.obs).mean(0)
            best_regret = new_regret.gather(1, advantages.argmax(1, keepdim=True)).squeeze(1)
            yield {
                "step": run.global_step,
                "signal": float(explained_share(new_regret - carried, advantages, visits)),
                "locked_out": float(visits @ (best_regret <= 0).float()),
                "movement": float(visits @ (new_policy - policy).abs().sum(1) / 2),
                "value": float(values[0]),
            }


def measure(args: Args) -> pd.DataFrame:
    rows = []
    for variant in args.variants:
        flags = split("--" + variant.removeprefix("--"))
        flags += [f"--env-id={TASK}", f"--total-timesteps={args.total_timesteps}", "--threads=1", "--device=cpu"]
        for seed in args.seeds:
            with tempfile.TemporaryDirectory() as folder:
                settings = cli.parse(arm.Args, [*flags, f"--seed={seed}", f"--run-dir={folder}"])
                rows += [row | {"variant": variant} for row in watch(settings)]
    return pd.DataFrame(rows)


def draw(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(13, 3.2), layout="constrained")
    for axes, (column, title) in zip(figure.subplots(1, len(CHARTS)), CHARTS.items(), strict=True):
        for variant, rows in table.groupby("variant", sort=False):
            by_step = rows.groupby("step")[column]
            axes.plot(by_step.mean(), label=variant)
            axes.fill_between(by_step.min().index, by_step.min(), by_step.max(), alpha=0.18)
        axes.set(title=title, xlabel="steps", ylim=(0, None))
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.axes[-1].legend()
    return figure


def diagnose(args: Args) -> pd.DataFrame:
    """Writes the picture, and returns each chart's mean over the run."""
    if not (args.variants and args.seeds) or args.out.suffix != ".png":
        raise envs.Error("give at least one of --variants and of --seeds, and an --out that ends in .png")
    args.out.expanduser().parent.mkdir(parents=True, exist_ok=True)
    table = measure(args)
    draw(table).savefig(args.out.expanduser(), dpi=100)
    return table.groupby("variant", sort=False)[list(CHARTS)].mean()


if __name__ == "__main__":
    try:
        print(diagnose(tyro.cli(Args, description=__doc__)).round(3).to_string())
    except (envs.Error, OSError) as error:
        sys.exit(f"error: {error}")
