"""Results, violations, ids and seconds -> numbers."""

from __future__ import annotations

import datetime
import math
from typing import Any

import numpy as np

from qcom_adapters.space import cells
from qcom_adapters.space.tables.faults import Faults, number_fix, shown_cell
from qcom_adapters.space.tables.rows import is_table

# No argument has more axes than rows and columns, and one to spare for a wrong shape's message.
_MOST_AXES = 3
# The numbers that need no reading, unless they are NaN.
_PLAIN = (float, int, np.int64)


def read_numbers(
    given: Any, argument: str, faults: Faults, blanks: bool = True, durations: bool = False
) -> Any:
    """Return cells with numbers in the place of their text, and NaN for ``blanks``, if allowed.

    Outside a table, None is a function that forgot to return. It stays, as does whatever else is
    no text, for the caller to refuse. With ``durations``, a time span gives its seconds.
    """
    in_table = not isinstance(given, (np.ndarray, list)) and is_table(given)
    given = given.to_numpy() if in_table else given
    if isinstance(given, np.ndarray) and given.dtype.kind in "fiub":
        if blanks or not (in_table and np.isnan(given).any()):
            return given
        given = given.astype(object)
    elif all(map(_is_plain, given if isinstance(given, list) else [given])):
        return given

    def read(cell: Any, at: tuple[int, ...]) -> Any:
        if isinstance(cell, np.ndarray) and cell.dtype.kind in "UOmM":
            cell = list(cell) if cell.ndim else cell[()]
        if isinstance(cell, list | tuple) and len(at) < _MOST_AXES:
            return [c if _is_plain(c) else read(c, (*at, i)) for i, c in enumerate(cell)]
        if durations and isinstance(cell, datetime.timedelta | np.timedelta64):
            return float(cell / np.timedelta64(1, "s"))
        is_cell = in_table or isinstance(cell, str) or (cell is not None and cells.is_blank(cell))
        if not is_cell or isinstance(cell, np.ndarray):
            return cell
        number = cells.number(cell)
        is_bad = number is None or (math.isnan(number) and not blanks)
        if is_bad and faults.has_room((argument, at[1:])):
            place = argument + "".join(f"[{i}]" for i in (*map(faults.row, at[:1]), *at[1:]))
            faults.add(_no_number(place, cell, blanks))
        return math.nan if number is None else number

    return read(given, ())


def _is_plain(cell: Any) -> bool:
    return isinstance(cell, _PLAIN) and cell == cell


def _no_number(place: str, cell: Any, may_be_blank: bool) -> str:
    if cells.number(cell) is not None:
        return f"{place} has no value: fill it in, or leave the row out."
    fault = "is text, and no number" if isinstance(cell, str) else "is no number"
    fix = number_fix(cell) + (", or leave the cell empty" if may_be_blank else "")
    return f"{place}={shown_cell(cell)} {fault}: {fix}."
