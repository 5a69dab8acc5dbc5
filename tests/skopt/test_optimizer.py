import importlib
import inspect
import json
import sys

import numpy as np
import pytest
import skopt
from skopt.space import Real

from qcom_adapters.skopt import QCOMOptimizer, qcom_minimize

BOX = [(-5.0, 5.0)] * 4


def sphere(x):
    return float(np.sum((np.array(x) - [1.5, -2.0, 0.7, 3.1]) ** 2))


def test_run_without_a_budget():
    assert QCOMOptimizer(BOX, random_state=0).run(sphere, 60).fun < 0.05


def test_ask_and_tell_is_the_run_of_qcom_minimize():
    optimizer = QCOMOptimizer(BOX, n_calls=40, random_state=0)
    for _ in range(40):
        x = optimizer.ask()
        result = optimizer.tell(x, sphere(x))
    expected = qcom_minimize(sphere, BOX, n_calls=40, random_state=0)
    assert result.x_iters == optimizer.Xi == optimizer.get_result().x_iters == expected.x_iters
    assert optimizer.yi == expected.func_vals.tolist()


def test_batches_told_in_reverse():
    optimizer = QCOMOptimizer(BOX, n_calls=400, random_state=0)
    for _ in range(50):
        points = optimizer.ask(n_points=8, strategy="cl_min")[::-1]
        assert len(set(map(tuple, points))) == 8
        result = optimizer.tell(points, [sphere(x) for x in points])
    assert result.fun < 0.05


def calls_left(optimizer):
    """A copy plans for what is left, and only points that were asked use up calls."""
    return optimizer.copy().specs["args"]["n_calls"]


def test_equal_points_that_are_out_together_are_each_matched():
    optimizer = QCOMOptimizer([(0, 1), ["a", "b"]], n_calls=20, random_state=0)
    points = optimizer.ask(12)
    optimizer.tell(points[:11], list(range(11)))
    assert calls_left(optimizer) == 9
    optimizer.tell([points[11]] * 2, [11, 11])
    assert calls_left(optimizer) == 8


def test_points_are_matched_after_rounding_to_their_dtype_and_a_trip_through_json():
    dimensions = [Real(0, 1, dtype="float32"), (1e-3, 1.0, "log-uniform"), (0, 9)]
    optimizer = QCOMOptimizer(dimensions, n_calls=20, random_state=0)
    points = json.loads(json.dumps(optimizer.ask(5), default=lambda number: number.item()))
    optimizer.tell(np.array(points), np.arange(5))
    assert calls_left(optimizer) == 15


@pytest.mark.parametrize("digits", [1, 15])
def test_points_that_come_back_rounded_are_matched_and_kept_as_told(digits):
    optimizer, told = QCOMOptimizer([(0.0, 1.0), (-5.0, 5.0)], n_calls=20, random_state=0), []
    for _ in range(4):
        told += np.round(optimizer.ask(3), digits).tolist()[::-1]
        optimizer.tell(told[-3:], np.sum(told[-3:], axis=1))
    assert (optimizer.Xi, calls_left(optimizer)) == (told, 8)


def test_a_point_at_another_level_or_far_away_is_not_the_one_that_was_asked():
    optimizer = QCOMOptimizer([(0.0, 1.0), (0, 100)], n_calls=20, random_state=0)
    share, count = optimizer.ask()
    optimizer.tell([[share, count + 1], [share + 0.1, count]], [1, 2])
    assert calls_left(optimizer) == 20


def test_points_that_were_never_asked_use_no_calls():
    optimizer = QCOMOptimizer(BOX, n_calls=2, random_state=0)
    result = optimizer.tell([[1, 1, 1, 1], [2, 2, 2, 2], [3, 3, 3, 3]], [5.0, 1.0, 9.0])
    assert (result.x, calls_left(optimizer)) == ([2, 2, 2, 2], 2)


def test_the_result_before_any_tell():
    result = QCOMOptimizer(BOX).get_result()
    assert (result.x, result.fun, result.x_iters) == (None, np.inf, [])


@pytest.mark.parametrize(
    ("second", "y", "message"),
    [
        ([0, 0, 0, 6], [1, 2], "x has X_3 = 6, outside"),
        ([0, 0, 0, 0], [1, None], "y holds None"),
        ([0, 0, 0, 0], 1, "x has 2 points and y has 1"),
    ],
)
def test_a_refused_tell_records_nothing(second, y, message):
    optimizer = QCOMOptimizer(BOX, random_state=0)
    first = optimizer.ask()
    with pytest.raises(ValueError, match=message):
        optimizer.tell([first, second], y)
    assert optimizer.tell(first, 3).x_iters == [first]


def test_models_is_a_list_as_in_skopt():
    optimizer = QCOMOptimizer(BOX, random_state=0)
    assert optimizer.models == []
    result = optimizer.run(sphere, 5)
    predicted = optimizer.models[-1].predict(optimizer.space.transform(optimizer.Xi))
    np.testing.assert_allclose(predicted, result.func_vals)


@pytest.mark.parametrize("acq_func", ["EIps", "PIps"])
def test_values_with_their_seconds_are_kept_as_in_skopt(acq_func):
    with pytest.warns(UserWarning, match="ignores acq_func"):
        ours = QCOMOptimizer(BOX, acq_func=acq_func, random_state=0)
    theirs, points = skopt.Optimizer(BOX, "ET", acq_func=acq_func), ours.ask(4)
    for optimizer in (ours, theirs):
        optimizer.tell(points[0], (3.0, 2.0))
        optimizer.tell(points[1:3], [(1.0, 0.5), (2.0, 7.0)])
        optimizer.tell(points[3:], [(4.0, 1.0)])
    np.testing.assert_allclose(ours.yi, theirs.yi)
    for name in ("x", "fun", "func_vals", "log_time"):
        np.testing.assert_allclose(ours.get_result()[name], theirs.get_result()[name])
    assert ours.run(lambda x: (-1.0, 1.0)).fun == -1
    assert ours.tell(ours.ask(2), [-2.0, -3.0]).fun == ours.copy().get_result().fun == -3


def test_a_copy_knows_the_results_and_goes_its_own_way():
    optimizer = QCOMOptimizer(BOX, n_calls=30, random_state=0)
    optimizer.run(sphere, 10)
    optimizer.update_next()
    result = optimizer.copy(random_state=1).run(sphere, 5)
    assert result.x_iters[:10] == optimizer.Xi
    assert len(set(map(tuple, result.x_iters))) == 15


def test_a_batch_of_none_is_refused():
    with pytest.raises(ValueError, match="n_points=0"):
        QCOMOptimizer(BOX).ask(0)


def test_every_argument_of_skopts_optimizer_is_accepted_with_one_warning():
    parameters = list(inspect.signature(skopt.Optimizer).parameters.values())[2:]
    with pytest.warns(UserWarning, match="ignores acq_func.*base_estimator") as caught:
        QCOMOptimizer(BOX, "GP", **{each.name: each.default for each in parameters})
    assert len(caught) == 1


def test_without_skopt_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "skopt", None)
    monkeypatch.delitem(sys.modules, "qcom_adapters.skopt")
    with pytest.raises(ImportError, match=r"pip install .*\[skopt\]"):
        importlib.import_module("qcom_adapters.skopt")


def test_what_would_take_hours_is_refused_at_once():
    with pytest.raises(ValueError, match="limit is 1,000,000"):
        QCOMOptimizer([(0.0, 1.0)] * 1_000_001)
    with pytest.raises(ValueError, match=r"n_points=.* from 1 to 1,000,000"):
        QCOMOptimizer([(0.0, 1.0)]).ask(10**12)
