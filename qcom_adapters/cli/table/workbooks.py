"""An xlsx file -> the cells of the sheet that has the runs."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Collection
from decimal import Decimal
from pathlib import Path
from typing import Any

from qcom_adapters._checks import shown
from qcom_adapters.cli.problem import unknown
from qcom_adapters.cli.table.layout import TOP_ROWS, find_header
from qcom_adapters.cli.text import check_size

#: Stands for a formula that a script has written, and no spreadsheet has computed yet.
UNCOMPUTED = "=..."
# A sheet that was formatted as a whole has empty cells up to its last column. So many are read.
_MOST_COLUMNS = 2000
# The parts of a number format that are only shown. A percent sign there does not scale the number.
_LITERALS = re.compile(r'"[^"]*"|[\\_].')


def read_workbook(
    path: Path, names: Collection[str], title: str | None, most_rows: int, most_megabytes: int
) -> tuple[str, list[list[Any]]]:
    """Return what messages call the sheet, and its rows. Without a ``title``, ``names`` find it."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
    except zipfile.BadZipFile:
        raise ValueError(
            f"{path} is no workbook, or has a password: save it as a plain .xlsx, "
            "or name it .csv if it is text."
        ) from None
    check_size(path, sum(part.file_size for part in parts), most_megabytes)
    try:
        # openpyxl warns of each style and extension that it does not know.
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pages = _pages(file, data_only=True)
            titles = [title] if title else _titles_with_runs(pages, names)
            rows = _rows(pages[titles[0]], most_rows) if titles[0] in pages else []
            if rows:
                _mark_uncomputed(file, titles[0], rows)
    except Exception as error:  # damage can show as any error of the XML's parser
        raise ValueError(f"{path} is damaged ({error!r}): save it again, or as CSV.") from None
    if titles[0] not in pages:
        raise ValueError(f"{path} has no sheet {title!r}: {unknown(titles[0], pages)}.")
    if len(titles) > 1:
        raise ValueError(f"{path} has runs in the sheets {shown(titles)}: choose one with --sheet.")
    return f"{path}, sheet {titles[0]!r}" if len(pages) > 1 else str(path), rows


def _pages(file: Any, data_only: bool) -> dict[str, Any]:
    import openpyxl

    pages = openpyxl.load_workbook(file, read_only=True, data_only=data_only).worksheets
    for page in pages:
        page.reset_dimensions()  # some programs write wrong ones
    return {page.title: page for page in pages}


def _titles_with_runs(pages: dict[str, Any], names: Collection[str]) -> list[str]:
    """Return the visible sheets whose headers have the most names, or else the first."""
    counts = {
        title: find_header(_rows(page, TOP_ROWS), names)[1]
        for title, page in pages.items()
        if page.sheet_state == "visible"
    }
    most = max(counts.values())
    titles = [title for title, count in counts.items() if count == most]
    return titles if most else titles[:1]


def _rows(page: Any, count: int) -> list[list[Any]]:
    """Return a sheet's first rows, without the empty ones at its end."""
    rows: list[list[Any]] = []
    for number, row in enumerate(page.iter_rows()):
        values = list(map(_value, row[:_MOST_COLUMNS]))
        if any(value is not None for value in values):
            rows += [[] for _ in range(len(rows), min(number, count))] + [values]
        if len(rows) >= count:
            break
    return rows


def _value(cell: Any) -> Any:
    """Return a cell's value. A percentage is text, as in the CSV file that would be saved."""
    if cell.value is None:
        return "" if cell.data_type == "str" else None  # a formula may give empty text
    if cell.data_type == "n" and "%" in _LITERALS.sub("", cell.number_format):
        return f"{Decimal(str(cell.value)).scaleb(2):f}%"
    return cell.value


def _mark_uncomputed(file: Any, title: str, rows: list[list[Any]]) -> None:
    """Put ``UNCOMPUTED`` where a formula has no value. openpyxl gives one or the other."""
    with zipfile.ZipFile(file) as archive:
        parts = [archive.read(name) for name in archive.namelist() if name.endswith(".xml")]
    if not any(re.search(rb"[<:]f[ >]", part) for part in parts):
        return
    # XlsxWriter stores 0 for each formula, and asks the spreadsheet to compute them all.
    is_unopened = any(b'fullCalcOnLoad="1"' in part for part in parts)
    no_values = (None, 0, "0%") if is_unopened else (None,)
    for number, row in enumerate(_pages(file, data_only=False)[title].iter_rows()):
        for column, cell in enumerate(row[:_MOST_COLUMNS]):
            if cell.data_type == "f":
                rows += [[] for _ in range(len(rows), number + 1)]
                rows[number] += [None] * (column + 1 - len(rows[number]))
                if rows[number][column] in no_values:
                    rows[number][column] = UNCOMPUTED
