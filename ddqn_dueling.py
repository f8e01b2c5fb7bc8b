"""Dueling double DQN with n-step returns: the Q-learning baseline of Jin, Keutzer and Levine (2018).

Double Q-learning is from van Hasselt et al. (2016), and the dueling streams are from Wang et al. (2016).
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import arm_harness as harness
import envs
from arm_harness import PRESET, Batch, Count, Frames, Natural, NonNegative, Obs, Run, Shape, Share

ALGORITHM = "ddqn_dueling"


@dataclass
class Args(harness.CommonArgs):
    batch_size: Count = PRESET
    """transitions an Adam step"""
    buffer_size: Count = PRESET
    """transitions in the replay memory"""
    learning_starts: Natural = PRESET
    """steps played before the first update"""
    train_frequency: Count = PRESET
    """steps played an Adam step"""
    target_network_frequency: Count = PRESET
    """steps played between copies of Q into the target network"""
    n_steps: Count = PRESET
    """rewards in an n-step return"""
    max_grad_norm: NonNegative = PRESET
    """the most that a gradient's norm can be; 0 for no limit"""
    start_e: Share = PRESET
    """ε, the share of random actions, at the start"""
    end_e: Share = PRESET
    """ε at the end of its linear decay"""
    exploration_fraction: Share = PRESET
    """the share of the run over which ε decays"""
    loss: Literal["huber", "mse"] = PRESET
    """Huber as in DQN, or the squared error"""
    center_values: bool = PRESET
    """shift Q by its mean error before each Adam step"""


# fmt: off
PAPER = dict(num_envs=4, frame_size=84, crop=False, low_res=False, differences=False, normalize=False,
             standardize=False, network="doom", first_stride=4, pad=True, hidden_size=1024, gamma=0.99,
             normalize_rewards=False, learning_rate=1e-5, anneal_lr=False, batch_size=32, buffer_size=240_000,
             learning_starts=50_000, train_frequency=4, target_network_frequency=30_000, n_steps=5, max_grad_norm=0.0,
             start_e=1.0, end_e=0.01, exploration_fraction=0.1, loss="huber", center_values=False)
FAST = PAPER | dict(num_envs=16, normalize=True, normalize_rewards=True, hidden_size=128, learning_rate=4e-4,
                    batch_size=64, buffer_size=100_000, learning_starts=4000, train_frequency=32,
                    target_network_frequency=2000)
FAST_DOOM = FAST | dict(frame_size=22, first_stride=2, learning_rate=6e-4, anneal_lr=True, n_steps=10, loss="mse",
                        low_res=True)
FAST_ATARI = FAST | dict(network="atari", frame_size=42, first_stride=3, learning_rate=5e-4, anneal_lr=True,
                         buffer_size=20_000, train_frequency=16, target_network_frequency=1000, n_steps=12,
                         exploration_fraction=0.05, differences=True)
FAST_PONG = FAST_ATARI | dict(total_timesteps=400_000, crop=True, differences=False, normalize=False, standardize=True)
VECTOR = dict(total_timesteps=200_000, num_envs=16, normalize=True, hidden_size=64, learning_rate=1e-3, anneal_lr=True,
              batch_size=128, buffer_size=100_000, learning_starts=1000, train_frequency=32,
              target_network_frequency=1000, n_steps=10, loss="mse")
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "doom": PAPER | dict(total_timesteps=2_000_000),
        "atari": PAPER | dict(total_timesteps=10_000_000, network="atari", hidden_size=256, learning_rate=6e-5,
                              n_steps=1, buffer_size=1_000_000, max_grad_norm=10.0),
        "minecraft": PAPER | dict(total_timesteps=312_500, buffer_size=62_500, learning_starts=12_500,
                                  target_network_frequency=12_500),
        "vector": PAPER | VECTOR,
    },
    "fast": {
        "doom": FAST_DOOM | dict(total_timesteps=120_000),
        "MyWayHome": FAST_DOOM | dict(total_timesteps=600_000),
        "atari": FAST_ATARI | dict(total_timesteps=400_000),
        **dict.fromkeys(["Pong", "PongOccluded"], FAST_PONG),
        "PongSingleFrame": FAST_ATARI | dict(total_timesteps=400_000, crop=True),
        "minecraft": FAST_DOOM | dict(total_timesteps=312_500, learning_rate=1.5e-3, anneal_lr=False,
                                      train_frequency=16, n_steps=30, end_e=0.2, exploration_fraction=0.05),
        "vector": FAST | VECTOR | dict(differences=True, center_values=True),
    },
}
# fmt: on
Args.script = harness.Script(ALGORITHM, __file__, PRESETS)

