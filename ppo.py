"""Proximal policy optimization (Schulman et al. 2017), arXiv:1707.06347: not in ARM's paper, but the usual choice.

Each iteration plays a batch, then takes a few passes of Adam over it on an objective that stops rewarding a change of
the policy once it has gone far enough. `--recurrent` gives the agent an LSTM.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any

import torch
from torch import Tensor, nn

import arm_harness as harness
from arm_harness import PRESET, Batch, Count, Fixed, NonNegative, Obs, Only, Positive, Run, Shape, Share, one_thread

ALGORITHM = "ppo"


@dataclass
class Args(harness.CommonArgs):
    num_steps: Count = PRESET
    """steps that each environment plays an iteration"""
    update_epochs: Count = PRESET
    """passes over each batch"""
    minibatch_size: Count = PRESET
    """transitions an Adam step"""
    gae_lambda: Share = PRESET
    """the λ of generalized advantage estimation"""
    norm_adv: bool = PRESET
    """standardize the advantages of each minibatch"""
    clip_coef: Positive = PRESET
    """ε: the objective is flat once a probability has gained or lost this share"""
    ent_coef: NonNegative = PRESET
    """the weight of the entropy bonus"""
    vf_coef: Positive = PRESET
    """the weight of the value loss"""
    max_grad_norm: NonNegative = PRESET
    """the most that a gradient's norm can be; 0 for no limit"""
    recurrent: Fixed[bool] = False
    """replace the fully connected layer after the encoder by an LSTM of the same width"""
    sequence_length: Annotated[Count, Only("recurrent", True)] = 16
    """steps that the LSTM's gradients reach back"""
    center_values: bool = PRESET
    """start V almost flat, and shift it by its mean error before each fit"""
    clip_vloss: bool = PRESET
    """stop rewarding a change of V once it is ε from the V that acted"""
    shared_trunk: Annotated[Fixed[bool], Only("recurrent", False)] = PRESET
    """give the policy and V the same hidden layers; with an LSTM they always share them"""
    orthogonal: Fixed[bool] = PRESET
    """start from orthogonal weights, as CleanRL does; otherwise from uniform ones, as ARM and DQN do"""


# fmt: off
PAPER = dict(num_envs=8, frame_size=84, crop=False, low_res=False, differences=False, normalize=False,
             standardize=False, network="doom", first_stride=4, pad=True, hidden_size=1024, gamma=0.99,
             normalize_rewards=False, learning_rate=2.5e-4, anneal_lr=True, num_steps=128, update_epochs=4,
             minibatch_size=256, gae_lambda=0.95, norm_adv=True, clip_coef=0.1, clip_vloss=True,
             ent_coef=0.01, vf_coef=0.5, max_grad_norm=0.5, center_values=False, shared_trunk=True, orthogonal=True)
FAST = PAPER | dict(num_envs=16, normalize=True, normalize_rewards=True, hidden_size=256, learning_rate=5e-4,
                    minibatch_size=64, update_epochs=3, clip_coef=0.2, clip_vloss=False)
FAST_PIXELS = FAST | dict(vf_coef=1.0, orthogonal=False)
FAST_DOOM = FAST_PIXELS | dict(frame_size=22, first_stride=2, low_res=True)
FAST_ATARI = FAST_PIXELS | dict(network="atari", frame_size=42, first_stride=3, differences=True, learning_rate=6e-4,
                                num_steps=64, ent_coef=0.003)
