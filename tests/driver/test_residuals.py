"""How residuals come in, what is refused, and what is kept of them."""

import json
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from qcom_adapters import QCOMStrategy, minimize

T, BOX = np.linspace(0, 5, 12), [(0.1, 10)] * 2
DATA = 2 * np.exp(-0.7 * T) + np.random.default_rng(0).normal(0, 0.03, len(T))


def misfit(x):
    return x[0] * np.exp(-x[1] * T) - DATA


def fit(fun, budget=12, **options):
    return minimize(fun, BOX, budget=budget, seed=0, residuals=True, **options)


def going_wrong(at, reply):
    calls = iter(range(1, 1000))
    return lambda x: reply(x) if next(calls) == at else misfit(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [list, tuple, pd.Series, lambda r: r.reshape(3, 4), lambda r: pd.DataFrame(r[:, None])]
)
def test_any_form_of_the_residuals_gives_the_same_run(form):
    plain = fit(misfit)
    np.testing.assert_array_equal(fit(lambda x: form(misfit(x))).residuals, plain.residuals)
    for wrap in (lambda r: r), (lambda r: [r]):
        strategy = QCOMStrategy(BOX, 12, seed=0, residuals=True)
        while not strategy.done:
            batch = strategy.ask(triples=False)
            for key, x in zip(batch.ids, batch.x, strict=True):
                strategy.tell(key, wrap(form(misfit(x))))
        np.testing.assert_array_equal(strategy.result().residuals, plain.residuals)


def test_a_buffer_that_the_simulator_reuses_is_copied():
    buffer = np.empty(len(T))
    result = fit(lambda x: np.positive(misfit(x), out=buffer))
    np.testing.assert_array_equal(result.residuals, fit(misfit).residuals)


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda rows: np.array([misfit(x) for x in rows]), {"vectorized": True}),
        (lambda x: (misfit(x), [x[0] - 5]), {"n_constraints": 1}),
        (misfit, {"workers": ThreadPoolExecutor(3)}),
        pytest.param(misfit, {"workers": 2}, marks=pytest.mark.slow),
    ],
    ids=["vectorized", "n_constraints", "threads", "processes"],
)
def test_each_way_to_evaluate(fun, options):
    result = fit(fun, 50, **options)
    getattr(options.get("workers"), "shutdown", lambda: None)()
    np.testing.assert_allclose(result.x, [2, 0.7], rtol=0.05)
    np.testing.assert_array_equal(result.residuals, misfit(result.x))


@pytest.mark.parametrize(
    "reply",
    [
        lambda x: math.nan,
        lambda x: np.append(misfit(x)[1:], math.nan),
        lambda x: [math.inf],
        lambda x: 1e200 + misfit(x),
        lambda x: 1 / 0,
    ],
)
def test_a_failed_run(reply):
    result = fit(going_wrong(3, reply), catch=ZeroDivisionError, log=True)
    assert (result.nfev, result.nfail) == (12, 1)
    assert ["residuals" in record for record in result.log] == [i != 2 for i in range(12)]


def test_with_no_result_there_is_no_fit():
    result = fit(lambda x: math.nan)
    assert (result.residuals, result.covariance) == (None, None)
    assert "residuals" not in minimize(np.sum, BOX, budget=2)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (lambda x: misfit(x) @ misfit(x), "is a single number"),
        (lambda x: misfit(x)[1:], "has 11 residuals, and an earlier result had 12"),
        (lambda x: [], "is empty"),
        (lambda x: None, "not made of real numbers"),
        (lambda x: misfit(x) + 1j, "not made of real numbers"),
    ],
)
def test_a_wrong_reply_names_its_cause_and_loses_nothing(reply, cause, tmp_path):
    path = tmp_path / "run.json"
    with pytest.raises((ValueError, TypeError), match=cause) as caught:
        fit(going_wrong(6, reply), checkpoint=path, catch=Exception)
    assert caught.value.qcom_result.nfev == 5
    with pytest.raises((ValueError, TypeError), match=cause):
        fit(reply, checkpoint=path)
    np.testing.assert_array_equal(fit(misfit, checkpoint=path).x, fit(misfit).x)


def test_a_wrong_tell_changes_nothing():
    strategy = QCOMStrategy(BOX, seed=0, residuals=True)
    batch = strategy.ask(2)
    before = strategy.to_state()
    for ids, values, cause in [
        (batch.ids, [1.0, 2.0], "single number"),
        (batch.ids[:1], np.ones(1), "single number"),
        (batch.ids, [np.ones(3), np.ones(4)], "4 residuals, and an earlier result had 3"),
        (batch.ids, np.ones((3, 2)), r"shape \(3, 2\) for 2 points"),
        (batch.ids[0], np.ones(10**6 + 1), "the limit is 1,000,000"),
        (99, np.ones(3), "unknown"),
    ]:
        with pytest.raises(ValueError, match=cause):
            strategy.tell(ids, values)
    assert strategy.to_state() == before


def test_problems_that_cannot_be_fitted_are_refused(tmp_path):
    with pytest.raises(ValueError, match="n_objectives=2"):
        fit(misfit, n_objectives=2)
    with pytest.raises(ValueError, match="up to 100 free variables, and bounds has 101"):
        QCOMStrategy([(0, 1)] * 101, residuals=True)
    with pytest.raises(ValueError, match="residuals=True"):
        minimize(misfit, BOX)
    minimize(np.sum, BOX, budget=2, checkpoint=tmp_path / "run.json")
    with pytest.raises(ValueError, match="residuals=False, not True"):
        fit(misfit, checkpoint=tmp_path / "run.json")


def test_the_log_gives_back_the_residuals_that_the_checkpoint_lacks(tmp_path):
    files, calls = {"checkpoint": tmp_path / "run.json", "log": tmp_path / "run.jsonl"}, []
    first = []
    whole = fit(lambda x: first.append(files["checkpoint"].read_bytes()) or misfit(x), 40, **files)
    files["checkpoint"].write_bytes(first[0])
    again = fit(calls.append, 40, **files)
    assert not calls
    np.testing.assert_array_equal(again.residuals, whole.residuals)
    np.testing.assert_array_equal(again.covariance, whole.covariance)


def test_what_is_kept_does_not_grow_and_holds_the_best():
    strategy, rng, sizes = QCOMStrategy(BOX, residuals=True), np.random.default_rng(0), []
    strategy.observe([2, 0.7], np.tile(misfit([2, 0.7]), 100), warn=False)
    for _ in range(2):
        points = rng.uniform(3, 10, (400, 2))
        strategy.observe(points, [np.tile(misfit(x), 100) for x in points])
        sizes.append(len(json.dumps(strategy.to_state()["run"])))
    assert sizes[1] < 1.3 * sizes[0]  # the latest and the nearest overlap by chance
    residuals = pickle.loads(pickle.dumps(strategy)).result().residuals
    np.testing.assert_array_equal(residuals, np.tile(misfit([2, 0.7]), 100))
