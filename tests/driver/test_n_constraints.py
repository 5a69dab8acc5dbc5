"""One call of fun gives the value and the violations."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import NonlinearConstraint

from qcom_adapters import AutoSettings, QCOMStrategy, minimize, scipy_method

pytestmark = pytest.mark.filterwarnings("error")

BOX = [(-2, 2)] * 2
QUICK = {"seed": 0, "settings": AutoSettings(search="cloud")}


def simulate(x):
    x = np.asarray(x)
    return (x**2).sum(axis=-1), np.stack([1 - x[..., 0], x[..., 1] - 1, x[..., 0] - 3], axis=-1)


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_run_is_that_of_separate_constraints(vectorized):
    options = {"budget": 60, "vectorized": vectorized, **QUICK}
    limits = NonlinearConstraint(lambda x: simulate(x)[1], -np.inf, 0)
    apart = minimize(lambda x: simulate(x)[0], BOX, constraints=limits, **options)
    together = minimize(simulate, BOX, n_constraints=3, **options)
    assert together.feasible
    assert together.x.tolist() == apart.x.tolist()
    assert together.constraints.tolist() == simulate(together.x)[1].tolist()


@pytest.mark.parametrize("vectorized", [False, True])
def test_with_workers_further_constraints_a_log_and_a_checkpoint(tmp_path, vectorized):
    options = {
        "n_constraints": 3,
        "constraints": {"type": "ineq", "fun": lambda x: x[1] - 0.25},
        "checkpoint": tmp_path / "run.json",
        "log": tmp_path / "run.jsonl",
        "vectorized": vectorized,
        **QUICK,
    }
    with ThreadPoolExecutor(2) as pool:
        minimize(simulate, BOX, budget=2, workers=pool, **options)  # its best is infeasible
        result = minimize(simulate, BOX, budget=40, workers=pool, **options)
    records = [json.loads(line) for line in options["log"].read_text().splitlines()]
    assert len(records) == result.nfev == 40
    for x, violations in [(r["x"], r["violations"]) for r in records]:
        assert violations == [*simulate(x)[1], 0.25 - x[1]]
    assert result.constraints.tolist() == [*simulate(result.x)[1], 0.25 - result.x[1]]
    with pytest.raises(ValueError, match="n_constraints=3, not 2"):
        minimize(simulate, BOX, budget=50, **{**options, "n_constraints": 2})


def test_each_point_of_a_front_has_its_constraints(tmp_path):
    options = {"n_objectives": 2, "n_constraints": 1, "checkpoint": tmp_path / "run.json", **QUICK}
    for budget in (20, 40):
        result = minimize(lambda x: ([x[0], -x[0]], x[1] - x[0]), BOX, budget=budget, **options)
    assert len(result.pareto_x) > 1
    assert result.pareto_constraints.tolist() == np.diff(result.pareto_x).tolist()
    assert result.constraints.tolist() == [result.x[1] - result.x[0]]


def test_scipy_passes_it_as_an_option():
    options = {"n_constraints": 3, "maxfev": 30, **QUICK}
    result = optimize.minimize(simulate, [1.5, 0], method=scipy_method, bounds=BOX, options=options)
    assert result.constraints.tolist() == simulate(result.x)[1].tolist()


def test_a_strategy_reports_what_it_was_told():
    strategy = QCOMStrategy(BOX)
    assert strategy.result().constraints is None
    strategy.observe([[0, 0], [1, 1]], [1, 2], [[1, -1], [-2, -3]])
    assert strategy.result().constraints.tolist() == [-2, -3]


@pytest.mark.parametrize(
    "failure",
    [lambda: np.nan, lambda: (np.nan, None), lambda: (np.inf, []), lambda: (0, np.nan),
     lambda: (0, [0, np.nan, 0]), lambda: 1 / 0],
)  # fmt: skip
def test_every_way_to_say_failed(failure):
    def fun(x):
        return failure() if x[1] < 0 else simulate(x)

    options = {"n_constraints": 3, "catch": ZeroDivisionError, "log": True, **QUICK}
    result = minimize(fun, BOX, budget=30, **options)
    assert result.nfail == sum(record["x"][1] < 0 for record in result.log) > 0
    assert result.x[1] >= 0


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        ((1.5, [0, 0]), r"value 1.5 and violations of shape \(2,\).*n_constraints=3"),
        ((1.5, 0), r"violations of shape \(\)"),
        (1.5, r"fun\(x\)=1.5 .* a pair \(value, violations\)"),
        ((1.5, 0, 0, 0), "a pair"),
        (None, "a pair"),
        ((1.5, None), r"fun\(x\)\[1\]=None"),
        ((1.5, {"stress": 0}), "not made of real numbers"),
        (([0, 0, 0], 1.5), "violations of shape"),
        (([1, 2], [0, 0, 0]), "set n_objectives"),
    ],
)
def test_a_wrong_reply_is_named_and_nothing_is_lost(tmp_path, reply, message):
    calls = []

    def fun(x):
        calls.append(x)
        return reply if len(calls) == 5 else simulate(x)

    options = {"n_constraints": 3, "budget": 12, "checkpoint": tmp_path / "run.json", **QUICK}
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        minimize(fun, BOX, catch=Exception, **options)
    assert caught.value.qcom_result.nfev == 4
    assert minimize(fun, BOX, **options).nfev == 12
    assert len(calls) == 13
    assert calls[5].tolist() == calls[4].tolist()


def test_vectorized_violations_have_a_row_for_each_point():
    with pytest.raises(ValueError, match=r"violations of shape \(3, 6\).*the shape \(6, 3\)"):
        minimize(
            lambda x: (x[:, 0], simulate(x)[1].T), BOX, n_constraints=3, vectorized=True,
            settings=AutoSettings(search="annealing", n_points=2),
        )  # fmt: skip


def test_a_pair_without_n_constraints_says_so():
    with pytest.raises((TypeError, ValueError), match="set n_constraints"):
        minimize(simulate, BOX)
