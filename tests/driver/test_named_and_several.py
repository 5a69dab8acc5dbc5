"""Named spaces and several objectives, with the other features of `minimize`."""

import json
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from qcom_adapters import Categorical, Integer, PaperSettings, Real, minimize

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(0, 1)] * 3
SPACE = {
    "rate": Real(1e-4, 1, log=True),
    "depth": Integer(1, 9),
    "shape": Categorical([abs, lambda z: 1 + z * z, math.cosh]),
}
START = {"rate": 0.5, "depth": 2, "shape": math.cosh}


def loss(x):
    return x["shape"](math.log10(x["rate"]) + 2) + abs(x["depth"] - 6)


def two(x):
    return np.stack([(x**2).sum(axis=-1), ((x - 1) ** 2).sum(axis=-1)], axis=-1)


@pytest.fixture(params=[0, 3], ids=["alone", "threads"])
def workers(request):
    with ThreadPoolExecutor(3) as pool:
        yield pool if request.param else 1


@pytest.mark.slow
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_point_is_a_dict_everywhere(workers, vectorized):
    def one(x):
        value = loss(x)
        x.clear()
        return value

    result = minimize(
        (lambda points: list(map(one, points))) if vectorized else one,
        SPACE,
        x0=START,
        constraints={"type": "ineq", "fun": lambda x: 4 - x.pop("depth")},
        budget=40,
        seed=0,
        log=True,
        workers=workers,
        vectorized=vectorized,
    )
    assert START in [row["x"] for row in result.log]
    assert all(row["fun"] == loss(row["x"]) for row in result.log)
    assert all(row["violations"] == [row["x"]["depth"] - 4] for row in result.log)
    assert result.fun == loss(result.x) < loss(START)
    assert result.x["depth"] <= 4


def test_an_exception_names_its_dict(workers):
    with pytest.raises(KeyError) as caught:
        minimize(lambda x: x.pop("rate") + x["rate"], SPACE, x0=START, budget=1, workers=workers)
    assert caught.value.qcom_x == START
    assert "'depth': 2" in caught.value.__notes__[0]


def test_processes_a_checkpoint_and_a_log_with_functions_and_two_objectives(tmp_path):
    def fun(x):
        return x["shape"](x["rate"]), -x["depth"] * x["rate"]

    options = {"checkpoint": tmp_path / "run.json", "log": tmp_path / "log", "n_objectives": 2}
    minimize(fun, SPACE, budget=10, seed=0, workers=2, **options)
    result = minimize(fun, SPACE, budget=20, **options)
    assert result.pareto_fun.tolist() == [list(fun(x)) for x in result.pareto_x]
    assert all(x["shape"] in SPACE["shape"].choices for x in result.pareto_x)
    rows = [json.loads(line) for line in options["log"].read_text().splitlines()]
    assert [(row["nfev"], len(row["fun"])) for row in rows] == [(i + 1, 2) for i in range(20)]
    with pytest.raises(ValueError, match="'depth' as"):
        minimize(fun, SPACE | {"depth": Integer(1, 8)}, **options)


def test_a_linear_constraint_follows_the_order_of_the_names():
    space, constraint = {"b": (0, 1), "a": Integer(0, 9)}, LinearConstraint([0, 1], ub=3)
    result = minimize(lambda x: -x["a"], space, constraints=constraint, budget=30, seed=0)
    assert result.x["a"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": LinearConstraint([1, 1, 1], ub=1)}, "'shape' is a category"),
        (
            {"bounds": {"a": (0, 1)}, "settings": PaperSettings.named("M-COM", 0.3)},
            "pass bounds as pairs",
        ),
        ({"bounds": {"a": Categorical([threading.Lock()])}, "workers": 2}, "categories.*lock"),
        ({"n_objectives": 2, "target": 0}, "target=0 has no meaning with n_objectives=2"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(pytest.fail, **{"bounds": SPACE} | options)


@pytest.mark.long
@pytest.mark.parametrize("vectorized", [False, True])
def test_the_front_is_feasible_and_nothing_in_the_log_beats_it(workers, vectorized):
    def fun(x):
        return np.where(x[..., 1:2] > 0.7, [1, np.nan], two(x))

    options = {"constraints": LinearConstraint([1, 0, 0], lb=0.2), "vectorized": vectorized}
    result = minimize(
        fun, BOX, n_objectives=2, budget=60, seed=0, log=True, workers=workers, **options
    )
    np.testing.assert_array_equal(result.pareto_fun, two(result.pareto_x))
    assert len(result.pareto_x) > 3
    assert result.pareto_x[:, 0].min() >= 0.2
    assert result.nfail == sum(row["status"] == "failed" for row in result.log) > 0
    feasible = np.array([row["fun"] for row in result.log if row["feasible"]])
    assert not (feasible[:, None] < result.pareto_fun).all(axis=2).any()


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("failure", [lambda: np.nan, lambda: 1 / 0])
def test_one_nan_or_an_exception_fails_every_objective(failure, vectorized):
    def fun(x):
        return [failure()] * len(x) if vectorized else failure()

    options = {"catch": ZeroDivisionError, "vectorized": vectorized, "progress": False}
    result = minimize(fun, BOX, n_objectives=2, budget=9, log=True, **options)
    assert (result.nfail, result.x, len(result.pareto_x)) == (9, None, 0)
    assert np.isnan([row["fun"] for row in result.log]).sum() == 18


@pytest.mark.parametrize(
    ("fun", "vectorized"),
    [(lambda x: 1.0, False), (lambda x: [1, 2, 3], False), (lambda x: two(x).ravel()[1:], True)],
)
def test_a_row_of_the_wrong_length_is_an_error_that_keeps_the_result(fun, vectorized):
    with pytest.raises(ValueError, match="a row of n_objectives=2 numbers") as caught:
        minimize(fun, BOX, n_objectives=2, vectorized=vectorized, catch=Exception)
    assert "(inf, inf)" in caught.value.__notes__[-1]


def test_patience_counts_from_the_last_change_of_the_front_and_the_bar_shows_a_row(capsys):
    rows = iter([(1, 1), (2, 2), (0, 9), (1, 1), (3, 3), (4, 4), (0, 0)])
    result = minimize(lambda x: next(rows), BOX, n_objectives=2, patience=3, progress=True)
    assert (result.nfev, result.status) == (6, 4)
    assert f"best=({result.fun[0]:g}, {result.fun[1]:g})" in capsys.readouterr().err


def test_a_constraint_that_any_point_of_the_saved_front_breaks_is_refused(tmp_path):
    def run(limit):
        constraint = {"type": "ineq", "fun": lambda x: limit - x.sum()}
        options = {"constraints": constraint, "checkpoint": tmp_path / "run.json"}
        return minimize(two, BOX, n_objectives=2, budget=30, seed=0, **options)

    result = run(9)
    limit = result.pareto_x.sum(axis=1).max() - 1e-3
    assert result.x.sum() < limit
    with pytest.raises(ValueError, match="other constraints"):
        run(limit)
