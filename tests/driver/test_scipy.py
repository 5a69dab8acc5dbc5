"""`scipy_method`, always through SciPy's own `minimize`."""

import sys

import numpy as np
import pytest
from scipy import optimize

from qcom_adapters import PaperSettings, minimize, scipy_method

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-5, 5)] * 2


def bowl(x, centre=1.25):
    return ((x - centre) ** 2).sum()


def solve(fun=bowl, x0=(0, 0), options=None, **keywords):
    options = {"budget": 60, "seed": 0} | (options or {})
    return optimize.minimize(fun, x0, method=scipy_method, options=options, **keywords)


@pytest.mark.long
@pytest.mark.parametrize("bounds", [BOX, np.array(BOX), optimize.Bounds(-5, 5), [(-5, 5)]])
def test_it_makes_the_run_of_minimize(bounds):
    constraint = {"type": "ineq", "fun": lambda x: 1 - x[0]}
    result = solve(args=(2,), bounds=bounds, constraints=constraint)
    expected = minimize(bowl, BOX, args=(2,), x0=[0, 0], constraints=constraint, budget=60, seed=0)
    np.testing.assert_array_equal(result.x, expected.x)
    assert (result.success, result.status, result.nfev) == (True, 0, 60)
    assert result.nit == expected.nit > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (None, [30, 30]),
        ([(None, 2), (0, None)], [2, 30]),
        (optimize.Bounds([-np.inf, 40], np.inf), [30, 40]),
    ],
)
def test_sides_may_be_open_and_a_start_outside_is_moved_in(bounds, expected):
    assert solve(args=(30,), bounds=bounds).x == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("bounds", [None, BOX])
def test_integers_with_and_without_bounds(bounds):
    result = solve(bounds=bounds, options={"integrality": [True, False]})
    assert result.x == pytest.approx([1, 1.25], abs=0.01)


def test_the_callback_s_signature_chooses_its_argument_and_its_return_is_ignored():
    points, results = [], []
    result = solve(callback=lambda xk: points.append(xk) or True)
    solve(callback=lambda intermediate_result: results.append(intermediate_result))
    np.testing.assert_array_equal(points, [r.x for r in results])
    assert result.nfev == results[-1].nfev == 60
    assert solve(callback=lambda xk: next(iter(()))).status == 99


def test_scipy_s_own_limits_work():
    options = {"maxfev": 7, "disp": 0}
    assert optimize.minimize(bowl, [0], method=scipy_method, options=options).nfev == 7
    result = solve(options={"maxiter": 3})
    assert (result.nit, result.status, result.message) == (3, 6, "maxiter=3 stopped the run.")


def test_what_it_has_no_use_for_is_named_in_a_warning():
    with pytest.warns(optimize.OptimizeWarning, match="does not use bugdet, jac, tol") as warned:
        result = solve(lambda x: (bowl(x), 2 * x), jac=True, tol=1e-3, options={"bugdet": 1})
    assert warned[0].filename == __file__
    assert result.fun < 1e-3


def test_the_paper_s_gradient_method_gets_jac():
    settings = PaperSettings.named("DGCM", 0.01, k_max=5)
    assert solve(bounds=BOX, jac=lambda x: 2 * (x - 1.25), options={"settings": settings}).success


def test_a_run_without_a_value_returns_its_start():
    result = solve(lambda x: np.nan, x0=[1, 2], options={"budget": 5}, callback=pytest.fail)
    assert (result.x.tolist(), result.success, result.status) == ([1, 2], False, 2)


@pytest.mark.parametrize("bounds", [BOX * 2, [1, 2], [(0, "a")] * 2, [(1, 0)] * 2, 5])
def test_bad_bounds_are_named(bounds):
    with pytest.raises((TypeError, ValueError), match=r"^bounds"):
        solve(bounds=bounds)


@pytest.mark.parametrize(
    "options",
    [{"maxiter": np.inf}, {"maxfev": np.inf}, {"maxfun": 1e300}, {"maxiter": 10**400}],
    ids=["maxiter", "maxfev", "a huge float", "a huge int"],
)
def test_a_limit_of_infinity_is_none(options):
    options = options | {"target": 0.5, "seed": 0}
    assert optimize.minimize(bowl, [0], method=scipy_method, options=options).status == 3


def test_a_limit_need_not_be_whole_and_a_negative_one_is_named():
    assert optimize.minimize(bowl, [0], method=scipy_method, options={"maxfev": 20 / 3}).nfev == 7
    with pytest.raises(ValueError, match=r"^maxfev=-1"):
        optimize.minimize(bowl, [0], method=scipy_method, options={"maxfev": -1})


@pytest.mark.parametrize(("name", "nfev", "fun"), [("maxiter", 1, 0.625), ("maxfev", 0, np.inf)])
def test_a_limit_of_zero_returns_the_start_without_success(name, nfev, fun):
    result = optimize.minimize(bowl, [1, 2], method=scipy_method, options={name: 0})
    assert (result.x.tolist(), result.fun, result.nfev, result.nit) == ([1, 2], fun, nfev, 0)
    assert not result.success
    assert result.message.startswith(f"{name}=0")


def test_a_stop_by_the_callback_is_no_success_as_with_nelder_mead():
    def stop(intermediate_result):
        raise StopIteration

    ours, theirs = (
        optimize.minimize(bowl, [0], method=method, callback=stop)
        for method in (scipy_method, "Nelder-Mead")
    )
    assert (ours.success, ours.status) == (theirs.success, theirs.status) == (False, 99)


@pytest.mark.skipif(sys.version_info < (3, 14), reason="earlier Pythons cannot define it")
def test_a_callback_s_annotation_may_name_a_type_that_is_not_imported():
    results = []

    def callback(intermediate_result: NotImported) -> None:  # noqa: F821
        results.append(intermediate_result.nfev)

    solve(callback=callback, options={"budget": 1})
    minimize(bowl, BOX, budget=1, callback=callback)
    assert results == [1, 1]
