import json

import numpy as np
import pytest
import scipy.optimize

from qcom_adapters import AutoSettings, Categorical, QCOMStrategy, minimize
from qcom_adapters.auto.noise.detection import is_ruled_out

BOX = [(-5, 5)] * 3
CATEGORIES = {name: Categorical(range(4)) for name in "abc"}


def kinked(x):
    return float(np.abs(np.array(list(x.values()) if isinstance(x, dict) else x) - 1.3) @ [1, 3, 9])


def play(strategy, f, count, size=1, lag=0):
    """Ask batches until there is noise, with `lag` more in flight. Returns the points asked."""
    rng, out, asked = np.random.default_rng(0), [], []
    while len(asked) < count and not strategy.noisy:
        out.append(strategy.ask(size))
        asked += [repr(x if isinstance(x, dict) else x.tolist()) for x in out[-1].x]
        if len(out) > lag:
            batch = out.pop(rng.integers(len(out)))
            strategy.tell(batch.ids, list(map(f, batch.x)))
    return asked


def noisy(f, deviation=0.01):
    rng = np.random.default_rng(0)
    return lambda x: f(x) + deviation * rng.normal()


@pytest.mark.parametrize("space", [BOX, CATEGORIES], ids=["box", "categories"])
@pytest.mark.parametrize(
    ("budget", "size", "lag", "by"),
    [(20, 1, 0, 11), (None, 1, 0, 11), (40, 4, 0, 16), (40, 1, 3, 20)],
)
def test_noise_is_found_early_and_a_deterministic_run_pays_one_evaluation(
    space, budget, size, lag, by
):
    strategy = QCOMStrategy(space, budget, seed=0)
    play(strategy, noisy(kinked), 40, size, lag)
    assert strategy.noisy
    assert strategy.nfev <= by
    assert not is_ruled_out(strategy._engine.run)

    strategy = QCOMStrategy(space, budget, seed=0)
    asked = play(strategy, kinked, budget or 50, size, lag)
    assert len(asked) - len(set(asked)) == 1
    assert is_ruled_out(strategy._engine.run)


@pytest.mark.parametrize("deviation", [0, 0.01])
def test_several_objectives_are_tested_too(deviation):
    strategy, f = QCOMStrategy(BOX, 15, seed=0, n_objectives=2), noisy(kinked, deviation)
    play(strategy, lambda x: [x[0], f(x)], 15)
    assert strategy.noisy == (deviation > 0)
    assert is_ruled_out(strategy._engine.run) == (deviation == 0)


def test_an_exact_quadratic_pays_nothing():
    strategy = QCOMStrategy(BOX[:2], 30, seed=0)
    asked = play(strategy, lambda x: ((x - 1.3) ** 2).sum(), 30)
    assert len(set(asked)) == 30
    assert is_ruled_out(strategy._engine.run)


@pytest.mark.parametrize("width", [1e3, 1e5])
def test_noise_is_found_at_the_bottom_of_a_bowl_that_hid_it_at_first(width):
    strategy = QCOMStrategy([(-width, width)] * 2, 100, seed=0)
    play(strategy, noisy(lambda x: ((x - 0.3) ** 2).sum(), 0.1), 60)
    assert strategy.noisy


def test_a_budget_that_just_covers_the_space_is_not_spent_on_a_test():
    assert len(set(play(QCOMStrategy(CATEGORIES, 64, seed=0), kinked, 64))) == 64


@pytest.mark.parametrize("declared", [None, False])
def test_before_a_test_only_the_user_can_rule_noise_out(declared):
    strategy = QCOMStrategy(BOX, seed=0, settings=AutoSettings(noisy=declared))
    play(strategy, kinked, 6)
    assert is_ruled_out(strategy._engine.run) == (declared is False)


def test_the_test_comes_before_the_trust_region_and_a_constraint_can_fail_it():
    limit = noisy(lambda x: 1 - x[0] * x[1], 0.1)
    strategy = QCOMStrategy([(0, 3)] * 2, 20, seed=0)
    for _ in range(11):
        batch = strategy.ask(1)
        strategy.tell(batch.ids, batch.x.sum(), [limit(batch.x[0])])
    assert strategy.noisy
    assert set(strategy.result().trace["phase"]) == {"guided", "noise test"}


@pytest.mark.parametrize("code", [1e20, np.nan])
def test_a_repeat_that_fails_is_no_noise_and_is_made_again(code):
    strategy, calls = QCOMStrategy(CATEGORIES, 30, seed=0), iter(range(30))
    asked = play(strategy, lambda x: code if next(calls) == 10 else kinked(x), 30)
    assert asked[10] in asked[:10]
    assert is_ruled_out(strategy._engine.run)
    assert len(set(asked)) == 28


def test_a_stepped_score_that_ties_by_chance_is_tested_once_more():
    strategy, calls = QCOMStrategy(BOX, 40, seed=0), iter(range(40))
    play(strategy, lambda x: (x[0] > 0) + 0.1 * (next(calls) > 15), 40)
    assert strategy.noisy


