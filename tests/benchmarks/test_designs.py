"""The designs' best values, and the meter that scores a run on them."""

import math

import numpy as np
import pytest

from benchmarks._design_problems import DESIGNS, Design
from benchmarks.designs import Simulator, Spent, score


@pytest.mark.parametrize(
    ("name", "x"),
    [
        ("spring", [0.05168906, 0.35671774, 11.28896576]),
        ("welded_beam", [0.20572964, 3.47048867, 9.03662391, 0.20572964]),
        ("pressure_vessel", [13, 7, 42.09844559, 176.636596]),
        ("speed_reducer", [3.5, 0.7, 17, 7.3, 7.71531991, 3.35021467, 5.28665446]),
        ("concrete_beam", [2, 34, 8.5]),
        ("clutch_brake", [70, 90, 2, 100, 3]),
    ],
)
def test_a_design_has_its_best_value_at_its_known_optimum(name, x):
    value, constraints = DESIGNS[name].simulate(np.array(x, float))
    assert value == pytest.approx(DESIGNS[name].best, rel=1e-6)
    assert max(constraints) < 1e-3


def test_only_feasible_points_score_and_a_point_costs_once():
    line = Design(lambda x: (x[0], [1 - x[0], x[1]]), [(0, 3), (-1, 1)], 1.0, n_equalities=1)
    simulator = Simulator(line, budget=3)
    for x in ([0.5, 0], [1, -0.01], [0.5, 0], [1.005, 5e-5]):
        simulator.cached(np.array(x, float))
    assert simulator.errors == pytest.approx([math.inf, math.inf, 0.005])
    assert score(simulator.errors[-1]) == pytest.approx(2 / 6)
    with pytest.raises(Spent):
        simulator(np.array([1.0, 0.0]))
