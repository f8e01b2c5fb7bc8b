"""Each script's `train` over several iterations, beside its algorithm written out a transition at a time.

Both sides start from the same weights, environment seeds and state of PyTorch's generator. The plain side then plays
its own games, keeps whole observations in a list, and takes from the script only its layers and its random draws.
Adam has an ε of 1 on both, so that the size of every gradient shows in the weights.
"""

import copy
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import checkpoint, train
from torch import nn
from torch.testing import assert_close

import a2c
import arm_offpolicy
import arm_onpolicy
import arm_recurrent
import ddqn_dueling
import ddqn_fitted
import envs
import ppo
import trpo
from arm_harness import Run

ENVS, ACTIONS, GAMMA = 2, 3, 0.9
COMMON = {"env_id": "toy_envs:Noise-v0", "num_envs": ENVS, "frame_history": 2, "gamma": GAMMA, "eval_episodes": 0}
COMMON |= {"preset": "paper", "normalize": False, "normalize_rewards": True, "anneal_lr": True, "learning_rate": 0.2}
BATCHED = {"total_timesteps": 112, "batch_size": 32, "gradient_steps": 4, "minibatch_size": 8}  # the last is short


class Plain:
    """What all the algorithms share: the games, the unit of reward, Adam and its schedule."""

    def __init__(self, run, agent):
        self.args, self.agent, self.generator = run.args, copy.deepcopy(agent), torch.get_rng_state()
        self.adam = torch.optim.Adam(self.agent.parameters(), eps=1)
        self.games = [envs.make_env(run.complete.task, 2, feedback=run.args.feedback) for _ in range(ENVS)]
        self.obs = [torch.tensor(game.reset(seed=x)[0]) for game, x in zip(self.games, run.envs.seeds, strict=True)]
        self.played, self.rewards, self.returns, self.so_far = 0, [], [], [0] * ENVS
        self.usual_variance = None

    def iterations(self, steps):
        """Yields how often each iteration steps the games."""
        while left := self.args.total_timesteps - self.played:
            self.step_size = self.args.learning_rate * left / self.args.total_timesteps
            yield min(steps, left) // ENVS

    def step(self, policies):
        row = []
        for env, action in enumerate(arm_onpolicy.sample(torch.stack(policies).detach()).tolist()):
            frames, reward, terminated, truncated, _ = self.games[env].step(action)
            row.append(SimpleNamespace(obs=self.obs[env], action=action, reward=reward, next_obs=torch.tensor(frames)))
            row[env].mu, row[env].terminated, row[env].ended = policies[env], terminated, terminated or truncated
            self.obs[env] = torch.tensor(self.games[env].reset()[0]) if row[env].ended else row[env].next_obs
            self.rewards.append(reward)
            self.returns.append(GAMMA * self.so_far[env] + reward)
            self.so_far[env] = 0 if row[env].ended else self.returns[-1]
        self.played += ENVS
        self.unit = float(max(np.std(self.returns), np.square(self.rewards).sum() / np.abs(self.rewards).sum()))
        return row

    @torch.no_grad()
    def play(self, times, policy):
        return [each for _ in range(times) for each in self.step([policy(obs) for obs in self.obs])]

    def minibatches(self, size, played):
        count = round(self.args.gradient_steps * played / self.args.batch_size) * self.args.minibatch_size
        order = torch.cat([torch.randperm(size) for _ in range(0, count, size)])
        return order[:count].view(-1, self.args.minibatch_size).tolist()

    def descend(self, losses, share=1):
        self.adam.zero_grad()
        (sum(losses) / len(losses)).backward()
        if most := getattr(self.args, "max_grad_norm", 0):
            gradients = [weights.grad for weights in self.agent.parameters() if weights.grad is not None]
            norm = sum(gradient.square().sum() for gradient in gradients).sqrt()
            for gradient in gradients:
                gradient *= min(1, most / norm)
        self.adam.param_groups[0]["lr"] = share * self.step_size
        self.adam.step()

    def penalty(self, error):
        return error.abs() - 0.5 if self.args.loss == "huber" and error.abs() > 1 else error**2 / 2

    @torch.no_grad()
    def n_step(self, data, k, value, weights=None):
        total, product = 0, 1
        for i, j in enumerate(rest_of_episode(data, k)[: self.args.n_steps]):
            product = product * (weights[j] if weights else 1)
            total += GAMMA**i * product * data[j].reward / self.unit
        return total + (not data[j].terminated) * GAMMA ** (i + 1) * value(data[j].next_obs)

    def advantages(self, data, lam, weights=None):
        """Σ (γλ)ⁱ δₖ₊ᵢ for each k: GAE or, with `weights` on all steps but the first, V-trace's qₖ − V."""
        deltas = [x.reward / self.unit + (not x.terminated) * GAMMA * x.next_value - x.value for x in data]
        sums = torch.zeros(len(data))
        for k in range(len(data)):
            factor = 1
            for j in rest_of_episode(data, k):
                factor = factor * (weights[j] if weights and j > k else 1)
                sums[k] += factor * deltas[j]
                factor = factor * GAMMA * lam
        return sums

    def gains(self, advantages):
        variance = advantages.var(correction=0)
        self.usual_variance = 0.98 * self.usual_variance + 0.02 * variance if self.usual_variance else variance
        return (advantages - advantages.mean()) / max(variance, self.usual_variance).sqrt()


