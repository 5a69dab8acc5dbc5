"""Under noise: the recommended point, the estimate of its value, and the repeats behind both."""

import math

import numpy as np
import pytest
from scipy.stats import ortho_group

from qcom_adapters import AutoSettings, Categorical, PaperSettings, QCOMStrategy, Real, minimize

BOX = [(-1, 1)] * 2
NOISY = AutoSettings(noisy=True)
NOISES = {
    "normal": lambda f, rng: f + 0.1 * rng.normal(),
    "skewed": lambda f, rng: f + 0.1 * (rng.exponential() - 1),
    "proportional": lambda f, rng: f * (1 + 0.2 * rng.normal()),
}


def bowl(x):
    return 0.5 + float(((np.asarray(x) - 0.3) ** 2).sum())


def run(strategy, f, count, at_once=1):
    """Return the points that were asked."""
    asked = []
    while len(asked) < count:
        batch = strategy.ask(min(at_once, count - len(asked)))
        strategy.tell(batch.ids, [f(x) for x in batch.x])
        asked += list(batch.x)
    return asked


def repeated(asked):
    """The numbers of the evaluations whose point had been asked before."""
    points = [tuple(x) for x in asked]
    return [i for i, point in enumerate(points) if point in points[:i]]


def sampled(seed, noise, count=40):
    """A strategy that was told random points of a flat f, and has a lucky best."""
    rng, strategy = np.random.default_rng(seed), QCOMStrategy(BOX, settings=NOISY, seed=seed)
    strategy.observe(rng.uniform(-1, 1, (count, 2)), [noise(0.5, rng) for _ in range(count)])
    return strategy


@pytest.mark.parametrize("noise", NOISES)
def test_the_estimate_is_free_of_the_luck_that_makes_a_point_the_best(noise):
    results = [sampled(seed, NOISES[noise]).result() for seed in range(40)]
    misses = np.array([(r.recommended_fun - 0.5) / r.standard_error for r in results])
    assert np.mean(np.abs(misses) <= 2) >= 0.8
    luck = np.mean([0.5 - r.fun for r in results])
    assert abs(np.mean([r.recommended_fun - 0.5 for r in results])) < luck / 3


@pytest.mark.long
@pytest.mark.parametrize("noise", NOISES)
def test_a_whole_run_ends_with_a_small_error_that_holds_the_truth(noise):
    misses, errors = [], []
    for seed in range(9):
        rng, strategy = np.random.default_rng(seed), QCOMStrategy(BOX, budget=50, seed=seed)
        run(strategy, lambda x, rng=rng: NOISES[noise](bowl(x), rng), 50)
        result = strategy.result()
        misses.append(abs(result.recommended_fun - bowl(result.recommended_x)))
        errors.append(result.standard_error)
    assert np.count_nonzero(np.array(misses) <= 2 * np.array(errors)) >= 6
    assert 0.015 < np.median(errors) < 0.055


def test_without_noise_they_are_fun_and_zero_and_one_evaluation_is_all_that_it_costs():
    strategy = QCOMStrategy(BOX, budget=30, seed=0)
    asked = run(strategy, lambda x: float(np.abs(x - 0.3).sum()), 30)
    result = strategy.result()
    assert (result.recommended_fun, result.standard_error) == (result.fun, 0)
    assert len(repeated(asked)) == 1
    assert "standard_error: 0.0" in str(result)


@pytest.mark.parametrize("settings", [None, NOISY, PaperSettings(t_max=0.1)])
def test_the_error_is_nan_while_nothing_can_be_known(settings):
    rng, strategy = np.random.default_rng(0), QCOMStrategy(BOX, settings=settings, seed=0)
    assert math.isnan(strategy.result().standard_error)
    run(strategy, lambda x: bowl(x) + 0.1 * rng.normal(), 4)
    assert math.isnan(strategy.result().standard_error)
    assert math.isfinite(strategy.result().recommended_fun)


