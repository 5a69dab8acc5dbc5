"""The searches still find the optimum when their points are repaired."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from qcom_adapters import QCOMStrategy, minimize
from qcom_adapters.auto.local.polish.gradient import Gradient
from qcom_adapters.core.history.results import Results, Scale

pytestmark = pytest.mark.filterwarnings("error")


def shares(n):
    return LinearConstraint(np.ones(n), 1, 1)


@pytest.mark.parametrize("central", [False, True])
def test_repaired_differences_give_the_gradient_at_a_corner(central):
    rules = [shares(5), LinearConstraint([1, -1, 0, 0, 0], ub=0)]
    variables = QCOMStrategy([(0, 1)] * 5, constraints=rules).variables
    u, costs = np.array([0.25, 0.25, 0.5, 0, 0]), np.array([3.0, 1, 4, 1, 5])
    steps, held = np.full(5, 1e-7), np.zeros(5, bool)
    gradient = Gradient.begin(variables, u, np.array([costs @ u]), steps, held, central)
    x = variables.decode(gradient.rows(u))[::-1]
    slots, scale = np.zeros(len(x), int), Scale(np.zeros(1), np.ones(1))
    told = Results.of(variables, scale, slots, slots, x, (x @ costs)[:, None], x[:, :0])
    gradient.take(variables, told, u)
    assert not len(gradient.wanted()[0])
    assert gradient.slopes(variables, u)[:, 0] == pytest.approx(costs - costs.mean(), abs=1e-4)


def test_twenty_shares_go_to_the_cheapest():
    costs, options = np.linspace(1, 2, 20), {"budget": 4000, "target": 1 + 1e-9}
    result = minimize(lambda x: costs @ x, [(0, 1)] * 20, constraints=shares(20), seed=0, **options)
    assert result.fun == pytest.approx(1, abs=1e-9)


@pytest.mark.slow
def test_forty_shares_of_which_half_are_unused():
    wanted, risks = np.r_[np.linspace(0.02, 0.08, 20), [-0.05] * 20], np.tile([1, 3, 10, 30], 10)
    result = minimize(
        lambda x: risks @ (x - wanted) ** 2, [(0, 1)] * 40, constraints=shares(40), budget=3000,
        target=0.55 + 1e-5, seed=0,
    )  # fmt: skip
    assert result.x == pytest.approx(wanted.clip(0), abs=0.005)


def test_six_integers_with_two_sums():
    rule = LinearConstraint([np.ones(6), np.arange(1, 7)], [30, 105], [30, 105])
    results = [
        minimize(
            lambda x: ((x - [2, 9, 4, 7, 3, 5]) ** 2).sum(), [(0, 20)] * 6, integrality=True,
            constraints=rule, budget=100, target=0, seed=seed, log=True,
        )
        for seed in range(3)
    ]  # fmt: skip
    assert all((rule.A @ record["x"] == [30, 105]).all() for r in results for record in r.log)
    assert np.median([result.fun for result in results]) == 0
