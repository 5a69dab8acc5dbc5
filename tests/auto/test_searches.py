"""What each search can do by itself, and what the default owes to it."""

import numpy as np
import pytest
from scipy.integrate import odeint

from qcom_adapters import AutoSettings, Categorical, Integer, QCOMStrategy, Real, minimize
from qcom_adapters.problems import rastrigin, rosenbrock

CENTRE = np.array([1.5, -2.0, 0.7, 3.1])
BOX = [(-5, 5)] * 4
BUDGETS = {"guided": 90, "annealing": 2000, "cloud": 2000, "swarm": 3000}


@pytest.fixture(params=BUDGETS)
def search(request):
    return request.param


def sphere(x):
    return ((x - CENTRE) ** 2).sum(axis=-1)


def alone(search, seed=0, **options):
    return QCOMStrategy(
        BOX, BUDGETS[search], seed=seed, settings=AutoSettings(search=search), **options
    )


def finish(strategy, f, violations=lambda x: None):
    while not strategy.done:
        batch = strategy.ask()
        strategy.tell(batch.ids, f(batch.x), violations(batch.x))
    return strategy.result()


def test_a_search_finds_the_optimum_and_the_trace_names_it(search):
    result = finish(alone(search), sphere)
    assert result.fun < (0.3 if search == "guided" else 1e-3)  # it leaves the last digits to others
    assert set(result.trace["phase"]) - {"noise test"} == {search}


@pytest.mark.parametrize("search", ["guided", "annealing", "cloud"])
def test_its_probes_are_mirrored_pairs_where_no_wall_is_in_the_way(search):
    """The cloud's first slot holds a scout, and the pairs of a generation share their centre."""
    strategy, mirrored = alone(search), []
    while strategy.nfev < BUDGETS[search] / 2:
        batch = strategy.ask()
        centre, plus, minus = batch.x.reshape(-1, 3, 4).transpose(1, 0, 2)
        middle = (plus + minus) / 2
        mirrored += [*np.isclose(middle, middle[0] if search == "cloud" else centre).all(axis=1)]
        strategy.tell(batch.ids, sphere(batch.x))
    assert np.mean(mirrored) > 0.3


@pytest.mark.long
def test_failures_and_a_constraint_do_not_stop_it(search):
    def f(x):
        return np.where(x[:, 1] > 0.5, np.nan, sphere(x))

    results = [finish(alone(search, seed), f, lambda x: x[:, 0] - 0.5) for seed in range(7)]
    assert all(result.feasible for result in results)
    assert np.median([result.fun for result in results]) < 1.5  # the best feasible value is 1


@pytest.mark.slow
def test_it_handles_integers(search):
    result = finish(alone(search, integrality=[True, True, True, False]), sphere)
    assert result.fun < 0.25 + 0.09 + 0.01


@pytest.mark.slow
def test_it_goes_on_when_results_come_late_and_out_of_order(search):
    strategy, rng = alone(search), np.random.default_rng(0)
    while not strategy.done:
        strategy.ask(8 - len(strategy.pending))
        told = rng.choice(8, 3, replace=False)
        strategy.tell(strategy.pending.ids[told], sphere(strategy.pending.x[told]))
    assert strategy.result().fun < 0.1


def test_the_cloud_learns_a_turned_shape_with_a_kink():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    result = finish(alone("cloud"), lambda x: np.abs((x - CENTRE) @ turn) @ [1, 10, 100, 1000])
    assert result.fun < 0.1


@pytest.mark.slow
def test_hundreds_in_flight_still_find_the_deepest_basin():
    problem, errors = rastrigin(10, seed=0), []
    for seed in range(5):
        strategy = QCOMStrategy(problem.bounds, 16_000, seed=seed)
        while not strategy.done:
            batch = strategy.ask(256)
            strategy.tell(batch.ids, problem(batch.x))
        errors.append(strategy.result().fun)
    assert np.median(errors) < 5  # mostly 0; a local search ends near 60


RIPPLED = rastrigin(20, seed=0)
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]


def terraced_valley(x):
    return np.floor(np.abs((x - CENTRE) @ TURN) @ [100, 300, 1000, 3000])


def michalewicz(x):
    """Narrow wells in 10 variables that act apart. The best is 0."""
    return 9.66 - (np.sin(x) * np.sin(np.arange(1, 11) * x**2 / np.pi) ** 20).sum(axis=1)


# For each search: a problem that it is there for, the budget, and the error to get under.
HARD = {
    "annealing": (RIPPLED, RIPPLED.bounds, 4000, 10),
    "cloud": (terraced_valley, BOX, 3000, 1),
    "swarm": (michalewicz, [(0, np.pi)] * 10, 16_000, 0.15),
    "polish": (lambda x: (x - 1) ** 2 @ np.geomspace(1, 1e4, 45), [(-5, 5)] * 45, 12_000, 1e-6),
    "descent": (lambda x: np.abs(x - 3).sum(axis=1), [(-5, 5)] * 130, 700, 250),
}


@pytest.mark.parametrize("name", HARD)
def test_the_default_gives_a_hard_problem_to_the_search_that_solves_it(name):
    f, bounds, budget, limit = HARD[name]
    errors, solvers = [], []
    for seed in range(3):
        strategy, best = QCOMStrategy(bounds, budget, seed=seed), np.inf
        while best >= limit and not strategy.done:
            batch = strategy.ask()
            strategy.tell(batch.ids, values := f(batch.x))
            best = min(best, values.min())
        trace = strategy.result().trace
        errors.append(best)
        phases, lengths = trace["phase"], np.diff(np.r_[trace["nfev"], strategy.nfev])
        last_round = [phase for phase in phases if phase != "polish"][-1]
        in_polish = lengths[phases == "polish"].sum() > 0.8 * strategy.nfev
        solvers.append("polish" if in_polish else last_round)
    assert np.median(errors) < limit
    assert solvers.count(name) >= 2


