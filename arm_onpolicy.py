"""Advantage-based regret minimization (ARM): Algorithm 1 of Jin, Keutzer and Levine (2018), arXiv:1710.11424.

Each iteration plays a batch with the regret-matching policy, then fits a value function V and a cumulative value
function Q⁺ to it. Their difference A⁺ = Q⁺ − V is the clipped cumulative advantage that sets the next policy.
"""

import copy
import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import arm_harness as harness
from arm_harness import PRESET, Batch, Count, Fixed, Obs, Only, Positive, Run, Shape, Share, one_thread

ALGORITHM = "arm_onpolicy"


@dataclass
class Args(harness.CommonArgs):
    batch_size: Count = PRESET
    """steps played an iteration"""
    gradient_steps: Count = PRESET
    """Adam steps an iteration"""
    minibatch_size: Count = PRESET
    """transitions an Adam step"""
    update: Fixed[Literal["paper", "steady"]] = PRESET
    """Algorithm 1 (`fit`), or our steadier form of it (`steady_fit`)"""
    loss: Literal["huber", "mse"] = PRESET
    """Huber as in the authors' code, or the squared error that the paper prints"""
    shared_trunk: Fixed[bool] = PRESET
    """give V and Q⁺ the same hidden layers"""
    exploration_floor: Share = PRESET
    """share of the uniform policy mixed into regret matching"""
    n_steps: Annotated[Count, Only("update", "paper")] = PRESET
    """rewards in an n-step return"""
    tau: Annotated[Share, Only("update", "paper")] = PRESET
    """how far V′ moves towards V after each Adam step"""
    td_lambda: Annotated[Share, Only("update", "steady")] = PRESET
    """the λ of λ-returns"""
    regret_total: Annotated[Positive, Only("update", "steady")] = PRESET
    """rescale each observation's regret to this sum before an iteration adds to it: more takes smaller steps"""
    center_values: Annotated[bool, Only("update", "steady")] = PRESET
    """shift V by its mean error before each fit"""


# fmt: off
PAPER = dict(num_envs=10, frame_size=84, crop=False, low_res=False, differences=False, normalize=False,
             standardize=False, network="doom", first_stride=4, pad=True, hidden_size=1024, gamma=0.99,
             normalize_rewards=False, learning_rate=1e-5, anneal_lr=False, batch_size=12_500, gradient_steps=3000,
             minibatch_size=32, update="paper", loss="huber", shared_trunk=False, exploration_floor=0.0, n_steps=5,
             tau=0.01, td_lambda=0.95, regret_total=4.0, center_values=False)
FAST = PAPER | dict(num_envs=16, normalize=True, normalize_rewards=True, hidden_size=256, learning_rate=5e-4,
                    batch_size=2000, gradient_steps=160, minibatch_size=64, update="steady", loss="mse",
                    shared_trunk=True, exploration_floor=0.005, regret_total=5.0)
FAST_DOOM = FAST | dict(frame_size=22, first_stride=2, low_res=True)
FAST_ATARI = FAST | dict(network="atari", frame_size=42, first_stride=3, differences=True, learning_rate=8e-4,
                         anneal_lr=True)
