"""The repair of points that break linear constraints, tested on its own."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from qcom_adapters.space import Variables
from qcom_adapters.space.linear import levels

pytestmark = pytest.mark.filterwarnings("error")

INF = np.inf


def space(low, high, matrix, lb, ub, **kinds):
    matrix = np.atleast_2d(np.array(matrix, float))
    m, n = matrix.shape
    limits = np.column_stack([np.broadcast_to(side, m) for side in (lb, ub)]).astype(float)
    kinds = {name: np.broadcast_to(kind, n) for name, kind in kinds.items()}
    low, high = (np.broadcast_to(side, n) for side in (low, high))
    return Variables(low, high, matrix=matrix, limits=limits, **kinds)


def ordered(n):
    return np.eye(n)[:-1] - np.eye(n)[1:]


ASSIGNMENT = np.vstack([np.kron(np.eye(3), np.ones(3)), np.kron(np.ones(3), np.eye(3))])
# Two amounts that need their switches on, and a demand that takes both.
SWITCHED = [[1, 0, -10, 0], [0, 1, 0, -10], [1, 1, 0, 0]]
SPACES = {
    "shares": space(0, 1, np.ones(20), 1, 1),
    "ordered shares": space(0, 1, [*ordered(5), np.ones(5)], [-INF] * 4 + [1], [0] * 4 + [1]),
    "steps": space(0, 1, np.ones(5), 1, 1, step=0.05),
    "two sums": space(0, 20, [np.ones(6), np.arange(1, 7)], [30, 105], [30, 105], step=1),
    "coins": space(0, 30, [7, 11, 13, 17], 200, 200, step=1),
    "assignment": space(0, 1, ASSIGNMENT, 1, 1, step=1),
    "switches": space(0, [10, 10, 1, 1], SWITCHED, [-INF, -INF, 12], [0, 0, 12], step=[0, 0, 1, 1]),
    "logs": space(1e-8, 1, np.ones(5), 1, 1, log=True),
    "fixed": space([0, 0.2, 0], [1, 0.2, 1], np.ones(3), 1, 1),
    "open": space(-INF, INF, [[1, 1, 1], [1, -1, 0]], [1000, 0], [1000, INF]),
    "unequal ranges": space(0, [1, 1e9, 1e-6], np.ones(3), 1, 1),
    "repeated and empty rows": space(0, 1, [[1, 1], [2, 2], [0, 0]], [1, 2, 0], [1, 2, INF]),
    "an equality in two halves": space(0, 1, np.ones((2, 3)), [1, -INF], [INF, 1]),
    "one point": space(0, 1, np.ones(4), -INF, 0),
}


@pytest.mark.parametrize("name", SPACES)
def test_every_row_decodes_to_an_allowed_point_which_then_stays(name):
    variables = SPACES[name]
    x = variables.decode(np.random.default_rng(0).uniform(-0.2, 1.2, (12, variables.n_free)))
    sums, (low, high) = x @ variables.linear.matrix.T, variables.linear.limits.T
    assert ((low - 1e-10 <= sums) & (sums <= high + 1e-10)).all()
    assert (variables.contains(x) & variables.on_grid(x)).all()
    assert variables.decode(variables.encode(x)) == pytest.approx(x, rel=1e-9, abs=1e-12)
    assert len(np.unique(x, axis=0)) > 2 or name == "one point"


def test_the_point_is_the_nearest_in_shares_of_the_ranges():
    rng, high = np.random.default_rng(0), np.array([1, 10, 100, 5, 2])
    matrix = rng.normal(size=(3, 5)) / high
    middle = matrix @ high / 2
    lb, ub = middle - np.array([0, INF, 0.1]), middle + np.array([0, 0.1, 0.1])
    variables = space(0, high, matrix, lb, ub)
    parts = [LinearConstraint((matrix * high)[s], lb[s], ub[s]) for s in (slice(1), slice(1, 3))]
    for u in rng.random((10, 5)):
        nearest = minimize(
            lambda v, u: (v - u) @ (v - u), np.full(5, 0.5), (u,), "SLSQP",
            bounds=[(0, 1)] * 5, constraints=parts, tol=1e-12,
        )  # fmt: skip
        assert variables.snap(u[None])[0] == pytest.approx(nearest.x, abs=0.01)


def test_an_inequality_holds_to_the_last_digit_in_any_order_of_summing():
    prices = np.random.default_rng(0).uniform(1, 9, 10)
    x = space(0, 100, prices, -INF, 1234.5).decode(np.random.default_rng(1).random((200, 10)))
    assert (x @ prices).max() == pytest.approx(1234.5, rel=1e-12)
    assert max((x @ prices).max(), *(sum(row[::-1]) for row in x * prices)) <= 1234.5


def test_log_scaled_variables_keep_their_ratios():
    variables = SPACES["logs"]
    wanted = np.array([[1e-7, 1e-4, 0.01, 0.1, 0.2]])
    assert variables.decode(variables.encode(wanted)) == pytest.approx(wanted / wanted.sum())


def test_the_units_of_a_constraint_do_not_matter():
    u = np.random.default_rng(0).random((20, 3))
    small, large = (space(0, 1, [[k, k, k], [1, -1, 0]], [k, 0], [k, INF]) for k in (1e-12, 1e12))
    assert small.decode(u) == pytest.approx(large.decode(u), abs=1e-12)


def test_integers_move_little():
    variables = space(0, 5, np.ones(3), 7, 7, step=1)
    allowed = np.array([p for p in itertools.product(range(6), repeat=3) if sum(p) == 7])
    u = np.random.default_rng(0).random((50, 3))
    wanted = variables.unrounded(u)
    least = np.linalg.norm(wanted[:, None] - allowed, axis=2).min(axis=1)
    assert np.linalg.norm(variables.decode(u) - wanted, axis=1) == pytest.approx(least, abs=0.5)


@pytest.mark.parametrize("name", SPACES)
def test_the_nearest_point_to_a_measured_row_is_allowed_and_then_keeps_its_digits(name):
    variables = SPACES[name]
    rng = np.random.default_rng(0)
    points = variables.decode(rng.random((4, variables.n_free)))
    x = variables.nearest(points * rng.uniform(0.99, 1.01, points.shape))
    assert (variables.contains(x) & variables.on_grid(x) & variables.allows(x)).all()
    assert x == pytest.approx(points, rel=0.05, abs=0.01 * np.abs(points).max())
    assert variables.nearest(x).tolist() == x.tolist()


def test_the_nearest_point_without_constraints():
    variables = Variables([20, 120, 0], [100, 120, 1], step=[5, 0, 0])
    x = variables.nearest(np.array([[30.4, 120.3, 0.1], [101, 119, -1]]))
    assert x.tolist() == [[30, 120, 0.1], [100, 120, 0]]


@pytest.mark.parametrize("step", [0, 0.1])
@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ([0.7, 0.3, np.nan], [0.7, 0.3, 0]),
        ([0.2, np.nan, np.nan], [0.2, 0.4, 0.4]),
        ([0.7, 0.305, np.nan], [0.7, 0.305, 0]),
        ([0.7, 0.6, np.nan], [0.7, 0.6, 0]),
        ([0.1, 0.1, 0.1], [0.1, 0.1, 0.1]),
    ],
)
def test_a_blank_gets_the_rest_of_a_sum(step, row, expected):
    variables = space(0, 1, np.ones(3), 1, 1, step=step)
    filled = variables.completed(np.array([row]), np.array([0.4, 0.3, 0.3]))
    assert filled[0] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("with_sum", [False, True])
def test_a_long_ordering_is_projected_with_no_dense_solve(monkeypatch, with_sum):
    """The nearest ordered point is the isotonic regression, and a sum shifts it."""
    monkeypatch.setattr(np.linalg, "solve", lambda *_: pytest.fail("cubic in the variables"))
    n, u = 300, np.random.default_rng(0).uniform(0.2, 0.8, (3, 300))
    rows, low, high = [*ordered(n), np.ones(n) * with_sum], [-INF] * (n - 1), [0] * (n - 1)
    x = space(0, 1, rows, [*low, 150 * with_sum], [*high, 150 * with_sum]).decode(u)
    # The min-max formula: the greatest over i ≤ k of the least over j ≥ k of the mean from i to j.
    totals, (i, j) = np.pad(u.cumsum(axis=1), ((0, 0), (1, 0))), np.indices((n, n))
    means = np.where(i <= j, (totals[:, j + 1] - totals[:, i]) / np.maximum(j - i + 1, 1), INF)
    least = np.minimum.accumulate(means[:, :, ::-1], axis=2)[:, :, ::-1]
    isotonic = np.where(i <= j, least, -INF).max(axis=1)
    assert (np.diff(x) >= 0).all()
    assert x == pytest.approx(isotonic + with_sum * (0.5 - u.mean(axis=1)[:, None]), abs=0.01)


def test_thousands_of_sides_of_a_circle_give_the_nearest_point_of_it():
    angles = np.linspace(0, 2 * np.pi, 5000, endpoint=False)
    variables = space(-9, 9, np.column_stack([np.cos(angles), np.sin(angles)]), -INF, 1)
    wanted = np.random.default_rng(0).uniform(2, 9, (20, 2)) * [1, -1]
    x = variables.nearest(wanted)
    assert variables.allows(x).all()
    assert x == pytest.approx(wanted / np.linalg.norm(wanted, axis=1)[:, None], abs=0.02)


@pytest.mark.parametrize(
    ("count", "rows", "most", "unit"), [(6, 1, 1000, 1), (8, 1, 10**5, 0.01), (12, 3, 20, 1)]
)
def test_equalities_that_few_levels_meet_need_no_solver(monkeypatch, count, rows, most, unit):
    """HiGHS takes seconds on these, and prints."""
    monkeypatch.setattr("scipy.optimize.milp", lambda *_, **__: pytest.fail("it was called"))
    rng = np.random.default_rng(0)
    prices = rng.integers(most // 8, most, (rows, count))
    totals = prices @ rng.integers(3, 8, count)
    variables = space(0, 10, prices * unit, totals * unit, totals * unit, step=1)
    x = variables.decode(rng.random((8, count)))
    assert (x @ prices.T == totals).all()
    assert variables.contains(x).all()
    assert len(np.unique(x, axis=0)) >= 6


def test_a_beam_that_is_wide_enough_finds_the_nearest_solution():
    rng, room = np.random.default_rng(0), np.array([[-3.0] * 4, [4.0] * 4])
    grid = np.array(list(itertools.product(range(-3, 5), repeat=4)))
    for _ in range(20):
        matrix, wanted = rng.integers(-9, 10, (2, 4)).astype(float), rng.uniform(-0.5, 0.5, 4)
        gaps = matrix @ rng.integers(-3, 5, 4) + np.array([[-1e-9, -5], [1e-9, INF]])
        allowed = grid[((gaps[0] <= grid @ matrix.T) & (grid @ matrix.T <= gaps[1])).all(axis=1)]
        nearest = allowed[np.linalg.norm(allowed - wanted, axis=1).argmin()]
        assert levels.beam(wanted, matrix, room, gaps, 4096)[0].tolist() == nearest.tolist()
        met = levels.meet_in_the_middle(wanted, matrix[:1], room, gaps[:, :1], 4096)
        assert len(met)
        assert met @ matrix[0] == pytest.approx(gaps[0, 0], abs=1e-8)


def test_thirty_thousand_integers_with_one_sum():
    variables = space(0, 1, np.ones(30_000), 10_000, 10_000, step=1)
    x = variables.decode(np.full((1, 30_000), 0.5))
    assert (x.sum(), set(x[0])) == (10_000, {0, 1})
