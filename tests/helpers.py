import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from unittest import mock

import torch
from hypothesis import strategies as st
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import a2c
import arm_offpolicy
import arm_onpolicy
import arm_recurrent
import ddqn_dueling
import ddqn_fitted
import ppo
import trpo
from arm_harness import run_command_line
from arm_harness.settings import complete

SCRIPTS = [arm_onpolicy, arm_offpolicy, ddqn_dueling, ddqn_fitted, trpo, a2c, ppo, arm_recurrent]
ROOT = Path(arm_onpolicy.__file__).parent
BATCHED = {"batch_size": 64, "gradient_steps": 4, "minibatch_size": 16}
TINY = {
    arm_onpolicy: BATCHED,
    arm_offpolicy: BATCHED | {"buffer_size": 128},
    ddqn_dueling: {"batch_size": 16, "learning_starts": 32, "train_frequency": 16, "target_network_frequency": 64},
    arm_recurrent: BATCHED | {"sequence_length": 4},
    ddqn_fitted: BATCHED,
    trpo: BATCHED | {"cg_iterations": 3},
    a2c: {"num_steps": 16},
    ppo: {"num_steps": 32, "minibatch_size": 32, "update_epochs": 2},
}


def tiny_settings(script, **given):
    """A run of a few small iterations."""
    common = {"env_id": "CartPole-v1", "total_timesteps": 128, "num_envs": 2, "hidden_size": 8, "frame_size": 24}
    return common | {"eval_episodes": 1, "run_dir": "run"} | TINY[script] | given


def train(script, **given):
    return script.train(script.Args(**tiny_settings(script, **given)))


def started(script, run):
    """An agent and its optimizer, with which `run` has been started."""
    agent = script.Agent(run.envs.shape, run.envs.num_actions, run.args).to(run.args.device)
    optimizer = torch.optim.Adam(agent.parameters(), run.args.learning_rate)
    run.start(agent, optimizer)
    return agent, optimizer


def tiny_flags(script, **given):
    return [f"--{name.replace('_', '-')}={value}" for name, value in tiny_settings(script, **given).items()]


def resolved(script, **given):
    return complete(script.Args(**{"device": "cpu", "precision": "fp32"} | given), {}).args


def run_main(script, *flags):
    """Runs a script's command line in this process."""
    with mock.patch.object(sys, "argv", [script.__file__, *flags]):
        run_command_line(script.Args, script.train, script.__doc__)


def checkpoint(run_dir="run"):
    return torch.load(Path(run_dir, "checkpoint.pt"), weights_only=True)


def scalars(run_dir="run"):
    """Every (step, value) in the event files, by tag. Unlike TensorBoard, this hides no doubled point."""
    points = defaultdict(list)
    for file in sorted(Path(run_dir).glob("events.out.tfevents.*")):
        for event in LegacyEventFileLoader(str(file)).Load():
            for value in event.summary.value:
                points[value.tag].append((event.step, value.simple_value))
    return dict(points)


def scores_of(policy, games):
    """As the manual plays a loaded policy."""
    scores = []
    with policy.make_env() as env:
        for seed in range(games):
            (observation, _), first, done = env.reset(seed=seed), True, False
            while not done:
                observation, _, terminated, truncated, info = env.step(policy(observation, first))
                first, done = False, terminated or truncated
            scores.append(info["game"]["r"])
    return scores


def files(folder="."):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


class Script(subprocess.Popen):
    def read_until(self, text):
        """Reads the output up to a line with `text`."""
        seen = []
        for line in self.stdout:
            seen.append(line)
            if text in line:
                return
        raise AssertionError("".join(seen))

    def finish(self, seconds=120):
        """The rest of the output. This returns only once every process that shares the pipe has closed it."""
        return self.communicate(timeout=seconds)[0]


def column(*values):
    """A tensor [time, 1]."""
    return torch.tensor(values)[:, None]


@st.composite
def rollouts(draw):
    """rewards, next_values, terminated and truncated [time, envs], with episode edges anywhere."""
    shape = draw(st.integers(1, 12)), draw(st.integers(1, 3))
    generator = torch.Generator().manual_seed(draw(st.integers(0, 2**31)))
    ends = torch.rand(2, *shape, generator=generator) < draw(st.sampled_from([0.0, 0.2, 0.6]))
    return *torch.randn(2, *shape, generator=generator), *ends


def plain_return(rollout, time, env, gamma, n, weights=None):
    """One n-step return, as appendix A2 writes it; without weights, as Algorithm 1 does."""
    rewards, next_values, terminated, truncated = (x[:, env].tolist() for x in rollout)
    total, product = 0.0, 1.0
    for k in range(time, time + n):
        product *= 1 if weights is None else float(weights[k, env])
        total += gamma ** (k - time) * product * rewards[k]
        if terminated[k]:
            return total
        if truncated[k] or k in (len(rewards) - 1, time + n - 1):
            return total + gamma ** (k - time + 1) * next_values[k]
