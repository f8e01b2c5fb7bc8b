"""ARM with a memory: our extension of Jin, Keutzer and Levine (2018), arXiv:1710.11424, and not in that paper.

An LSTM reads each observation with the last action and the last reward. Its output h takes the observation's place in
ARM's steady update: the policy is regret matching on A⁺(h, a), a fitted, clipped cumulative advantage.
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
from arm_harness import PRESET, Batch, Count, Fixed, Obs, Positive, Run, Shape, Share, one_thread

ALGORITHM = "arm_recurrent"


@dataclass
class Args(harness.CommonArgs):
    feedback: Fixed[bool] = True
    """show the network the last action and the last reward too"""
    batch_size: Count = PRESET
    """steps played an iteration"""
    gradient_steps: Count = PRESET
    """Adam steps an iteration"""
    minibatch_size: Count = PRESET
    """transitions an Adam step, in whole sequences"""
    sequence_length: Count = PRESET
    """steps that the LSTM's gradients reach back"""
    exploration_floor: Share = PRESET
    """share of the uniform policy mixed into regret matching"""
    td_lambda: Share = PRESET
    """the λ of λ-returns"""
    regret_total: Positive = PRESET
    """rescale each history's regret to this sum before an iteration adds to it: more takes smaller steps"""
    center_values: bool = PRESET
    """shift V by its mean error before each fit"""


# fmt: off
PAPER = dict(num_envs=16, frame_size=84, crop=False, low_res=False, differences=False, normalize=False,
             standardize=False, network="doom", first_stride=4, pad=True, hidden_size=1024, gamma=0.99,
             normalize_rewards=False, learning_rate=1e-4, anneal_lr=False, batch_size=2000, gradient_steps=90,
             minibatch_size=64, sequence_length=16, exploration_floor=0.005, td_lambda=0.95, regret_total=5.0,
             center_values=False)
FAST = PAPER | dict(normalize=True, normalize_rewards=True, hidden_size=256, learning_rate=5e-4)
FAST_DOOM = FAST | dict(frame_size=22, first_stride=2, low_res=True)
FAST_ATARI = FAST | dict(network="atari", frame_size=42, first_stride=3, differences=True, learning_rate=8e-4,
                         anneal_lr=True)
FAST_PONG = FAST_ATARI | dict(total_timesteps=400_000, crop=True, differences=False, normalize=False, standardize=True)
VECTOR = dict(total_timesteps=200_000, normalize=True, hidden_size=64, learning_rate=5e-3, anneal_lr=True,
              gradient_steps=64, minibatch_size=256, sequence_length=64, td_lambda=0.8)
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "doom": PAPER | dict(total_timesteps=2_000_000),
        "atari": PAPER | dict(total_timesteps=10_000_000, network="atari", hidden_size=256),
        "minecraft": PAPER | dict(total_timesteps=312_500),
        "vector": PAPER | VECTOR,
    },
    "fast": {
        "doom": FAST_DOOM | dict(total_timesteps=120_000),
        "MyWayHome": FAST_DOOM | dict(total_timesteps=600_000),
        "atari": FAST_ATARI | dict(total_timesteps=400_000),
        **dict.fromkeys(["Pong", "PongOccluded"], FAST_PONG),
        "PongSingleFrame": FAST_ATARI | dict(total_timesteps=400_000, crop=True),
        "minecraft": FAST_DOOM | dict(total_timesteps=312_500),
        "vector": FAST | VECTOR | dict(differences=True, center_values=True),
    },
}
# fmt: on
Args.script = harness.Script(ALGORITHM, __file__, PRESETS)

# ---------------------------------------------------------------- the paper's equations


def uniform(by_action: Tensor) -> Tensor:
    """The uniform policy [batch, actions]. An illegal action is −∞ in `by_action`, and gets nothing."""
    legal = (by_action != -math.inf).to(by_action.dtype)
    return legal / legal.sum(-1, keepdim=True)