def rest_of_episode(data, k):
    later = range(k, len(data), ENVS)
    return later[: next((i + 1 for i, j in enumerate(later) if data[j].ended), None)]


def of(network, obs):
    return network(obs[None])[0].squeeze(-1)


def frozen(network):
    return copy.deepcopy(network).requires_grad_(False)


def follow(target, source, tau):
    for old, new in zip(target.parameters(), source.parameters(), strict=True):
        old.data += tau * (new.data - old.data)


def standardized(x):
    return (x - x.mean()) / x.std(correction=0)


@pytest.fixture
def compare(monkeypatch):
    def trains_as(script, transcription, **settings):
        start, plains = Run.start, []

        def from_odd_weights(run, agent, optimizer):
            for weights in agent.parameters():
                nn.init.normal_(weights, std=0.4)  # so that no two networks agree, and no policy is uniform
            optimizer.param_groups[0]["eps"] = 1
            plains.append(Plain(run, agent))
            start(run, agent, optimizer)

        monkeypatch.setattr(Run, "start", from_odd_weights)
        train(script, **COMMON | settings)
        (plain,) = plains
        before = nn.utils.parameters_to_vector(plain.agent.parameters()).detach()
        torch.set_rng_state(plain.generator)
        transcription(plain, plain.agent, plain.args)
        assert (nn.utils.parameters_to_vector(plain.agent.parameters()) - before).abs().max() > 0.02
        expected = dict(plain.agent.named_parameters())
        assert_close({name: checkpoint()["agent"][name] for name in expected}, expected, atol=5e-5, rtol=0)

    return trains_as


# ---------------------------------------------------------------- ARM


def matching(regret):
    positive = regret.clamp(min=0)
    return positive / positive.sum() if positive.any() else torch.ones(ACTIONS) / ACTIONS


