"""The trust region: its numerical pieces against known answers, and then whole runs."""

import json
import tracemalloc

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from qcom_adapters import Categorical, QCOMStrategy, Real, minimize
from qcom_adapters.auto.local.quadratic_program import least_distance
from qcom_adapters.auto.local.region import sqp
from qcom_adapters.auto.local.region.frame import Walls
from qcom_adapters.auto.local.region.models import Fit, Quadratics
from qcom_adapters.auto.local.region.readings import penalty_level
from qcom_adapters.core.history.results import HUGE

NO_WALLS = Walls(np.empty((0, 2)), np.empty(0))
BOX = [(-2, 2)] * 3


def fitted(functions, count, n=3):
    """A fit to random points around the origin, and what it predicts in the user's units."""
    offsets = np.random.default_rng(0).uniform(-1, 1, (count, n))
    fit = Fit(offsets, np.array([functions(z) for z in offsets]), np.array(functions(np.zeros(n))))
    return fit, lambda z: fit.models.at(z)[0] * fit.units


def test_a_fit_recovers_a_quadratic_and_a_plane():
    hessian = np.array([[4, 1, 0], [1, 3, -2], [0, -2, 5]])
    slope, normal = np.array([1, -2, 0.5]), np.array([3e6, 0, -1e6])
    fit, _ = fitted(lambda z: [7 + slope @ z + z @ hessian @ z / 2, normal @ z - 1e6], 13)
    assert fit.models.curvature[0] * fit.units[0] == pytest.approx(hessian, abs=1e-3)
    assert fit.models.slope[0] * fit.units[0] == pytest.approx(slope, abs=1e-3)
    assert fit.models.slope[1] * fit.units[1] == pytest.approx(normal, abs=1)
    assert fit.models.value * fit.units == pytest.approx([0, -1e6])
    assert fit.roughness() < 0.01


def test_a_fit_knows_that_noise_is_rough_and_where_it_is_unsure():
    rng = np.random.default_rng(1)
    fit, _ = fitted(lambda z: [rng.normal()], 40, n=6)
    assert fit.roughness() > 0.3
    assert fit.errors(np.full(6, 2.0)) > 10 * fit.errors(np.full(6, 0.05))


def test_a_fit_sees_through_an_absolute_value_a_clip_and_a_gap():
    def readings(z):
        plane = z @ [1.0, 2.0, -1.0] + 0.3
        return [z.sum(), abs(plane), max(plane - 0.5, 0.0), np.nan if z[0] > 0.5 else plane]

    fit, predict = fitted(readings, 14)
    assert fit.columns.tolist() == [0, 1, 2, 3, 1]
    found = predict(np.array([0.6, -0.7, 0.1]))  # the plane is at -0.6 here
    assert sorted(found[[1, 4]]) == pytest.approx([-0.6, 0.6], abs=1e-3)
    assert found[[2, 3]] == pytest.approx([-1.1, -0.6], abs=0.15)


def test_the_step_is_the_optimum_on_a_curved_constraint():
    """The least of x + y on a disc of radius 0.5."""
    models = Quadratics(np.array([0, -0.25]), np.array([[1.0, 1], [0, 0]]), np.zeros((2, 2, 2)))
    models.curvature[1] = 2 * np.eye(2)
    step, multipliers = sqp.solve(models, NO_WALLS, np.zeros(2))
    assert step == pytest.approx([-(0.125**0.5)] * 2, abs=1e-4)
    assert multipliers == pytest.approx([2**0.5], rel=0.02)


@pytest.mark.parametrize(
    ("slope", "bends", "walls", "expected"),
    [
        ([1, -1], [4, 2], NO_WALLS, [-0.25, 0.5]),
        ([1, -1], [4, 2], Walls(np.array([[0.0, 1]]), np.array([0.1])), [-0.25, 0.1]),
        ([3, 4], [0, 0], NO_WALLS, [-0.6, -0.8]),
        ([0, 0.1], [1, -1], NO_WALLS, [0, -1]),
    ],
    ids=["inside", "at a wall", "on a slope", "at a saddle"],
)
def test_the_step_without_constraints(slope, bends, walls, expected):
    models = Quadratics(np.zeros(1), np.array([slope], float), np.diag(bends)[None] * 1.0)
    step, _ = sqp.solve(models, walls, np.zeros(2))
    # The damping comes from a grid, so a step to the edge may end a little short of it.
    assert step == pytest.approx(expected, rel=0.25 if np.hypot(*expected) == 1 else 1e-6)


def test_least_distance_solves_a_corner_and_refuses_a_contradiction():
    rows, hard = np.array([[-1.0, 0], [-1, -1]]), np.zeros(2)
    z, multipliers = least_distance(rows, np.array([-3.0, -4]), hard)
    assert (*z, *multipliers) == pytest.approx([3, 1, 2, 1])
    assert least_distance(np.array([[1.0], [-1]]), np.array([-1.0, -1]), hard) is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("has_metric", [False, True])