def regret_matching(advantages: Tensor) -> Tensor:
    """Policy proportional to the positive part of `advantages` [batch, actions]; uniform where none is positive."""
    positive = advantages.clamp(min=0)
    total = positive.sum(-1, keepdim=True)
    return torch.where(total > 0, positive / total, uniform(advantages))


def clipped_regret_target(previous_advantage: Tensor, q_return: Tensor) -> Tensor:
    """CFR+ recursion: last iteration's regret, clipped at zero, plus this iteration's return."""
    return previous_advantage.clamp(min=0) + q_return


def taken(by_action: Tensor, actions: Tensor) -> Tensor:
    """The entries of `by_action` [..., actions] for the `actions` [...] that were taken."""
    return by_action.gather(-1, actions[..., None]).squeeze(-1)


def sample(policy: Tensor) -> Tensor:
    """One action a row of `policy` [batch, actions]: the winner of a race between exponential waiting times."""
    return (policy / torch.empty_like(policy).exponential_()).argmax(1)


# ---------------------------------------------------------------- the steady update's equations (docs/departures.md)


def lambda_returns(
    rewards: Tensor, next_values: Tensor, terminated: Tensor, truncated: Tensor, gamma: float, td_lambda: float
) -> Tensor:
    """The λ-weighted mean of all n-step returns, [time, envs] like the inputs; `next_values` is V(next_obs)."""
    returns, later = torch.empty_like(rewards), next_values[-1]
    for k in reversed(range(len(rewards))):
        future = torch.where(truncated[k], next_values[k], torch.lerp(next_values[k], later, td_lambda))
        later = returns[k] = rewards[k] + gamma * ~terminated[k] * future
    return returns


def renewed_regret(policy: Tensor, total: float) -> Tensor:
    """The clipped regret [batch, actions] that an iteration hands on: a fixed total, dealt out as the policy played.

    That is a discount (Brown and Sandholm 2019) chosen for each observation. It keeps the regret away from zero, where
    the least noise would decide the policy (Farina et al. 2023), and from sizes that nothing can move. The policy's
    floor is handed on too, so an action that is as good as the others comes back.
    """
    return total * policy


def regret_drift(advantages: Tensor, carried: Tensor, policy: Tensor) -> Tensor:
    """Σₐ π(a) (A⁺(a) − carried(a)) [batch]. True advantages average to zero under π, so all of this is error.

    Taking it out of the fitted change, as in direct advantage estimation (Pan et al. 2022), keeps V's error out of the
    regret, and lets one action's return inform the others' regret too.
    """
    return (policy * (advantages - carried)).sum(1)


def standardized(advantages: Tensor, usual_variance: Tensor) -> Tensor:
    """Mean 0 and variance 1, or less in a batch with less to tell than usual. Updates that running `usual_variance`."""
    variance = advantages.var(correction=0)
    usual_variance.lerp_(variance, torch.where(usual_variance > 0, 0.02, 1.0))
    return (advantages - advantages.mean()) / (variance.maximum(usual_variance).sqrt() + 1e-8)


@torch.no_grad()
def recenter(head: Any, errors: Tensor) -> None:
    """Moves a value's bias by its mean error. Adam would use features, whose slope then looks like advantage."""
    head.bias += errors.mean()


# ---------------------------------------------------------------- networks


