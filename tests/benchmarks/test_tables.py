"""The rerun of the paper's tables: its settings, and its rule for a disagreement."""

import math

import pytest

from benchmarks import tables
from qcom_adapters import PaperSettings

TABLES = tables.TABLES


def test_rows_become_the_papers_settings():
    assert [len(rows) for rows in TABLES.values()] == [10] * 25
    assert TABLES[5]["M-QCOM"].settings() == PaperSettings(0.1)
    assert TABLES[16]["parallel Q-COM"].settings() == PaperSettings(
        0.2, k_max=1250, gamma=0.3025, c_max=0, brake=False
    )
    assert TABLES[7]["M-COM/FDGA"].settings() == PaperSettings(
        0.025, k_max=150, slope="differences", y_max=math.inf
    )


@pytest.mark.parametrize(
    ("number", "errors", "figures"),
    [
        (5, [1e-9] * 20, []),  # published: always solved
        (5, [1e-9] * 19 + [1], []),
        (5, [1e-9] * 16 + [2e-4] * 4, ["successes"]),
        (4, [90, 180] * 10, []),  # published: a mean of 117, from 0 to 198
        (4, [110, 200] * 10, ["mean"]),
        (4, [0] * 20, ["mean", "successes"]),
    ],
)
def test_only_differences_beyond_chance_are_named(number, errors, figures):
    assert TABLES[number]["M-QCOM"].disagreements(errors) == figures


def test_the_report_names_a_cell_that_disagrees():
    record = {"case": "4", "optimizer": "M-QCOM", "error": 300, "unpolished": 400, "used": 9}
    cells = tables.by_cell([record] * 20)
    assert "| 4 | two_n_minima | 100 | M-QCOM | mean | worse |" in tables.comparison([4], cells)
