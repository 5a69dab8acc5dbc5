"""The scale of the bounds and of f does not matter."""

import numpy as np
import pytest

from qcom_adapters import QCOMStrategy

OPTIMUM = np.array([1.3, -2.1, 3.2, 0.7])


def best_error(strategy, factor=1.0):
    while not strategy.done:
        batch = strategy.ask()
        strategy.tell(batch.ids, factor * ((batch.x - OPTIMUM) ** 2).sum(axis=1))
    return strategy.result().fun / factor


@pytest.mark.parametrize("budget", [100, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize("size", [1e18, 1e308])
def test_bounds_that_mean_none(size, budget):
    assert best_error(QCOMStrategy([(-size, size)] * 4, budget, x0=[1] * 4, seed=0)) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("budget", [80, 2000])
@pytest.mark.parametrize("factor", [1e200, 1e-200])
def test_an_extreme_scale_of_f(factor, budget):
    assert best_error(QCOMStrategy([(-5, 5)] * 4, budget, seed=0), factor) < 1e-6
