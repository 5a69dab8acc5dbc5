"""Numbers as a country writes them: with decimal commas, and with separators of thousands.

A number such as 1,234 or 1.234 can be read in two ways. The other cells decide, or
the variable's range.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from qcom_adapters.space import cells

_SIGN = "[-+\u2212]?"
AMBIGUOUS = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}")
_PLAIN = re.compile(rf"{_SIGN}\d*([.,])\d+(?:[eE]{_SIGN}\d+)?")
_PERCENTAGE = re.compile(rf"({_SIGN}\d+(?:[.,]\d+)?)\s*%")
_GROUPED = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,'’\s])\d{{3}}(?:\1\d{{3}})*(?:(?!\1)([.,])\d*)?")


class Marks(NamedTuple):
    """The marks that a column's cells clearly use for decimals, and for thousands."""

    decimal: frozenset[str]
    thousands: frozenset[str]


def marks_of(columns: Sequence[Iterable[Any]], delimiter: str) -> tuple[list[Marks], str]:
    """Return each column's marks, and the table's decimal mark.

    A column that shows no decimal mark has that of the others, if they agree.
    """
    found = list(map(_marks, columns))
    shown = frozenset().union(*(marks.decimal for marks in found))
    # Spreadsheets part cells by semicolons where the comma is the decimal mark.
    usual = "," if shown == {","} or (not shown and delimiter == ";") else "."
    fallback = frozenset(usual if len(shown) < 2 else "")
    return [Marks(m.decimal or fallback, m.thousands) for m in found], usual


def _marks(column: Iterable[Any]) -> Marks:
    decimal, thousands = set(), set()
    for text in {cell.strip() for cell in column if isinstance(cell, str)}:
        if AMBIGUOUS.fullmatch(text):
            continue
        if match := _PLAIN.fullmatch(text):
            decimal.add(match[1])
        elif match := _GROUPED.fullmatch(text):
            thousands.add(match[1])
            decimal.add(match[2] or {".": ",", ",": "."}.get(match[1], ""))
    return Marks(frozenset(decimal - {""}), frozenset(thousands))


def number(cell: Any, marks: Marks, ends: tuple[float, float] | None = None) -> float | None:
    """Return a cell's number, NaN if it is blank, or None if it has none or is ambiguous.

    Where the marks leave it open, a reading that is far outside a variable's ``ends`` is ruled out.
    """
    if not isinstance(cell, str):
        return None if isinstance(cell, bool) else cells.number(cell)
    text = cell.strip().removeprefix("'")
    if match := AMBIGUOUS.fullmatch(text):
        is_decimal, is_thousands = marks.decimal == {match[1]}, match[1] in marks.thousands
        if is_decimal and not is_thousands:
            return cells.number(text.replace(",", "."))
        if is_thousands and match[1] not in marks.decimal:
            return cells.number(text.replace(match[1], ""))
        readings = [cells.number(text.replace(match[1], mark)) or 0.0 for mark in (".", "")]
        likely = [value for value in readings if ends and _is_near(value, *ends)]
        return likely[0] if len(likely) == 1 else None
    if match := _GROUPED.fullmatch(text):
        text = text.replace(match[1], "")
    return cells.number(text.replace(",", "."))


def percentage(cell: Any) -> float | None:
    """Return 0.55 for "55%", and None for a cell that is no percentage."""
    if isinstance(cell, str) and (match := _PERCENTAGE.fullmatch(cell.strip())):
        return cells.number(f"{match[1].replace(',', '.')}e-2")
    return None


def _is_near(value: float, low: float, high: float) -> bool:
    return low - abs(low) / 2 <= value <= high + abs(high) / 2


def fault(cell: Any) -> str:
    """Say why ``number`` gave None, and how to mend the cell."""
    if isinstance(cell, str) and (match := AMBIGUOUS.fullmatch(text := cell.strip())):
        return (
            f"can be read in two ways: write {text.replace(match[1], '')} for thousands, "
            f"or {text}0 for decimals"
        )
    if (share := percentage(cell)) is not None:
        return (
            f"may be {share:.15g} or {share * 100:.15g}, as its column goes beyond 1: "
            "write the number alone, without a percent format"
        )
    return "is no number: write the number alone"