@pytest.mark.parametrize("deviation", [0, 0.01])
@pytest.mark.parametrize("folds", [None, 9])
def test_under_a_pruner_a_stopped_training_is_repeated(folds, deviation):
    strategy, f = QCOMStrategy(BOX, 30, seed=0, folds=folds), noisy(kinked, deviation)
    steps = {}
    while not (strategy.done or strategy.noisy):
        batch = strategy.ask(1)
        (key,), value = batch.ids, f(batch.x[0])
        earlier = steps.setdefault(batch.x.tobytes(), [])
        for step in range(9):
            strategy.report(key, step, value + 1 / (step + 1))
            # The repeat is stopped at another step.
            if step == 3 if earlier else strategy.should_prune(key):
                strategy.prune(key)
                break
        else:
            strategy.tell(key, value + 1 / 9)
        earlier.append(step)
    ((first, _),) = [ends for ends in steps.values() if len(ends) > 1]
    assert first < 3
    assert strategy.noisy == (deviation > 0)
    assert is_ruled_out(strategy._engine.run) == (deviation == 0)


@pytest.mark.parametrize("deviation", [0, 0.01])
def test_a_final_score_that_the_curve_does_not_show_is_repeated_in_full(deviation):
    strategy, final = QCOMStrategy(BOX, 20, seed=0), noisy(kinked, deviation)
    while not (strategy.done or strategy.noisy):
        batch = strategy.ask(1)
        (key,), (x,) = batch.ids, batch.x
        for step in range(9):
            strategy.report(key, step, kinked(x) + 1 / (step + 1))
            if strategy.should_prune(key):
                strategy.prune(key)
                break
        else:
            strategy.tell(key, final(x))
    assert strategy.noisy == (deviation > 0)
    assert is_ruled_out(strategy._engine.run) == (deviation == 0)


def test_a_best_point_that_was_rounded_elsewhere_is_no_noise():
    strategy, x = QCOMStrategy(BOX, 25, seed=0), np.array([1.31234, 1.29, 1.3])
    strategy.observe(x.round(1), kinked(x))
    asked = play(strategy, kinked, 24)
    assert sum(np.allclose(json.loads(point), 1.3, 0, 1e-12) for point in asked) == 2
    assert is_ruled_out(strategy._engine.run)


LAB = np.array([[30, 1.0], [50, 4.0], [110, 2.0], [80.1, 3.0], [65, 2.2], [95, 4.5]])


def lab_yield(x):
    return ((x[..., 0] - 70) / 40) ** 2 + (x[..., 1] - 2.5) ** 2 / 4


@pytest.mark.parametrize("in_flight", [0, 2])
@pytest.mark.parametrize("again", [[80.1, 3.0], [79.8, 3.01]])
@pytest.mark.parametrize("change", [0, 0.1])
def test_replicated_rows_prove_noise_at_once(again, change, in_flight):
    strategy = QCOMStrategy([(20, 120), (0, 5)], seed=0)
    strategy.observe(LAB, lab_yield(LAB))
    strategy.ask(in_flight)
    strategy.observe(again, lab_yield(np.array(again)) + change)
    assert strategy.result().noisy == (change > 0)


@pytest.mark.parametrize(("digits", "change"), [(2, 0), (2, 0.05), (16, 1e-3)])
def test_an_own_result_is_compared_with_an_observed_one_but_for_rounding(digits, change):
    strategy = QCOMStrategy(BOX, seed=0)
    batch = strategy.ask(3)
    strategy.tell(batch.ids, np.sin(batch.x + 1).sum(axis=1))
    strategy.observe(batch.x[1], round(np.sin(batch.x[1] + 1).sum() + change, digits))
    assert strategy.noisy == (change > 0)
    assert not is_ruled_out(strategy._engine.run)  # it may be a copy


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_replicates_prove_noise_in_any_unit(unit):
    strategy = QCOMStrategy(BOX, seed=0)
    strategy.observe([[0.1, 0.2, 0.3]] * 5, unit * np.random.default_rng(0).normal(3, size=5))
    assert strategy.noisy


def test_close_rows_that_differ_by_the_slope_alone_are_no_noise():
    strategy, rows = QCOMStrategy([(20, 120), (0, 5)], seed=0), np.vstack([LAB, LAB + 0.05])
    strategy.observe(rows, lab_yield(rows))
    assert not strategy.noisy


def test_a_repeat_whose_measured_settings_differ_a_little_still_counts():
    strategy, rng = QCOMStrategy([(20, 120), (0, 5)], 30, seed=0), np.random.default_rng(0)
    while not (strategy.done or strategy.noisy):
        batch = strategy.ask(1)
        x = batch.x + rng.uniform(-0.1, 0.1) * np.array([1, 0.01])
        strategy.amend(batch.ids, x)
        strategy.tell(batch.ids, lab_yield(x) + 0.1 * rng.normal())
    assert strategy.noisy


@pytest.mark.slow
@pytest.mark.parametrize(
    "f",
    [
        lambda z: np.log(z @ z + 1e-30),
        lambda z: (np.abs(z) ** 0.3).sum(),
        lambda z: np.floor(z @ z),
        lambda z: z @ z - 10 * np.cos(2 * np.pi * z).sum(),
    ],
    ids=["log", "cusp", "steps", "ripples"],
)
def test_the_close_rows_of_a_deterministic_search_are_no_replicates(f):
    def logged(x):
        rows.append(x.copy())
        return f(x - 1.3)

    for method in (None, "L-BFGS-B", "Nelder-Mead"):
        rows = []
        if method is None:
            minimize(logged, BOX[:2], budget=30, seed=0)
        else:
            scipy.optimize.minimize(logged, [-2, 3], method=method, bounds=BOX[:2])
        rows = rows[:50]
        at_once, in_turn = QCOMStrategy(BOX[:2]), QCOMStrategy(BOX[:2])
        at_once.observe(rows, [f(x - 1.3) for x in rows])
        for x in rows:
            in_turn.observe(x, f(x - 1.3))
        assert not at_once.noisy
        assert not in_turn.noisy
