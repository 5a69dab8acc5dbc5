import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from qcom_adapters import AutoSettings, QCOMStrategy, minimize
from qcom_adapters.driver._constraints import read_constraints

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 2
INF = np.inf


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [
        (NonlinearConstraint(np.sum, -INF, 4), [-1]),
        (NonlinearConstraint(np.sum, 5, 9), [2, -6]),
        (NonlinearConstraint(np.square, 2, INF), [1, -2]),
        (NonlinearConstraint(np.square, [0, -INF], [INF, 3]), [-1, 1]),
        (NonlinearConstraint(np.sum, -INF, INF), []),
        (NonlinearConstraint(np.sum, 3, 3), [0, 0]),
        (NonlinearConstraint(lambda x: [INF, -INF], 0, INF), [-INF, INF]),
        (LinearConstraint([[1, 1], [1, -1]], [0, -INF], 2), [-3, 1, -3]),
        (LinearConstraint(sparse.csr_matrix([[2.0, 1.0]]), ub=3), [1]),
        (Bounds([0, 3], INF), [-1, 1]),
        (Bounds(ub=1.5), [-0.5, 0.5]),
        ({"type": "ineq", "fun": lambda x, a: x[0] - a, "args": (3,)}, [2]),
        ({"type": "eq", "fun": np.sum}, [-3, 3]),
        ({"type": "INEQ", "fun": np.sum}, [-3]),
        ({"type": "Eq", "fun": np.sum}, [-3, 3]),
        (NonlinearConstraint(np.sum, 3, 3, keep_feasible=True), [0, 0]),
        (LinearConstraint(np.eye(2), [1, -INF], [1, 5], [True, False]), [0, 0, -3]),
        (np.array([{"type": "ineq", "fun": np.sum}]), [-3]),
    ],
)
def test_each_finite_side_is_one_signed_column(constraint, expected):
    (read,) = read_constraints(constraint, 2)
    assert read.columns(read(np.array([1.0, 2.0]))).tolist() == pytest.approx(expected)


@pytest.mark.long
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_search_ends_on_the_edge(sphere, vectorized):
    constraints = [LinearConstraint([1, 1], ub=0), NonlinearConstraint(lambda x: x @ x, 0, 16)]
    result = minimize(
        sphere.value, BOX, x0=[4, 4], constraints=constraints, budget=100, seed=0,
        vectorized=vectorized,
    )  # fmt: skip
    assert result.feasible
    assert result.x.sum() <= 0
    assert result.fun == pytest.approx(2 * 1.25**2, abs=0.05)


@pytest.mark.slow
def test_a_small_feasible_region_is_found(sphere):
    ball = NonlinearConstraint(lambda x: ((x + 3) ** 2).sum(), -INF, 0.25)
    result = minimize(sphere.value, [(-5, 5)] * 6, constraints=ball, budget=150, seed=0)
    assert result.feasible
    assert result.fun == pytest.approx((4.25 * 6**0.5 - 0.5) ** 2, rel=0.01)


def test_an_equality_is_met_within_its_tolerance(sphere):
    line = {"type": "eq", "fun": lambda x: x[0] - 2 * x[1] - 3}
    result = minimize(sphere.value, BOX, constraints=line, budget=100, seed=0)
    assert result.feasible
    assert abs(line["fun"](result.x)) <= 1e-4
    assert result.fun == pytest.approx(4.25**2 / 5, abs=0.05)


def test_with_no_feasible_point_the_result_is_the_nearest(sphere):
    result = minimize(sphere.value, BOX, constraints=Bounds(6, INF), budget=60, seed=0)
    assert (result.success, result.feasible) == (False, False)
    assert "No feasible point" in result.message
    assert result.violation == pytest.approx(2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("failure", [lambda: 1 / 0, lambda: np.nan])
def test_a_constraint_that_fails_is_a_failed_evaluation(sphere, failure, vectorized):
    constraint = NonlinearConstraint(lambda x: failure() if x[0] > 0.5 else [1, 1], [0, 0], INF)
    options = {"catch": ZeroDivisionError, "vectorized": vectorized, "budget": 50, "seed": 0}
    result = minimize(sphere.value, BOX, constraints=constraint, **options)
    assert result.nfail > 0
    assert result.feasible
    assert result.x[0] <= 0.5


def test_a_constraint_that_gives_fewer_numbers_is_an_error_and_loses_no_result(sphere):
    fun = sphere()
    shrinking = {"type": "ineq", "fun": lambda x: [1, -1] if len(fun.points) < 3 else [1]}
    with pytest.raises(ValueError, match="gave 1 numbers, and 2 before") as caught:
        minimize(fun, BOX, constraints=shrinking, budget=9)
    assert (caught.value.qcom_result.nfev, caught.value.qcom_result.feasible) == (3, False)


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_search_is_told_the_violations_of_a_failure_and_no_others(monkeypatch, vectorized):
    told, tell = [], QCOMStrategy.tell
    monkeypatch.setattr(
        QCOMStrategy,
        "tell",
        lambda *a, **k: (told.extend([[np.nan] * 2] if a[3] is None else a[3]), tell(*a, **k)),
    )
    margins = iter([lambda: 1, lambda: 1 / 0, lambda: -2])
    minimize(
        lambda x: (x[..., 0] * np.nan, x[..., 0] * 0 + 5), BOX, n_constraints=1, budget=3,
        constraints={"type": "ineq", "fun": lambda x: next(margins)()}, catch=ArithmeticError,
        vectorized=vectorized, settings=AutoSettings(search="cloud"),
    )  # fmt: skip
    np.testing.assert_array_equal(told, [[5, -1], [np.nan, np.nan], [5, 2]])


def test_a_constraint_may_overwrite_its_argument(sphere):
    constraint = {"type": "ineq", "fun": lambda x: x.fill(9) or 1}
    result = minimize(sphere.value, BOX, constraints=constraint, budget=30, seed=0)
    assert result.fun == sphere.value(result.x)


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (np.sum, "constraints=.* pass SciPy's"),
        ([{"type": "le", "fun": np.sum}], r"constraints\[0\]=.* pass SciPy's"),
        ({"type": "ineq"}, "fun=None"),
        (NonlinearConstraint(np.sum, 2, 1), "lb=2 and ub=1"),
        (NonlinearConstraint(np.sum, np.nan, 1), "lb=nan"),
        (NonlinearConstraint(np.sum, [0, 0], [1, 1, 1]), r"lb=\[0, 0\]"),
        (NonlinearConstraint(np.sum, [0, 0], 1), "gave 1 numbers and has 2"),
        (NonlinearConstraint(lambda x: None, 0, 1), r"constraints\(x\)=None"),
        (LinearConstraint([1, 1, 1], 0, 1), "for 3 variables and bounds has 2"),
        (Bounds([0, 0, 0], 1), "for 3 variables"),
    ],
)
def test_a_bad_constraint_is_named_before_any_evaluation(sphere, constraints, message):
    fun = sphere()
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(fun, BOX, constraints=constraints, budget=10, catch=Exception)
    assert not fun.points


@pytest.mark.parametrize("test", [lambda x: float(x[0]) > 0.5, lambda x: x > 0.5])
def test_a_yes_or_no_that_could_never_be_broken_is_refused(test):
    with pytest.raises(TypeError, match="both True and False lie within its limits"):
        minimize(np.sum, [(-1, 1)], budget=5, constraints={"type": "ineq", "fun": test})
