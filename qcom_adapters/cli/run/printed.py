"""The numbers that a program has printed, among its other output."""

from __future__ import annotations

import contextlib
import json
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from qcom_adapters._checks import as_float
from qcom_adapters.space import cells

# A longer line is no result, and is not held in memory.
_LONGEST_LINE = 1_000_000
# Beyond so many names, only those that are needed are added.
_MOST_NAMES = 1000
# The last error is looked for in so many bytes, and cut to so many characters.
_TAIL, _LONGEST_ERROR = 4096, 200
_COLOURS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_NAME = re.compile(r"[^\W\d][\w./@-]{0,99}")
# A comma before a digit belongs to the value, so that 0,93 is not read as 0.
_VALUE = r"(?:[^\s,;]|,(?=\d))*"
# NaN and infinity as C prints them, which would make a line of JSON unreadable.
_NOT_FINITE = re.compile(r'(?<=":)\s*[-+]?(?:nan|inf)\b', re.IGNORECASE)


def read_printed(path: Path, needed: Collection[str]) -> dict[str, Any]:
    """Return the last value that was printed for each name, as text or as JSON has it.

    Lines of nothing but name=value, and JSON objects, count. A needed name that none of those has
    is taken from other text, such as "epoch 9 done, loss=0.2".
    """
    names = "|".join([*map(re.escape, needed), _NAME.pattern])
    pair = re.compile(rf"(?<![\w./@-])({names})[ \t]*=[ \t]*({_VALUE})")
    by_form = {cells.folded(name): name for name in needed}
    whole: dict[str, Any] = {}
    in_text: dict[str, Any] = {}
    for line in _lines(path):
        if line.startswith("{"):
            pairs, kept = _json(line), whole
        else:
            parts = pair.split(line)  # other text, a name, its value, other text, and so on
            pairs = list(zip(parts[1::3], parts[2::3], strict=True))
            kept = in_text if "".join(parts[::3]).strip(" \t,;|") else whole
        if len(kept) >= _MOST_NAMES:
            pairs = [p for p in pairs if p[0] in kept or cells.folded(p[0]) in by_form]
        kept.update(pairs)
    found = {n: value.rstrip(".])") for n, value in in_text.items() if cells.folded(n) in by_form}
    for name, value in whole.items():
        if cells.folded(name) in by_form or (_NAME.fullmatch(name) and number(value) is not None):
            found[name] = value
    for name in list(found):  # in another case, where the name itself was not printed
        if name not in needed and (meant := by_form.get(cells.folded(name))):
            found.setdefault(meant, found.pop(name))
    return found


def _lines(path: Path) -> Iterator[str]:
    """Yield the lines that may hold a result, and after an indented JSON object, that as a line."""
    block: list[str] = []
    size = 0
    for line in _short_lines(path):
        if line.rstrip() == "{":
            block, size = ["{"], 0
        elif block and line.rstrip() == "}":
            yield "".join([*block, "}"])
            block = []
        elif block:
            size += len(line)
            block.append(line.strip())
            if size > _LONGEST_LINE:
                block = []
        if "=" in line or "{" in line:
            yield line.strip()


def _short_lines(path: Path) -> Iterator[str]:
    """Yield the lines that are not too long, without colours. A carriage return ends one too."""
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        is_start = True
        while line := file.readline(_LONGEST_LINE):
            is_short = len(line) < _LONGEST_LINE or line.endswith("\n")
            if is_start and is_short:
                yield _COLOURS.sub("", line)
            is_start = is_short


def _json(line: str) -> list[tuple[str, Any]]:
    with contextlib.suppress(ValueError, RecursionError):
        return list(_flattened(json.loads(_NOT_FINITE.sub("NaN", line))))
    return []


def _flattened(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield names and values. {"val": {"loss": 2}} has the name val.loss."""
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def number(value: Any) -> float | None:
    """Return a printed value's number, which may be NaN, or None if it is none."""
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", value))  # Fortran's 1.5D-03
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return as_float(value) if is_number else None


def last_line(path: Path) -> str:
    """Return the last line of some output, as short and printable text."""
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
        lines = _COLOURS.sub("", file.read().decode(errors="replace")).strip().splitlines() or [""]
    return "".join(c if c.isprintable() else " " for c in lines[-1].strip()[:_LONGEST_ERROR])
