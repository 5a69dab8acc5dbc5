"""What is known beforehand costs no evaluation: linear constraints, and keep_feasible."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from qcom_adapters import AutoSettings, Categorical, Integer, PaperSettings, minimize, scipy_method

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(0, 1)] * 4
SHARES = LinearConstraint(np.ones(4), 1, 1)
QUICK = {"seed": 0, "log": True, "settings": AutoSettings(search="cloud")}
PAPER = PaperSettings.named("M-QCOM", 5)


def bowl(x):
    return ((np.asarray(x) - 0.4) ** 2).sum(axis=-1)


def points(result):
    return np.array([record["x"] for record in result.log])


def test_all_of_sixty_mixtures_sum_to_one():
    result = minimize(bowl, BOX, constraints=SHARES, x0=[1, 0, 0, 0], budget=60, seed=0, log=True)
    assert points(result).sum(axis=1) == pytest.approx([1] * 60, abs=1e-12)
    assert all(record["feasible"] for record in result.log)
    assert result.x == pytest.approx(0.25, abs=0.05)


def test_the_log_has_their_columns_and_the_result_those_that_were_measured():
    rules = [SHARES, NonlinearConstraint(lambda x: x[0], 0.3, np.inf)]
    result = minimize(
        lambda x: (bowl(x), x[1] - 0.2), BOX, n_constraints=1, constraints=rules, budget=60, **QUICK
    )
    for record in result.log:
        x = record["x"]
        assert record["violations"] == pytest.approx([x[1] - 0.2, 0, 0, 0.3 - x[0]])
    assert result.constraints.tolist() == [result.x[1] - 0.2, 0.3 - result.x[0]]


@pytest.mark.parametrize("bounds", [BOX, None])
def test_through_scipy(bounds):
    result = optimize.minimize(
        bowl, [0] * 4, method=scipy_method, bounds=bounds, constraints=SHARES,
        options={"maxfev": 30, **QUICK},
    )  # fmt: skip
    assert points(result).sum(axis=1) == pytest.approx([1] * 30, abs=1e-12)


def test_names_in_another_order_resume_only_with_their_columns(tmp_path):
    space = {"a": (0, 1), "kind": Categorical("xy"), "n": Integer(0, 9)}
    turned, rule = dict(reversed(space.items())), LinearConstraint([5, 0, 1], ub=4)
    options = {"checkpoint": tmp_path / "run.json", **QUICK}
    minimize(lambda p: -p["n"], space, constraints=rule, budget=9, **options)
    with pytest.raises(ValueError, match="names in another order"):
        minimize(lambda p: -p["n"], turned, constraints=rule, budget=30, **options)
    rule = LinearConstraint([1, 0, 5], ub=4)
    result = minimize(lambda p: -p["n"], turned, constraints=rule, budget=30, **options)
    assert len(result.log) == 21
    assert all(5 * p["a"] + p["n"] <= 4 for p in points(result))


def test_for_the_paper_they_are_ordinary_constraints(tmp_path):
    same = NonlinearConstraint(lambda x: np.ones(4) @ x, -np.inf, 1)
    linear, ordinary = (
        minimize(bowl, BOX, constraints=rule, budget=90, seed=0, settings=PAPER, log=True)
        for rule in (LinearConstraint(np.ones(4), ub=1), same)
    )
    assert points(linear).tolist() == points(ordinary).tolist()
    options = {"constraints": LinearConstraint([1, 2]), "settings": PAPER, "budget": 9}
    options["checkpoint"] = tmp_path / "run.json"
    minimize(lambda p: p["a"], {"a": (0, 1), "b": (0, 1)}, **options)
    with pytest.raises(ValueError, match="other constraints"):
        minimize(lambda p: p["a"], {"b": (0, 1), "a": (0, 1)}, **options)


def test_a_checkpoint_of_release_0_2_0_goes_on(tmp_path):
    """The sample is this call, with budget=40."""
    path = shutil.copy(Path(__file__).parent / "samples" / "linear_0.2.0.json", tmp_path)
    options = {"constraints": LinearConstraint(np.ones(4), ub=1), "seed": 0, "checkpoint": path}
    before = minimize(bowl, BOX, **options)
    assert (before.nfev, before.feasible) == (40, True)
    for budget in (44, 48):
        result = minimize(bowl, BOX, budget=budget, **options)
        assert (result.nfev, result.feasible) == (budget, True)
        assert result.fun <= before.fun
    with pytest.raises(ValueError, match="holds a run with"):
        minimize(bowl, BOX, **{**options, "constraints": SHARES})


def test_one_that_cannot_be_met_is_refused_before_any_evaluation(sphere):
    fun, rules = sphere(), [Bounds(0, 1), LinearConstraint(np.ones(4), 5)]
    with pytest.raises(ValueError, match=r"No point exists .* constraints\[1\]"):
        minimize(fun, BOX, constraints=rules)
    assert not fun.points


def ball(radius):
    return NonlinearConstraint(lambda x: np.linalg.norm(x - 0.8), 0, radius, keep_feasible=True)


@pytest.mark.parametrize(
    "options",
    [{"settings": None, "budget": 20}, {"vectorized": True}, {"settings": PAPER}, {"workers": 2}],
    ids=["default", "vectorized", "paper", "workers"],
)
def test_fun_never_sees_a_point_that_breaks_keep_feasible(options):
    options = {"budget": 60, **QUICK, **options}
    with ThreadPoolExecutor(2) as pool:
        options["workers"] = pool if "workers" in options else 1
        result = minimize(bowl, BOX, constraints=ball(0.5), **options)
    assert np.linalg.norm(points(result) - 0.8, axis=1).max() <= 0.5
    assert result.nfev == options["budget"] or options["settings"] is PAPER


def test_a_region_too_small_to_hit_by_chance_is_found():
    result = minimize(bowl, BOX, constraints=ball(0.002), budget=5, **QUICK)
    assert len(np.unique(points(result), axis=0)) == 5
    assert np.linalg.norm(points(result) - 0.8, axis=1).max() <= 0.002


def test_bounds_that_are_kept():
    rule = Bounds([0.9, 0, 0, 0], [1, 1e-6, 1, 1], keep_feasible=True)
    x = points(minimize(bowl, BOX, constraints=rule, budget=30, **QUICK))
    assert ((rule.lb <= x) & (x <= rule.ub)).all()


def test_only_the_marked_components_are_kept_and_other_constraints_see_no_more_than_fun():
    def fun(p):
        return np.log(p["a"] - 0.5) ** 2, [-1]

    rules = [
        {"type": "ineq", "fun": lambda p: np.sqrt(p["a"] - 0.5)},
        NonlinearConstraint(lambda p: [p["a"], p["b"]], 0.5, np.inf, keep_feasible=[True, False]),
    ]
    space, start = {"a": (0, 1), "b": (0, 1)}, {"a": 0.4, "b": 0.5}
    result = minimize(fun, space, x0=start, n_constraints=1, constraints=rules, budget=30, **QUICK)
    assert min(p["b"] for p in points(result)) < 0.5 < min(p["a"] for p in points(result))
    assert result.constraints[:3].tolist() == [-1, 0.5 - result.x["a"], 0.5 - result.x["b"]]


@pytest.mark.parametrize("g", [lambda x: 1 + x[0], lambda x: np.nan, lambda x: 1 / 0])
def test_keep_feasible_with_no_allowed_point_ends(sphere, g):
    fun, rule = sphere(), NonlinearConstraint(g, -np.inf, 0, keep_feasible=True)
    with pytest.raises(ValueError, match="No point was found that meets constraints"):
        minimize(fun, [(0, 9)] * 2, integrality=True, constraints=rule, catch=Exception, **QUICK)
    assert not fun.points


def test_candidates_left_by_an_error_are_screened_on_resuming(tmp_path):
    options = {"checkpoint": tmp_path / "run.json", "budget": 12, **QUICK}
    broken = NonlinearConstraint(lambda x: 1 / 0, 0, 0.5, keep_feasible=True)
    with pytest.raises(ZeroDivisionError):
        minimize(bowl, BOX, constraints=broken, **options)
    result = minimize(bowl, BOX, constraints=ball(0.5), **options)
    assert np.linalg.norm(points(result) - 0.8, axis=1).max() <= 0.5


def test_integers_under_an_awkward_equality_are_searched_in_silence(capfd):
    rule = LinearConstraint([865, 673, 560, 342, 377, 136], 14765, 14765)
    options = {"integrality": True, "constraints": rule, "budget": 30, "seed": 0, "log": True}
    x = points(minimize(bowl, [(0, 10)] * 6, **options))
    assert (x @ rule.A.T == 14765).all()
    assert len(np.unique(x, axis=0)) > 20
    assert tuple(capfd.readouterr()) == ("", "")
