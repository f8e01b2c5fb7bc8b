import pytest
from helpers import train
from pytest import approx
from torch import tensor

import arm_onpolicy
import envs
from benchmark import precision


def test_differences_by_hand():
    exact = tensor([[1.0, 0], [0.5, 0.5]]), tensor([[2.0, -2], [2, 2]])
    rounded = tensor([[0.5, 0.5], [0.5, 0.5]]), tensor([[2.0, 2], [4, 4]])
    assert list(precision.differences(exact, rounded).values()) == approx([2, 6**0.5, 0.25, 0.5])


def test_rounding_shows_in_a_real_run_and_is_smaller_than_the_regret():
    train(arm_onpolicy, env_id="Corridor+", preset="fast")
    table = precision.measure(precision.Args(("run",), steps=60))
    assert 0 < table.loc["run", "its error"] < table.loc["run", "A⁺"] / 10
    assert table.equals(precision.measure(precision.Args(("run",), steps=60)))


@pytest.mark.parametrize("args", [precision.Args(()), precision.Args(("run",), steps=0)])
def test_nothing_to_measure_is_an_error(args):
    with pytest.raises(envs.Error, match="name a run directory"):
        precision.measure(args)