def initialized(layer: Any, gain: float = 1) -> Any:
    """Uniform weights within ±gain √(6 / (fan-in + outputs)) and zero biases, as in the authors' code."""
    bound = gain * math.sqrt(6 / (layer.weight[0].numel() + len(layer.weight)))
    nn.init.uniform_(layer.weight, -bound, bound)
    nn.init.zeros_(layer.bias)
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
    """V(h) and A⁺(h, a). The LSTM's state is [2, envs, hidden_size]: its h and its c.

    A⁺ starts as equal shares of the regret and V starts at zero, so that no noise of theirs becomes regret.
    """

    usual_variance: Tensor

    def __init__(self, shape: Shape, num_actions: int, args: Args) -> None:
        super().__init__()
        self.args, width = args, args.hidden_size
        layers: Any = hidden_layers(shape, args)
        self.trunk, self.lstm = layers[:1], nn.LSTM(layers[0].width, width)  # the LSTM takes the dense layer's place
        self.v = initialized(nn.Linear(width, 1), gain=0)
        self.regret = initialized(nn.Linear(width, num_actions), gain=0)
        nn.init.constant_(self.regret.bias, args.regret_total / num_actions)
        self.register_buffer("usual_variance", torch.tensor(0.0))

    def initial_state(self, num_envs: int) -> Tensor:
        return torch.zeros(2, num_envs, self.args.hidden_size, device=self.args.device)

    def features(self, obs: Obs) -> Tensor:
        """The LSTM's input. A frame's many features are shrunk, or they saturate its gates and drown its state."""
        features = self.trunk(obs)
        if harness.main_part(obs).ndim == 2:
            return features
        return F.layer_norm(features, features.shape[1:]) * (self.lstm.hidden_size / self.lstm.input_size)

    def forward(self, obs: Obs, state: Tensor, ended: Tensor) -> tuple[Tensor, Tensor]:
        """V [batch] and A⁺ [batch, actions] of flat `obs`, from `state` on. `ended` is [time, sequences]."""
        h = harness.unroll(self.lstm, self.features(obs), state, ended)
        return self.v(h).squeeze(1), self.regret(h)

    @torch.no_grad()
    def policy(self, obs: Obs, state: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """π [envs, actions], A⁺ [envs, actions], V [envs] and the next state, for one step of each environment."""
        features = self.features(obs)
        with harness.without_onednn():
            state = torch.cat(self.lstm(features[None], state.split(1))[1])
        advantages = harness.masked(self.regret(state[0]), obs)
        policy = regret_matching(advantages).lerp(uniform(advantages), self.args.exploration_floor)
        return policy, advantages, self.v(state[0]).squeeze(1), state

    def outputs(self, obs: Obs, memory: Tensor | None = None) -> harness.Outputs:
        games = len(harness.main_part(obs))
        state = self.initial_state(games) if memory is None else memory.transpose(0, 1).contiguous()
        policy, advantages, values, state = self.policy(obs, state)
        return {"probabilities": policy, "regrets": advantages, "values": values, "memory": state.transpose(0, 1)}


# ---------------------------------------------------------------- the update


@one_thread()
def collect(act: Callable[..., Any], state: Tensor, run: Run) -> tuple[Batch, Tensor]:
    """Plays a batch from the LSTM's `state`. Returns the batch and the state to go on from."""
    steps, cut_values = [], {}
    times = run.rollout(run.args.batch_size)
    for k in times:
        policy, advantages, values, next_state = act(run.obs, state)
        step = run.step(sample(policy), policies=policy, advantages=advantages, values=values, states=state)
        steps.append(step)
        # V(next h) is the next step's V, except where an episode or the batch is cut.
        if step.truncated.any() or k == times[-1]:
            cut_values[k] = act(run.frames[step.next_obs], next_state)[2]
        state = next_state * ~(step.terminated | step.truncated)[:, None]
    batch = Batch.of(steps)
    batch.next_values = torch.stack([cut_values[k] if k in cut_values else steps[k + 1].values for k in times])
    return batch, state


def shuffled_sequences(times: int, num_envs: int, args: Args) -> tuple[Tensor, ...]:
    """Minibatches of flat indices [time, sequences], from one shuffle after another: fewer for a short batch."""
    length, count = min(times, args.sequence_length), partial(torch.arange, device=args.device)
    first_times = count(0, times, length).clamp(max=times - length)  # the last may overlap the one before
    starts = (first_times[:, None] * num_envs + count(num_envs)).flatten()
    width = max(1, args.minibatch_size // length)
    needed = max(1, round(args.gradient_steps * min(1, times * num_envs / args.batch_size))) * width
    shuffles = [starts[torch.randperm(len(starts), device=args.device)] for _ in range(0, needed, len(starts))]
    return (count(length)[:, None] * num_envs + torch.cat(shuffles)[:needed]).split(width, 1)


def descend(optimizer: torch.optim.Optimizer, v_loss: Tensor, q_loss: Tensor) -> Tensor:
    """One step on both losses, which it returns."""
    optimizer.zero_grad()
    (v_loss + q_loss).backward()
    optimizer.step()
    return torch.stack([v_loss, q_loss]).detach()


def charts(losses: list[Tensor], batch: Batch) -> dict[str, Tensor]:
    v_loss, q_loss = torch.stack(losses).mean(0)
    return {
        "losses/value_loss": v_loss,
        "losses/q_loss": q_loss,
        "charts/policy_entropy": torch.special.entr(batch.policies).sum(-1).mean(),
        "charts/mean_clipped_regret": batch.advantages.clamp(min=0).mean(),
        "charts/zero_regret_share": (batch.advantages <= 0).float().mean(),
        "charts/uniform_fallback_share": (batch.advantages <= 0).all(-1).float().mean(),
    }


def fit(agent: Agent, optimizer: torch.optim.Optimizer, batch: Batch, run: Run) -> dict[str, Tensor]:
    """Regresses V on the λ-return, and A⁺ on the carried regret plus the standardized advantage.

    The regret is the one that acted. It belongs to a history, so it stays right while the LSTM's code for that changes.
    """
    args, frames, obs, actions = run.args, run.frames, batch.obs.flatten(), batch.actions.flatten()
    policy = batch.policies.flatten(0, 1)
    carried = renewed_regret(policy, args.regret_total)
    rewards, ends = batch.rewards / run.reward_unit, (batch.terminated, batch.truncated)
    returns = lambda_returns(rewards, batch.next_values, *ends, args.gamma, args.td_lambda).flatten()
    advantages = returns - batch.values.flatten()
    regret_target = clipped_regret_target(taken(carried, actions), standardized(advantages, agent.usual_variance))
    states, ended = batch.states.transpose(0, 1).flatten(1, 2), (batch.terminated | batch.truncated).flatten()
    if args.center_values:
        recenter(agent.v, advantages)

    @run.captured
    def step(sequences: Tensor) -> Tensor:
        k = sequences.flatten()
        v, regret = agent(frames[obs[k]], states[:, sequences[0]], ended[sequences])
        drift = regret_drift(regret, carried[k], policy[k])
        v_loss = F.mse_loss(v, returns[k]) / 2
        q_loss = F.mse_loss(taken(regret, actions[k]) - drift, regret_target[k]) / 2
        return descend(optimizer, v_loss, q_loss + drift.square().mean() / 2)

    return charts([step(sequences) for sequences in shuffled_sequences(len(rewards), args.num_envs, args)], batch)


# ---------------------------------------------------------------- training


def train(args: Args, make_env: harness.MakeEnv = None, callback: harness.Callback = None) -> dict[str, Any]:
    """Trains and evaluates an agent. Returns what `result.json` holds."""
    with Run(args, make_env, callback) as run:
        args = run.args
        run.keep(args.batch_size, "--batch-size")
        agent = Agent(run.envs.shape, run.envs.num_actions, args).to(args.device)
        optimizer = torch.optim.Adam(agent.parameters(), args.learning_rate, fused=True)
        run.start(agent, optimizer)
        act, state = run.captured(agent.policy), agent.initial_state(args.num_envs)
        while run.goes_on:
            batch, state = collect(act, state, run)
            run.end_iteration(fit(agent, optimizer, batch, run))
        return run.finish(agent.outputs)


def load(run_dir: str, best: bool = False) -> harness.Policy:
    """A run's last policy, or its `best` by recent training return."""
    trained = harness.Trained(Args, Agent, run_dir, best)
    return harness.Policy(trained, trained.agent.outputs)


if __name__ == "__main__":
    harness.run_command_line(Args, train, __doc__)