# ---------------------------------------------------------------- the equations


def dueling_q(value: Tensor, advantages: Tensor) -> Tensor:
    """Q [batch, actions] = V [batch, 1] + A [batch, actions] − the mean of A over actions."""
    return value + advantages - advantages.mean(1, keepdim=True)


def double_q_target(reward_sum: Tensor, discount: Tensor, next_q: Tensor, next_q_target: Tensor) -> Tensor:
    """The n-step target [batch]: Q [batch, actions] picks the next action and the target network Q′ values it."""
    return reward_sum + discount * next_q_target.gather(1, next_q.argmax(1, keepdim=True)).squeeze(1)


def uniform(by_action: Tensor) -> Tensor:
    """The uniform policy [batch, actions]. An illegal action is −∞ in `by_action`, and gets nothing."""
    legal = (by_action != -math.inf).to(by_action.dtype)
    return legal / legal.sum(-1, keepdim=True)


def epsilon_greedy(q: Tensor, epsilon: float) -> Tensor:
    """The policy [batch, actions] that is uniform with probability ε and otherwise takes the best action of `q`."""
    best = torch.zeros_like(q).scatter(1, q.argmax(1, keepdim=True), 1)
    return (1 - epsilon) * best + epsilon * uniform(q)


def exploration_rate(args: Args, step: int) -> float:
    progress = min(1, step / max(1, args.exploration_fraction * args.total_timesteps))
    return args.start_e + progress * (args.end_e - args.start_e)


def regression_loss(prediction: Tensor, target: Tensor, kind: str) -> Tensor:
    """Half the mean squared error; Huber's grows only linearly once an error is above 1."""
    return F.huber_loss(prediction, target) if kind == "huber" else F.mse_loss(prediction, target) / 2


@torch.no_grad()
def recenter(head: Any, errors: Tensor) -> None:
    """Moves a value's bias by its mean error. Adam would use features, whose slope then looks like advantage."""
    head.bias += errors.mean()


def sample(policy: Tensor) -> Tensor:
    """One action a row of `policy` [batch, actions]: the winner of a race between exponential waiting times."""
    return (policy / torch.empty_like(policy).exponential_()).argmax(1)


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


class DuelingNetwork(nn.Module):
    """Q [batch, actions] from a value stream and an advantage stream."""

    def __init__(self, shape: Shape, num_actions: int, args: Args) -> None:
        super().__init__()
        # Both streams' hidden layers read the same input, so they are the two halves of one layer.
        self.trunk = hidden_layers(shape, replace(args, hidden_size=2 * args.hidden_size))
        self.value, self.advantages = (
            initialized(nn.Linear(args.hidden_size, 1)),
            initialized(nn.Linear(args.hidden_size, num_actions)),
        )

    def forward(self, obs: Obs) -> Tensor:
        for_value, for_advantages = self.trunk(obs).chunk(2, dim=1)
        return dueling_q(self.value(for_value), self.advantages(for_advantages))


class Agent(nn.Module):
    """Q, and the target network Q′ that is an older copy of it."""

    def __init__(self, shape: Shape, num_actions: int, args: Args) -> None:
        super().__init__()
        self.q = DuelingNetwork(shape, num_actions, args)
        self.q_target = copy.deepcopy(self.q).requires_grad_(False)


# ---------------------------------------------------------------- Q-learning from a replay memory


