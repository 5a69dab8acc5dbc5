"""The bad cells of one call, which one error names together."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qcom_adapters._checks import shown

# An error shows this many faults of each column, and this many in all. It counts the others.
_MOST_PER_COLUMN, _MOST_FAULTS = 20, 200


class Faults:
    """What is wrong with the tables of one call. ``rows`` has the numbers that the user knows."""

    def __init__(self, rows: Sequence[int] | None = None) -> None:
        self._rows = rows
        self._lines: list[str] = []
        self._counts: dict[Any, int] = {}

    def row(self, position: int) -> int:
        """Return the user's number for a row."""
        return position if self._rows is None else self._rows[position]

    def has_room(self, column: Any) -> bool:
        """Count a fault of a column, and return whether it is to be described."""
        self._counts[column] = self._counts.get(column, 0) + 1
        return self._counts[column] <= _MOST_PER_COLUMN and len(self._lines) < _MOST_FAULTS

    def add(self, line: str) -> None:
        """Describe the fault that ``has_room`` has counted."""
        self._lines.append(line)

    def check(self) -> None:
        """Raise one ValueError for all the faults, if there are any."""
        total = sum(self._counts.values())
        if total == 1:
            raise ValueError(self._lines[0])
        if total:
            more = total - len(self._lines)
            lines = [*self._lines, *[f"There are {more:,} more like these."] * bool(more)]
            raise ValueError("\n  ".join([f"The input has {total:,} faults:", *lines]))


@contextlib.contextmanager
def collecting(rows: Sequence[int] | None = None) -> Iterator[Faults]:
    """Collect faults while tables are read, and raise them together at the end."""
    yield (faults := Faults(rows))
    faults.check()


def shown_cell(cell: Any) -> str:
    """Return a cell for a message."""
    return shown(cell.item() if isinstance(cell, np.number | np.str_ | np.bool_) else cell)


def number_fix(cell: Any) -> str:
    """Return how to mend a cell that is no number."""
    fix = "write it as in 1234.5"
    if isinstance(cell, str) and re.fullmatch(r"\s*[-+]?[\d. ]*,[\d.,]+([eE][-+]?\d+)?\s*", cell):
        return f"{fix}, or read the file with decimal=',' or thousands=','"
    return fix