def test_least_distance_is_optimal_among_thousands_of_rows_that_repeat(has_metric):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(2000, 6)) * np.geomspace(1e-6, 1e6, 2000)[:, None]
    rows = np.concatenate([rows, rows * (1 + 1e-9 * rng.normal(size=rows.shape))])
    norms = np.linalg.norm(rows, axis=1)
    room = rows @ np.full(6, 5.0) + norms * np.tile(rng.uniform(0.1, 1, 2000), 2)
    ways = rows * np.geomspace(1, 100, 6) if has_metric else rows
    z, multipliers = least_distance(rows, room, ways=ways)
    gaps = (room - rows @ z) / norms
    # The conditions of Karush, Kuhn and Tucker.
    assert gaps.min() > -1e-8
    assert multipliers.min() >= 0
    assert gaps[multipliers > 0].max() < 1e-8
    assert z == pytest.approx(-multipliers @ ways)


def design(x):
    """Both constraints are active at the optimum, (1, 1, 1), where the value is 0."""
    value = np.exp(1 - x[0]) / 2 + (x[1] - 2) ** 2 + (x[2] - 1.5) ** 2 - 1.75
    return value, [x @ x - 3, x[1] - x[0] / 2 - 0.5]


def median(run, seeds=3):
    return np.median([run(seed) for seed in range(seeds)])


def error(result):
    return abs(result.fun) if result.violation == 0 else np.inf


def steps(strategy, count, fun=design, batch=1):
    asked = []
    for _ in range(count):
        candidates = strategy.ask(batch)
        strategy.tell(candidates.ids, *zip(*map(fun, candidates.x), strict=True))
        asked.append(candidates.x)
    return np.concatenate(asked)


def is_in_region(strategy):
    return '"TrustRegion"' in json.dumps(strategy.to_state())


def test_a_design_takes_a_few_dozen_evaluations():
    assert median(lambda s: error(minimize(design, BOX, n_constraints=2, budget=40, seed=s))) < 1e-7


@pytest.mark.long
@pytest.mark.parametrize("is_folded", [False, True], ids=["two sides", "an absolute value"])
def test_an_equality(is_folded):
    """The least sum on the unit sphere is -√3, and the tolerance allows a little less."""

    def run(seed):
        if is_folded:
            fun, more = lambda x: (x.sum(), [abs(x @ x - 1) - 1e-4]), {"n_constraints": 1}
        else:
            fun, more = np.sum, {"constraints": NonlinearConstraint(lambda x: x @ x, 1, 1)}
        result = minimize(fun, BOX, budget=60, seed=seed, **more)
        return result.fun + 3**0.5 if result.violation == 0 else np.inf

    assert median(run) < 1e-3


@pytest.mark.long
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_an_integer_at_the_edge_of_its_constraint(scale):
    def simulate(x):
        return rosen(x[:3]) + 0.2 * (7 - x[3]), [scale * (x[3] - 7)]

    options = {"integrality": [0, 0, 0, 1], "n_constraints": 1, "budget": 400, "target": 1e-6}
    assert median(lambda s: error(minimize(simulate, [*BOX, (1, 12)], seed=s, **options))) < 1e-6


