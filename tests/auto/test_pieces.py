"""The numerical pieces of the global searches, each against a case with a known answer."""

import numpy as np
import pytest
from scipy.linalg import expm

from qcom_adapters.auto.annealing import slopes
from qcom_adapters.auto.pace import Pace
from qcom_adapters.auto.plan.facts import PairTest
from qcom_adapters.auto.population.metric import Metric
from qcom_adapters.auto.population.swarm_moves import SuccessMemory
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Results
from qcom_adapters.problems import rastrigin
from qcom_adapters.space import Variables


def new_run(n, **facts):
    return Run(Variables([0] * n, [1] * n), **facts)


def evaluated(run, f, u):
    slot = np.arange(len(u))
    return Results.of(run.variables, run.scale, 0 * slot, slot, u, f(u)[:, None], u[:, :0])


def test_a_triple_gives_the_slope_and_the_curvature_of_a_quadratic():
    hessian, x, step = (
        np.array([[4.0, 1.0], [1.0, 2.0]]),
        np.array([0.5, 0.3]),
        np.array([0.1, -0.1]),
    )
    triple = np.array([x, x + step, x - step])
    results = evaluated(new_run(2), lambda u: ((u @ hessian) * u).sum(axis=1) / 2, triple)
    found, waiting = slopes.read(results, 1, 1.0)
    assert found.rise == pytest.approx([2 * step @ hessian @ x])
    assert found.bend == pytest.approx(step @ hessian @ step)
    assert waiting is None


def test_only_a_value_far_above_the_rest_counts_as_failed():
    values = np.array([1.0, 2.0, 3.0, 50.0, 1e9])
    np.testing.assert_array_equal(slopes.without_outliers(values), [1, 2, 3, 50, np.nan])


def test_the_cloud_s_shape_changes_by_the_matrix_exponential():
    axes, across = np.array([0.1, -0.2, 0.0]), 0.1 * (1 - np.eye(3))
    metric = Metric(np.ones(3))
    metric.deform(axes, across)
    shape = metric.mix(np.eye(3)) * metric.scales
    np.testing.assert_allclose(shape, expm(np.diag(axes) + across), atol=1e-3)


def test_the_swarm_remembers_the_lehmer_mean_of_f_and_the_weighted_mean_of_cr():
    memory, controls = SuccessMemory(), np.array([[[0.2, 0.1]] * 2, [[0.8, 0.5]] * 2])
    pairs_before = memory.recent[:, 1].copy()
    memory.learn(controls, np.array([[1.0, 0.0], [3.0, 0.0]]))
    assert memory.recent[0, 0] == pytest.approx([(0.04 + 3 * 0.64) / (0.2 + 3 * 0.8), 0.4])
    np.testing.assert_array_equal(memory.recent[:, 1], pairs_before)


@pytest.mark.parametrize(
    ("f", "has_ripples"),
    [
        (lambda z: (z**2).sum(axis=1), False),
        (lambda z: np.abs(z).sum(axis=1), False),
        (lambda z: (z**2 + 0.1 * (1 - np.cos(200 * z))).sum(axis=1), True),
    ],
    ids=["smooth", "kinked", "rippled"],
)
def test_the_ripple_test_tells_ripples_from_a_bowl(f, has_ripples):
    run, test = new_run(10), PairTest("ripples", np.full(10, 0.5), 0.0)
    test.advance(run, evaluated(run, lambda u: f(u - 0.5), test.candidates(run, 0)))
    assert test.answer == has_ripples


def spoilt(values, bad):
    return np.where(np.arange(len(values)) % 25 == 3, bad, values)


@pytest.mark.parametrize("n", [10, 200])
@pytest.mark.parametrize(
    ("f", "is_funnel"),
    [
        (lambda u, rugged: rugged, True),
        (lambda u, rugged: spoilt(rugged, 1e20), True),
        (lambda u, rugged: spoilt(rugged, np.nan), True),
        (lambda u, rugged: ((u - 2) ** 2).sum(axis=1), False),
        (lambda u, rugged: -rugged, False),
        (lambda u, rugged: np.sin(40 * u).sum(axis=1), False),
        (lambda u, rugged: 0 * rugged, False),
        (lambda u, rugged: np.nan * rugged, False),
    ],
    ids=["rugged", "outliers", "failures", "far bottom", "hill", "no trend", "flat", "no value"],
)
def test_the_funnel_test_finds_one_wide_funnel_whose_bottom_is_in_the_box(f, is_funnel, n):
    run, test, rugged = new_run(n), PairTest("funnel", np.full(n, 0.5)), rastrigin(n, seed=0)
    test.advance(run, evaluated(run, lambda u: f(u, rugged(10 * u - 5)), test.candidates(run, 0)))
    assert test.answer == is_funnel


def test_a_search_keeps_its_share_of_a_budget_that_changes():
    run = new_run(1, budget=1000)
    pace = Pace.of(run, 500)
    run.budget, run.nfev = 2000, 250
    assert not pace.update(run)
    assert (pace.end, pace.progress) == (1000, 0.25)
