"""The one reader of tables: DataFrames, their rows and columns, and lists of dicts.

It names all the bad cells of a call at once, and works without importing pandas.
"""

from qcom_adapters.space.tables.faults import Faults, collecting
from qcom_adapters.space.tables.numbers import read_numbers
from qcom_adapters.space.tables.points import (
    Points,
    is_record,
    match_names,
    read_column,
    read_points,
)
from qcom_adapters.space.tables.rows import (
    check_order,
    has_labels,
    is_frame,
    is_table,
    without_empty_rows,
)

__all__ = [
    "Faults",
    "Points",
    "check_order",
    "collecting",
    "has_labels",
    "is_frame",
    "is_record",
    "is_table",
    "match_names",
    "read_column",
    "read_numbers",
    "read_points",
    "without_empty_rows",
]
