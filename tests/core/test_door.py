"""The methods of QCOMStrategy that adapters need."""

import json

import numpy as np
import pytest

from qcom_adapters import AutoSettings, PaperSettings, QCOMStrategy

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 4
SETTINGS = [
    None,
    AutoSettings(search="annealing", n_points=3, polish=True),
    PaperSettings(0.1, n_points=2, clip_probes=True),
]
any_settings = pytest.mark.parametrize("settings", SETTINGS, ids=["auto", "three points", "paper"])


def sphere(x):
    return ((np.asarray(x) - 1.25) ** 2).sum(axis=-1)


def test_a_rejected_candidate_costs_nothing_and_is_never_the_result():
    strategy = QCOMStrategy(BOX, 60, seed=0)
    while not strategy.done:
        batch = strategy.ask(1)
        if batch.x[0, 0] > 0:
            strategy.reject(batch.ids, batch.x[0, 0])
        else:
            strategy.tell(batch.ids, sphere(batch.x), batch.x[:, 0])
    result = strategy.result()
    assert (result.nfev, result.nfail, len(strategy.pending)) == (60, 0, 0)
    assert batch.ids[0] > 60
    assert result.x[0] <= 0


def test_a_point_observed_free_of_charge_is_used_and_not_counted():
    strategy = QCOMStrategy(BOX, 10, seed=0)
    strategy.observe([[1] * 4, [2] * 4, [1.2] * 4], [0.25, np.nan, 0.01], charge=False)
    result = strategy.result()
    assert (result.nfev, result.nfail, result.fun) == (0, 0, 0.01)
    assert result.history.tolist() == [[0, 0.01]]


def test_an_inactive_variable_needs_partial_and_gets_a_value_in_the_result():
    strategy = QCOMStrategy(BOX, seed=0)
    with pytest.raises(ValueError, match=r"x\[1\] has no value"):
        strategy.observe([1, np.nan, 3, 4], 0)
    strategy.observe([1, np.nan, 3, 4], 0, partial=True)
    assert strategy.best.x.tolist() == [1, 0, 3, 4]


def test_the_result_holds_the_amended_point():
    strategy = QCOMStrategy(BOX, seed=0)
    ids = strategy.ask(2).ids
    with pytest.raises(ValueError, match="1 points for 2 ids"):
        strategy.amend(ids, [1, 2, 3, 4])
    strategy.amend(ids[1], [1, 2, 3, 4])
    strategy.tell(ids, [5, 3])
    assert strategy.result().x.tolist() == [1, 2, 3, 4]


def test_the_budget_can_be_raised_lowered_and_removed():
    strategy = QCOMStrategy(BOX, 3, seed=0)
    strategy.tell(strategy.ask(3).ids, [3, 1, 2])
    seen = []
    for budget in (3, 50, 2, None):
        strategy.budget = budget
        seen.append((strategy.done, strategy.result().status))
    assert seen == [(True, 0), (False, 1), (True, 0), (False, 1)]
    strategy.budget = 2
    assert strategy.result().message == "3 evaluations are spent, and the budget is 2."
    with pytest.raises(ValueError, match="budget=0"):
        strategy.budget = 0


def test_last_gain_counts_to_the_result_that_improved():
    strategy = QCOMStrategy(BOX, seed=0)
    ids, seen = strategy.ask(6).ids, []
    for key, value, violation in zip(ids, [9, 9, 9, 5, 5, 7], [2, 1, 1, 0, 0, 0], strict=True):
        strategy.tell(key, value, violation)
        seen.append(strategy.last_gain)
    assert seen == [1, 2, 2, 4, 4, 4]


@pytest.mark.long
@any_settings
def test_looking_changes_nothing(settings):
    plain, watched = (QCOMStrategy(BOX, 90, seed=0, settings=settings) for _ in range(2))
    while not plain.done:
        watched.settle()
        watched.peek(20), watched.result(), watched.best, watched.to_state()
        for strategy in (plain, watched):
            batch = strategy.ask(1)
            strategy.tell(batch.ids, sphere(batch.x))
    assert watched.to_state() == plain.to_state()


@pytest.mark.slow
@any_settings
def test_a_copy_that_claims_and_tells_follows_the_search(settings):
    leader, follower = (QCOMStrategy(BOX, 120, seed=0, settings=settings) for _ in range(2))
    generation = slot = 0
    while not leader.done:
        slot = slot if leader.generation == generation else 0
        generation, batch = leader.generation, leader.ask(1)
        np.testing.assert_array_equal(follower.peek(slot), batch.x[0])
        leader.tell(batch.ids, sphere(batch.x))
        follower.tell(follower.claim(slot, batch.x), sphere(batch.x))
        slot += 1


@pytest.mark.parametrize("arguments", [(10**9, [0] * 4), (-1, [0] * 4), (0, [0] * 4, 1), (0, [0])])
def test_an_absurd_claim_is_refused(arguments):
    strategy = QCOMStrategy(BOX, seed=0)
    with pytest.raises(ValueError, match="not usable"):
        strategy.claim(*arguments)
    assert len(strategy.pending) == 0


def test_a_claimed_point_from_elsewhere_counts_as_observed():
    strategy = QCOMStrategy(BOX, seed=0)
    strategy.tell(strategy.claim(None, [1, 1, 1, 1]), -1)
    assert (strategy.nfev, strategy.best.x.tolist()) == (1, [1, 1, 1, 1])


@any_settings
def test_a_slot_that_is_claimed_twice_loses_no_result(settings):
    strategy = QCOMStrategy(BOX, seed=0, settings=settings)
    points = np.linspace(0, 1, 12)[:, None].repeat(4, axis=1)
    ids = [strategy.claim(i // 2, point) for i, point in enumerate(points)]
    strategy.tell(ids, sphere(points))
    assert len(strategy.ask()) > 0
    assert (strategy.nfev, strategy.best.x.tolist()) == (12, [1] * 4)


def test_a_host_may_keep_the_history_itself():
    strategy, points, sizes = QCOMStrategy(BOX, integrality=[1, 1, 0, 0], seed=0), [], []
    while strategy.nfev < 40:
        batch = strategy.ask()
        points += list(batch.x)
        strategy.tell(batch.ids, sphere(batch.x))
        sizes.append(len(json.dumps(strategy.to_state(history=False))))
    assert sizes[-1] < 1.5 * sizes[1]
    copy = QCOMStrategy.from_state(strategy.to_state(history=False), (points, sphere(points), None))
    assert copy.nfev == strategy.nfev
    np.testing.assert_array_equal(copy.ask(12).x, strategy.ask(12).x)
