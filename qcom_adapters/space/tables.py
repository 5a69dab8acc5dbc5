"""The one reader of tables: DataFrames, their rows and columns, and lists of dicts.

It names all the bad cells of a call at once, and works without importing pandas.
"""

from __future__ import annotations

import contextlib
import datetime
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import shown
from qcom_adapters.space import cells
from qcom_adapters.space.cells import Categories

#: The variables to read, by name: each one's categories, or None if it is a number.
Columns = Mapping[Any, Categories | None]

# An error shows this many faults of each column, and this many in all. It counts the others.
_MOST_PER_COLUMN, _MOST_FAULTS = 20, 200
# No argument has more axes than rows and columns, and one to spare for a wrong shape's message.
_MOST_AXES = 3
_WRITE_A_NUMBER = "write it as in 1234.5"
_READ_AS_TEXT = "read the file with dtype=str and keep_default_na=False"
# The cell of a dict that lacks the key.
_ABSENT = object()
# The numbers that need no reading, unless they are NaN.
_PLAIN = (float, int, np.int64)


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


def is_frame(value: Any) -> bool:
    """Whether it is a DataFrame. A row has an attribute for each column, so the type is asked."""
    return hasattr(type(value), "columns")


def is_table(value: Any) -> bool:
    """Whether it is a DataFrame, or a row or a column of one."""
    return hasattr(type(value), "to_numpy")


# ---- points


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
                faults.add(lacks(points, name, further))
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


def lacks(points: Points, name: Any, further: Sequence[Any]) -> str:
    """Describe a missing column, with the likeliest cause."""
    word = "key" if points.are_dicts else "column"
    fault, text = f"{points.argument} lacks the {word} {name!r}", str(points.keys[:1])
    separator = next((mark for mark in (";", "\\t", "|", ",") if mark in text), None)
    if separator and not points.are_dicts and cells.folded(str(name)) in cells.folded(text):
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
        return lambda place: f"{_no_value(place, cell, key)}: {_number_fix(cell)}."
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
            f"{' and '.join(map(repr, lost))} as none: {_READ_AS_TEXT}."
        )
    if len(found) > 1:
        return lambda place: (
            f"In {place}, {_cell(cell)} may be any of the categories "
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
    return f"In {place}, {_cell(cell)} is no value of dimension {key!r}"


def _cell(cell: Any) -> str:
    return shown(cell.item() if isinstance(cell, np.number | np.str_ | np.bool_) else cell)


def _number_fix(cell: Any) -> str:
    if isinstance(cell, str) and re.fullmatch(r"\s*[-+]?[\d. ]*,[\d.,]+([eE][-+]?\d+)?\s*", cell):
        return f"{_WRITE_A_NUMBER}, or read the file with decimal=',' or thousands=','"
    return _WRITE_A_NUMBER


# ---- results, ids and seconds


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
    fix = _number_fix(cell) + (", or leave the cell empty" if may_be_blank else "")
    return f"{place}={_cell(cell)} {fault}: {fix}."


# ---- rows across the arguments of one call


def has_labels(value: Any) -> bool:
    """Whether it is a pandas object, or a list of a DataFrame's rows."""
    first = value[0] if isinstance(value, (list, tuple)) and value else value
    return not isinstance(first, (np.ndarray, *_PLAIN)) and is_table(first)


def check_order(arguments: Mapping[str, Any]) -> None:
    """Refuse arguments whose rows are labelled as the same ones, and come in different orders."""
    labelled = [(name, labels) for name, a in arguments.items() if (labels := _labels(a))]
    indexes = [a.index.name for a in arguments.values() if hasattr(type(a), "iloc")]
    if "id" in indexes and isinstance(ids := arguments.get("ids"), np.ndarray | list):
        labelled.insert(0, ("ids", list(ids)))
    for name, theirs in labelled[1:]:
        first, ours = labelled[0]
        if ours == theirs or len(ours) != len(theirs):
            continue
        # Labels that count from 0 may be new ones, which say nothing of where the rows came from.
        are_counted = list(range(len(ours))) in (ours, theirs)
        if set(ours) == set(theirs) or not (are_counted or set(ours).isdisjoint(theirs)):
            has_index = hasattr(type(arguments[first]), "iloc")
            raise ValueError(
                f"{name} has the rows of {first} in another order, and rows are paired by "
                f"position: pass {name}.loc[{first}{'.index' * has_index}]."
            )


def _labels(value: Any) -> list[Any] | None:
    """The row labels of a pandas object or of a list of its rows. An index is its own labels."""
    if isinstance(value, list | tuple) and value and hasattr(type(value[0]), "iloc"):
        names = [getattr(row, "name", None) for row in value]
        return None if None in names else names
    if hasattr(type(value), "iloc"):
        return list(value.index)
    return list(value) if hasattr(type(value), "get_loc") else None


def without_empty_rows(arguments: dict[str, Any]) -> tuple[dict[str, Any], list[int] | None]:
    """Drop the rows that are blank in every argument, as the lines below a sheet's data are.

    Returns the arguments, and the numbers of the rows that are left if any were dropped.
    """
    given = list(arguments.values())
    if len(given) < 2 or not all(hasattr(type(table), "iloc") for table in given):
        return arguments, None
    if not all(table.index.equals(given[0].index) for table in given):
        return arguments, None
    empty: Iterable[int] = range(len(given[0]))
    for table in sorted(given, key=lambda table: table.ndim):
        rows = table.to_numpy()[:, None] if table.ndim == 1 else table.to_numpy()
        if not (empty := [row for row in empty if all(map(cells.is_blank, rows[row]))]):
            return arguments, None
    kept = sorted(set(range(len(given[0]))).difference(empty))
    return {name: table.iloc[kept] for name, table in arguments.items()}, kept
