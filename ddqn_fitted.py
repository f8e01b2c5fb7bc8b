"""Double fitted Q-iteration: the batch counterpart of double DQN in appendix A3.2 of Jin, Keutzer and Levine (2018).

Like ARM it plays a batch, fits a network to that batch alone and throws it away. Unlike ARM it fits Q to double-Q
targets and acts ε-greedily.
"""

import copy
import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import arm_harness as harness
from arm_harness import PRESET, Batch, Count, Obs, Run, Shape, Share, one_thread

ALGORITHM = "ddqn_fitted"


@dataclass
class Args(harness.CommonArgs):
    batch_size: Count = PRESET
    """steps played an iteration"""
    gradient_steps: Count = PRESET
    """Adam steps an iteration"""
    minibatch_size: Count = PRESET
    """transitions an Adam step"""
    n_steps: Count = PRESET
    """rewards in an n-step return"""
    tau: Share = PRESET
    """how far Q′ moves towards Q after each Adam step; 0 keeps it frozen for the iteration"""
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
PAPER = dict(num_envs=10, frame_size=84, crop=False, low_res=False, differences=False, normalize=False,
             standardize=False, network="doom", first_stride=4, pad=True, hidden_size=1024, gamma=0.99,
             normalize_rewards=False, learning_rate=1e-5, anneal_lr=False, batch_size=12_500, gradient_steps=3000,
             minibatch_size=32, n_steps=5, tau=0.0, start_e=1.0, end_e=0.01, exploration_fraction=0.1, loss="huber",
             center_values=False)
FAST = PAPER | dict(num_envs=16, normalize=True, normalize_rewards=True, hidden_size=256, learning_rate=4e-4,
                    batch_size=2000, gradient_steps=60, minibatch_size=64, tau=0.01, exploration_fraction=0.3)
FAST_DOOM = FAST | dict(frame_size=22, first_stride=2, low_res=True)
FAST_ATARI = FAST | dict(network="atari", frame_size=42, first_stride=3, learning_rate=8e-4, anneal_lr=True,
                         gradient_steps=80, n_steps=12, tau=0.05, exploration_fraction=0.1, differences=True)
FAST_PONG = FAST_ATARI | dict(total_timesteps=400_000, crop=True, differences=False, normalize=False, standardize=True)
VECTOR = dict(total_timesteps=200_000, num_envs=16, normalize=True, hidden_size=64, learning_rate=1e-3, anneal_lr=True,
              batch_size=2000, gradient_steps=100, minibatch_size=128, n_steps=10, tau=0.01, end_e=0.05,
              exploration_fraction=0.5, loss="mse")
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "doom": PAPER | dict(total_timesteps=2_000_000),
        "atari": PAPER | dict(total_timesteps=10_000_000, network="atari", hidden_size=256, learning_rate=1e-4,
                              n_steps=1),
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

# ---------------------------------------------------------------- the equations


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


class Agent(nn.Sequential):
    """Q [batch, actions]."""

    def __init__(self, shape: Shape, num_actions: int, args: Args) -> None:
        super().__init__(hidden_layers(shape, args), initialized(nn.Linear(args.hidden_size, num_actions)))


# ---------------------------------------------------------------- fitted Q-iteration


@torch.no_grad()
def outputs(q_network: nn.Module, run: Run | harness.Trained, obs: Obs) -> harness.Outputs:
    q = harness.masked(q_network(obs), obs)
    policy = epsilon_greedy(q, exploration_rate(run.args, run.global_step))
    return {"probabilities": policy, "q_values": q, "values": q.amax(1)}


def act(q_network: nn.Module, run: Run) -> Batch:
    return run.step(sample(outputs(q_network, run, run.obs)["probabilities"]))


@one_thread()
def collect(agent: Agent, run: Run) -> Batch:
    """Plays a batch with the current policy."""
    q_network = run.captured(agent)
    return Batch.of([act(q_network, run) for _ in run.rollout(run.args.batch_size)])


def minibatches(size: int, played: int, args: Args) -> tuple[Tensor, ...]:
    """Sets of indices below `size`, from one shuffle after another: fewer if less than a whole batch was `played`."""
    needed = max(1, round(args.gradient_steps * min(1, played / args.batch_size))) * args.minibatch_size
    shuffles = [torch.randperm(size, device=args.device) for _ in range(0, needed, size)]
    return torch.cat(shuffles)[:needed].split(args.minibatch_size)


def fit(agent: Agent, optimizer: torch.optim.Optimizer, batch: Batch, run: Run) -> dict[str, Any]:
    """Regresses Q on double-Q targets."""
    args, frames, obs, actions = run.args, run.frames, batch.obs.flatten(), batch.actions.reshape(-1, 1)
    q_target = copy.deepcopy(agent).requires_grad_(False)  # Q′ starts each iteration as Q
    rewards, ends = batch.rewards / run.reward_unit, (batch.terminated, batch.truncated)
    reward_sum, discount, last = n_step_returns(rewards, *ends, args.gamma, args.n_steps)
    bootstrap_obs = batch.next_obs.flatten()[last]

    @run.captured
    def step(k: Tensor) -> Tensor:
        with torch.no_grad():
            next_obs = frames[bootstrap_obs[k]]
            next_q = harness.masked(agent(next_obs), next_obs)
            target = double_q_target(reward_sum[k], discount[k], next_q, q_target(next_obs))
        q = agent(frames[obs[k]]).gather(1, actions[k]).squeeze(1)
        if args.center_values:
            recenter(agent[1], target - q)
            q = q + (target - q).mean().detach()
        loss = regression_loss(q, target, args.loss)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        if args.tau:
            move_towards(q_target, agent, args.tau)
        return torch.stack([loss, q.mean()]).detach()

    loss, q = torch.stack([step(k) for k in minibatches(len(obs), len(obs), args)]).mean(0)
    epsilon = exploration_rate(args, run.global_step)
    return {"losses/td_loss": loss, "losses/q_values": q * run.reward_unit, "charts/epsilon": epsilon}


def train(args: Args, make_env: harness.MakeEnv = None, callback: harness.Callback = None) -> dict[str, Any]:
    """Trains and evaluates an agent. Returns what `result.json` holds."""
    with Run(args, make_env, callback) as run:
        args = run.args
        run.keep(args.batch_size, "--batch-size")
        agent = Agent(run.envs.shape, run.envs.num_actions, args).to(args.device)
        optimizer = torch.optim.Adam(agent.parameters(), args.learning_rate, fused=True)
        run.start(agent, optimizer)
        while run.goes_on:
            run.end_iteration(fit(agent, optimizer, collect(agent, run), run))
        return run.finish(partial(outputs, agent, run))


def load(run_dir: str, best: bool = False) -> harness.Policy:
    """A run's last policy, or its `best` by recent training return."""
    trained = harness.Trained(Args, Agent, run_dir, best)
    return harness.Policy(trained, partial(outputs, trained.agent, trained))


if __name__ == "__main__":
    harness.run_command_line(Args, train, __doc__)
