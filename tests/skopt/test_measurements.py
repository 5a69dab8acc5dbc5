"""Past measurements, as people keep them."""

import pandas as pd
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
