"""Points and values as they come from a spreadsheet. Tables are read without importing pandas."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np


def is_blank(cell: Any) -> bool:
    """Whether a cell is empty: None, NaN, pandas' NA, or text with nothing in it."""
    if isinstance(cell, str):
        return not cell.strip()
    is_nan = isinstance(cell, float | np.floating) and math.isnan(cell)
    return is_nan or cell is None or type(cell).__name__ == "NAType"


def as_dicts(points: Any, names: Collection[str], argument: str, partial: bool) -> Any:
    """Return a DataFrame as dicts of the columns ``names``, and a row of one as a dict.

    Anything else comes back as it is.
    """
    is_table = hasattr(points, "columns")
    if not is_table and (isinstance(points, Mapping) or not hasattr(points, "keys")):
        return points
    columns = list(points.columns if is_table else points.keys())
    if not is_table and len(points) and isinstance(next(iter(points)), Mapping):
        return points  # a Series of dicts
    found = [name for name in names if name in columns]
    # With partial, a misspelt column would pass for an inactive variable.
    if len(found) < len(names) and (not partial or len(found) < len(columns)):
        raise ValueError(
            f"{argument} lacks the column {next(n for n in names if n not in found)!r}, and has "
            f"{reprlib.repr(columns)}: give it a column for each name of the space."
        )
    for name in found:
        if columns.count(name) > 1:
            raise ValueError(f"{argument} has the column {name!r} twice: drop one.")
    if not is_table:
        return {name: points[name] for name in found}
    # Column by column, since a row would turn its integers into floats.
    cells = zip(*(points[name] for name in found), strict=True)
    return [dict(zip(found, row, strict=True)) for row in cells]


def as_numbers(cells: Any, argument: str) -> Any:
    """Return cells with numbers in the place of their text, and NaN for a table's empty ones."""
    if hasattr(cells, "to_numpy"):
        return _parsed(cells.to_numpy().tolist(), argument, is_table=True)
    if getattr(getattr(cells, "dtype", None), "kind", None) in ("U", "O"):
        cells = cells.tolist()
    return _parsed(cells, argument, is_table=False)


def _parsed(cell: Any, argument: str, is_table: bool) -> Any:
    if isinstance(cell, list | tuple):
        return [
            item if type(item) is float else _parsed(item, f"{argument}[{i}]", is_table)
            for i, item in enumerate(cell)
        ]
    # Outside a table, None is a function that forgot to return.
    if is_blank(cell) and (is_table or cell is not None):
        return math.nan
    if not isinstance(cell, str):
        return cell
    try:
        return float(cell)
    except ValueError:
        raise TypeError(
            f"{argument}={cell!r} is text, and no number: write it as in 1234.5, "
            "or leave the cell empty."
        ) from None


def check_aligned(x: Any, other: Any, argument: str) -> None:
    """Refuse two tables whose rows are the same ones in another order."""
    if hasattr(x, "columns") and hasattr(x, "iloc") and hasattr(other, "iloc"):
        ours, theirs = list(x.index), list(other.index)
        if ours != theirs and set(ours) == set(theirs):
            raise ValueError(
                f"{argument} has the rows of x in another order, and rows are paired by position: "
                f"pass {argument}.loc[x.index]."
            )
