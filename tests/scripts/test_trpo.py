import copy
import math

import pytest
import torch
from helpers import resolved, started, tiny_settings
from pytest import approx
from torch import nn, tensor
from torch.testing import assert_close

import trpo


def test_surrogate_and_kl_by_hand():
    old, new = tensor([[0.5, 0.5]]).log(), tensor([[0.25, 0.75]]).log()
    assert trpo.surrogate(new, old, tensor([1]), tensor([2.0])).item() == approx(3)
    assert trpo.kl_divergence(old, new).item() == approx(0.5 * math.log(2) + 0.5 * math.log(2 / 3))


def test_conjugate_gradient_equals_a_direct_solve():
    small = tensor([[4.0, 1], [1, 3]])
    assert_close(trpo.conjugate_gradient(small.mv, tensor([1.0, 2]), 10), tensor([1 / 11, 7 / 11]))
    assert trpo.conjugate_gradient(small.mv, torch.zeros(2), 10).tolist() == [0, 0]
    root, b = torch.randn(8, 8).double(), torch.randn(8).double()
    matrix = root @ root.T + torch.eye(8)
    assert_close(trpo.conjugate_gradient(matrix.mv, b, 8), torch.linalg.solve(matrix, b), atol=1e-5, rtol=0)


@pytest.mark.parametrize("shape", [(3,), (10, 10, 2)])
def test_the_fisher_vector_product_equals_an_explicit_matrix(shape):
    network = trpo.Agent(shape, 3, resolved(trpo, env_id="Pong", frame_size=10, hidden_size=4, first_stride=2)).logits
    nn.init.normal_(network[1].weight)
    obs = torch.randn(5, *shape) if len(shape) == 1 else torch.randint(256, (5, *shape), dtype=torch.uint8)
    pairs = [(obs[[k]], action) for k in range(5) for action in range(3)]
    scores = torch.stack([trpo.gradient(network, network(x).log_softmax(1)[0, a]) for x, a in pairs])
    vector, columns = torch.randn(scores.shape[1]), slice(None, None, 1 + scores.shape[1] // 500)
    fisher_rows = scores[:, columns].T @ (network(obs).softmax(1).detach().view(-1, 1) * scores)  # Σ π ∇log π ∇log πᵀ
    assert (fisher_rows @ vector).abs().max() > 0.1
    assert_close(trpo.fisher_vector_product(network, obs, vector)[columns], fisher_rows @ vector, atol=1e-4, rtol=1e-4)


def test_the_line_search_takes_the_first_step_within_the_bound():
    network = nn.ParameterList([tensor(0.0)])
    result = trpo.line_search(network, tensor([1.0]), lambda: torch.stack([network[0], network[0] ** 2]), 0.3, 10)
    assert result == approx((0.49, 0.49, 0.49**2)) and network[0].item() == approx(0.49)


@pytest.mark.parametrize("step", [-1.0, 1e9, math.nan, math.inf])
def test_a_failed_search_restores_the_weights(step):
    network = nn.ParameterList([tensor(0.25)])
    result = trpo.line_search(network, tensor([step]), lambda: (network[0] - 0.25).expand(2), 0.3, 10)
    assert result == (0, 0, 0) and network[0].item() == 0.25


@pytest.mark.parametrize("env_id", ["CartPole-v1", "Corridor+"])
def test_steps_stay_within_the_kl_bound_whatever_the_chunks(env_id):
    exact = {"preset": "paper", "normalize": False, "fisher_fraction": 0.3, "precision": "fp32"}
    with trpo.Run(trpo.Args(**tiny_settings(trpo, env_id=env_id, total_timesteps=320, **exact))) as run:
        agent, _ = started(trpo, run)
        for seed in range(5):
            batch, advantages = trpo.collect(agent, run), torch.randn(64)
            obs, twin = run.frames[batch.obs], copy.deepcopy(agent)
            old = torch.distributions.Categorical(logits=agent.policy(obs))
            for each, run.args.chunk_size in (agent, 7), (twin, 64):
                torch.manual_seed(seed)
                trpo.improve_policy(each.logits, batch, advantages, run)
            new = torch.distributions.Categorical(logits=agent.policy(obs))
            assert 0.001 < torch.distributions.kl_divergence(old, new).mean() <= 0.01 + 1e-6
            assert_close(agent.policy(obs), twin.policy(obs), atol=1e-3, rtol=0)


def test_fisher_products_in_bf16_give_the_step_of_fp32():
    sizes = {"frame_size": 44, "hidden_size": 64, "batch_size": 128, "fisher_fraction": 1.0, "cg_iterations": 10}
    with trpo.Run(trpo.Args(**tiny_settings(trpo, env_id="Corridor+", **sizes))) as run:
        agent, _ = started(trpo, run)
        batch, advantages, changes, gains = trpo.collect(agent, run), torch.randn(128), [], []
        for run.args.precision in "fp32", "bf16":
            twin = copy.deepcopy(agent)
            metrics = trpo.improve_policy(twin.logits, batch, advantages, run)
            changes.append((twin.policy(run.frames[batch.obs]) - batch.log_policies.flatten(0, 1)).flatten())
            gains.append(metrics["losses/surrogate_gain"])
            assert 0 < metrics["losses/kl"] <= 0.01
    assert not torch.equal(*changes) and torch.cosine_similarity(*changes, 0) > 0.98
    assert gains[1] == approx(gains[0], rel=0.05)
