"""Where f has no value, or only a penalty, the constraints still lead every search."""

import numpy as np
import pytest

from qcom_adapters import AutoSettings, minimize

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
FILLERS = pytest.mark.parametrize("filler", [np.nan, 1e20])


def error(n, filler, **options):
    """The median of three runs in a box of which the unit ball, where f has values, is a speck."""

    def simulate(x):
        excess = x @ x - 1
        return (filler if excess > 0 else ((x - 0.7) ** 2).sum()), [excess]

    results = [
        minimize(simulate, [(-2, 4)] * n, n_constraints=1, seed=seed, **options)
        for seed in range(3)
    ]
    least = n * (0.7 - n**-0.5) ** 2
    return np.median([result.fun - least if result.feasible else np.inf for result in results])


@pytest.mark.slow
@FILLERS
def test_the_default_finds_the_ball_and_the_optimum_on_its_edge(filler):
    assert error(4, filler, budget=100, target=0.16 + 1e-6) < 1e-6


@pytest.mark.slow
@FILLERS
@pytest.mark.parametrize(
    ("search", "n", "budget"),
    [
        ("guided", 6, 50),
        ("annealing", 8, 1500),
        ("swarm", 8, 1500),
        ("cloud", 8, 1500),
        ("descent", 8, 1500),
    ],
)
def test_each_search_finds_the_ball(search, n, budget, filler):
    options = {"budget": budget, "target": 100.0, "settings": AutoSettings(search=search)}
    assert error(n, filler, **options) < np.inf
