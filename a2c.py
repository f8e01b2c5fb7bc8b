"""Synchronous advantage actor-critic (Mnih et al. 2016): the A2C baseline of Jin, Keutzer and Levine (2018).

Each iteration plays a few steps in every environment and takes one Adam step on them. `--recurrent` gives the LSTM
variant of appendix A3.1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import arm_harness as harness
from arm_harness import PRESET, Batch, Count, Fixed, Frames, NonNegative, Obs, Positive, Run, Shape, Share

ALGORITHM = "a2c"


@dataclass
class Args(harness.CommonArgs):
    num_steps: Count = PRESET
    """steps that each environment plays an Adam step: the n of the n-step returns"""
    gae_lambda: Share = PRESET
    """1 gives n-step returns; less gives generalized advantage estimation"""
    norm_adv: bool = PRESET
    """standardize the advantages of each batch"""
    reward_scale: Positive = PRESET
    """multiplies the rewards; large returns would let the value loss take over the shared trunk"""
    ent_coef: NonNegative = PRESET
    """β, the weight of the entropy bonus"""
    vf_coef: Positive = PRESET
    """the weight of the value loss"""
    max_grad_norm: NonNegative = PRESET
    """the most that a gradient's norm can be; 0 for no limit"""
    recurrent: Fixed[bool] = False
    """replace the fully connected layer after the encoder by an LSTM of the same width"""
    center_values: bool = PRESET
    """shift V by its mean error before each fit"""


# fmt: off
PAPER = dict(num_envs=16, frame_size=84, crop=False, low_res=False, differences=False, normalize=False,
             standardize=False, network="doom", first_stride=4, pad=True, hidden_size=1024, gamma=0.99,
             normalize_rewards=False, learning_rate=1e-4, anneal_lr=False, num_steps=40, gae_lambda=1.0, norm_adv=False,
             ent_coef=0.01, reward_scale=1.0, vf_coef=0.5, max_grad_norm=0.5, center_values=False)
FAST = PAPER | dict(num_envs=16, normalize=True, normalize_rewards=True, hidden_size=256, learning_rate=4e-4,
                    num_steps=8, gae_lambda=0.95)
FAST_DOOM = FAST | dict(frame_size=22, first_stride=2, learning_rate=8e-4, anneal_lr=True, norm_adv=True, low_res=True)
FAST_ATARI = FAST | dict(network="atari", frame_size=42, first_stride=3, differences=True)
FAST_PONG = FAST_ATARI | dict(total_timesteps=400_000, crop=True, differences=False, normalize=False, standardize=True)
VECTOR = dict(total_timesteps=200_000, num_envs=16, normalize=True, hidden_size=64, learning_rate=2e-3, anneal_lr=True,
              num_steps=16, gae_lambda=0.95, norm_adv=True)
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "doom": PAPER | dict(total_timesteps=2_000_000),
        "atari": PAPER | dict(total_timesteps=10_000_000, network="atari", hidden_size=256, num_steps=5),
        "minecraft": PAPER | dict(total_timesteps=312_500),
        "vector": PAPER | VECTOR | dict(reward_scale=0.02),
    },
    "fast": {
        "doom": FAST_DOOM | dict(total_timesteps=120_000),
        # Rewards are rare here. Standardizing or clipping would give a batch with one no more weight than the others.
        "MyWayHome": FAST_DOOM | dict(total_timesteps=600_000, learning_rate=7e-4, anneal_lr=False, num_steps=20,
                                      gae_lambda=1.0, norm_adv=False, ent_coef=0.002, reward_scale=10.0,
                                      max_grad_norm=0.0),
        "atari": FAST_ATARI | dict(total_timesteps=400_000),
        **dict.fromkeys(["Pong", "PongOccluded"], FAST_PONG),
        "PongSingleFrame": FAST_ATARI | dict(total_timesteps=400_000, crop=True),
        "minecraft": FAST_DOOM | dict(total_timesteps=312_500),
        "vector": FAST | VECTOR | dict(differences=True, center_values=True),
    },
}
# fmt: on
Args.script = harness.Script(ALGORITHM, __file__, PRESETS)

# ---------------------------------------------------------------- the equations


