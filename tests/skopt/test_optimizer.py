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
    assert QCOMOptimizer(BOX, random_state=0).run(sphere, 400).fun < 0.05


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
    assert len(optimizer._strategy.pending) == 0


def test_equal_points_that_are_out_together_are_each_matched():
    optimizer = QCOMOptimizer([(0, 1), ["a", "b"]], random_state=0)
    points = optimizer.ask(12)
    optimizer.tell(points[:11], list(range(11)))
    assert len(optimizer._strategy.pending) == 1
    optimizer.tell(points[11], 11)
    assert len(optimizer._strategy.pending) == 0


def test_points_are_matched_after_rounding_to_their_dtype_and_a_trip_through_json():
    optimizer = QCOMOptimizer([Real(0, 1, dtype="float32"), (1e-3, 1.0, "log-uniform"), (0, 9)])
    points = json.loads(json.dumps(optimizer.ask(5), default=lambda number: number.item()))
    optimizer.tell(np.array(points), np.arange(5))
    assert len(optimizer._strategy.pending) == 0


def test_points_that_were_never_asked_lead_the_search_and_use_no_calls():
    optimizer = QCOMOptimizer(BOX, n_calls=2, random_state=0)
    optimizer.tell([[1, 1, 1, 1], [2, 2, 2, 2], [3, 3, 3, 3]], [5.0, 1.0, 9.0])
    assert optimizer._strategy.result().x.tolist() == [2, 2, 2, 2]
    assert not optimizer._strategy.done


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
    assert (optimizer.Xi, len(optimizer._strategy.pending)) == ([], 1)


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
