"""Trust region policy optimization (Schulman et al. 2015): the policy-gradient baseline of Jin, Keutzer and Levine.

Each iteration plays a batch, takes one natural-gradient step that moves the policy by at most a set KL divergence,
and refits the value baseline.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.func import functional_call, jvp

import arm_harness as harness
from arm_harness import PRESET, Batch, Count, Obs, Positive, Run, Shape, Share, one_thread

ALGORITHM = "trpo"


@dataclass
class Args(harness.CommonArgs):
    batch_size: Count = PRESET
    """steps played an iteration"""
    target_kl: Positive = PRESET
    """the trust region: the most mean KL divergence from the old policy that a step may have"""
    cg_iterations: Count = PRESET
    """iterations of conjugate gradient"""
    cg_damping: Positive = PRESET
    """the multiple of the identity that is added to the Fisher matrix"""
    fisher_fraction: Share = PRESET
    """the share of the batch on which the Fisher matrix is estimated"""
    line_search_steps: Count = PRESET
    """step sizes to try, each 0.7 of the last"""
    gae_lambda: Share = PRESET
    """1 gives full empirical returns; less gives generalized advantage estimation"""
    gradient_steps: Count = PRESET
    """Adam steps on the value baseline an iteration"""
    minibatch_size: Count = PRESET
    """transitions an Adam step"""
    chunk_size: Count = PRESET
    """observations in a network at a time; this changes memory and speed, not the result"""
    center_values: bool = PRESET
    """shift V by its mean error before each fit"""


# fmt: off
PAPER = dict(num_envs=10, frame_size=84, crop=False, low_res=False, differences=False, normalize=False,
             standardize=False, network="doom", first_stride=4, pad=True, hidden_size=1024, gamma=0.99,
             normalize_rewards=False, learning_rate=1e-4, anneal_lr=False, batch_size=12_500, target_kl=0.01,
             cg_iterations=10, cg_damping=0.1, fisher_fraction=0.1, line_search_steps=10, gae_lambda=1.0,
             gradient_steps=600, minibatch_size=64, chunk_size=128, center_values=False)
FAST = PAPER | dict(num_envs=16, normalize=True, normalize_rewards=True, hidden_size=256, learning_rate=4e-4,
                    batch_size=2000, target_kl=0.02, gae_lambda=0.9, gradient_steps=40)
FAST_DOOM = FAST | dict(frame_size=22, first_stride=2, learning_rate=8e-4, batch_size=1000, target_kl=0.03,
                        gae_lambda=0.8, low_res=True)
FAST_ATARI = FAST | dict(network="atari", frame_size=42, first_stride=3, learning_rate=2.5e-4, target_kl=0.04,
                         gradient_steps=160, differences=True)
FAST_PONG = FAST_ATARI | dict(total_timesteps=400_000, crop=True, differences=False, normalize=False, standardize=True)
VECTOR = dict(total_timesteps=200_000, num_envs=16, normalize=True, hidden_size=64, learning_rate=1e-3, batch_size=2000,
              fisher_fraction=1.0, gradient_steps=100, minibatch_size=128, chunk_size=4096)
PRESETS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {
        "doom": PAPER | dict(total_timesteps=2_000_000),
        "atari": PAPER | dict(total_timesteps=10_000_000, network="atari", hidden_size=256, batch_size=100_000,
                              gradient_steps=4800),
        "minecraft": PAPER | dict(total_timesteps=312_500, batch_size=6250, gradient_steps=300),
        "vector": PAPER | VECTOR,
    },
    "fast": {
        "doom": FAST_DOOM | dict(total_timesteps=120_000, learning_rate=1.5e-3, target_kl=0.04, gae_lambda=0.95),
        # Rewards are rare here. With small batches the policy would follow noise until it is deterministic.
        "MyWayHome": FAST_DOOM | dict(total_timesteps=600_000, learning_rate=4e-4, batch_size=12_500, target_kl=0.01,
                                      gae_lambda=1.0, gradient_steps=160),
        "atari": FAST_ATARI | dict(total_timesteps=400_000),
        **dict.fromkeys(["Pong", "PongOccluded"], FAST_PONG),
        "PongSingleFrame": FAST_ATARI | dict(total_timesteps=400_000, crop=True),
        "minecraft": FAST_DOOM | dict(total_timesteps=312_500, learning_rate=2.5e-4, batch_size=4000, target_kl=0.02,
                                      gae_lambda=0.95),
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


def surrogate(log_policy: Tensor, old_log_policy: Tensor, actions: Tensor, advantages: Tensor) -> Tensor:
    """π(a|o) / π_old(a|o) × advantage [batch], from log-probabilities [batch, actions]."""
    return (log_policy - old_log_policy).gather(1, actions[:, None]).squeeze(1).exp() * advantages


def kl_divergence(old_log_policy: Tensor, log_policy: Tensor) -> Tensor:
    """KL(π_old ‖ π) [batch], from log-probabilities [batch, actions]."""
    return (old_log_policy.exp() * (old_log_policy - log_policy)).sum(1)


def fisher_vector_product(network: nn.Module, obs: Obs, vector: Tensor) -> Tensor:
    """F × `vector` for the Fisher matrix F of the softmax of `network`, summed over `obs`.

    F = Jᵀ (diag π − π πᵀ) J, with J the Jacobian of the logits. That is the Hessian of the KL divergence at the old
    policy, but takes one forward-mode and one backward pass instead of second derivatives.
    """
    weights = dict(network.named_parameters())
    tangents = dict(zip(weights, shaped_like(network, vector), strict=True))
    logits, change, *_ = jvp(lambda w: functional_call(network, w, (obs,)), (weights,), (tangents,))
    pi, change = log_probabilities(logits.detach(), obs).exp(), change.detach()
    return gradient(network, (logits * pi * (change - (pi * change).sum(1, keepdim=True))).sum())


def conjugate_gradient(product: Callable[[Tensor], Tensor], b: Tensor, iterations: int) -> Tensor:
    """Approximately solves A x = `b` for a positive definite A, given only `product(v)` = A v."""
    x, residual, direction = torch.zeros_like(b), b, b
    for _ in range(iterations):
        error, curved = residual @ residual, product(direction)
        unsolved = error > 1e-12 * (b @ b)  # once it is solved, nothing moves
        length = torch.where(unsolved, error / (direction @ curved), 0)
        x, residual = x + length * direction, residual - length * curved
        direction = torch.where(unsolved, residual + (residual @ residual) / error * direction, direction)
    return x


@torch.no_grad()
def line_search(
    network: nn.Module, step: Tensor, measure: Callable[[], Tensor], max_kl: float, tries: int
) -> tuple[float, float, float]:
    """Shrinks `step` until `measure()` = (gain, KL) shows a gain within the bound; failing that, restores the weights.

    Returns the share of the step that was taken, its gain and its KL divergence.
    """
    old = [weights.clone() for weights in network.parameters()]
    for share in (0.7**k for k in range(tries)):
        for weights, start, change in zip(network.parameters(), old, shaped_like(network, step), strict=True):
            weights.copy_(start + share * change)
        gain, kl = measure().tolist()
        if 0 < gain < math.inf and kl <= max_kl:  # false for NaN too
            return share, gain, kl
    for weights, start in zip(network.parameters(), old, strict=True):
        weights.copy_(start)
    return 0.0, 0.0, 0.0


@torch.no_grad()
def recenter(head: Any, errors: Tensor) -> None:
    """Moves a value's bias by its mean error. Adam would use features, whose slope then looks like advantage."""
    head.bias += errors.mean()


