"""Several objectives in the core."""

import numpy as np
import pytest

from qcom_adapters import QCOMStrategy

BOX = [(-5, 5)] * 3
# The front is the line between these two.
ENDS = np.array([[-1.0, 2.0, 1.0], [3.0, 2.0, 1.0]])


def distances(x):
    return ((x[:, None] - ENDS) ** 2).sum(axis=2)


def run(f, budget, at_once=None, violations=lambda x: None):
    strategy = QCOMStrategy(BOX, budget, n_objectives=2, seed=0)
    while not strategy.done:
        batch = strategy.ask(at_once)
        strategy.tell(batch.ids, f(batch.x), violations(batch.x))
    return strategy.result()


def assert_covers(result, low, high, tolerance=0.3):
    along = np.sort(result.pareto_x[:, 0])
    assert np.median(np.abs(result.pareto_x[:, 1:] - ENDS[0, 1:])) < tolerance
    assert np.diff([low, *along.clip(low, high), high]).max() < (high - low) / 3


@pytest.mark.long
@pytest.mark.parametrize(("budget", "at_once"), [(120, None), (120, 8), (3000, None), (6000, 200)])
def test_the_front_is_found_from_end_to_end(budget, at_once):
    result = run(distances, budget, at_once)
    assert_covers(result, -1, 3)
    np.testing.assert_array_equal(result.pareto_fun, distances(result.pareto_x))


@pytest.mark.slow
@pytest.mark.parametrize("budget", [120, 3000])
def test_the_objectives_may_have_any_units(budget):
    result = run(lambda x: distances(x) * [1e-9, 1e9] + [0, -1e12], budget)
    assert_covers(result, -1, 3)
    assert abs(result.x[0] - 1) < 1  # the compromise is near the middle


@pytest.mark.slow
def test_the_front_is_bounded_and_nothing_on_it_beats_another():
    front = run(distances, 20_000).pareto_fun
    assert 50 < len(front) <= 200
    assert ((front[:, None] <= front).all(axis=2).sum(axis=0) == 1).all()


@pytest.mark.long
@pytest.mark.parametrize("budget", [120, 3000])
def test_failures_and_infeasible_points_stay_off_it(budget):
    def f(x):
        return np.where((x[:, :1] < 0) & [True, False], np.nan, distances(x))

    result = run(f, budget, violations=lambda x: x[:, 0] - 2)
    assert result.nfail > 0
    assert 0 <= result.pareto_x[:, 0].min() < result.pareto_x[:, 0].max() <= 2
    assert_covers(result, 0, 2, tolerance=0.5)


@pytest.mark.parametrize("shape", [(3,), (3, 1), (3, 3), (2, 2)])
def test_rows_of_the_wrong_length_are_refused_and_change_nothing(shape):
    strategy = QCOMStrategy(BOX, n_objectives=2, seed=0)
    batch, before = strategy.ask(3), strategy.to_state()
    with pytest.raises(ValueError, match="objective"):
        strategy.tell(batch.ids, np.ones(shape))
    assert strategy.to_state() == before
