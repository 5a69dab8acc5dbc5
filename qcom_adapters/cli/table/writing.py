"""New rows, in the columns and the manner of the table that is there."""

from __future__ import annotations

import csv
import io
import os
import re
import shutil
from pathlib import Path
from typing import Any

from qcom_adapters.cli.problem import Problem
from qcom_adapters.cli.table import numbers
from qcom_adapters.cli.table.layout import CUT_OFF, find_columns
from qcom_adapters.cli.table.runs import marks_of
from qcom_adapters.cli.table.sheets import Sheet, read_delimited, reader
from qcom_adapters.cli.text import Text

# Text that a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_KEPT = re.compile(r"\s*([-=+@'].*|[.,(]?\d[-+\d\s.,:/%e)]*|true\s*|false\s*)", re.I | re.S)
# So much of a table shows how it writes its numbers, and how it ends its lines.
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 10_000
# A program that names a number anew in each epoch would add columns without end.
_MOST_COLUMNS = 200


def as_text(value: Any) -> str:
    """Return a value as the table, the program and the summary are given it."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, float):
        return str(value)
    # A spreadsheet keeps 15 digits. They also hide the rounding error of 3 × 0.1.
    return f"{value:.15g}"


def _cell(value: Any, decimal: str = ".", is_plain: bool = True) -> str:
    """Return a cell's text. Unless the table ``is_plain``, 1.234 might be read as thousands."""
    text = as_text(value)
    if isinstance(value, str):
        return f"'{text}" if _NOT_KEPT.fullmatch(text) else text
    if not is_plain and numbers.AMBIGUOUS.fullmatch(text):
        text += "0"
    return text.replace(".", decimal)


def _line(cells: list[str], delimiter: str) -> str:
    csv.writer(line := io.StringIO(), delimiter=delimiter).writerow(cells)
    return line.getvalue().removesuffix("\r\n")


def line_end(sheet: Sheet) -> str:
    """Return the line end of the table's last line that has one."""
    ends: list[str] = re.findall(r"\r\n|\n|\r", sheet.text.content[-_SAMPLE_CHARACTERS:])
    return ends[-1] if ends else "\n"


def lines(
    problem: Problem, sheet: Sheet, header: list[Any], records: list[dict[str, Any]]
) -> list[str]:
    """Return a line for each record, with its values under their names in ``header``."""
    places = find_columns(header, {name: None for record in records for name in record})
    (marks, usual), found = marks_of(problem, sheet), []
    # A column keeps its own decimal mark, which tells how to read the cells that are there.
    decimals = {name: min(m.decimal) for name, m in marks.items() if len(m.decimal) == 1}
    is_plain = sheet.delimiter != ";" and all(m.decimal == {"."} for m in marks.values())
    for record in records:
        row = [""] * len(header)
        for name in record.keys() & places.keys():
            row[places[name][0]] = _cell(record[name], decimals.get(name, usual), is_plain)
        found.append(_line(row, sheet.delimiter))
    return found


def header_line(sheet: Sheet, header: list[Any]) -> str:
    return _line(["" if cell is None else _cell(cell) for cell in header], sheet.delimiter)


def missing_line_end(sheet: Sheet) -> str:
    """Return what must follow the table's text before a new row can."""
    content = sheet.text.content.removeprefix("\ufeff")
    if sheet.cut_off:
        return '"' * (sheet.cut_off.count('"') % 2) + sheet.delimiter + CUT_OFF + line_end(sheet)
    return line_end(sheet) if content and not content.endswith(("\n", "\r")) else ""


def append(problem: Problem, path: Path, record: dict[str, Any]) -> None:
    """Add a row to a CSV or TSV file as it is now. A new name is added to the end of the header."""
    sheet = read_delimited(path, problem.columns, _SAMPLE_ROWS)
    header, content = sheet.header, sheet.text.content
    found = find_columns(header, record)
    if header and not found:
        raise ValueError(f"{path} has lost its header.")
    new = [name for name in record if name not in found]
    further = [name for name in new if name not in problem.columns and not name.startswith("qcom_")]
    room = max(_MOST_COLUMNS + len(problem.columns) - len(header), 0)
    new = [name for name in new if name not in further[room:]]
    ending = missing_line_end(sheet)
    if not header:
        # Excel reads UTF-8 only after a byte order mark, which some other readers stumble on.
        if not content and not str(problem).isascii():
            ending = "\ufeff"
        header = new
        ending += header_line(sheet, header) + line_end(sheet)
    elif new:
        header, content = _with_columns(read_delimited(path, problem.columns), new)
    ending += lines(problem, sheet, header, [record])[0] + line_end(sheet)
    try:
        if content == sheet.text.content:
            _add(path, sheet.text.encoded(ending))
        else:
            _replace(path, sheet.text.encoded(content + ending))
    except UnicodeEncodeError:  # Windows-1252 has few letters
        _replace(path, Text().encoded(f"\ufeff{content}{ending}"))


def _with_columns(sheet: Sheet, new: list[str]) -> tuple[list[Any], str]:
    """Return the header and the text with further names, to the right of every row's last cell."""
    width = max(map(len, sheet.rows[sheet.header_row :]))
    added = [""] * (width - len(sheet.header)) + new
    content = sheet.text.content
    rows = reader(content.removeprefix("\ufeff"), sheet.delimiter)
    for _ in range(sheet.header_row + 1):
        next(rows)
    top = "".join(io.StringIO(content, newline="").readlines()[: rows.line_num]).rstrip("\r\n")
    names = sheet.delimiter + header_line(sheet, added)
    return sheet.header + added, top + names + content[len(top) :]


def _add(path: Path, data: bytes) -> None:
    """Append all of ``data`` or, if the disk is full, none."""
    with path.open("ab", buffering=0) as file:
        size = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise


def _replace(path: Path, data: bytes) -> None:
    """Replace a file in one step, so that a kill leaves the old one or the new."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    _add(draft, data)
    shutil.copymode(path, draft)
    draft.replace(path)
