"""One cell of a table, as people type it and as files change it: blank, a number or a category."""

from __future__ import annotations

import bisect
import contextlib
import decimal
import difflib
import functools
import itertools
import math
import numbers
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from qcom_adapters._checks import as_float, is_too_deep

#: The texts that pandas reads as an empty cell, unless it is told ``keep_default_na=False``.
NA_WORDS = frozenset(
    {"NA", "N/A", "n/a", "#N/A", "#N/A N/A", "#NA", "<NA>", "NULL", "null", "None"}
    | {"NaN", "nan", "-NaN", "-nan", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"}
)
# A number stands for a category within this share of it: spreadsheets may keep only six digits.
_ROUNDING = 1e-5
# A suggestion is looked for among this many names, which bounds the time that an error takes.
_MOST_COMPARED = 10_000
# The typographic minus, and the full-width signs of East Asian keyboards.
_SIGNS = str.maketrans("\u2212\uff0d\uff0b\uff0e", "--+.")
# White space, underscores, zero-width characters and the byte order mark.
_IGNORED = re.compile(r"[\s_\u200b-\u200d\ufeff]")


def is_blank(cell: Any) -> bool:
    """Whether a cell is empty: None, NaN, pandas' NA, or text with nothing in it."""
    if isinstance(cell, str):
        return not cell.strip()
    if isinstance(cell, float | np.floating | np.timedelta64):
        return bool(cell != cell)
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def number(cell: Any) -> float | None:
    """Return a cell's number: NaN if it is blank or says so, and None if it holds anything else."""
    if is_blank(cell) or (isinstance(cell, str) and cell.strip() in NA_WORDS):
        return math.nan
    if isinstance(cell, str):
        with contextlib.suppress(ValueError):
            return float(cell.translate(_SIGNS))
    is_number = isinstance(cell, float | int | np.bool_ | numbers.Real | decimal.Decimal)
    return as_float(cell) if is_number and not isinstance(cell, np.timedelta64) else None


def folded(text: str) -> str:
    """Return text without what typing changes: case, spacing, and the form of its accents."""
    return _IGNORED.sub("", unicodedata.normalize("NFKC", text)).casefold()


def nearest(text: str, others: Iterable[Any], likeness: float = 0.6) -> Any:
    """Return the one of ``others`` that ``text`` may be a misspelling of, or None."""
    by_form = {folded(str(other)): other for other in itertools.islice(others, _MOST_COMPARED)}
    found = difflib.get_close_matches(folded(text[:200]), by_form, 1, likeness)
    return by_form[found[0]] if found else None


class Categories:
    """Finds the categories of one variable. Each index is built when it is first needed."""

    def __init__(self, choices: Sequence[Any]) -> None:
        self.choices = choices

    def __reduce__(self) -> tuple[Any, ...]:
        return Categories, (self.choices,)  # the index by identity holds in one process only

    def index(self, value: Any) -> int | None:
        """Find ``value``: the same object, else an equal one, of its type if any (1 == True)."""
        if is_too_deep(value):
            return None
        return next(iter(self._same(value) or self._equal(value)), None)

    def matches(self, cell: Any) -> list[int]:
        """Return the categories that a cell may stand for, by the strictest rule that finds any.

        A file forgets types: "007" comes back as 7, "true" as True, and (8, 8) as text.
        """
        cell = cell.item() if isinstance(cell, np.str_ | np.bool_) else cell
        if is_too_deep(cell):
            return []
        if same := self._same(cell):
            return same[:1]
        if is_blank(cell):
            return self._blanks
        return (
            (self._by_text.get(cell.strip()) if isinstance(cell, str) else None)
            or self._with_number(_exact_number(cell))
            or self._equal(cell)
            or self._by_form.get(_form(cell), [])
        )

    @functools.cached_property
    def na_words(self) -> list[str]:
        """The categories that pandas would have read as empty cells."""
        return [c for c in self.choices if isinstance(c, str) and c in NA_WORDS]

    def _same(self, value: Any) -> list[int]:
        return self._by_identity.get(id(value)) or [
            i for i in self._equal(value) if type(self.choices[i]) is type(value)
        ]

    def _equal(self, value: Any) -> list[int]:
        if (key := _key(value)) is not _UNHASHABLE:
            return self._by_value.get(key, [])
        equal = []
        for i in self._by_value.get(_UNHASHABLE, []):
            with contextlib.suppress(ValueError, TypeError):  # arrays give no single truth value
                equal += [i] if self.choices[i] == value else []
        return equal

    def _with_number(self, value: float | None) -> list[int]:
        """Those that are this number, or else those that it may be rounded from."""
        if value is None or value in self._by_number:
            return self._by_number.get(value, [])
        slack, known = _ROUNDING * abs(as_float(value)), self._numbers
        first = bisect.bisect_left(known, as_float(value) - slack)
        near = known[first : bisect.bisect(known, as_float(value) + slack)]
        # Whole numbers that a float holds exactly are not rounded by a file.
        return [
            i for n in near if not (_is_whole(n) and _is_whole(value)) for i in self._by_number[n]
        ]

    def _indexed(self, key: Callable[[Any], Any]) -> dict[Any, list[int]]:
        index: dict[Any, list[int]] = {}
        for i, choice in enumerate(self._listed):
            index.setdefault(key(choice), []).append(i)
        return index

    @functools.cached_property
    def _listed(self) -> list[Any]:
        return list(self.choices)  # a range makes new objects, whose ids must stay taken

    @functools.cached_property
    def _by_identity(self) -> dict[Any, list[int]]:
        return self._indexed(id)

    @functools.cached_property
    def _by_value(self) -> dict[Any, list[int]]:
        return self._indexed(_key)

    @functools.cached_property
    def _by_text(self) -> dict[Any, list[int]]:
        return self._indexed(lambda choice: str(choice).strip())

    @functools.cached_property
    def _by_form(self) -> dict[Any, list[int]]:
        return self._indexed(_form)

    @functools.cached_property
    def _by_number(self) -> dict[Any, list[int]]:
        return {n: found for n, found in self._indexed(_exact_number).items() if n is not None}

    @functools.cached_property
    def _numbers(self) -> list[float]:
        return sorted(self._by_number)

    @functools.cached_property
    def _blanks(self) -> list[int]:
        return self._indexed(is_blank).get(True, [])


_UNHASHABLE, _NAN = object(), object()


def _key(value: Any) -> Hashable:
    """A key that is equal for equal values. Every NaN is the same category."""
    if isinstance(value, float | np.floating) and value != value:
        return _NAN
    if isinstance(value, list | tuple | dict):
        kind = next(kind for kind in (list, tuple, dict) if isinstance(value, kind))
        parts = list(map(_key, value.items() if isinstance(value, dict) else value))
        if any(part is _UNHASHABLE for part in parts):
            return _UNHASHABLE
        return kind, frozenset(parts) if kind is dict else tuple(parts)
    try:
        hash(value)
    except TypeError:
        return _UNHASHABLE
    return value  # type: ignore[no-any-return]


def _form(value: Any) -> str:
    """A value's folded text, in which a list and a tuple look alike: JSON has only lists."""
    return folded(str(value)).replace("[", "(").replace("]", ")").replace(",)", ")")


def _exact_number(value: Any) -> float | None:
    """The number that a value is or spells, as an int if it is one. True and NaN are none."""
    if isinstance(value, bool | np.bool_) or (found := number(value)) is None or found != found:
        return None
    if isinstance(value, str | numbers.Integral):
        with contextlib.suppress(ValueError):
            return int(value)
    return found


def _is_whole(value: float) -> bool:
    return isinstance(value, int) or (abs(value) < 2**53 and value % 1 == 0)
