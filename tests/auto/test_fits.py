"""Fits from residuals: the search, the covariance, and the models' numerical pieces."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, curve_fit, least_squares

from qcom_adapters import AutoSettings, Categorical, Integer, QCOMStrategy, Real, minimize
from qcom_adapters.auto.local.region.fit.surface import Surface
from qcom_adapters.auto.plan.schedule import Facts, schedule

pytestmark = pytest.mark.filterwarnings("error")

T, ERROR = np.linspace(0, 5, 60), 0.03
BOX, TRUTH = [(0.1, 20), (0.01, 5), (-3, 3), (0.1, 4)], [2, 0.7, 0.5, 1.5]
ERRORS = np.random.default_rng(0).normal(0, ERROR, len(T))


def wave(t, height, damping, level, frequency):
    return height * np.exp(-damping * t) * np.cos(frequency * t) + level


DATA, DECAY = wave(T, *TRUTH) + ERRORS, 2 * np.exp(-0.7 * T) + ERRORS
BEST, COVARIANCE = curve_fit(wave, T, DATA, TRUTH)
DECAY_BEST, DECAY_COVARIANCE = curve_fit(lambda t, a, k: a * np.exp(-k * t), T, DECAY, [2, 0.7])


def misfit(x):
    return wave(T, *(x.values() if isinstance(x, dict) else x)) - DATA


def excess(x):
    """How far χ² is above its least."""
    return (misfit(x) @ misfit(x) - misfit(BEST) @ misfit(BEST)) / ERROR**2


def fit(fun, bounds=BOX, budget=70, seed=0, **options):
    return minimize(fun, bounds, budget=budget, seed=seed, residuals=True, **options)


def test_a_quadratic_surface_is_recovered_in_all_that_a_sum_of_squares_needs():
    rng = np.random.default_rng(0)
    slopes, bends = rng.normal(size=(50, 3)), 0.1 * rng.normal(size=(50, 3, 3))
    here, z = rng.normal(size=50), np.array([0.03, -0.02, 0.01])

    def residuals(z):
        return here + slopes @ z + bends @ z @ z

    offsets = 0.02 * rng.normal(size=(12, 3))
    surface = Surface.through(offsets, np.array([here, *map(residuals, offsets)]), noise=0.0)
    (values, jacobian), true_jacobian = surface.at(z), slopes + (bends + bends.swapaxes(1, 2)) @ z
    hessian = 2 * true_jacobian.T @ true_jacobian + 2 * (bends.T + bends.T.swapaxes(0, 1)) @ here
    assert values @ values == pytest.approx(residuals(z) @ residuals(z), rel=1e-6)
    np.testing.assert_allclose(values @ jacobian, residuals(z) @ true_jacobian, atol=1e-3)
    np.testing.assert_allclose(surface.hessian(z), hessian, atol=0.2)


@pytest.mark.parametrize(
    "bounds",
    [
        BOX,
        [(0, 1e6), (0, 5), (-1e5, 1e5), (0.1, 4)],
        {"a": Real(0.01, 100, log=True), "k": Real(0.01, 10, log=True), "c": (-3, 3), "w": (0, 3)},
    ],
    ids=["plain", "wide", "logarithmic"],
)
def test_the_fit_and_its_covariance_are_those_of_curve_fit(bounds):
    result = fit(misfit, bounds, budget=80)
    assert excess(result.x) < 1e-4
    np.testing.assert_array_equal(result.residuals, misfit(result.x))
    assert result.fun == pytest.approx(result.residuals @ result.residuals, rel=1e-14)
    units = np.sqrt(np.outer(COVARIANCE.diagonal(), COVARIANCE.diagonal()))
    np.testing.assert_allclose(result.covariance / units, COVARIANCE / units, atol=2e-3)
    assert not result.noisy


@pytest.mark.parametrize("unit", [1e-70, 1e70])
def test_the_unit_of_the_residuals_does_not_matter(unit):
    result = fit(lambda x: unit * misfit(x), budget=45)
    assert excess(result.x) < 0.1
    np.testing.assert_allclose(result.covariance.diagonal(), COVARIANCE.diagonal(), rtol=0.01)


def test_a_few_dozen_evaluations_do_what_the_sum_alone_cannot():
    assert np.median([excess(fit(misfit, budget=35, seed=seed).x) for seed in range(3)]) < 0.01
    assert excess(minimize(lambda x: misfit(x) @ misfit(x), BOX, budget=35, seed=0).x) > 1


@pytest.mark.parametrize("budget", [30, 70])
def test_a_product_has_infinite_variances_and_spoils_no_other(budget):
    result = fit(lambda x: x[0] * x[1] * np.exp(-x[2] * T) - DECAY, [(0.1, 10)] * 3, budget)
    assert result.covariance.diagonal()[:2].tolist() == [math.inf] * 2
    assert result.covariance[2, 2] == pytest.approx(DECAY_COVARIANCE[1, 1], rel=0.3)


def test_an_unused_parameter_has_an_infinite_variance_and_a_fixed_one_has_none():
    variances = fit(lambda x: misfit(x[:4]), [*BOX, (0, 1), (3, 3)], 90).covariance.diagonal()
    np.testing.assert_allclose(variances, [*COVARIANCE.diagonal(), math.inf, 0], rtol=0.01)


def test_fewer_residuals_than_parameters_are_solved_and_fix_nothing():
    result = fit(lambda x: [x @ x - 1, x[0] - x[1]], [(-2, 3)] * 4, budget=40)
    assert result.fun < 1e-16
    assert np.isposinf(result.covariance).all()


@pytest.mark.parametrize("budget", [1, 4])
def test_too_few_results_claim_no_certainty(budget):
    assert np.isposinf(fit(misfit, budget=budget).covariance).all()


@pytest.mark.slow
def test_the_covariance_outlasts_the_restarts_and_a_solver_that_rounds():
    result = fit(lambda x: (misfit(x) + DATA).astype(np.float32) - DATA, budget=330)
    np.testing.assert_allclose(result.covariance.diagonal(), COVARIANCE.diagonal(), rtol=0.01)


@pytest.mark.slow
def test_a_start_in_a_poor_basin_is_left():
    def beat(x):
        return x[0] * np.sin(x[1] * T) - np.sin(2 * T)

    box, start = [(0.5, 4), (1, 6)], [1, 5.5]
    alone = 2 * least_squares(beat, start, bounds=np.transpose(box)).cost
    assert np.median([fit(beat, box, 100, seed, x0=start).fun for seed in range(3)]) < 1e-6
    assert alone > 10


@pytest.mark.slow
def test_a_start_on_a_steep_exponential_is_left():
    box = [(0, 10), (-30, 50)]
    results = [fit(lambda x: x[0] * np.exp(x[1] * T) - DECAY, box, 100, seed) for seed in range(3)]
    assert np.median([-result.x[1] for result in results]) == pytest.approx(DECAY_BEST[1], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "on_the_edge"),
    [
        ({"bounds": [(0.1, 1.8), *BOX[1:]]}, lambda v: [1.8, *v]),
        (
            {"constraints": LinearConstraint([1, 0, 1, 0], 2.4, 2.4)},
            lambda v: [2.4 - v[1], *v],
        ),
        (
            {"constraints": NonlinearConstraint(lambda x: x[0] * x[1], 0, 1.2)},
            lambda v: [1.2 / v[0], *v],
        ),
    ],
    ids=["bound", "linear", "nonlinear"],
)
def test_an_optimum_on_an_edge(options, on_the_edge):
    result = fit(misfit, **options)
    assert result.feasible
    lowest = 2 * least_squares(lambda v: misfit(on_the_edge(v)), TRUTH[1:]).cost
    assert result.fun == pytest.approx(lowest, rel=1e-5)
    assert np.isfinite(result.covariance).all()


@pytest.mark.long
def test_an_integer_and_a_category_are_found_and_have_no_variance():
    shapes = {"bell": lambda z: np.exp(-z * z), "tail": lambda z: np.exp(-z)}

    def pulse(rate, stages, shape):
        return (rate * T) ** stages * shapes[shape](rate * T) / math.factorial(stages)

    data = pulse(1.3, 4, "tail") + ERRORS / 20
    space = {"rate": Real(0.1, 5), "stages": Integer(1, 12), "shape": Categorical(list(shapes))}
    start = {"rate": 3, "stages": 9, "shape": "bell"}
    results = [fit(lambda x: pulse(**x) - data, space, 120, seed, x0=start) for seed in range(3)]
    result = sorted(results, key=lambda result: result.fun)[1]
    assert result.x == {"rate": pytest.approx(1.3, 0.01), "stages": 4, "shape": "tail"}
    assert np.isnan(result.covariance.diagonal()).tolist() == [False, True, True]


def test_every_category_gets_a_fit_before_any_gets_a_second():
    space = {"rate": Real(0.1, 5), "level": Categorical(list(range(5)))}
    result = fit(lambda x: x["rate"] * T - x["level"] - 1, space, 60, log=True)
    levels = [level for level, _ in itertools.groupby(r["x"]["level"] for r in result.log)]
    assert set(levels[:9]) == set(range(5))  # the best is taken up again in between


@pytest.mark.slow
@pytest.mark.parametrize("failure", [math.nan, np.full(len(T), 1e6)], ids=["nan", "penalty"])
def test_a_start_where_the_simulator_fails(failure):
    results = [fit(lambda x: misfit(x) if x[0] < 8 else failure, seed=s) for s in range(3)]
    assert np.median([excess(result.x) for result in results]) < 1


@pytest.mark.long
def test_under_noise_the_models_choose_the_point_and_say_what_to_expect():
    rng, results = np.random.default_rng(0), []
    for seed in range(3):
        results.append(fit(lambda x: misfit(x) + rng.normal(0, ERROR, len(T)), BOX, 200, seed))
    assert all(result.noisy for result in results)
    assert np.median([excess(result.recommended_x) for result in results]) < 1
    reruns = [
        misfit(r.recommended_x) @ misfit(r.recommended_x) + len(T) * ERROR**2 for r in results
    ]
    misses = [abs(r.recommended_fun - rerun) for r, rerun in zip(results, reruns, strict=True)]
    assert np.median(misses) < 2 * np.median([result.standard_error for result in results])
    assert np.median([result.standard_error for result in results]) < np.median(reruns) / 10
    ratios = np.median([r.covariance.diagonal() for r in results], axis=0) / COVARIANCE.diagonal()
    assert ((ratios > 0.7) & (ratios < 2.5)).all()


@pytest.mark.parametrize(("in_flight", "budget"), [(None, 70), (6, 120)], ids=["triples", "late"])
def test_results_that_come_in_triples_or_late(in_flight, budget):
    strategy, rng = QCOMStrategy(BOX, seed=0, residuals=True), np.random.default_rng(0)
    while strategy.nfev < budget:
        if in_flight is None:
            batch = strategy.ask()
            assert len(batch) % 3 == 0
            strategy.tell(batch.ids, [misfit(x) for x in batch.x])
        else:
            strategy.ask(in_flight - len(strategy.pending))
            pending, row = strategy.pending, rng.integers(in_flight)
            strategy.tell(pending.ids[row], misfit(pending.x[row]))
    assert excess(strategy.best.x) < 0.01


def test_the_region_keeps_its_size_while_the_first_points_are_in_flight():
    strategy = QCOMStrategy(BOX, seed=0, residuals=True)
    batch = strategy.ask(8)
    strategy.tell(batch.ids[0], misfit(batch.x[0]))
    offset = (strategy.ask(1).x[0] - batch.x[0]) / np.ptp(BOX, axis=1)
    assert np.linalg.norm(offset) == pytest.approx(0.05)


def test_results_from_elsewhere_make_the_first_model():
    strategy = QCOMStrategy(BOX, 4, seed=0, residuals=True)
    points = BEST + np.random.default_rng(0).normal(0, 0.1, (8, 4))
    strategy.observe(points, [misfit(x) for x in points], charge=False)
    while not strategy.done:
        batch = strategy.ask(1)
        strategy.tell(batch.ids, misfit(batch.x[0]))
    assert excess(strategy.best.x) < 1 < min(map(excess, points)) / 10


def test_a_named_search_minimizes_the_sum_and_still_reports_the_fit():
    result = fit(misfit, budget=300, settings=AutoSettings(search="cloud"))
    assert set(result.trace["phase"]) == {"cloud"}
    np.testing.assert_array_equal(result.residuals, misfit(result.x))


def test_a_long_run_turns_to_the_searches_of_the_whole_box():
    assert list(map(str, schedule(5, 300, facts=Facts(residuals=True)))) == ["fits (best) 300"]
    searches = [step.search for step in schedule(5, 20_000, facts=Facts(residuals=True))]
    assert searches[0] == "fits"
    assert "cloud" in searches
    after = Facts(residuals=True, spent=5000, done=[("fits", "best"), ("cloud", "box")])
    assert "swarm" in [step.search for step in schedule(5, 15_000, facts=after)]
