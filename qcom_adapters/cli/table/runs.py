"""Rows of cells -> the settings and the results of runs. Messages name the sheet's own cells."""

from __future__ import annotations

import itertools
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters._checks import shown
from qcom_adapters.cli.problem import Problem, unknown
from qcom_adapters.cli.table import numbers
from qcom_adapters.cli.table.layout import CUT_OFF, FAILED, FORMAT, VERSION, find_columns, letter
from qcom_adapters.cli.table.sheets import Sheet
from qcom_adapters.cli.table.workbooks import UNCOMPUTED
from qcom_adapters.space import Categorical, cells, tables

# The results that mean a failure, beside the infinite ones. "NA" and its kin are empty cells.
_FAILURES = {FAILED, "fail", "nan", "-nan"}


@dataclass
class Runs:
    """A table's runs, in its order."""

    #: Their rows, counted from 1 as in a spreadsheet.
    rows: Ints
    points: list[dict[str, Any]]
    #: A column for each of the problem's results. It is NaN where empty, and where a run failed.
    results: Floats
    failed: Mask
    #: Those that are in progress: an objective is still empty.
    pending: Mask

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def complete(self) -> Mask:
        """Which runs have all of their results."""
        return np.asarray(~np.isnan(self.results).any(axis=1))

    def points_at(self, mask: Mask) -> list[dict[str, Any]]:
        return [self.points[i] for i in np.flatnonzero(mask)]


@dataclass(frozen=True)
class Unreadable:
    """What is wrong with a cell, and how to mend it."""

    fault: str


@dataclass
class Column:
    """Reads the cells of one variable or result. An empty cell gives None."""

    name: str
    marks: numbers.Marks
    categories: cells.Categories | None = None
    #: The range of a variable that is a number.
    ends: tuple[float, float] | None = None
    is_result: bool = False
    #: Whether its numbers are at most 1, so that 55% can only mean 0.55.
    has_shares: bool = False

    def read(self, cell: Any) -> Any:
        if cell == UNCOMPUTED:
            return Unreadable("has no stored value: open the workbook in a spreadsheet and save it")
        if self.categories is not None:
            return self._category(cell, self.categories)
        if self.is_result and isinstance(cell, str) and cell.strip().lower() in _FAILURES:
            return math.inf
        value = self._number(cell)
        if value is None or (math.isinf(value) and not self.is_result):
            return Unreadable(numbers.fault(cell) + f', or "{FAILED}"' * self.is_result)
        return None if math.isnan(value) else value

    def _number(self, cell: Any) -> float | None:
        share = numbers.percentage(cell) if self.has_shares else None
        return numbers.number(cell, self.marks, self.ends) if share is None else share

    def _category(self, cell: Any, categories: cells.Categories) -> Any:
        # An apostrophe keeps a spreadsheet from taking text for a formula or a number.
        found = categories.matches(cell[1:]) if str(cell).startswith("'") else []
        found = found or categories.matches(cell)
        if not found and cells.is_blank(cell):
            return None
        if not found and (value := self._number(cell)) is not None:
            found = categories.matches(value) if math.isfinite(value) else []
        if len(found) == 1:
            return categories.choices[found[0]]
        if found:
            options = shown([categories.choices[i] for i in found])
            return Unreadable(f"may be any of {options}: write it exactly, after an apostrophe")
        texts = list(map(str, categories.choices))
        return Unreadable(f"is no category: {unknown(str(cell), texts)}")


def column_of(problem: Problem, name: str, marks: numbers.Marks, given: Iterable[Any]) -> Column:
    """Return the reader for the ``given`` cells of a variable or a result."""
    dimension = problem.variables.get(name)
    if isinstance(dimension, Categorical):
        return Column(name, marks, cells.Categories(dimension.choices), has_shares=True)
    if dimension is not None:
        ends = dimension.low, dimension.high
        return Column(name, marks, ends=ends, has_shares=max(map(abs, ends)) <= 1)
    known = itertools.chain(problem.limits.get(name, ()), (numbers.number(c, marks) for c in given))
    has_shares = not any(1 < abs(value or 0) < math.inf for value in known)
    return Column(name, marks, is_result=True, has_shares=has_shares)


