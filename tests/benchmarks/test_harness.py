"""The parts of the harness that make a comparison fair."""

import numpy as np
import pytest

from benchmarks._mechanisms import MECHANISMS
from benchmarks._meter import CHECKPOINTS, Meter
from benchmarks._report import share_won
from benchmarks._rugged_functions import FUNCTIONS, rugged_problem
from benchmarks._suite import seeds
from qcom_adapters import minimize
from qcom_adapters.problems import Problem


def line():
    return Problem("line", np.array([[0.0, 1.0]]), np.zeros(1), -1.0, lambda rows: rows[:, 0])


def test_no_credit_outside_the_box_or_past_the_budget():
    meter = Meter(line(), budget=3)
    assert meter([[0.9], [-0.5], [0.7], [0.1]]).tolist() == [0.9, -0.5, 0.7, 0.1]
    assert (meter.error, meter.used, meter.done) == (1.7, 3, True)
    assert len(meter.curve) == CHECKPOINTS
    assert (meter.curve[0], meter.curve[-1]) == (1.9, 1.7)


@pytest.mark.parametrize(
    ("rows", "fault"), [([[-0.1]], "outside the box"), ([[0.5]] * 4, "3 left")]
)
def test_our_own_runs_may_do_neither(rows, fault):
    with pytest.raises(RuntimeError, match=fault):
        Meter(line(), budget=3, strict=True)(rows)


def test_tuning_never_sees_a_reported_instance():
    assert not set(seeds("tune", 100)) & set(seeds("report", 100))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_rugged_function_is_lowest_at_its_stated_optimum(name):
    problem = rugged_problem(name, 6, seed=0)
    others = np.random.default_rng(0).uniform(-5, 5, (2000, 6))
    assert problem(problem.x_opt) == pytest.approx(0, abs=1e-9)
    assert problem(others).min() > 0


def test_every_pair_of_runs_counts_and_a_tie_is_half_a_win():
    assert share_won([([1.0], [2.0, 1.0 + 1e-12, 0.5, 3.0]), ([5.0], [4.0])]) == "31"
    assert share_won([([1.0, 1.0], [2.0, 3.0])]) == "100 ± 0"
    assert share_won([([1.0], [2.0]), ([1.0], [])]) == "–"


def test_with_an_unknown_optimum_the_value_is_the_error_and_has_no_floor():
    problem = Problem("line", np.array([[-1.0, 1.0]]), np.zeros(1), np.nan, lambda x: x[:, 0])
    meter = Meter(problem, budget=3)
    meter([[0.5], [-0.25]])
    assert (meter.error, meter.done) == (-0.25, False)


@pytest.mark.parametrize("name", MECHANISMS)
def test_a_mechanism_of_the_ablation_can_be_taken_out(name):
    mechanism = MECHANISMS[name]
    with mechanism.removal():
        result = minimize(
            np.sum, [(0, 1)] * 2, budget=9, seed=0, settings=mechanism.setting.settings
        )
    assert result.nfev == 9