@pytest.mark.parametrize("unit", [1e-200, 1, 1e200])
def test_replicates_of_one_point_give_their_mean_and_its_error_in_any_unit(unit):
    values, strategy = 3 + np.random.default_rng(0).normal(size=30), QCOMStrategy(BOX)
    strategy.observe([[0.1, 0.2]] * 30, unit * values)
    result, error = strategy.result(), values.std(ddof=1) / math.sqrt(30)
    assert result.recommended_x.tolist() == [0.1, 0.2]
    assert result.recommended_fun / unit == pytest.approx(values.mean(), abs=error / 2)
    assert result.standard_error / unit == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("at_once", [1, 4, 25])
def test_a_small_share_at_the_end_of_a_budget_repeats_the_best_few(at_once):
    rng, strategy = np.random.default_rng(0), QCOMStrategy(BOX, budget=50, settings=NOISY, seed=0)
    asked = run(strategy, lambda x: bowl(x) + 0.1 * rng.normal(), 50, at_once)
    again = repeated(asked)
    assert 5 <= len(again) <= 8
    assert again[0] >= 45 - at_once
    assert max(bowl(asked[i]) for i in again) < np.median([bowl(x) for x in asked[:10]])


def test_with_no_budget_the_finalists_are_repeated_now_and_then():
    rng, strategy = np.random.default_rng(0), QCOMStrategy(BOX, settings=NOISY, seed=0)
    again = repeated(run(strategy, lambda x: bowl(x) + 0.1 * rng.normal(), 70))
    assert 4 <= len(again) <= 8
    assert again[0] < 35 < again[-1]


def test_repeats_unmask_a_point_that_was_lucky_once():
    space = {"kind": Categorical(list("abcdef"))}
    rng, strategy = np.random.default_rng(0), QCOMStrategy(space, budget=30, seed=0)
    strategy.observe([{"kind": "a"}, {"kind": "a"}], [-0.5, 1.0], charge=False)
    run(strategy, lambda p: (p["kind"] != "d") + 0.1 * rng.normal(), 30)
    result = strategy.result()
    assert (result.x, result.fun) == ({"kind": "a"}, -0.5)
    assert result.recommended_x == {"kind": "d"}
    assert abs(result.recommended_fun) < 0.2


def test_a_saved_run_repeats_the_same_points_and_gives_the_same_answer():
    def finish(strategy):
        rng = np.random.default_rng(1)
        asked = run(strategy, lambda x: bowl(x) + 0.1 * rng.normal(), 3)
        return np.array(asked).tolist(), strategy.result().recommended_fun

    rng, strategy = np.random.default_rng(0), QCOMStrategy(BOX, budget=25, seed=0)
    run(strategy, lambda x: bowl(x) + 0.1 * rng.normal(), 22)
    loaded = QCOMStrategy.from_state(strategy.to_state())
    assert finish(loaded) == finish(strategy)


def test_each_of_several_objectives_gets_its_own_estimate():
    rng, strategy = np.random.default_rng(0), QCOMStrategy({"x": Real(0, 1)}, n_objectives=2)
    x = np.repeat(np.linspace(0, 1, 15), 2)
    values = np.column_stack([x, 100 * (1 - x) ** 2]) + rng.normal(size=(30, 2)) * [0.02, 2]
    strategy.observe([{"x": value} for value in x], values)
    result = strategy.result()
    truth = [result.recommended_x["x"], 100 * (1 - result.recommended_x["x"]) ** 2]
    assert (np.abs(result.recommended_fun - truth) < 3 * result.standard_error).all()
    assert (result.standard_error < [0.02, 2]).all()