def cell_at(row: list[Any], column: int) -> Any:
    return row[column] if column < len(row) else None


def marks_of(problem: Problem, sheet: Sheet) -> tuple[dict[str, numbers.Marks], str]:
    """Return the marks of each of the problem's columns, and the sheet's decimal mark."""
    places, body = find_columns(sheet.header, problem.columns), sheet.body
    columns = [
        [cell_at(row, places[name][0]) for row in body]
        if name in places and not _has_texts(problem, name)
        else []
        for name in problem.columns
    ]
    marks, decimal = numbers.marks_of(columns, sheet.delimiter)
    return dict(zip(problem.columns, marks, strict=True)), decimal


def _has_texts(problem: Problem, name: str) -> bool:
    dimension = problem.variables.get(name)
    return isinstance(dimension, Categorical) and str in map(type, dimension.choices)


def read_runs(problem: Problem, sheet: Sheet) -> Runs:
    """Read the rows below the header. One ValueError names all the cells that are wrong."""
    places, (marks, _) = _places(problem, sheet), marks_of(problem, sheet)
    body = sheet.body
    columns = {
        place: column_of(problem, name, marks[name], (cell_at(row, place) for row in body))
        for name, place in places.items()
    }
    _check_version(sheet)
    if sheet.cut_off:
        warnings.warn(
            f"{sheet.name}, row {len(sheet.rows) + 1} seems to be cut off, and is left out. "
            "If it is whole, end it with a line break.",
            stacklevel=1,
        )
    rows, records, notes = [], [], []
    with tables.collecting() as faults:
        for number, row in enumerate(body, sheet.header_row + 2):
            if CUT_OFF in row or not columns:
                continue
            if _has_swallowed_run(sheet, row, columns) and faults.has_room("quotes"):
                faults.add(
                    f'{sheet.name}, row {number} has a cell that begins with a quote (") and '
                    "takes in the runs below it: delete that quote."
                )
            given = {place: cell_at(row, place) for place in columns}
            if all(map(cells.is_blank, given.values())):
                continue
            values = {place: columns[place].read(cell) for place, cell in given.items()}
            if _is_note(given, values):
                named = find_columns(row, problem.columns)
                if len(named) < min(len(places), 2):  # else it is the header again
                    notes += [(number, text) for text in _with_digits(given)[:1]]
                elif any(places[n] not in named[n] for n in named) and faults.has_room("headers"):
                    faults.add(
                        f"{sheet.name}, row {number} is a header with other columns than row "
                        f"{sheet.header_row + 1}: give all runs the same order of columns."
                    )
                continue
            if _has_split_number(sheet, row, max(columns)) and faults.has_room("commas"):
                faults.add(
                    f"{sheet.name}, row {number} has more cells than the header: "
                    "write decimals with a point, or give the further column a name."
                )
            for place, value in values.items():
                column = columns[place]
                is_missing = value is None and not column.is_result
                if (is_missing or isinstance(value, Unreadable)) and faults.has_room(place):
                    at = f"{sheet.name}, row {number}, column {letter(place)} ({column.name})"
                    faults.add(
                        f"{at} has no value: fill it in, or delete the row."
                        if is_missing
                        else f"{at}: {shown(str(given[place]))} {value.fault}."
                    )
            rows.append(number)
            records.append({columns[place].name: value for place, value in values.items()})
    if notes:
        (number, text), more = notes[0], f" So are {len(notes) - 1:,} more." * (len(notes) > 1)
        warnings.warn(
            f"{sheet.name}, row {number} is taken for a note, not for a run: {shown(text)}.{more}",
            stacklevel=1,
        )
    return _runs(problem, rows, records)


def _runs(problem: Problem, rows: list[int], records: list[dict[str, Any]]) -> Runs:
    names = problem.results
    results = np.array([[r[name] for name in names] for r in records], float)
    results = results.reshape(len(rows), len(names))
    failed = np.asarray(np.isinf(results).any(axis=1))
    results[failed] = np.nan
    pending = np.isnan(problem.values(results)).any(axis=1) & ~failed
    points = [{name: record[name] for name in problem.variables} for record in records]
    return Runs(np.array(rows, np.int64), points, results, failed, pending)