def log_probabilities(logits: Tensor, obs: Obs) -> Tensor:
    """log π [batch, actions]. An illegal action has π = 0 but a finite logarithm, so it adds 0 to entropy and KL."""
    return harness.masked(logits, obs, -1e9).log_softmax(1)


def lambda_returns(
    rewards: Tensor, next_values: Tensor, terminated: Tensor, truncated: Tensor, gamma: float, td_lambda: float
) -> Tensor:
    """The λ-weighted mean of all n-step returns, [time, envs] like the inputs; `next_values` is V(next_obs)."""
    returns, later = torch.empty_like(rewards), next_values[-1]
    for k in reversed(range(len(rewards))):
        future = torch.where(truncated[k], next_values[k], torch.lerp(next_values[k], later, td_lambda))
        later = returns[k] = rewards[k] + gamma * ~terminated[k] * future
    return returns


def policy_gradient_loss(log_policy: Tensor, actions: Tensor, advantages: Tensor) -> Tensor:
    """The mean of −log π(a|o) × advantage, from log π [batch, actions]."""
    return -(log_policy.gather(1, actions[:, None]).squeeze(1) * advantages).mean()


@torch.no_grad()
def recenter(head: Any, errors: Tensor) -> None:
    """Moves a value's bias by its mean error. Adam would use features, whose slope then looks like advantage."""
    head.bias += errors.mean()


def sample(policy: Tensor) -> Tensor:
    """One action a row of `policy` [batch, actions]: the winner of a race between exponential waiting times."""
    return (policy / torch.empty_like(policy).exponential_()).argmax(1)


# ---------------------------------------------------------------- networks


def initialized(layer: Any, gain: float = math.sqrt(2)) -> Any:
    """Orthogonal weights and zero biases. A gain of √2 makes up for the ReLU that follows."""
    for name, weights in layer.named_parameters():
        if name.startswith("weight"):
            nn.init.orthogonal_(weights, gain)
        else:
            nn.init.zeros_(weights)
    return layer


def hidden_layers(shape: Shape, args: Args) -> nn.Sequential:
    """The paper's network, from observations to features [batch, hidden_size]. To try another, change this."""
    inputs = harness.main_part(shape)  # a vector's (length,), or the frames' (side, side, channels)
    if len(inputs) == 1:
        first = [initialized(nn.Linear(inputs[0], args.hidden_size)), nn.ReLU()]
    else:
        filters, stride, pad = (32 if args.network == "doom" else 16), args.first_stride, harness.paddings(args)
        first = [initialized(nn.Conv2d(inputs[2], filters, 2 * stride, stride, pad[0])), nn.ReLU(True)]
        first += [initialized(nn.Conv2d(filters, 32, 4, 2, pad[1])), nn.ReLU(True)]
        if args.network == "doom":
            first += [initialized(nn.Conv2d(32, 32, 3, 1, padding=1)), nn.ReLU(True)]
    encoder = harness.Encoder(nn.Sequential(*first, nn.Flatten()), shape, args)
    layers = nn.Sequential(encoder, initialized(nn.Linear(encoder.width, args.hidden_size)), nn.ReLU())
    return harness.in_precision(layers, args.precision)


