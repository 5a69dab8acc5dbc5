"""One meaning of feasible: a constraint that is not known is not met, and its unit is no matter."""

import numpy as np
import pytest

from qcom_adapters import AutoSettings, PaperSettings, QCOMStrategy
from qcom_adapters.core.history.results import Scale
from qcom_adapters.storage.plain import read_array

pytestmark = pytest.mark.filterwarnings("error")


def finish(strategy, fun, constraints):
    """Run to the end, and return the candidates."""
    asked = []
    while not strategy.done:
        batch = strategy.ask()
        asked.append(batch.x)
        strategy.tell(batch.ids, fun(batch.x), constraints(batch.x))
    return np.concatenate(asked)


@pytest.mark.parametrize(
    ("settings", "budget"),
    [(None, 25), (AutoSettings(search="swarm"), 300), (PaperSettings(0.1, clip_probes=True), 300)],
    ids=["guided", "swarm", "paper"],
)
def test_results_from_before_a_constraint_was_told_are_not_feasible(settings, budget):
    strategy = QCOMStrategy([(0, 1)], budget, seed=0, settings=settings)
    strategy.observe([[0.1], [0.9]], [0.1, 0.9])
    strategy = QCOMStrategy.from_state(strategy.to_state())
    finish(strategy, lambda x: x[:, 0], lambda x: 0.5 - x)
    result = QCOMStrategy.from_state(strategy.to_state()).result()
    assert 0.5 <= result.fun < 0.52
    assert (result.nfev, result.nfail, result.history[:, 1].min()) == (budget, 0, result.fun)


@pytest.mark.parametrize("first", [None, [-1]], ids=["none", "fewer"])
def test_that_holds_within_a_batch_and_after_a_rejection(first):
    strategy = QCOMStrategy([(0, 1)], seed=0)
    ids = strategy.ask(4).ids
    strategy.reject(ids[0], [1, 1])
    strategy.tell(ids[1], 0, first)
    strategy.tell(ids[2], 5, [-1, 3])
    assert (strategy.best.fun, strategy.best.violation) == (5, 3)
    strategy.tell(ids[3], 7, [-1, -2])
    assert (strategy.nfev, strategy.result().constraints.tolist()) == (3, [-1, -2])


def test_such_results_still_teach_and_their_points_are_asked_again():
    strategy = QCOMStrategy([(0, 30)], 35, integrality=True, seed=0)
    levels = np.arange(31.0)
    strategy.observe(levels[:, None], (levels - 23) ** 2)
    finish(strategy, lambda x: (x[:, 0] - 23) ** 2, lambda x: x - 28)
    assert (strategy.best.x.tolist(), strategy.best.violation) == ([23], 0)


@pytest.mark.parametrize("violations", [None, [0]])
def test_a_result_without_the_constraints_of_earlier_ones_is_refused(violations):
    strategy = QCOMStrategy([(0, 1)], seed=0)
    ids = strategy.ask(2).ids
    strategy.tell(ids[0], 1, [0, 0])
    strategy = QCOMStrategy.from_state(before := strategy.to_state())
    for call, first in (strategy.tell, ids[1]), (strategy.observe, [0.3]):
        with pytest.raises(ValueError, match=r"earlier results had 2\..*pass them all"):
            call(first, 0, violations)
    with pytest.raises(ValueError, match="unknown"):
        strategy.tell(9, 0, [0, 0, 0])
    assert strategy.to_state() == before


def test_failed_pruned_and_rejected_candidates_need_no_violations():
    strategy = QCOMStrategy([(0, 1)], seed=0)
    ids = strategy.ask(6).ids
    strategy.tell(ids[0], np.nan)
    strategy.tell(ids[1], 1, [-1, -2])
    strategy.tell(ids[2], np.nan)
    strategy.tell(ids[3], 0, np.nan)
    strategy.prune(ids[4])
    strategy.reject(ids[5], [1, 1, 1])
    result = strategy.result()
    assert (result.fun, result.constraints.tolist(), result.nfail) == (1, [-1, -2], 3)


def test_what_passed_a_host_s_own_check_needs_no_violations():
    strategy = QCOMStrategy([(0, 1)], seed=0)
    ids = strategy.ask(3).ids
    strategy.tell(ids[0], 1)
    strategy.reject(ids[1], 1.0)
    strategy.tell(ids[2], 2)
    result = strategy.result()
    assert (result.fun, result.feasible, result.constraints.tolist()) == (1, True, [])


def test_a_host_may_say_that_a_constraint_that_is_left_out_is_met():
    strategy = QCOMStrategy([(0, 1)], seed=0)
    strategy.assume_met()
    ids = strategy.ask(3).ids
    for key, value, violations in zip(ids, [1, 0, 2], [None, [3], None], strict=True):
        strategy.tell(key, value, violations)
    assert (strategy.best.fun, strategy.best.violation) == (1, 0)


def two_balls(x):
    return np.column_stack([((x - c) ** 2).sum(axis=1) - 2.2 for c in (2, 3)])


@pytest.mark.parametrize(
    ("search", "n_objectives"), [("swarm", 1), ("cloud", 1), ("annealing", 1), ("swarm", 2)]
)
def test_the_units_of_constraints_do_not_change_a_long_search(search, n_objectives):
    def run(units):
        settings = AutoSettings(search=search)
        strategy = QCOMStrategy(
            [(-5, 5)] * 6, 600, seed=0, settings=settings, n_objectives=n_objectives
        )
        asked = finish(strategy, lambda x: x[:, :n_objectives], lambda x: two_balls(x) * units)
        result = strategy.result()
        assert result.violation == np.maximum(two_balls(result.x[None]) * units, 0).sum()
        return np.vstack([asked, result.x])

    np.testing.assert_array_equal(run([1, 1]), run([2.0**40, 2.0**-30]))


def test_a_constraint_s_size_is_its_median_when_it_is_first_broken():
    rows = np.array([[0, -1, 7], [np.nan, -2, 7], [-4, -3, 7], [2, -4, 7], [900, -5, 7]])
    scale = Scale(np.zeros(1), np.ones(1), np.array([0, 0, 0.5]))
    assert scale.sized(rows).sizes.tolist() == [4, 0, 0.5]
    assert scale.sized(rows, anew=True).sizes.tolist() == [4, 0, 7]
    assert scale.sized(rows).violations(rows[3:4]).tolist() == [2 / 4 + 7 / 0.5]


def test_sizes_that_rest_on_the_first_result_are_measured_anew():
    """At the centre the first constraint is broken by a rounding error, which is no fair size."""
    strategy = QCOMStrategy([(-1, 1)] * 2, 3000, x0=[0, 0], seed=0)
    while len(set(strategy.result().trace["phase"])) < 2:
        batch = strategy.ask(1)
        strategy.tell(batch.ids, (batch.x**2).sum() + batch.x.sum(), np.add(batch.x, [1e-17, 0.5]))
    assert read_array(strategy.to_state()["run"]["scale"]["sizes"])[0] > 1e-9


def test_the_least_violation_still_counts_as_one():
    strategy = QCOMStrategy([(0, 1)], seed=0)
    strategy.tell(strategy.ask(4).ids, [9, 1, 1, 0], [0, 1e99, 1e99, 5e-324])
    assert strategy.best.fun == 9