def test_a_small_budget_is_enough_for_a_steep_valley():
    result = minimize(lambda x: (x - CENTRE) ** 2 @ [1, 1e2, 1e4, 1e6], BOX, budget=200, seed=0)
    assert result.fun < 1e-6


@pytest.mark.slow
def test_a_model_is_calibrated_from_a_good_start():
    times, true = np.linspace(0, 15, 20), np.array([1.1, 0.4, 0.1, 0.4])

    def populations(p):
        def rates(y, _):
            return [y[0] * (p[0] - p[1] * y[1]), y[1] * (p[2] * y[0] - p[3])]

        return odeint(rates, [10, 5], times, rtol=1e-9, atol=1e-9)

    observed = populations(true)
    result = minimize(
        lambda p: ((populations(p) - observed) ** 2).sum(),
        [(0.01, 2)] * 4,
        x0=true * [1.05, 0.95, 1.05, 0.95],
        budget=300,
        seed=0,
    )
    np.testing.assert_allclose(result.x, true, rtol=1e-3)


@pytest.mark.long
def test_a_category_gets_its_own_learning_rate():
    space = {"kind": Categorical("abc"), "rate": Real(1e-5, 1, log=True), "depth": Integer(1, 9)}

    def loss(p):
        best_rate, handicap = (-4, 0) if p["kind"] == "c" else (-2, 0.2)
        return (np.log10(p["rate"]) - best_rate) ** 2 / 2 + (p["depth"] / 9 - 0.6) ** 2 + handicap

    kinds = [minimize(loss, space, budget=60, seed=seed).x["kind"] for seed in range(6)]
    assert kinds.count("c") >= 5


def test_a_rough_score_gets_no_tiny_steps():
    asked = []
    minimize(lambda x: asked.append(x) or np.floor(3 * sphere(x)), BOX, budget=60, seed=0)
    gaps = np.abs(np.array(asked)[:, None] - asked).max(axis=2)
    assert np.tril(gaps < 0.05, -1).any(axis=1).sum() <= 1  # that one would be a test for noise


def test_noise_is_found_within_a_hundred_evaluations_of_a_stepped_score():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: round(sphere(x) + 3 * rng.normal()), BOX, budget=100, seed=0)
    assert result.noisy


@pytest.mark.parametrize("seed", range(3))
def test_a_polish_s_last_steps_are_not_taken_for_noise(seed):
    problem = rastrigin(5, seed=seed)
    strategy = QCOMStrategy(problem.bounds, 4000, x0=problem.x_opt + 0.1, seed=seed)
    while strategy.nfev < 600:
        batch = strategy.ask()
        strategy.tell(batch.ids, problem(batch.x))
    result = strategy.result()
    phases = list(result.trace["phase"])
    assert "noise test" in phases[phases.index("polish") :]
    assert result.fun < 1e-10
    assert not result.noisy
    np.testing.assert_array_equal(result.recommended_x, result.x)


@pytest.mark.slow
def test_the_test_for_noise_repeats_a_point_to_the_last_digit():
    space, rng = {name: Real(1e-3, 7, log=name < "c") for name in "abcd"}, np.random.default_rng(0)
    results = [
        minimize(lambda _: rng.normal(), space, budget=50, seed=s, log=True) for s in range(6)
    ]
    assert any(result.noisy for result in results)
    for result in results:
        x = np.array([list(row["x"].values()) for row in result.log])
        assert len(np.unique(x, axis=0)) == len(np.unique(x.round(9), axis=0))


@pytest.mark.long
def test_a_polish_that_the_budget_cut_off_goes_on_when_it_is_raised():
    problem, start = rosenbrock(10, seed=0), np.random.default_rng(0).uniform(-2, 1, 10)
    ratios = []
    for seed in range(5):
        strategy = QCOMStrategy(problem.bounds, 300, x0=start, seed=seed)
        first = finish(strategy, problem).fun
        strategy.budget = 600
        ratios.append(finish(strategy, problem).fun / first)
    assert np.median(ratios) < 0.5


def test_a_named_search_leaves_room_for_a_full_polish():
    settings = AutoSettings(search="annealing", n_points=4, polish=True)
    strategy = QCOMStrategy(BOX, 2000, seed=0, settings=settings)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    assert finish(strategy, lambda x: ((x - CENTRE) @ turn) ** 2 @ [1, 1e2, 1e4, 1e6]).fun < 1e-8


def test_one_point_averages_under_noise():
    settings = AutoSettings(search="annealing", n_points=1, noisy=True)
    strategy = QCOMStrategy(BOX, 3000, seed=0, settings=settings)
    noise = np.random.default_rng(0).normal
    assert sphere(finish(strategy, lambda x: sphere(x) + noise(size=len(x))).recommended_x) < 0.15


def test_an_equality_is_met_on_a_small_budget():
    equality = {"type": "eq", "fun": lambda x: x[:3].sum() - 1}
    result = minimize(sphere, BOX, budget=60, seed=0, constraints=equality)
    assert result.feasible
    assert result.fun == pytest.approx(0.8**2 / 3, abs=0.05)
