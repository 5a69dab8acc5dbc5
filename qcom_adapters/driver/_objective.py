"""Calling the user's functions, and checking what they return. It runs in the workers."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array
from qcom_adapters.driver._constraints import Constraint


@dataclass
class Outcome:
    """The results of some points, in order. It is filled as they come, so none is lost."""

    values: list[float] = field(default_factory=list)
    #: Each point's constraint columns; None where a constraint raised. It may be one ahead.
    columns: list[Floats | None] = field(default_factory=list)
    #: The latest exception that counted as a failure, as text.
    caught: str | None = None

    def violations(self) -> Floats | None:
        """Return one row for each value, or None without constraints."""
        rows = self.columns[: len(self.values)]
        widths = {len(row) for row in rows if row is not None}
        if not widths:
            return None
        # A constraint may return a single NaN where it fails, so widths may differ.
        table = np.zeros((len(rows), max(widths)))
        for target, row in zip(table, rows, strict=True):
            if row is not None:
                target[: len(row)] = row
        return table


@dataclass
class Objective:
    """The objective with its constraints. Both may change the array that they are given."""

    fun: Callable[..., Any]
    constraints: list[Constraint]
    catch: tuple[type[Exception], ...]
    vectorized: bool

    def __call__(self, x: Floats, *args: Any) -> Outcome:
        """Evaluate the rows of ``x``."""
        outcome = Outcome()
        # An executor may hand over an array that is read-only, or that it will use again.
        x = np.array(x)
        if self.vectorized:
            self.add_rows(outcome, x, args)
        else:
            for point in x:
                self.add_point(outcome, point, args)
        return outcome

    def add_point(self, outcome: Outcome, x: Floats, args: tuple[Any, ...]) -> None:
        """Evaluate one point, and append its result to ``outcome``."""
        if self.constraints and not self._add_columns(outcome, x):
            outcome.values.append(math.nan)
            return
        try:
            value = self.fun(x, *args)
        except self.catch as error:
            value, outcome.caught = math.nan, repr(error)
        outcome.values.append(value if isinstance(value, float) else _numbers(value, 1)[0])

    def add_rows(self, outcome: Outcome, x: Floats, args: tuple[Any, ...]) -> None:
        """Evaluate all rows in one call of a vectorized ``fun``."""
        usable = [self._add_columns(outcome, point) for point in x] if self.constraints else None
        try:
            returned = self.fun(x, *args)
        except self.catch as error:
            returned, outcome.caught = [math.nan] * len(x), repr(error)
        values = _numbers(returned, len(x))
        outcome.values += values if usable is None else np.where(usable, values, np.nan).tolist()

    def _add_columns(self, outcome: Outcome, x: Floats) -> bool:
        """Append the constraint columns of one point, and return whether it has any."""
        try:
            returned = [(constraint, constraint(x)) for constraint in self.constraints]
        except self.catch as error:
            outcome.columns.append(None)
            outcome.caught = repr(error)
            return False
        outcome.columns.append(np.concatenate([c.columns(g) for c, g in returned]))
        return True


def _numbers(returned: Any, n: int) -> list[float]:
    """Return what ``fun`` returned for ``n`` points as ``n`` floats."""
    values = float_array("fun(x)", returned, "return a number for each point, or NaN if it failed")
    if values.size != n:
        raise ValueError(
            f"fun(x)={reprlib.repr(returned)} has shape {values.shape} for {n} point(s): "
            "return one number for each point. With vectorized=True each row of x is a point."
        )
    numbers: list[float] = values.ravel().tolist()
    return numbers


def checked_callable(name: str, value: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``value``, refusing what cannot be called."""
    if not callable(value):
        raise TypeError(f"{name}={reprlib.repr(value)} is not callable: pass the function itself.")
    return value


def checked_catch(catch: Any) -> tuple[type[Exception], ...]:
    """Return ``catch`` as a tuple of classes. Ctrl-C and ``SystemExit`` cannot be among them."""
    classes = tuple(catch) if isinstance(catch, list | tuple | set) else (catch,)
    if not all(isinstance(item, type) and issubclass(item, Exception) for item in classes):
        raise TypeError(
            f"catch={catch!r} is not usable: pass subclasses of Exception, such as (ValueError,)."
        )
    return classes