def sample(policy: Tensor) -> Tensor:
    """One action a row of `policy` [batch, actions]: the winner of a race between exponential waiting times."""
    return (policy / torch.empty_like(policy).exponential_()).argmax(1)


def gradient(network: nn.Module, objective: Tensor) -> Tensor:
    """The gradient in all of the network's weights, as one vector."""
    return torch.cat([part.flatten() for part in torch.autograd.grad(objective, list(network.parameters()))])


def shaped_like(network: nn.Module, vector: Tensor) -> list[Tensor]:
    """Cuts such a vector into one tensor for each of the network's weights."""
    weights = list(network.parameters())
    return [part.view(w.shape) for part, w in zip(vector.split([w.numel() for w in weights]), weights, strict=True)]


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
    """The policy's logits [batch, actions] and the value baseline V [batch, 1]."""

    def __init__(self, shape: Shape, num_actions: int, args: Args) -> None:
        super().__init__()
        # The policy stays in fp32: its KL bound rests on small differences between logits.
        trunk = hidden_layers(shape, replace(args, precision="fp32"))
        self.logits = nn.Sequential(trunk, initialized(nn.Linear(args.hidden_size, num_actions), gain=0.01))
        self.v = nn.Sequential(hidden_layers(shape, args), initialized(nn.Linear(args.hidden_size, 1)))

    @torch.no_grad()
    def policy(self, obs: Obs) -> Tensor:
        """log π [batch, actions]."""
        return log_probabilities(self.logits(obs), obs)

    def outputs(self, obs: Obs) -> harness.Outputs:
        return {"probabilities": self.policy(obs).exp(), "values": self.v(obs).squeeze(1)}


