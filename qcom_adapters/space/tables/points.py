"""Points with names -> rows of numbers, a column at a time."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import shown
from qcom_adapters.space import cells
from qcom_adapters.space.cells import Categories
from qcom_adapters.space.tables.faults import Faults, number_fix, shown_cell
from qcom_adapters.space.tables.rows import is_frame, is_table

#: The variables to read, by name: each one's categories, or None if it is a number.
Columns = Mapping[Any, Categories | None]

_READ_AS_TEXT = "read the file with dtype=str and keep_default_na=False"
# The cell of a dict that lacks the key.
_ABSENT = object()


class Points:
    """A DataFrame, a dict, a row of a DataFrame, or a list of those two, as named columns."""

    def __init__(self, points: Any, argument: str) -> None:
        self.argument, self.is_single = argument, is_record(points)
        self._frame = points if is_frame(points) else None
        self._records: list[Any] = []
        if self._frame is not None:
            self.keys, self.n_rows, self.are_dicts = list(points.columns), len(points), False
            return
        is_several = isinstance(points, Iterable) and not isinstance(points, str)
        records = list(points) if is_several and not self.is_single else [points]
        for record in records:
            if not is_record(record):
                raise TypeError(
                    f"{argument} holds {shown(record)}, which is no dict: "
                    "pass a dict from names to values for each point, or a DataFrame."
                )
        self.n_rows, self.are_dicts = len(records), all(isinstance(r, Mapping) for r in records)
        self._records = [r if isinstance(r, Mapping) else dict(r.items()) for r in records]
        self.keys = list({key: None for record in self._records for key in record})
        if records and len(self._records[0]) < len(records[0]):  # a row has a column twice
            self.keys = list(records[0].keys())

    def column(self, key: Any) -> Sequence[Any]:
        """Return the cells under a key. Each column keeps its own type, which a row would lose."""
        if self._frame is not None:
            return self._frame[key].to_numpy()  # type: ignore[no-any-return]
        return [record.get(key, _ABSENT) for record in self._records]

    def records(self) -> list[dict[Any, Any]]:
        """Return a dict for each row."""
        for key, count in Counter(self.keys).items():
            if count > 1:
                raise ValueError(f"{self.argument} has the column {key!r} twice: drop one.")
        if self._frame is None:
            return list(map(dict, self._records))
        columns = {key: self.column(key) for key in self.keys}
        return [{key: c[row] for key, c in columns.items()} for row in range(self.n_rows)]

    def place(self, row: int) -> str:
        """Return what messages call a row."""
        return self.argument if self.is_single else f"{self.argument}[{row}]"


def is_record(value: Any) -> bool:
    """Whether it is one point with names: a dict, or a Series that is not a column of dicts."""
    if isinstance(value, Mapping):
        return True
    is_series = is_table(value) and hasattr(value, "keys") and not is_frame(value)
    return is_series and not (len(value) and all(isinstance(cell, Mapping) for cell in value))


def read_points(
    given: Any, columns: Columns, argument: str, partial: bool, faults: Faults
) -> Floats:
    """Return points as rows of numbers, in which a category is its index.

    A table's further columns are left alone, and a dict's further keys are faults. With
    ``partial``, a blank or a missing name gives NaN.
    """
    points = Points(given, argument)
    rows = np.full((points.n_rows, len(columns)), math.nan)
    if not points.n_rows:
        return rows
    keys = match_names(points, columns, faults)
    used = set(keys.values())
    further = [key for key in points.keys if key not in used]
    # With partial, a misspelt column would pass for an inactive variable.
    if not partial or (further and not points.are_dicts):
        for name in columns:
            if name not in keys and faults.has_room(("column", name)):
                faults.add(_lacks(points, name, further))
    for key in further if points.are_dicts else ():
        if faults.has_room("keys"):
            faults.add(
                f"{argument} has the key {shown(key)}, which the space lacks: leave it out"
                f"{_or_else(key, [name for name in columns if name not in keys])}."
            )
    for i, (name, categories) in enumerate(columns.items()):
        if name in keys:
            rows[:, i] = read_column(points, keys[name], categories, faults, partial)
    return rows


def match_names(points: Points, names: Collection[Any], faults: Faults) -> dict[Any, Any]:
    """Return each name's key among the points: itself, or one that is typed otherwise."""
    if len(points.keys) == len(names) and set(points.keys) == set(names):
        return dict(zip(names, names, strict=True))
    exact, typed, found = dict[Any, list[Any]](), dict[str, list[Any]](), {}
    for key in points.keys:
        if (name := key if key in names else _stem(key)) in names:
            exact.setdefault(name, []).append(key)
        else:
            typed.setdefault(cells.folded(str(key)), []).append(key)
    forms = Counter(cells.folded(str(name)) for name in names if name not in exact)
    for name in names:
        keys = exact.get(name)
        if keys is None and forms[form := cells.folded(str(name))] == 1:
            keys = typed.get(form)
        if keys == [name] or (keys and len(keys) == 1 and not _is_copy(keys[0], name)):
            found[name] = keys[0]
        elif keys and len(keys) > 1 and faults.has_room(("column", name)):
            faults.add(f"{points.argument} has the column {name!r} twice, as {keys}: drop one.")
            faults.check()  # its cells cannot be read
    return found


