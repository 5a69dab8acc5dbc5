"""A CSV, TSV or xlsx file -> rows of cells, and its header among them."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qcom_adapters.cli.table.layout import FORMAT, TOP_ROWS, find_columns, find_header
from qcom_adapters.cli.table.workbooks import read_workbook
from qcom_adapters.cli.text import Text, read_text
from qcom_adapters.space import cells

MOST_ROWS, _MOST_MEGABYTES = 100_000, 50
_DELIMITERS = ",;\t|"
_WORKBOOKS, _OTHER_WORKBOOKS = (".xlsx", ".xlsm"), (".xls", ".xlsb", ".ods", ".numbers")


@dataclass
class Sheet:
    """A table's cells. One that does not exist yet, or holds nothing, has no rows."""

    #: What messages call it.
    name: str
    rows: list[list[Any]] = field(default_factory=list)
    header_row: int = 0
    delimiter: str = ","
    #: The file's text, unless it is a workbook.
    text: Text = field(default_factory=Text)
    #: A last line that ``qcom run`` may have written only in part. It is not among the rows.
    cut_off: str = ""

    @property
    def header(self) -> list[Any]:
        return self.rows[self.header_row] if self.rows else []

    @property
    def body(self) -> list[list[Any]]:
        return self.rows[self.header_row + 1 :]


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in _WORKBOOKS + _OTHER_WORKBOOKS


def read_sheet(path: Path, names: Collection[str], title: str | None = None) -> Sheet:
    """Read the table whose header has these names. ``title`` chooses a sheet of a workbook."""
    if path.suffix.lower() in _OTHER_WORKBOOKS:
        raise ValueError(f"{path} is in a format that qcom cannot read: save it as .xlsx or CSV.")
    if title and not is_workbook(path):
        raise ValueError(f"{path} is no workbook, so it has no sheets: drop --sheet.")
    if is_workbook(path) and path.exists() and path.stat().st_size:
        name, rows = read_workbook(path, names, title, TOP_ROWS + MOST_ROWS + 1, _MOST_MEGABYTES)
        sheet = Sheet(name, rows, find_header(rows, names)[0])
    else:
        sheet = read_delimited(path, names)
    if len(sheet.body) > MOST_ROWS:
        raise ValueError(
            f"{sheet.name} has more rows than the limit of {MOST_ROWS:,}: "
            "keep the best runs and the latest."
        )
    if all(cells.is_blank(cell) for row in sheet.rows for cell in row):
        sheet.rows = []
    return sheet


def read_delimited(path: Path, names: Collection[str], most_rows: int = MOST_ROWS + 1) -> Sheet:
    """Read a text file, with the delimiter that gives the best header."""
    text = read_text(path, _MOST_MEGABYTES) if path.exists() else Text()
    content = text.content.removeprefix("\ufeff")
    if "\0" in content[:100].rstrip("\0"):
        raise ValueError(f"{path} is no text file: save it as CSV, or name a workbook .xlsx.")
    content = content.replace("\0", "")  # which a power cut may leave at the end
    sheet = Sheet(str(path), text=text, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
    most = 0
    for delimiter in _DELIMITERS:
        top = _rows(sheet, content, delimiter, TOP_ROWS, strict=False)
        row, count = find_header(top, names)
        if count > most:
            most, sheet.header_row, sheet.delimiter, sheet.rows = count, row, delimiter, top
    sheet.cut_off = _cut_off(sheet, content, names)
    if content.strip():
        content = content.removesuffix(sheet.cut_off)
        sheet.rows = _rows(sheet, content, sheet.delimiter, sheet.header_row + 1 + most_rows)
    return sheet


def reader(content: str, delimiter: str, strict: bool = False) -> Any:
    """Return a ``csv.reader``. A strict one refuses a stray quote, which would swallow rows."""
    csv.field_size_limit(_MOST_MEGABYTES * 10**6)
    lines = io.StringIO(content, newline="")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(
    sheet: Sheet, content: str, delimiter: str, count: int, strict: bool = True
) -> list[list[str]]:
    rows: list[list[str]] = []
    try:
        for row in itertools.islice(reader(content, delimiter, strict), count):
            rows.append(row)  # one by one, as the message needs their number
    except csv.Error:
        raise ValueError(
            f'{sheet.name}, row {len(rows) + 1}: a cell begins with a quote (") and does not end '
            "with it. Delete that quote, or save the table from a spreadsheet."
        ) from None
    return rows


def _cut_off(sheet: Sheet, content: str, names: Collection[str]) -> str:
    """Return the last line if it lacks its line end, and stops before its results are whole."""
    last = content[max(content.rfind("\n"), content.rfind("\r")) + 1 :]
    if not last.strip() or FORMAT not in sheet.header or FORMAT in last:
        return ""
    needed = max(max(columns) for columns in find_columns(sheet.header, names).values())
    is_short = len(next(reader(last, sheet.delimiter))) <= min(needed + 1, len(sheet.header) - 1)
    return last if is_short or (last.count('"') % 2 and content.count('"') % 2) else ""