def plain_arm(plain, agent, args):
    """Algorithm 1 with frozen copies, and appendix A2's weights, which are 1 on a batch of the current policy."""
    memory, old = [], None

    def regret(obs):
        if old is None:
            return torch.zeros(ACTIONS)
        return of(old.q, obs) if args.update == "steady" else of(old.q, obs) - of(old.v, obs)

    def policy(obs):
        return (1 - args.exploration_floor) * matching(regret(obs)) + args.exploration_floor / ACTIONS

    for times in plain.iterations(args.batch_size):
        batch = plain.play(times, policy)
        memory = (memory + batch)[-getattr(args, "buffer_size", len(batch)) :]
        for x in memory:
            x.regret, x.pi = regret(x.obs), policy(x.obs)
        clip, corrected = getattr(args, "weight_clip", 1), getattr(args, "corrected", True)
        weights = [min(clip, x.pi[x.action] / x.mu[x.action]) if corrected else 1 for x in memory]
        update = steady_update if args.update == "steady" else paper_update
        update(plain, agent, args, memory, weights, plain.minibatches(len(memory), len(batch)))
        old = frozen(agent)


def paper_update(plain, agent, args, data, weights, minibatches):
    target = frozen(agent.v)
    for ks in minibatches:
        losses = []
        for k in ks:
            x, v_k = data[k], plain.n_step(data, k, partial(of, target), weights)
            q_k = max(0, x.regret[x.action]) + (1 - weights[k]) * x.reward / plain.unit + v_k
            losses.append(plain.penalty(of(agent.v, x.obs) - v_k) + plain.penalty(of(agent.q, x.obs)[x.action] - q_k))
        plain.descend(losses)
        follow(target, agent.v, args.tau)


def carried(plain, regret):
    args = plain.args
    threshold = args.regret_threshold * (plain.played / args.total_timesteps) ** 3
    regret = (regret - threshold * regret.clamp(min=0).mean()).clamp(min=0)
    regret = args.regret_total * matching(regret) if args.regret_total else regret
    return (1 - args.regret_spread) * regret + args.regret_spread * regret.mean()


def steady_update(plain, agent, args, data, weights, minibatches):
    for x in data:
        x.value, x.next_value = of(agent.v, x.obs).item(), of(agent.v, x.next_obs).item()
    advantages = plain.advantages(data, args.td_lambda, weights)
    gains = plain.gains(advantages)
    if args.center_values:
        agent.v[1].bias.data += (torch.tensor(weights) * advantages).mean()
    off_policy = isinstance(args, arm_offpolicy.Args)
    for number, ks in enumerate(minibatches):
        losses = []
        for k in ks:
            x = data[k]
            change = of(agent.q, x.obs) - (carried(plain, x.regret) if off_policy else args.regret_total * x.pi)
            v_error = of(agent.v, x.obs) - (x.value + weights[k] * advantages[k])
            q_error = change[x.action] - x.pi @ change - gains[k]
            losses.append(plain.penalty(v_error) + plain.penalty(q_error) + (x.pi @ change) ** 2 / 2)
        plain.descend(losses, share=1 - off_policy * number / len(minibatches))


PAPER = {"update": "paper", "n_steps": 3, "tau": 0.3, "loss": "huber"}
STEADY = {"update": "steady", "td_lambda": 0.7, "regret_total": 0.6, "exploration_floor": 0.3}
ARMS = [
    PAPER,
    PAPER | {"loss": "mse", "shared_trunk": True, "exploration_floor": 0.5},  # with the floor, the clip of φ acts
    STEADY | {"center_values": True},
]


@pytest.mark.parametrize("given", [*ARMS, STEADY | {"shared_trunk": True}])
def test_arm(compare, given):
    compare(arm_onpolicy, plain_arm, **BATCHED | given)


OFF_POLICY = [{"shared_trunk": True, "regret_total": 0.0}, {"corrected": False, "regret_threshold": 0.9}]


@pytest.mark.parametrize("given", [*ARMS, *(STEADY | {"regret_spread": 0.2} | each for each in OFF_POLICY)])
def test_off_policy_arm(compare, given):
    compare(arm_offpolicy, plain_arm, buffer_size=80, weight_clip=1.1, **BATCHED | given)


# ---------------------------------------------------------------- Q-learning