class Agent(nn.Module):
    """The policy and the value function on one trunk. The LSTM's state is [2, envs, hidden_size]: its h and its c."""

    def __init__(self, shape: Shape, num_actions: int, args: Args) -> None:
        super().__init__()
        self.args, width = args, args.hidden_size
        self.trunk: Any = hidden_layers(shape, args)
        if args.recurrent:  # the LSTM takes the dense layer's place
            self.trunk, self.lstm = self.trunk[:1], initialized(nn.LSTM(self.trunk[0].width, width), gain=1)
        self.logits = initialized(nn.Linear(width, num_actions), gain=0.01)
        self.v = initialized(nn.Linear(width, 1), gain=1)

    def initial_state(self, num_envs: int) -> Tensor:
        return torch.zeros(2, num_envs, self.args.hidden_size if self.args.recurrent else 0, device=self.args.device)

    def forward(self, obs: Obs, state: Tensor, ended: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """log π [batch, actions], V [batch] and the next state, for one step of each environment.

        With `ended` [time, envs], `obs` holds that many steps, flattened, and the state comes back as it was.
        """
        features = self.trunk(obs)
        if self.args.recurrent and ended is not None:
            features = harness.unroll(self.lstm, features, state, ended)
        elif self.args.recurrent:
            with harness.without_onednn():
                state = torch.cat(self.lstm(features[None], state.split(1))[1])
            features = state[0]
        return log_probabilities(self.logits(features), obs), self.v(features).squeeze(1), state

    def outputs(self, obs: Obs, memory: Tensor | None = None) -> harness.Outputs:
        games = len(harness.main_part(obs))
        state = self.initial_state(games) if memory is None else memory.transpose(0, 1).contiguous()
        log_policy, values, state = self(obs, state)
        return {"probabilities": log_policy.exp(), "values": values, "memory": state.transpose(0, 1)}


# ---------------------------------------------------------------- A2C


@torch.no_grad()
def collect(act: Callable[..., Any], state: Tensor, run: Run) -> tuple[Batch, Tensor]:
    """Plays `num_steps` in each environment from the LSTM's `state`. Returns the batch and the state to go on from."""
    steps, cut_values = [], {}
    times = run.rollout(run.args.num_steps * run.args.num_envs)
    for k in times:
        log_policy, value, next_state = act(run.obs, state)
        step = run.step(sample(log_policy.exp()), values=value, states=state)
        steps.append(step)
        # V(next_obs) is the next step's V, except where an episode or the batch is cut.
        if step.truncated.any() or k == times[-1]:
            cut_values[k] = act(run.frames[step.next_obs], next_state)[1]
        state = next_state * ~(step.terminated | step.truncated)[:, None]
    batch = Batch.of(steps)
    batch.next_values = torch.stack([cut_values[k] if k in cut_values else steps[k + 1].values for k in times])
    return batch, state


def fit(agent: Agent, optimizer: torch.optim.Optimizer, frames: Frames, args: Args, batch: Batch) -> dict[str, Tensor]:
    """One Adam step on the policy gradient, the value error and the entropy bonus."""
    rewards, ends = args.reward_scale * batch.rewards, (batch.terminated, batch.truncated)
    returns = lambda_returns(rewards, batch.next_values, *ends, args.gamma, args.gae_lambda).flatten()
    log_policy, values, _ = agent(frames[batch.obs], batch.states[0], batch.terminated | batch.truncated)
    advantages = returns - values.detach()
    if args.center_values:
        recenter(agent.v, advantages)
        values = values + advantages.mean()
    if args.norm_adv:
        advantages = (advantages - advantages.mean()) / (advantages.std(correction=0) + 1e-8)
    policy_loss = policy_gradient_loss(log_policy, batch.actions.flatten(), advantages)
    value_loss = F.mse_loss(values, returns)
    entropy = -(log_policy.exp() * log_policy).sum(1).mean()
    optimizer.zero_grad()
    (policy_loss + args.vf_coef * value_loss - args.ent_coef * entropy).backward()
    if args.max_grad_norm:
        nn.utils.clip_grad_norm_(agent.parameters(), args.max_grad_norm)
    optimizer.step()
    losses = {"losses/policy_loss": policy_loss, "losses/value_loss": value_loss, "losses/entropy": entropy}
    return {tag: loss.detach() for tag, loss in losses.items()}


def train(args: Args, make_env: harness.MakeEnv = None, callback: harness.Callback = None) -> dict[str, Any]:
    """Trains and evaluates an agent. Returns what `result.json` holds."""
    with Run(args, make_env, callback) as run:
        args = run.args
        run.keep(args.num_steps * args.num_envs, "--num-steps")
        agent = Agent(run.envs.shape, run.envs.num_actions, args).to(args.device)
        optimizer = torch.optim.Adam(agent.parameters(), args.learning_rate, fused=True)
        run.start(agent, optimizer)
        act, state = run.captured(agent), agent.initial_state(args.num_envs)
        learn = run.captured(partial(fit, agent, optimizer, run.frames, args))
        while run.goes_on:
            batch, state = collect(act, state, run)
            batch.rewards /= run.reward_unit
            run.end_iteration(learn(batch))
        return run.finish(agent.outputs)


def load(run_dir: str, best: bool = False) -> harness.Policy:
    """A run's last policy, or its `best` by recent training return."""
    trained = harness.Trained(Args, Agent, run_dir, best)
    return harness.Policy(trained, trained.agent.outputs)


if __name__ == "__main__":
    harness.run_command_line(Args, train, __doc__)