# ---------------------------------------------------------------- TRPO


@torch.no_grad()
@one_thread()
def collect(agent: Agent, run: Run) -> Batch:
    """Plays a batch with the current policy."""
    act, steps = run.captured(lambda obs: (agent.policy(obs), agent.v(obs).squeeze(1))), []
    for _ in run.rollout(run.args.batch_size):
        log_policy, values = act(run.obs)
        steps.append(run.step(sample(log_policy.exp()), log_policies=log_policy, values=values))
    batch = Batch.of(steps)
    batch.next_values = run.next_values(agent.v, batch)
    return batch


def minibatches(size: int, played: int, args: Args) -> tuple[Tensor, ...]:
    """Sets of indices below `size`, from one shuffle after another: fewer if less than a whole batch was `played`."""
    needed = max(1, round(args.gradient_steps * min(1, played / args.batch_size))) * args.minibatch_size
    shuffles = [torch.randperm(size, device=args.device) for _ in range(0, needed, size)]
    return torch.cat(shuffles)[:needed].split(args.minibatch_size)


def improve_policy(network: Any, batch: Batch, advantages: Tensor, run: Run) -> dict[str, Any]:
    """One natural-gradient step on the surrogate, within the trust region."""
    args, size, actions, old = run.args, len(advantages), batch.actions.flatten(), batch.log_policies.flatten(0, 1)
    advantages = (advantages - advantages.mean()) / (advantages.std(correction=0) + 1e-8)
    everything = torch.arange(size, device=args.device)
    subset = torch.randperm(size, device=args.device)[: max(1, round(args.fisher_fraction * size))]
    # Fisher products take no differences, so --precision is enough for them.
    rough = nn.Sequential(harness.in_precision(network[0], args.precision), network[1])

    def mean_over(indices: Tensor, chunk_sum: Callable[[Obs, Tensor], Tensor]) -> Any:
        chunks = indices.split(args.chunk_size)
        return sum(chunk_sum(run.frames[batch.obs.flatten()[k]], k) for k in chunks) / len(indices)

    def gain_and_kl(obs: Obs, k: Tensor) -> Tensor:
        new = log_probabilities(network(obs), obs)
        gain = surrogate(new, old[k], actions[k], advantages[k]) - advantages[k]
        return torch.stack([gain.sum(), kl_divergence(old[k], new).sum()])

    def curvature(vector: Tensor) -> Tensor:
        return mean_over(subset, lambda obs, k: fisher_vector_product(rough, obs, vector)) + args.cg_damping * vector

    policy_gradient = mean_over(everything, lambda obs, k: gradient(network, gain_and_kl(obs, k)[0]))
    direction = conjugate_gradient(curvature, policy_gradient, args.cg_iterations)
    max_kl = args.target_kl * min(1, size / args.batch_size)  # a short last batch is trusted less
    step = direction * (2 * max_kl / (direction @ curvature(direction))).sqrt()
    share, gain, kl = line_search(
        network, step, lambda: mean_over(everything, gain_and_kl), max_kl, args.line_search_steps
    )
    entropy = torch.special.entr(old.exp()).sum(1).mean()
    return {"losses/surrogate_gain": gain, "losses/kl": kl, "losses/entropy": entropy, "charts/step_share": share}


def fit(agent: Agent, optimizer: torch.optim.Optimizer, batch: Batch, run: Run) -> dict[str, Any]:
    """Improves the policy against the baseline that it was played with, then regresses the baseline on the returns."""
    args, obs, ends = run.args, batch.obs.flatten(), (batch.terminated, batch.truncated)
    returns = lambda_returns(batch.rewards / run.reward_unit, batch.next_values, *ends, args.gamma, args.gae_lambda)
    metrics = improve_policy(agent.logits, batch, (returns - batch.values).flatten(), run)
    if args.center_values:
        recenter(agent.v[1], returns - batch.values)

    @run.captured
    def step(k: Tensor) -> Tensor:
        loss = F.mse_loss(agent.v(run.frames[obs[k]]).squeeze(1), returns.flatten()[k]) / 2
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()  # moves the baseline alone: the policy's weights never have a .grad
        return loss.detach()

    losses = [step(k) for k in minibatches(len(obs), len(obs), args)]
    return metrics | {"losses/value_loss": torch.stack(losses).mean()}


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
        return run.finish(agent.outputs)


def load(run_dir: str, best: bool = False) -> harness.Policy:
    """A run's last policy, or its `best` by recent training return."""
    trained = harness.Trained(Args, Agent, run_dir, best)
    return harness.Policy(trained, trained.agent.outputs)


if __name__ == "__main__":
    harness.run_command_line(Args, train, __doc__)