def _stem(key: Any) -> Any:
    """A column's name without outer spaces, or the ".1" that pandas adds to its second use."""
    return re.sub(r"\.1$", "", key.strip()) if isinstance(key, str) else key


def _is_copy(key: Any, name: Any) -> bool:
    return isinstance(key, str) and key.strip() == f"{name}.1"


def _lacks(points: Points, name: Any, further: Sequence[Any]) -> str:
    """Describe a missing column, with the likeliest cause."""
    word = "key" if points.are_dicts else "column"
    fault, text = f"{points.argument} lacks the {word} {name!r}", str(points.keys[:1])
    separator = next((mark for mark in (";", "\\t", "|", ",") if mark in text), None)
    is_header = not points.are_dicts and all(isinstance(key, str) for key in points.keys)
    if separator and is_header and cells.folded(str(name)) in cells.folded(text):
        return f"{fault}, whose name is part of {text[1:-1]}: read the file with sep='{separator}'."
    if (key := cells.nearest(str(name), further)) is not None:
        return f"{fault}, and has {shown(key)}: rename that, if it is the one."
    if len(further) == len(points.keys) and not points.are_dicts:
        return f"{fault}, and has {shown(further)}: check that the first row holds the names."
    return f"{fault}{f', and has {shown(further)}' * bool(further)}: add it."


def _or_else(typed: Any, known: Iterable[Any]) -> str:
    meant = cells.nearest(typed, known) if isinstance(typed, str) else None
    return "" if meant is None else f", or write {shown(meant)} if you meant that"


def read_column(
    points: Points,
    key: Any,
    categories: Categories | None,
    faults: Faults,
    partial: bool,
    is_foreign: bool = False,
) -> Floats:
    """Return one variable's numbers.

    If the points are ``is_foreign``, from another space, a category that is gone gives NaN.
    """
    column = points.column(key)
    if categories is None and isinstance(column, np.ndarray) and column.dtype.kind in "fiu":
        numbers = column.astype(float)
        unread: Iterable[int] = np.flatnonzero(~np.isfinite(numbers)).tolist()
    else:
        numbers, unread = np.full(len(column), math.nan), range(len(column))
    # If one such word came through as text, the file was read without turning them into blanks.
    lost = [] if categories is None else categories.na_words
    lost = [] if lost and any(isinstance(c, str) and c in lost for c in column) else lost
    for row in unread:
        cell = column[row]
        if cell is _ABSENT:
            found: float | Callable[[str], str] = math.nan
        elif categories is None:
            found = _number(cell, key)
        else:
            found = _category(cell, key, categories, lost, is_foreign)
        if not callable(found) and (partial or found == found):
            numbers[row] = found
        elif faults.has_room((points.argument, key)):
            place = points.place(faults.row(row))
            blank = f"{place} has no value for {key!r}: fill it in, or leave the point out."
            faults.add(found(place) if callable(found) else blank)
    return numbers


# A cell gives its number, or a function that describes its fault at a place: a suggestion takes
# time, and most faults of a long table are only counted.


def _number(cell: Any, key: Any) -> float | Callable[[str], str]:
    number = cells.number(cell)
    if number is None:
        return lambda place: f"{_no_value(place, cell, key)}: {number_fix(cell)}."
    if math.isinf(number):
        return lambda place: f"{place} has {key!r}={number}: use a finite number."
    return number


def _category(
    cell: Any, key: Any, categories: Categories, lost: list[str], is_foreign: bool
) -> float | Callable[[str], str]:
    found, is_blank = categories.matches(cell), cells.is_blank(cell)
    if lost and is_blank and not (cell is None or isinstance(cell, str)):
        return lambda place: (
            f"{place} has no value for {key!r}, and pandas reads "
            f"{' and '.join(map(repr, lost))} as none: {_READ_AS_TEXT}, "
            "or use fillna('') if the cell is meant to be empty."
        )
    if len(found) > 1:
        return lambda place: (
            f"In {place}, {shown_cell(cell)} may be any of the categories "
            f"{shown([categories.choices[i] for i in found])} of {key!r}: "
            f"write it exactly, and {_READ_AS_TEXT}."
        )
    if found:
        return float(found[0])
    if is_blank or is_foreign or (isinstance(cell, str) and cell in cells.NA_WORDS):
        return math.nan
    return lambda place: (
        f"{_no_value(place, cell, key)}: use one of {shown(list(categories.choices[:21]))}"
        f"{_or_else(cell, categories.choices)}."
    )


def _no_value(place: str, cell: Any, key: Any) -> str:
    return f"In {place}, {shown_cell(cell)} is no value of dimension {key!r}"