FAST_PONG = FAST_ATARI | dict(total_timesteps=400_000, crop=True, differences=False, normalize=False, standardize=True)
VECTOR = dict(total_timesteps=200_000, num_envs=16, normalize=True, hidden_size=64)
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "doom": PAPER | dict(total_timesteps=2_000_000),
        "atari": PAPER | dict(total_timesteps=10_000_000, network="atari", hidden_size=256, learning_rate=1e-4,
                              n_steps=1),
        "minecraft": PAPER | dict(total_timesteps=312_500),
        "vector": PAPER | VECTOR | dict(learning_rate=1e-3, anneal_lr=True, batch_size=2000, gradient_steps=100,
                                        minibatch_size=128, loss="mse"),
    },
    "fast": {
        "doom": FAST_DOOM | dict(total_timesteps=120_000),
        "MyWayHome": FAST_DOOM | dict(total_timesteps=600_000),
        "atari": FAST_ATARI | dict(total_timesteps=400_000),
        **dict.fromkeys(["Pong", "PongOccluded"], FAST_PONG),
        "PongSingleFrame": FAST_ATARI | dict(total_timesteps=400_000, crop=True),
        "minecraft": FAST_DOOM | dict(total_timesteps=312_500),
        "vector": FAST | VECTOR | dict(differences=True, center_values=True, shared_trunk=False),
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


def n_step_returns(rewards: Tensor, terminated: Tensor, truncated: Tensor, gamma: float, n: int) -> tuple[Tensor, ...]:
    """The parts of gₖⁿ = reward_sum + discount × V′(next_obs[last]), each flat, from inputs [time, envs].

    A return stops early where its episode or the batch ends. After a termination nothing more can be earned, so the
    discount is zero. A time limit or the batch's end only hides the rest, so the return bootstraps there.
    """
    stops = terminated | truncated
    stops[-1] = True
    last = torch.arange(rewards.numel(), device=rewards.device)
    reward_sum, discount = rewards.flatten(), gamma * ~terminated.flatten()
    for _ in range(n - 1):
        going = ~stops.flatten()[last]
        last = last + going * rewards.shape[1]
        reward_sum = reward_sum + going * discount * rewards.flatten()[last]
        discount = torch.where(going, discount * gamma * ~terminated.flatten()[last], discount)
    return reward_sum, discount, last


def regression_loss(prediction: Tensor, target: Tensor, kind: str) -> Tensor:
    """Half the mean squared error; Huber's grows only linearly once an error is above 1."""
    return F.huber_loss(prediction, target) if kind == "huber" else F.mse_loss(prediction, target) / 2


@torch.no_grad()
def move_towards(target: nn.Module, source: nn.Module, tau: float) -> None:
    for old, new in zip(target.parameters(), source.parameters(), strict=True):
        old.lerp_(new, tau)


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
    """The value function V(o; θ) and the cumulative value function Q⁺(o, a; ω).

    For the steady update, the second network gives A⁺, and Q⁺ is that plus V. Its outputs start as equal shares of the
    regret and V starts at zero, so that no noise of theirs becomes regret.
    """

    fitted: Tensor
    usual_variance: Tensor

    def __init__(self, shape: Shape, num_actions: int, args: Args) -> None:
        super().__init__()
        self.args, self.steady, trunk = args, args.update == "steady", hidden_layers(shape, args)
        self.v = nn.Sequential(trunk, initialized(nn.Linear(args.hidden_size, 1), gain=not self.steady))
        head = initialized(nn.Linear(args.hidden_size, num_actions), gain=not self.steady)
        nn.init.constant_(head.bias, args.regret_total / num_actions if self.steady else 0)
        self.q = nn.Sequential(trunk if args.shared_trunk else hidden_layers(shape, args), head)
        self.register_buffer("fitted", torch.tensor(False))
        self.register_buffer("usual_variance", torch.tensor(0.0))

    def forward(self, obs: Obs) -> tuple[Tensor, Tensor]:
        """V [batch] and Q⁺ [batch, actions]."""
        features = self.v[0](obs)
        v, q = self.v[1](features), self.q[1](features) if self.args.shared_trunk else self.q(obs)
        return v.squeeze(1), q + v.detach() if self.steady else q

    @torch.no_grad()
    def policy(self, obs: Obs) -> tuple[Tensor, Tensor, Tensor]:
        """π [batch, actions], A⁺ [batch, actions] and V [batch]. Before the first fit A⁺ is zero, so π is uniform."""
        v, q = self(obs)
        advantages = harness.masked((q - v[:, None]) * self.fitted, obs)
        return regret_matching(advantages).lerp(uniform(advantages), self.args.exploration_floor), advantages, v

    def outputs(self, obs: Obs) -> harness.Outputs:
        return dict(zip(("probabilities", "regrets", "values"), self.policy(obs), strict=True))


# ---------------------------------------------------------------- Algorithm 1


@one_thread()
def collect(agent: Agent, run: Run) -> Batch:
    """Plays a batch with the current policy."""
    act, steps = run.captured(agent.policy), []
    for _ in run.rollout(run.args.batch_size):
        policy, advantages, values = act(run.obs)
        steps.append(run.step(sample(policy), policies=policy, advantages=advantages, values=values))
    batch = Batch.of(steps)
    batch.next_values = run.next_values(agent.v, batch)
    return batch


def minibatches(size: int, played: int, args: Args) -> tuple[Tensor, ...]:
    """Sets of indices below `size`, from one shuffle after another: fewer if less than a whole batch was `played`."""
    needed = max(1, round(args.gradient_steps * min(1, played / args.batch_size))) * args.minibatch_size
    shuffles = [torch.randperm(size, device=args.device) for _ in range(0, needed, size)]
    return torch.cat(shuffles)[:needed].split(args.minibatch_size)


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
    """Algorithm 1's inner loop: regress V on the n-step return, and Q⁺ on that plus the clipped regret so far."""
    args, frames, obs, actions = run.args, run.frames, batch.obs.flatten(), batch.actions.flatten()
    phi = taken(batch.advantages, batch.actions).flatten()  # the last iteration's networks are those that acted
    rewards = batch.rewards / run.reward_unit
    reward_sum, discount, last = n_step_returns(rewards, batch.terminated, batch.truncated, args.gamma, args.n_steps)
    bootstrap_obs = batch.next_obs.flatten()[last]
    v_target = copy.deepcopy(agent.v).requires_grad_(False)  # V′ starts each iteration as V

    @run.captured
    def step(k: Tensor) -> Tensor:
        g = reward_sum[k] + discount[k] * v_target(frames[bootstrap_obs[k]]).squeeze(1)
        v, q = agent(frames[obs[k]])
        v_loss = regression_loss(v, g, args.loss)
        q_loss = regression_loss(taken(q, actions[k]), clipped_regret_target(phi[k], g), args.loss)
        losses = descend(optimizer, v_loss, q_loss)
        move_towards(v_target, agent.v, args.tau)
        return losses

    losses = [step(k) for k in minibatches(len(obs), len(obs), args)]
    agent.fitted.fill_(True)
    return charts(losses, batch)


# ---------------------------------------------------------------- the steady update


def steady_fit(agent: Agent, optimizer: torch.optim.Optimizer, batch: Batch, run: Run) -> dict[str, Tensor]:
    """Regresses V on the λ-return, and A⁺ on the carried regret plus the standardized advantage."""
    args, frames, obs, actions = run.args, run.frames, batch.obs.flatten(), batch.actions.flatten()
    policy = batch.policies.flatten(0, 1)
    carried = renewed_regret(policy, args.regret_total)
    rewards, ends = batch.rewards / run.reward_unit, (batch.terminated, batch.truncated)
    returns = lambda_returns(rewards, batch.next_values, *ends, args.gamma, args.td_lambda).flatten()
    advantages = returns - batch.values.flatten()
    regret_target = clipped_regret_target(taken(carried, actions), standardized(advantages, agent.usual_variance))
    if args.center_values:
        recenter(agent.v[1], advantages)

    @run.captured
    def step(k: Tensor) -> Tensor:
        v, q = agent(frames[obs[k]])
        regret = q - v.detach()[:, None]
        drift = regret_drift(regret, carried[k], policy[k])
        v_loss = regression_loss(v, returns[k], args.loss)
        q_loss = regression_loss(taken(regret, actions[k]) - drift, regret_target[k], args.loss)
        return descend(optimizer, v_loss, q_loss + drift.square().mean() / 2)

    losses = [step(k) for k in minibatches(len(obs), len(obs), args)]
    agent.fitted.fill_(True)
    return charts(losses, batch)


# ---------------------------------------------------------------- training


def train(args: Args, make_env: harness.MakeEnv = None, callback: harness.Callback = None) -> dict[str, Any]:
    """Trains and evaluates an agent. Returns what `result.json` holds."""
    with Run(args, make_env, callback) as run:
        args = run.args
        run.keep(args.batch_size, "--batch-size")
        agent = Agent(run.envs.shape, run.envs.num_actions, args).to(args.device)
        optimizer = torch.optim.Adam(agent.parameters(), args.learning_rate, fused=True)
        run.start(agent, optimizer)
        update = steady_fit if args.update == "steady" else fit
        while run.goes_on:
            run.end_iteration(update(agent, optimizer, collect(agent, run), run))
        return run.finish(agent.outputs)


def load(run_dir: str, best: bool = False) -> harness.Policy:
    """A run's last policy, or its `best` by recent training return."""
    trained = harness.Trained(Args, Agent, run_dir, best)
    return harness.Policy(trained, trained.agent.outputs)


if __name__ == "__main__":
    harness.run_command_line(Args, train, __doc__)
