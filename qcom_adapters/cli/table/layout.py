"""The header of a table: where it is, and which column is which."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

from qcom_adapters.space import cells

#: The version of the rows that ``qcom run`` writes. A row that names none has version 1.
VERSION = 1
#: The columns that ``qcom run`` adds. Only the last is read.
SECONDS, FAILURE, OUTPUT, FORMAT = "qcom_seconds", "qcom_failure", "qcom_output", "qcom_format"
#: The results of a run that failed, and the cell that ends a line which was written in part.
FAILED, CUT_OFF = "failed", "[cut off]"
#: The header is looked for among this many rows.
TOP_ROWS = 100

# A unit after a name, as in "oven (°C)", "time [s]", "time / min" or "yield in %".
_UNIT = re.compile(r"(?:[(\[][^()\[\]]*[)\]]|\s/\s.{1,20}|(?:\sin\s|/)?%)$")


def find_columns(header: Sequence[Any], names: Collection[str]) -> dict[str, list[int]]:
    """Return the columns that each name may head. A name with none is left out.

    Case, spacing and a unit do not count, unless they tell two names apart.
    """
    by_form: dict[str, list[str]] = {}
    for name in names:
        by_form.setdefault(cells.folded(name), []).append(name)
    plain: dict[str, list[int]] = {}
    with_unit: dict[str, list[int]] = {}
    for column, cell in enumerate(header):
        text = "" if cell is None else str(cell).strip()
        for found, typed in (plain, text), (with_unit, _UNIT.sub("", text).strip()):
            meant = [typed] if typed in names else by_form.get(cells.folded(typed), [])
            if len(meant) == 1:
                found.setdefault(meant[0], []).append(column)
                break
    return with_unit | plain


def find_header(rows: Sequence[Sequence[Any]], names: Collection[str]) -> tuple[int, int]:
    """Return the first row that has the most of these names, and how many it has."""
    counts = [len(find_columns(row, names)) for row in rows[:TOP_ROWS]] or [0]
    return counts.index(max(counts)), max(counts)


def letter(column: int) -> str:
    """Return a spreadsheet's name for a column: A for 0, and AA for 26."""
    return (letter(column // 26 - 1) if column >= 26 else "") + chr(ord("A") + column % 26)
