"""Every script honours an action mask. `toy_envs.Masked` fails at an illegal action."""

import math

import pytest
import torch
from helpers import SCRIPTS, checkpoint, scalars, scores_of, train
from torch import tensor
from torch.testing import assert_close

import a2c
import arm_offpolicy
import arm_onpolicy
import ddqn_dueling
import ppo

TASK = {"env_id": "toy_envs:Masked-v0", "frame_history": 2}
VARIANTS = [(script, {}) for script in SCRIPTS] + [(script, {"recurrent": True}) for script in (a2c, ppo)]
VARIANTS += [(script, {"preset": "paper"}) for script in (arm_onpolicy, arm_offpolicy)]
VARIANTS += [(arm_offpolicy, {"regret_threshold": 0.5})]


def test_the_equations_by_hand():
    none_positive, one = tensor([[-1.0, -math.inf, 0.0]]), tensor([[4.0, -math.inf, -2.0]])
    assert arm_onpolicy.regret_matching(none_positive).tolist() == [[0.5, 0, 0.5]]
    assert ddqn_dueling.epsilon_greedy(one, 0.5).tolist() == [[0.75, 0, 0.25]]
    args = arm_offpolicy.Args(regret_total=8, regret_spread=0.25)
    assert arm_offpolicy.carried_regret(torch.cat([none_positive, one]), args).tolist() == [[4, 0, 4], [7, 0, 1]]


def test_a_resumed_and_a_loaded_policy_stay_legal(script):
    train(script, **TASK)
    script.train(script.Args(resume="run", total_timesteps=256))
    policy = script.load("run")
    with policy.make_env() as env:
        seen = env.reset(seed=0)[0]
    probabilities = policy.outputs([seen])["probabilities"][0]
    assert not probabilities[~seen["mask"][-5:]].any() and probabilities.sum() == pytest.approx(1)
    assert len(scores_of(policy, 5)) == 5


@pytest.mark.parametrize(("module", "given"), VARIANTS, ids=lambda x: getattr(x, "__name__", str(x)))
def test_what_a_network_says_of_an_illegal_action_changes_nothing(module, given, monkeypatch):
    """So it is in no maximum, entropy, KL or regret. One run overrates the action that is never legal."""
    build, lure = module.Agent.__init__, tensor([0, 0, 0, 0, 5.0])

    def lured(agent, *arguments):
        build(agent, *arguments)
        for name, x in agent.state_dict().items():
            if x.shape == lure.shape:
                x += lure
            elif module is ddqn_dueling and name.endswith("value.bias"):
                x += lure.mean()  # which its Q takes away

    train(module, **TASK, **given, run_dir="plain")
    monkeypatch.setattr(module.Agent, "__init__", lured)
    train(module, **TASK, **given, run_dir="lured")
    plain, other = scalars("plain"), scalars("lured")
    for tag in plain.keys() - {"charts/SPS"}:
        assert_close(other[tag], plain[tag], atol=1e-3, rtol=1e-3, msg=tag)
    plain, other = checkpoint("plain")["agent"], checkpoint("lured")["agent"]
    assert any(x.shape == lure.shape and other[name][4] - x[4] > 4 for name, x in plain.items())
    assert all(x[:4].std() > 0 for x in plain.values() if x.shape == lure.shape)  # no line search refused every step