def draw(memory: harness.Memory, count: int, gamma: float, n: int, unit: float) -> tuple[Tensor, ...]:
    """obs, action, and the parts of an n-step return = reward_sum + discount × value(next_obs), for `count` draws.

    A return stops early where its episode or the memory ends. After a termination nothing more can be earned, so the
    discount is zero. A time limit or the memory's end only hides the rest, so the return bootstraps there.
    """
    held, rows = memory.held, memory.rows
    env = torch.randint(held.obs.shape[1], (count,), device=held.obs.device)
    time = torch.randint_like(env, memory.oldest, memory.time)
    ahead = torch.arange(n, device=env.device)[:, None]
    window = (time + ahead) % rows, env
    stops = held.terminated[window] | held.truncated[window] | (time + ahead == memory.time - 1)
    counted = stops.cumsum(0) - stops.long() == 0  # the steps up to and including the first stop
    reward_sum, length = (gamma**ahead * held.rewards[window] * counted).sum(0), counted.sum(0)
    first, last = (time % rows, env), ((time + length - 1) % rows, env)
    discount = gamma**length * ~held.terminated[last]
    return held.obs[first], held.actions[first], reward_sum / unit, discount, held.next_obs[last]


@torch.no_grad()
def outputs(q_network: nn.Module, run: Run | harness.Trained, obs: Obs) -> harness.Outputs:
    q = harness.masked(q_network(obs), obs)
    policy = epsilon_greedy(q, exploration_rate(run.args, run.global_step))
    return {"probabilities": policy, "q_values": q, "values": q.amax(1)}


def act(q_network: nn.Module, run: Run) -> Batch:
    return run.step(sample(outputs(q_network, run, run.obs)["probabilities"]))


def update(agent: Agent, optimizer: torch.optim.Optimizer, frames: Frames, args: Args, *drawn: Tensor) -> Tensor:
    """One Adam step towards the double-Q targets of what was `drawn` from the memory. Returns the loss and mean Q."""
    obs, actions, reward_sum, discount, bootstrap_obs = drawn
    with torch.no_grad():
        next_obs = frames[bootstrap_obs]
        next_q = harness.masked(agent.q(next_obs), next_obs)
        target = double_q_target(reward_sum, discount, next_q, agent.q_target(next_obs))
    q = agent.q(frames[obs]).gather(1, actions[:, None]).squeeze(1)
    if args.center_values:
        recenter(agent.q.value, target - q)
        q = q + (target - q).mean().detach()
    loss = regression_loss(q, target, args.loss)
    optimizer.zero_grad()
    loss.backward()
    if args.max_grad_norm:
        nn.utils.clip_grad_norm_(agent.q.parameters(), args.max_grad_norm)
    optimizer.step()
    return torch.stack([loss, q.mean()]).detach()


def train(args: Args, make_env: harness.MakeEnv = None, callback: harness.Callback = None) -> dict[str, Any]:
    """Trains and evaluates an agent. Returns what `result.json` holds."""
    with Run(args, make_env, callback) as run:
        args = run.args
        if args.buffer_size < args.num_envs:
            raise envs.Error("--buffer-size must be at least --num-envs")
        memory = run.remember(args.buffer_size, "--buffer-size")
        agent = Agent(run.envs.shape, run.envs.num_actions, args).to(args.device)
        optimizer = torch.optim.Adam(agent.parameters(), args.learning_rate, fused=True)
        run.start(agent, optimizer)
        q_network, learn = run.captured(agent.q), run.captured(partial(update, agent, optimizer, run.frames, args))
        filled_at = run.global_step - memory.played + args.learning_starts
        while run.goes_on:
            losses = []
            for _ in run.rollout(1000):
                memory.add(act(q_network, run))
                for step in range(max(filled_at, run.global_step - args.num_envs) + 1, run.global_step + 1):
                    if step % args.train_frequency == 0:
                        losses.append(learn(*draw(memory, args.batch_size, args.gamma, args.n_steps, run.reward_unit)))
                    if step % args.target_network_frequency == 0:
                        agent.q_target.load_state_dict(agent.q.state_dict())
            metrics: dict[str, Any] = {"charts/epsilon": exploration_rate(args, run.global_step)}
            if losses:
                loss, q = torch.stack(losses).mean(0)
                metrics |= {"losses/td_loss": loss, "losses/q_values": q * run.reward_unit}
            run.end_iteration(metrics)
        return run.finish(partial(outputs, agent.q, run))


def load(run_dir: str, best: bool = False) -> harness.Policy:
    """A run's last policy, or its `best` by recent training return."""
    trained = harness.Trained(Args, Agent, run_dir, best)
    return harness.Policy(trained, partial(outputs, trained.agent.q, trained))


if __name__ == "__main__":
    harness.run_command_line(Args, train, __doc__)