def epsilon_greedy(plain, q, obs):
    args = plain.args
    epsilon = np.interp(plain.played, [0, args.exploration_fraction * args.total_timesteps], [args.start_e, args.end_e])
    return torch.tensor(
        [epsilon / ACTIONS + (1 - epsilon) * (a == q(obs).argmax().item()) for a in range(ACTIONS)]
    ).float()


def q_update(plain, q, target, head, data, ks):
    returns = [plain.n_step(data, k, lambda obs: target(obs)[q(obs).argmax()]) for k in ks]

    def errors():
        return [q(data[k].obs)[data[k].action] - y for k, y in zip(ks, returns, strict=True)]

    if plain.args.center_values:
        head.bias.data -= torch.stack(errors()).mean().detach()
    plain.descend([plain.penalty(error) for error in errors()])


def dueling(network, obs):
    for_value, for_advantages = of(network.trunk, obs).chunk(2)
    advantages = network.advantages(for_advantages)
    return network.value(for_value) + advantages - advantages.mean()


def plain_dqn(plain, agent, args):
    q, target, data = partial(dueling, agent.q), partial(dueling, agent.q_target), []
    for times in plain.iterations(1000):
        for _ in range(times):
            data += plain.play(1, partial(epsilon_greedy, plain, q))
            if plain.played > args.learning_starts and plain.played % args.train_frequency == 0:
                env = torch.randint(ENVS, (args.batch_size,))
                time = torch.randint_like(env, max(0, len(data) - args.buffer_size) // ENVS, len(data) // ENVS)
                q_update(plain, q, target, agent.q.value, data, (time * ENVS + env).tolist())
            if plain.played > args.learning_starts and plain.played % args.target_network_frequency == 0:
                follow(agent.q_target, agent.q, 1)


def plain_fitted_q(plain, agent, args):
    for times in plain.iterations(args.batch_size):
        data, target = plain.play(times, partial(epsilon_greedy, plain, partial(of, agent))), frozen(agent)
        for ks in plain.minibatches(len(data), len(data)):
            q_update(plain, partial(of, agent), partial(of, target), agent[1], data, ks)
            follow(target, agent, args.tau)


Q_LEARNING = {"n_steps": 3, "start_e": 0.8, "end_e": 0.1, "exploration_fraction": 0.5, "loss": "huber"}


@pytest.mark.parametrize(("total", "center_values"), [(1100, False), (400, True)])  # an iteration has 1,000 steps
def test_dqn(compare, total, center_values):
    schedule = {"learning_starts": 60, "train_frequency": 30, "target_network_frequency": 140, "buffer_size": 100}
    given = {"total_timesteps": total, "center_values": center_values, "batch_size": 6, "max_grad_norm": 0.5}
    compare(ddqn_dueling, plain_dqn, **Q_LEARNING | schedule | given)


@pytest.mark.parametrize(("tau", "center_values"), [(0.0, False), (0.3, True)])
def test_fitted_q_iteration(compare, tau, center_values):
    compare(ddqn_fitted, plain_fitted_q, tau=tau, center_values=center_values, **Q_LEARNING | BATCHED)


# ---------------------------------------------------------------- policy gradients


def natural_step(network, data, gains, max_kl, args):
    """With the Fisher matrix written out, and a direct solve."""
    weights, obs = list(network.parameters()), torch.stack([x.obs for x in data])
    taken, subset = (range(len(data)), [x.action for x in data]), torch.randperm(len(data))[: len(data) // 2]
    old = network(obs).log_softmax(1)
    parts = (torch.autograd.grad(x, weights, retain_graph=True) for x in old.flatten())
    scores = torch.stack([nn.utils.parameters_to_vector(part) for part in parts]).view(len(data), ACTIONS, -1)
    fisher = torch.einsum("ka,kai,kaj->ij", old[subset].exp(), scores[subset], scores[subset]) / len(subset)
    fisher = fisher + args.cg_damping * torch.eye(len(fisher))
    direction = torch.linalg.solve(fisher, gains @ scores[taken] / len(data))
    step, start = (
        direction * (2 * max_kl / (direction @ fisher @ direction)).sqrt(),
        nn.utils.parameters_to_vector(weights),
    )
    for share in 0.7 ** np.arange(10):
        nn.utils.vector_to_parameters((start + share * step).detach(), weights)
        change = network(obs).log_softmax(1) - old
        if gains @ (change[taken].exp() - 1) > 0 and -(old.exp() * change).sum(1).mean() <= max_kl:
            return
    pytest.fail("no step was taken")


def plain_trpo(plain, agent, args):
    for times in plain.iterations(args.batch_size):
        data = plain.play(times, lambda obs: of(agent.logits, obs).softmax(0))
        for x in data:
            x.value, x.next_value = of(agent.v, x.obs).item(), of(agent.v, x.next_obs).item()
        advantages = plain.advantages(data, args.gae_lambda)
        natural_step(agent.logits, data, standardized(advantages), args.target_kl * len(data) / args.batch_size, args)
        if args.center_values:
            agent.v[1].bias.data += advantages.mean()
        for ks in plain.minibatches(len(data), len(data)):
            plain.descend([(of(agent.v, data[k].obs) - data[k].value - advantages[k]) ** 2 / 2 for k in ks])


@pytest.mark.parametrize("center_values", [False, True])
def test_trpo(compare, center_values):
    given = {"hidden_size": 4, "gae_lambda": 0.7, "fisher_fraction": 0.5, "cg_iterations": 40, "chunk_size": 12}
    compare(trpo, plain_trpo, center_values=center_values, **BATCHED | given)


def remembered(lstm, features, state):
    """The next (h, c), with the LSTM's equations written out. A `state` of None is an episode's first."""
    h, c = state or torch.zeros(2, lstm.hidden_size)
    gates = lstm.weight_ih_l0 @ features + lstm.bias_ih_l0 + lstm.weight_hh_l0 @ h + lstm.bias_hh_l0
    write, keep, candidate, read = gates.chunk(4)
    c = keep.sigmoid() * c + write.sigmoid() * candidate.tanh()
    return read.sigmoid() * c.tanh(), c


def actor_critic(agent, obs, state):
    """log π, V and the next state."""
    features = of(agent.trunk, obs)
    if agent.args.recurrent:
        state = remembered(agent.lstm, features, state)
        features = state[0]
    for_value = of(agent.value_trunk, obs) if getattr(agent, "value_trunk", None) else features
    return agent.logits(features).log_softmax(0), agent.v(for_value)[0], state


def rollouts(plain, network, steps, lam, policy=torch.exp):
    """Each iteration's transitions and their advantages. V is centred, and its values with it."""
    agent, states = plain.agent, [None] * ENVS
    for times in plain.iterations(steps):
        data = []
        with torch.no_grad():
            for _ in range(times):
                outputs = [network(agent, obs, state) for obs, state in zip(plain.obs, states, strict=True)]
                for env, x in enumerate(row := plain.step([policy(output) for output, _, _ in outputs])):
                    x.state, (_, x.value, after) = states[env], outputs[env]
                    x.next_value, states[env] = network(agent, x.next_obs, after)[1], None if x.ended else after
                data += row
        advantages = plain.advantages(data, lam)
        shift = advantages.mean() * plain.args.center_values
        agent.v.bias.data += shift
        for x, advantage in zip(data, advantages, strict=True):
            x.target, x.value = x.value + advantage, x.value + shift
        yield data, advantages


def replayed(agent, data, sequences, network=actor_critic):
    """Each transition of `sequences` [time, sequences] with its outputs now, from the states stored at their starts."""
    for sequence in sequences.T.tolist():
        state = data[sequence[0]].state
        for k in sequence:
            output, value, state = network(agent, data[k].obs, state)
            state = None if data[k].ended else state
            yield k, data[k], output, value


def plain_a2c(plain, agent, args):
    plain_step = plain.step

    def step_with_scaled_rewards(policies):
        row = plain_step(policies)
        plain.unit /= args.reward_scale
        return row

    plain.step = step_with_scaled_rewards
    for data, advantages in rollouts(plain, actor_critic, args.num_steps * ENVS, args.gae_lambda):
        losses, gains = [], standardized(advantages) if args.norm_adv else advantages
        for k, x, log_pi, value in replayed(agent, data, torch.arange(len(data)).view(-1, ENVS)):
            entropy = -log_pi.exp() @ log_pi
            losses.append(-log_pi[x.action] * gains[k] + 0.3 * (value - x.target) ** 2 - 0.5 * entropy)
        plain.descend(losses)


def plain_ppo(plain, agent, args):
    for data, advantages in rollouts(plain, actor_critic, args.num_steps * ENVS, args.gae_lambda):
        for sequences in ppo.sequence_minibatches(len(data) // ENVS, ENVS, args):
            losses, drawn = [], advantages[sequences]
            for k, x, log_pi, value in replayed(agent, data, sequences):
                ratio, gain = (
                    log_pi[x.action].exp() / x.mu[x.action],
                    (advantages[k] - drawn.mean()) / drawn.std(correction=0),
                )
                surrogate = min(ratio * gain, min(max(ratio, 0.98), 1.02) * gain)
                held = min(max(value, x.value - 0.02), x.value + 0.02) if args.clip_vloss else value
                error = max((value - x.target) ** 2, (held - x.target) ** 2)
                losses.append(-surrogate + 0.3 * error / 2 + 0.5 * log_pi.exp() @ log_pi)
            plain.descend(losses)


ACTOR_CRITIC = {"total_timesteps": 84, "num_steps": 12, "gae_lambda": 0.7, "vf_coef": 0.3, "ent_coef": 0.5}
ACTOR_CRITIC |= {"max_grad_norm": 0.3, "learning_rate": 0.5}


@pytest.mark.parametrize("given", [{"center_values": True}, {"norm_adv": False}, {"recurrent": True}])
def test_a2c(compare, given):
    compare(a2c, plain_a2c, reward_scale=2.0, **ACTOR_CRITIC | given)


@pytest.mark.parametrize(
    "given",
    [{"clip_vloss": True, "shared_trunk": True, "center_values": True}, {}, {"recurrent": True, "sequence_length": 5}],
)
def test_ppo(compare, given):
    compare(ppo, plain_ppo, clip_coef=0.02, minibatch_size=12, **ACTOR_CRITIC | given)


# ---------------------------------------------------------------- ARM with a memory


def regret_and_value(agent, obs, state):
    state = remembered(agent.lstm, of(agent.trunk, obs), state)
    return agent.regret(state[0]), agent.v(state[0])[0], state


def plain_recurrent_arm(plain, agent, args):
    def policy(regret):
        return (1 - args.exploration_floor) * matching(regret) + args.exploration_floor / ACTIONS

    for data, advantages in rollouts(plain, regret_and_value, args.batch_size, args.td_lambda, policy):
        gains = plain.gains(advantages)
        for sequences in arm_recurrent.shuffled_sequences(len(data) // ENVS, ENVS, args):
            losses = []
            for k, x, regret, value in replayed(agent, data, sequences, regret_and_value):
                change = regret - args.regret_total * x.mu
                q_error = change[x.action] - x.mu @ change - gains[k]
                losses.append(((value - x.target) ** 2 + q_error**2 + (x.mu @ change) ** 2) / 2)
            plain.descend(losses)


@pytest.mark.parametrize("given", [{"sequence_length": 3, "center_values": True}, {"sequence_length": 99}])
def test_recurrent_arm(compare, given):
    steady = {name: value for name, value in STEADY.items() if name != "update"}
    compare(arm_recurrent, plain_recurrent_arm, **BATCHED | steady | given)
