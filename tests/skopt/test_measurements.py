"""Past measurements, as people keep them."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from skopt.space import Categorical, Integer, Real

from qcom_adapters.skopt import QCOMOptimizer, qcom_minimize

SPACE = [Integer(0, 10, name="n"), Real(0, 1, name="share")]


def test_a_value_stays_with_the_point_between_levels_that_gave_it():
    optimizer = QCOMOptimizer(SPACE, random_state=0)
    assert optimizer.tell([[2.9, 0.5], [7, 0.1]], [1, 5]).x_iters == [[2.9, 0.5], [7, 0.1]]
    assert optimizer.get_result().recommended_x == optimizer.ask() == [3, 0.5]


def test_a_table_is_read_by_its_column_names():
    table = pd.DataFrame({"share": [0.5, 0.1], "notes": ["", "?"], "n": [2, 7], "y": [-1, 5]})
    result = qcom_minimize(sum, SPACE, x0=table, y0=table["y"], n_calls=1, random_state=0)
    assert result.x_iters[:2] == [[2, 0.5], [7, 0.1]]
    assert result.fun == -1


def test_a_table_is_read_as_the_strategy_reads_it():
    space = [Categorical(["007", "010"], name="columns"), *SPACE]
    table = pd.DataFrame({"columns": [10, 7], "N ": [2, 7], "share": [0.5, 0.1], "y": [None, 5]})
    table = table.convert_dtypes()
    for x, y in (table, table["y"]), ([row for _, row in table.iterrows()], [pd.NA, "5"]):
        result = QCOMOptimizer(space, random_state=0).tell(x, y)
        assert result.x_iters == [["010", 2, 0.5], ["007", 7, 0.1]]
        assert result.func_vals.tolist() == [float("inf"), 5]


def test_rows_without_names_may_have_been_through_a_file():
    space = [Categorical(np.logspace(-4, 0, 9)), Categorical([None, "007"]), (0, 10), (0.0, 1.0)]
    points = [[10**-3.5, None, 2, 0.5], [1.0, "007", 7, 0.1]]
    text = "0.000316227766016838,,2,0.5\n1,007,7,0.1\n"
    table = pd.read_csv(io.StringIO(text), header=None)
    for x in (list(csv.reader(io.StringIO(text))), table.to_numpy(), table.to_numpy().tolist()):
        told = QCOMOptimizer(space).tell(x, [1, 2]).x_iters
        assert told == [pytest.approx(point) for point in points]
        assert qcom_minimize(lambda x: 0, space, x0=x, n_calls=2).x_iters == told


def test_dicts_and_a_table_of_one_column():
    table = pd.DataFrame({"share": [0.5, 0.1], "n": [2, 7]})
    result = QCOMOptimizer(SPACE).tell(table.to_dict("records"), table[["share"]])
    assert (result.x_iters, result.func_vals.tolist()) == ([[2, 0.5], [7, 0.1]], [0.5, 0.1])


@pytest.mark.parametrize("y", [{0: 3.0, 1: 4.0}, {3.0, 4.0}])
def test_values_without_an_order_are_refused(y):
    with pytest.raises(TypeError, match="no order"):
        QCOMOptimizer(SPACE).tell([[2, 0.5], [7, 0.1]], y)


def test_all_points_outside_the_space_are_named_at_once():
    with pytest.raises(ValueError, match=r"(?s)n = 11.*share = 2"):
        QCOMOptimizer(SPACE).tell([[11, 0.5], [3, 0.5], [7, 2]], [1, 2, 3])


def test_a_function_may_return_pandas_na_for_a_failure():
    values = iter([pd.NA, 1.0])
    assert qcom_minimize(lambda x: next(values), SPACE, n_calls=2).func_vals.tolist() == [np.inf, 1]
