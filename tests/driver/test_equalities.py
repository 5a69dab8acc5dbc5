"""A nonlinear equality is met to a share of its own size."""

import itertools

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import NonlinearConstraint

from qcom_adapters import AutoSettings, Real, minimize, scipy_method

pytestmark = pytest.mark.filterwarnings("error")

SMALL, SIDE = [(1e-3, 0.1)] * 3, 5e-5 ** (1 / 3)


def zero(h):
    return {"type": "eq", "fun": h}


@pytest.mark.slow
@pytest.mark.parametrize(
    "rule",
    [
        NonlinearConstraint(np.prod, 5e-5, 5e-5),
        NonlinearConstraint(lambda x: 300 + np.prod(x), 300 + 5e-5, 300 + 5e-5),
        zero(lambda x: 1e-12 * (np.prod(x) - 5e-5)),
        zero(lambda x: 1e24 * (np.prod(x) - 5e-5)),
    ],
    ids=["plain", "offset", "tiny unit", "huge unit"],
)
def test_the_answer_is_the_same_in_any_unit(rule):
    result = minimize(np.sum, SMALL, constraints=rule, budget=50, seed=0)
    assert result.success
    assert np.prod(result.x) == pytest.approx(5e-5, rel=1e-5)
    assert result.x == pytest.approx(SIDE, rel=0.01)


def test_through_scipy_with_no_bounds_and_no_further_call_of_the_constraint():
    calls = []
    circle = zero(lambda x: calls.append(x) or 1e-9 * (x @ x - 2))
    result = optimize.minimize(
        np.sum, [1, 0], method=scipy_method, constraints=circle, options={"maxfev": 50, "seed": 0}
    )
    assert (result.success, len(calls)) == (True, 50)
    assert result.x == pytest.approx([-1, -1], abs=1e-3)


def test_a_wide_box_does_not_loosen_it():
    circle = zero(lambda x: x @ x - 2)
    result = minimize(np.sum, [(-900, 1000)] * 2, constraints=circle, budget=80, seed=0)
    assert result.success
    assert result.x @ result.x == pytest.approx(2, abs=2e-4)  # the widest tolerance


@pytest.mark.slow
def test_nor_does_one_in_which_it_reaches_far_to_both_sides():
    rule = zero(lambda x: x[0] * x[1] - 1)
    result = minimize(lambda x: x @ x, [(-900, 1000)] * 2, constraints=rule, budget=200, seed=0)
    assert result.success
    assert result.x.prod() == pytest.approx(1, abs=1.01e-4)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_one_that_cannot_be_met_is_not(unit):
    rule = zero(lambda x: unit * (x @ x + 0.01))
    assert minimize(np.sum, [(-1, 2)] * 2, constraints=rule, budget=30, seed=0).status == 2


def test_one_that_only_touches_zero_is_met():
    rule = zero(lambda x: 1e9 * (x[0] - 2 * x[1] - 0.1) ** 2)
    result = minimize(lambda x: x @ x, [(-1, 2)] * 2, constraints=rule, budget=60, seed=0)
    assert result.success
    assert result.x[0] - 2 * result.x[1] == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_start_that_misses_by_rounding_is_feasible(seed):
    space, start = dict.fromkeys("ab", Real(0, 0.5, step=0.1)), {"a": 0.1, "b": 0.2}
    rule = zero(lambda p: p["a"] + p["b"] - 0.3)
    result = minimize(
        lambda p: abs(p["a"] - 0.1), space, x0=start, constraints=rule, budget=20, seed=seed
    )
    assert (result.x, result.success, result.nfev) == (start, True, 20)
    assert not result.noisy  # although the tolerance, and with it the violations, have changed


def test_a_resumed_run_keeps_its_tolerance(tmp_path):
    def run(fails_at, **options):
        calls = iter(range(99))
        rule = NonlinearConstraint(lambda x: [np.prod(x), x[0]], [5e-5, 0], [5e-5, 1])
        return minimize(
            lambda x: 1 / 0 if next(calls) == fails_at else x.sum(),
            SMALL, constraints=rule, budget=36, seed=0, **options,
        )  # fmt: skip

    with pytest.raises(ZeroDivisionError):
        run(30, checkpoint=tmp_path / "run.json")
    resumed, unbroken = run(None, checkpoint=tmp_path / "run.json"), run(None)
    assert resumed.constraints.tolist() == unbroken.constraints.tolist()


def test_a_seed_fixes_the_run_whenever_the_results_are_told():
    options = {"settings": AutoSettings(search="swarm"), "budget": 400, "seed": 0, "log": True}
    rule = zero(lambda x: np.prod(x) - 5e-5)
    logs = [
        minimize(np.sum, SMALL, constraints=rule, **options, **more).log
        for more in ({}, {"patience": 400})
    ]
    assert [r["violations"] for r in logs[0]] == [r["violations"] for r in logs[1]]


def test_a_steep_one_is_not_met_from_afar():
    """Long before the product falls to its target, it is a millionth of what it was."""
    rule = zero(lambda x: np.prod(x) - 1e-8)
    result = minimize(lambda x: -x.sum(), [(1e-3, 1)] * 4, constraints=rule, budget=50, seed=0)
    assert result.success == (np.prod(result.x) == pytest.approx(1e-8, rel=0.1))


def test_the_tolerance_widens_only_while_nothing_is_feasible():
    def tolerances(least_miss):
        misses = itertools.cycle([2, -3, least_miss])
        options = {"settings": AutoSettings(search="cloud"), "budget": 100, "log": True}
        log = minimize(np.sum, SMALL, constraints=zero(lambda x: next(misses)), **options).log
        return [-np.mean(log[i]["violations"]) for i in (9, 99)], log[98]["feasible"]

    assert tolerances(1e-9) == (pytest.approx([2e-8, 2e-8], rel=1e-3), True)
    assert tolerances(1e-5) == (pytest.approx([2e-8, 2e-5], rel=1e-3), True)
    assert tolerances(1e-3) == (pytest.approx([2e-8, 2e-4], rel=1e-3), False)