def _places(problem: Problem, sheet: Sheet) -> dict[str, int]:
    """Return each name's column. A table without runs may still lack some."""
    found = find_columns(sheet.header, problem.columns)
    at = f"{sheet.name}, row {sheet.header_row + 1}"
    if sheet.rows and not found:
        raise ValueError(
            f"{sheet.name} has no header: a row near its top must name the columns "
            f"{shown(problem.columns)}, parted by commas, semicolons or tabs."
        )
    used = {place for places in found.values() for place in places}
    others = [c for i, c in enumerate(sheet.header) if i not in used and not cells.is_blank(c)]
    has_runs = not all(cells.is_blank(cell) for row in sheet.body for cell in row)
    with tables.collecting() as faults:
        for name in problem.columns:
            if len(found.get(name, [])) > 1 and faults.has_room(name):
                letters = " and ".join(map(letter, found[name]))
                faults.add(f"{at} has {name!r} in the columns {letters}: rename all but one.")
            elif name not in found and has_runs and faults.has_room(name):
                meant = cells.nearest(name, others)
                fix = "" if meant is None else f", or rename {shown(meant)} if that is the one"
                faults.add(f"{at} has no column {name!r}: add it{fix}.")
    return {name: places[0] for name, places in found.items()}


def _check_version(sheet: Sheet) -> None:
    for column in find_columns(sheet.header, [FORMAT]).get(FORMAT, []):
        for number, row in enumerate(sheet.body, sheet.header_row + 2):
            if (version := cells.number(cell_at(row, column)) or 0) > VERSION:
                raise ValueError(
                    f"{sheet.name}, row {number} has {FORMAT} {version:g}, and this qcom reads "
                    f"up to {VERSION}: upgrade qcom_adapters."
                )


def _is_value(value: Any) -> bool:
    return value is not None and not isinstance(value, Unreadable)


def _is_note(given: dict[int, Any], values: dict[int, Any]) -> bool:
    """Whether a row holds no run, but a note, the units or the header again."""
    filled = [place for place, cell in given.items() if not cells.is_blank(cell)]
    if any(_is_value(values[place]) for place in filled):
        return False
    # Several numbers with their units, or formulas, are a run that cannot be read.
    texts = [str(given[place]) for place in filled]
    return sum(text == UNCOMPUTED or bool(re.match(r"\W*\d", text)) for text in texts) < 2


def _with_digits(given: dict[int, Any]) -> list[str]:
    """Return the cells of a note that may be a mistyped run. #DIV/0! and its kin are none."""
    return [text for text in map(str, given.values()) if re.match(r"(?s)(?!#.*!$).*\d", text)]


def _has_swallowed_run(sheet: Sheet, row: list[Any], columns: dict[int, Column]) -> bool:
    """Whether a cell has a line with a run's settings, as between two quotes that mean "ditto"."""
    lines = [
        line.split(sheet.delimiter)
        for cell in row
        if isinstance(cell, str) and sheet.delimiter in cell
        for line in cell.splitlines()[1:]
    ]
    return any(
        len(line) > max(columns)
        and all(c.is_result or _is_value(c.read(line[place])) for place, c in columns.items())
        for line in lines
    )


def _has_split_number(sheet: Sheet, row: list[Any], last_needed: int) -> bool:
    """Whether a decimal comma may have split a cell, and pushed the others to the right."""
    if sheet.delimiter != "," or not sheet.text.content or len(row) <= len(sheet.header):
        return False
    if not re.fullmatch(r"[-+]?[\d.]+", row[last_needed + 1].strip()):
        return False
    # The row may also just end with a comma, if the first one does and its decimals have points.
    is_longer = any(row[len(sheet.header) :]) or len(row) > len(sheet.rows[sheet.header_row + 1])
    return is_longer or not any("." in cell for cell in row[: last_needed + 2])