def test_memory_is_linear_in_the_number_of_constraints():
    """Thousands of tangents make a disc, on which the least of x + y is -√2."""

    def run(count):
        angles = np.linspace(0, 2 * np.pi, count)
        normals = np.column_stack([np.cos(angles), np.sin(angles)])
        options = {"n_constraints": count, "budget": 18, "x0": [1.5, 1], "seed": 0}
        tracemalloc.start()
        result = minimize(lambda x: (x.sum(), normals @ x - 1), BOX[:2], **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return result, peak

    (_, small), (result, large) = run(250), run(2000)
    assert result.feasible
    assert result.fun < -1.4
    assert large < 10 * small


def test_it_restarts_in_another_basin():
    """From x0 a local search ends at -0.5 on the constraint's other branch."""

    def simulate(x):
        return x[0] + (x[1] - 0.3) ** 2, [(x[0] + 0.5) * (x[0] + 1.9) * -1e3, -1.95 - x[0]]

    options = {"x0": [1, 1], "n_constraints": 2, "budget": 120, "target": -1.95 + 1e-6}
    assert median(lambda s: minimize(simulate, BOX[:2], seed=s, **options).fun) < -1.95 + 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("radius", [3, 0.3], ids=["feasible", "never feasible"])
def test_the_units_of_the_constraints_do_not_change_the_run(radius):
    def points(scales):
        def simulate(x):
            value, (ball, plane) = design(x)
            return value, np.multiply(scales, [ball + 3 - radius, plane + 2 / radius])

        return steps(QCOMStrategy(BOX, 50, x0=[-2, 2, 2], seed=0), 50, simulate)

    assert np.array_equal(points((1, 1)), points((2.0**40, 2.0**-30)))


@pytest.mark.parametrize("batch", [1, 3])
def test_a_saved_run_goes_on_exactly(batch):
    whole, resumed = QCOMStrategy(BOX, 60, seed=0), QCOMStrategy(BOX, 60, seed=0)
    expected, found, in_region = steps(whole, 24 // batch, batch=batch), [], []
    for _ in range(24 // batch):
        resumed = QCOMStrategy.from_state(json.loads(json.dumps(resumed.to_state())))
        in_region.append(is_in_region(resumed))
        found.append(steps(resumed, 1, batch=batch))
    assert sum(in_region) > 2
    assert np.array_equal(np.concatenate(found), expected)


def test_it_gives_triples_to_a_caller_who_names_no_number():
    strategy = QCOMStrategy([(-9, 9)] * 3, 90, seed=0)
    is_mirrored = []
    while not strategy.done:
        batch, in_region = strategy.ask(), is_in_region(strategy)
        if in_region and len(batch) == 3:
            is_mirrored.append(np.allclose(batch.x[1] + batch.x[2], 2 * batch.x[0]))
        strategy.tell(batch.ids, ((batch.x - 1) ** 2).sum(axis=1) + np.sin(batch.x[:, 0] - 1) ** 4)
    assert len(is_mirrored) > 3
    assert np.mean(is_mirrored) > 0.7  # a wall may clip a probe
    assert strategy.best.fun < 1e-8


def test_workers_whose_results_come_late_or_never():
    def run(seed):
        strategy, rng, flying = QCOMStrategy(BOX, 120, seed=seed), np.random.default_rng(seed), []
        while not strategy.done and not error(strategy.best) < 1e-5:
            batch = strategy.ask(4 - len(flying))
            flying += zip(batch.ids, batch.x, strict=True)
            key, x = flying.pop(rng.integers(4))
            if rng.random() > 0.03:
                value, violations = design(x)
                strategy.tell([key], [value], [violations])
        return error(strategy.best)

    assert median(run) < 1e-5


@pytest.mark.long
@pytest.mark.parametrize("where", ["at random", "next to the optimum"])
def test_failed_evaluations(where):
    def run(seed):
        rng = np.random.default_rng(seed)

        def simulate(x):
            fails = rng.random() < 0.15 if where == "at random" else x.max() > 1.05
            return (np.nan, [np.nan] * 2) if fails else design(x)

        return error(minimize(simulate, BOX, n_constraints=2, budget=100, seed=seed, target=1e-5))

    assert median(run, seeds=13) < 1e-5


@pytest.mark.slow
def test_linear_constraints_hold_the_step():
    """Shares that sum to 1, the first at most half the second. The optimum is (0.2, 0.4, 0.4)."""
    constraints = LinearConstraint([[1, 1, 1], [2, -1, 0]], [1, -np.inf], [1, 0])

    def run(seed):
        options = {"constraints": constraints, "budget": 40, "seed": seed}
        result = minimize(lambda x: ((x - [0.4, 0.3, 0.4]) ** 2).sum(), [(0, 1)] * 3, **options)
        return np.abs(result.x - [0.2, 0.4, 0.4]).max()

    assert median(run) < 1e-6


def test_a_category_is_held_while_the_rest_is_refined():
    space = {"kind": Categorical([0.0, 1.0, 2.0]), "a": Real(-2, 2), "b": Real(-2, 2)}

    def loss(p):
        return p["kind"] + (p["a"] - 0.3) ** 2 + 5 * (p["a"] + p["b"]) ** 2

    assert median(lambda s: minimize(loss, space, budget=70, seed=s, target=1e-9).fun) < 1e-9


@pytest.mark.slow
def test_it_soon_leaves_a_function_that_is_not_smooth():
    def trials_in_region(seed):
        def rough(x):
            return x @ x + 3 * np.sin(1e9 * x @ [1, 2, 3]), [x[0] - 1]

        strategy, count = QCOMStrategy(BOX, 50, seed=seed), 0
        for _ in range(50):
            count += is_in_region(strategy)
            steps(strategy, 1, rough)
        return count

    assert 0 < median(trials_in_region) <= 20


@pytest.mark.parametrize(
    ("n", "radius", "elsewhere"), [(12, 0.3, 3e19), (5, 0.01, 999.0), (5, 1e-4, np.nan)]
)
def test_a_small_island_of_values_around_x0(n, radius, elsewhere):
    def f(x):
        return np.sum(np.cosh(x / radius - 1 / 6) - 1) if x @ x < radius**2 else elsewhere

    options = {"x0": np.zeros(n), "budget": 12 * n + 20, "target": 1e-7}
    assert median(lambda s: minimize(f, [(-5, 5)] * n, seed=s, **options).fun) < 1e-7


@pytest.mark.parametrize(
    ("values", "violations", "expected"),
    [
        ([0.1, 0.2, 1e20], [0, 0, 0], 1e20),
        ([1, 300, 999, 999, 999], [0] * 5, 999),
        ([-5, 1e6 + 2, 1e6 + 1], [0, 2, 1], 1e6 + 1),
        ([1, 2, 300], [0, 0, 0], HUGE),
        ([1, 6, 9, 9, 9], [0] * 5, HUGE),
        ([1, 1, 9, 9, 9], [1, 1, 0, 0, 0], HUGE),
    ],
    ids=["huge", "repeated", "with a slope", "an outlier", "a step", "the price of feasibility"],
)
def test_a_penalty_is_told_from_a_high_value(values, violations, expected):
    assert penalty_level(np.array(values, float), np.array(violations)) == expected