@pytest.mark.parametrize("jitter", [0, 1e-15])
@pytest.mark.parametrize("seed", range(3))
def test_an_exact_objective_beside_a_noisy_one_is_reported_as_it_is(seed, jitter):
    rng, strategy = np.random.default_rng(seed), QCOMStrategy([(0, 1)], n_objectives=2)
    x = np.repeat(rng.random(8), 3)
    values = np.column_stack([x, (1 - x) ** 2]) + rng.normal(size=(24, 2)) * [jitter, 0.02]
    strategy.observe(x[:, None], values)
    result = strategy.result()
    assert result.recommended_fun[0] == pytest.approx(result.recommended_x[0], abs=1e10 * jitter)
    assert result.standard_error[0] <= 1e11 * jitter
    assert 0.005 < result.standard_error[1] < 0.02


def test_a_point_that_met_a_noisy_constraint_by_luck_is_not_recommended():
    found = []
    for seed in range(20):
        rng, strategy = np.random.default_rng(seed), QCOMStrategy([(0, 1)], seed=seed)
        x = np.repeat(np.linspace(0.3, 0.7, 20), 2)
        strategy.observe(x[:, None], x, 0.5 - x + 0.1 * rng.normal(size=40))
        result = strategy.result()
        assert (result.recommended_fun, result.standard_error) == (result.recommended_x[0], 0)
        found.append(result.recommended_x[0])
    assert np.count_nonzero(np.array(found) >= 0.5) >= 18
    assert np.median(found) < 0.6


@pytest.mark.long
@pytest.mark.parametrize(
    "told", [float, lambda g: max(g, 0), lambda g: float(g > 0)], ids=["signed", "clipped", "flag"]
)
def test_under_noise_the_search_keeps_inside_a_constraint_in_any_form(told):
    sums, products = [], []
    for seed in range(3):
        rng, strategy = np.random.default_rng(seed), QCOMStrategy([(0, 3)] * 2, 70, seed=seed)
        while not strategy.done:
            batch = strategy.ask(1)
            products.append(batch.x.prod())
            violation = told(1 - products[-1] + 0.1 * rng.normal())
            strategy.tell(batch.ids, [batch.x.sum() + 0.05 * rng.normal()], [violation])
        sums.append(strategy.result().recommended_x.sum())
    assert 2 <= np.median(sums) < 2.4
    assert np.median(products) > 1


@pytest.mark.long
def test_the_recommendation_truly_meets_a_noisy_constraint_and_stays_near_it():
    products = []
    for seed in range(7):
        rng = np.random.default_rng(seed)
        result = minimize(
            lambda x, rng=rng: x.sum() + 0.05 * rng.normal(),
            [(0, 3)] * 2,
            constraints={"type": "ineq", "fun": lambda x, r=rng: x.prod() - 1 + 0.1 * r.normal()},
            budget=100,
            seed=seed,
            progress=False,
        )
        products.append(result.recommended_x.prod())
    assert np.count_nonzero(np.array(products) >= 1) >= 6
    assert np.median(products) < 1.25


@pytest.mark.long
def test_noise_that_falls_with_the_value_does_not_stop_the_way_down_a_narrow_valley():
    errors = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        turn, bottom = ortho_group.rvs(5, random_state=rng), rng.uniform(-3, 3, 5)

        def valley(x, turn=turn, bottom=bottom):
            return np.geomspace(1, 1e5, 5) @ (turn @ (x - bottom)) ** 2

        result = minimize(
            lambda x, rng=rng: valley(x) * rng.lognormal(0, 0.2),
            [(-5, 5)] * 5,
            budget=3000,
            seed=seed,
            progress=False,
        )
        errors.append(valley(result.recommended_x))
    assert np.median(errors) < 1e-8


@pytest.mark.long
def test_frequent_huge_values_do_not_make_the_recommendation_worse_than_the_best_seen():
    ratios = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        result = minimize(
            lambda x, r=rng: (bowl(x) - 0.5) * (1 + 30 * r.exponential() * (r.random() < 0.4)),
            [(-5, 5)] * 3,
            budget=1000,
            settings=NOISY,
            seed=seed,
            progress=False,
        )
        ratios.append((bowl(result.recommended_x) - 0.5 + 1e-15) / (bowl(result.x) - 0.5 + 1e-15))
    assert np.median(ratios) < 1.5