FAST_PONG = FAST_ATARI | dict(total_timesteps=400_000, crop=True, differences=False, normalize=False, standardize=True)
VECTOR = dict(total_timesteps=200_000, num_envs=16, normalize=True, hidden_size=64, learning_rate=1e-3, update_epochs=6,
              minibatch_size=128, clip_coef=0.2, clip_vloss=False, shared_trunk=False)
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "doom": PAPER | dict(total_timesteps=2_000_000),
        "atari": PAPER | dict(total_timesteps=10_000_000, network="atari", hidden_size=256),
        "minecraft": PAPER | dict(total_timesteps=312_500),
        "vector": PAPER | VECTOR,
    },
    "fast": {
        "doom": FAST_DOOM | dict(total_timesteps=120_000, learning_rate=2.5e-4, num_steps=32, gae_lambda=0.8,
                                 ent_coef=0.003),
        "MyWayHome": FAST_DOOM | dict(total_timesteps=600_000),
        "atari": FAST_ATARI | dict(total_timesteps=400_000),
        **dict.fromkeys(["Pong", "PongOccluded"], FAST_PONG),
        "PongSingleFrame": FAST_ATARI | dict(total_timesteps=400_000, crop=True),
        "minecraft": FAST_DOOM | dict(total_timesteps=312_500, learning_rate=6e-4, num_steps=64, ent_coef=0.003),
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


def clipped_surrogate(ratio: Tensor, advantages: Tensor, epsilon: float) -> Tensor:
    """L^CLIP [batch], from the ratio π(a|o) / π_old(a|o): the lesser of the plain and the clipped gain."""
    return torch.minimum(ratio * advantages, ratio.clamp(1 - epsilon, 1 + epsilon) * advantages)


def value_loss(values: Tensor, old_values: Tensor, returns: Tensor, epsilon: float) -> Tensor:
    """Half the mean of the greater squared error: that of V, or that of V held within ε of the V that acted."""
    clipped = values.clamp(old_values - epsilon, old_values + epsilon)
    return torch.maximum((values - returns).square(), (clipped - returns).square()).mean() / 2


def standard_scores(advantages: Tensor) -> Tensor:
    return (advantages - advantages.mean()) / (advantages.std(correction=0) + 1e-8)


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


def redraw_uniformly(network: nn.Module, gain: float = 1) -> None:
    """Makes the weights uniform within ±gain √(6 / (fan-in + outputs))."""
    for weights in network.parameters():
        if weights.ndim > 1:
            bound = gain * math.sqrt(6 / (weights[0].numel() + len(weights)))
            nn.init.uniform_(weights, -bound, bound)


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
    """The policy and the value function. The LSTM's state is [2, envs, hidden_size]: its h and its c."""

    def __init__(self, shape: Shape, num_actions: int, args: Args) -> None:
        super().__init__()
        self.args, width = args, args.hidden_size
        self.trunk: Any = hidden_layers(shape, args)
        if args.recurrent:  # the LSTM takes the dense layer's place
            self.trunk, self.lstm = self.trunk[:1], initialized(nn.LSTM(self.trunk[0].width, width), gain=1)
        self.value_trunk = None if args.shared_trunk or args.recurrent else hidden_layers(shape, args)
        policy_gain, value_gain = 0.01, (0.01 if args.center_values else 1)
        self.logits = initialized(nn.Linear(width, num_actions), policy_gain)
        self.v = initialized(nn.Linear(width, 1), value_gain)
        if not args.orthogonal:
            redraw_uniformly(self)
            redraw_uniformly(self.logits, policy_gain)
            redraw_uniformly(self.v, value_gain)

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
        for_value = self.value_trunk(obs) if self.value_trunk else features
        return log_probabilities(self.logits(features), obs), self.v(for_value).squeeze(1), state

    def outputs(self, obs: Obs, memory: Tensor | None = None) -> harness.Outputs:
        games = len(harness.main_part(obs))
        state = self.initial_state(games) if memory is None else memory.transpose(0, 1).contiguous()
        log_policy, values, state = self(obs, state)
        return {"probabilities": log_policy.exp(), "values": values, "memory": state.transpose(0, 1)}


# ---------------------------------------------------------------- PPO


@torch.no_grad()
@one_thread()
def collect(act: Callable[..., Any], state: Tensor, run: Run) -> tuple[Batch, Tensor]:
    """Plays `num_steps` in each environment from the LSTM's `state`. Returns the batch and the state to go on from."""
    steps, cut_values = [], {}
    times = run.rollout(run.args.num_steps * run.args.num_envs)
    for k in times:
        log_policy, value, next_state = act(run.obs, state)
        step = run.step(sample(log_policy.exp()), log_policies=log_policy, values=value, states=state)
        steps.append(step)
        # V(next_obs) is the next step's V, except where an episode or the batch is cut.
        if step.truncated.any() or k == times[-1]:
            cut_values[k] = act(run.frames[step.next_obs], next_state)[1]
        state = next_state * ~(step.terminated | step.truncated)[:, None]
    batch = Batch.of(steps)
    batch.next_values = torch.stack([cut_values[k] if k in cut_values else steps[k + 1].values for k in times])
    return batch, state


def sequence_minibatches(times: int, num_envs: int, args: Args) -> list[Tensor]:
    """Flat indices [time, sequences] of runs of consecutive steps, which without an LSTM are single steps."""
    length = min(times, args.sequence_length) if args.recurrent else 1
    count = partial(torch.arange, device=args.device)
    first_times = count(0, times, length).clamp(max=times - length)  # the last may overlap the one before
    starts = (first_times[:, None] * num_envs + count(num_envs)).flatten()
    shuffles = [starts[torch.randperm(len(starts), device=args.device)] for _ in range(args.update_epochs)]
    offsets = count(length)[:, None] * num_envs
    return [offsets + part for shuffle in shuffles for part in shuffle.split(max(1, args.minibatch_size // length))]


def fit(agent: Agent, optimizer: torch.optim.Optimizer, batch: Batch, run: Run) -> dict[str, Tensor]:
    """Adam steps on the clipped surrogate, the value error and the entropy bonus."""
    args, actions, ends = run.args, batch.actions.reshape(-1, 1), (batch.terminated, batch.truncated)
    obs, rewards = batch.obs.flatten(), batch.rewards / run.reward_unit
    returns = lambda_returns(rewards, batch.next_values, *ends, args.gamma, args.gae_lambda).flatten()
    old_values = batch.values.flatten()
    advantages = returns - old_values  # this is GAE(λ)
    if args.center_values:
        recenter(agent.v, advantages)
        old_values = old_values + advantages.mean()
    old_log_policy, ended = batch.log_policies.flatten(0, 1), (batch.terminated | batch.truncated).flatten()
    states = batch.states.transpose(0, 1).flatten(1, 2)

    @run.captured
    def step(sequences: Tensor) -> Tensor:
        k = sequences.flatten()
        log_policy, values, _ = agent(run.frames[obs[k]], states[:, sequences[0]], ended[sequences])
        log_ratio = (log_policy - old_log_policy[k]).gather(1, actions[k]).squeeze(1)
        ratio = log_ratio.exp()
        gains = standard_scores(advantages[k]) if args.norm_adv else advantages[k]
        policy_loss = -clipped_surrogate(ratio, gains, args.clip_coef).mean()
        v_loss = value_loss(values, old_values[k], returns[k], args.clip_coef if args.clip_vloss else math.inf)
        entropy = -(log_policy.exp() * log_policy).sum(1).mean()
        optimizer.zero_grad()
        (policy_loss + args.vf_coef * v_loss - args.ent_coef * entropy).backward()
        if args.max_grad_norm:
            nn.utils.clip_grad_norm_(agent.parameters(), args.max_grad_norm)
        optimizer.step()
        clipped = ((ratio - 1).abs() > args.clip_coef).float().mean()
        approx_kl = (ratio - 1 - log_ratio).mean()
        return torch.stack([policy_loss, v_loss, entropy, clipped, approx_kl]).detach()

    logged = [step(sequences) for sequences in sequence_minibatches(len(rewards), args.num_envs, args)]
    tags = "losses/policy_loss", "losses/value_loss", "losses/entropy", "losses/clipfrac", "losses/approx_kl"
    return dict(zip(tags, torch.stack(logged).mean(0), strict=True))


def train(args: Args, make_env: harness.MakeEnv = None, callback: harness.Callback = None) -> dict[str, Any]:
    """Trains and evaluates an agent. Returns what `result.json` holds."""
    with Run(args, make_env, callback) as run:
        args = run.args
        run.keep(args.num_steps * args.num_envs, "--num-steps")
        agent = Agent(run.envs.shape, run.envs.num_actions, args).to(args.device)
        optimizer = torch.optim.Adam(agent.parameters(), args.learning_rate, eps=1e-5, fused=True)
        run.start(agent, optimizer)
        act, state = run.captured(agent), agent.initial_state(args.num_envs)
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
