"""Calling the user's functions, and checking what they return. It runs in the workers."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array, shown
from qcom_adapters.core import checked_length, checked_vector, checked_vectors, sum_of_squares
from qcom_adapters.driver._constraints import Constraint, Layout


@dataclass
class Evaluations:
    """The results of some points, in order. It is filled as they come, so none is lost."""

    #: A float for each point, or a list of them with several objectives.
    values: list[Any] = field(default_factory=list)
    #: The time that each point took. Like ``columns``, it may be one ahead of ``values``.
    seconds: list[float] = field(default_factory=list)
    #: Each point's constraint columns, if there are constraints; None where one raised.
    #: The violations that ``fun`` returned come first.
    columns: list[Floats | None] = field(default_factory=list)
    #: By row, what those columns stand for.
    layouts: dict[int, Layout] = field(default_factory=dict)
    #: By row, the points that gave no value: the log's status, and the cause as text.
    failures: dict[int, tuple[str, str]] = field(default_factory=dict)
    #: By row, the residuals behind the values of a fit.
    vectors: dict[int, Floats] = field(default_factory=dict)

    def told_columns(self, row: int) -> Floats | None:
        """Return the columns of one point that are for the strategy."""
        columns = self.columns[row]
        return None if columns is None else columns[self.layouts[row].told]

    def has_failed(self, row: int) -> bool:
        """Whether a point's value says that it failed."""
        value = self.values[row]
        return not (math.isfinite(value) if isinstance(value, float) else np.isfinite(value).all())

    def violations(self) -> Floats | None:
        """Return one row for each value, or None without constraints."""
        rows = [self.told_columns(row) for row in range(min(len(self.values), len(self.columns)))]
        widths = {len(row) for row in rows if row is not None}
        if not widths:
            return None
        # A row that failed before the constraints' sizes were known is shorter.
        table = np.full((len(rows), max(widths)), np.nan)
        for target, row in zip(table, rows, strict=True):
            if row is not None:
                target[: len(row)] = row
        return table


@dataclass
class Objective:
    """The objective with its constraints. Each gets a copy of the point, which it may change."""

    fun: Callable[..., Any]
    constraints: list[Constraint]
    catch: tuple[type[Exception], ...]
    vectorized: bool
    n_objectives: int
    #: How many violations ``fun`` returns beside its value.
    n_constraints: int = 0
    #: For a fit, how many residuals ``fun`` returns, or 0 until it has. ``n_free`` limits that.
    n_residuals: int | None = None
    n_free: int = 1
    #: The layouts that have come up, by the constraints' sizes.
    _layouts: dict[tuple[int | None, ...], Layout] = field(default_factory=dict)

    def __call__(self, points: Any, *args: Any) -> Evaluations:
        """Evaluate the rows of an array, or a list of dicts."""
        outcome = Evaluations()
        if self.vectorized:
            self.add_rows(outcome, points, args)
        else:
            for x in points:
                self.add_point(outcome, x, args)
        return outcome

    def add_point(self, outcome: Evaluations, x: Any, args: tuple[Any, ...]) -> None:
        """Evaluate one point, and append its result to ``outcome``."""
        start = perf_counter()
        value: Any = math.nan
        if not (self.constraints or self.n_constraints) or self.add_columns(outcome, x):
            try:
                value = self.fun(x.copy(), *args)
            except self.catch as error:
                outcome.failures[len(outcome.values)] = "error", repr(error)
        outcome.seconds.append(perf_counter() - start)
        if self.n_constraints:
            value = self._take_violations(outcome, value, 1)
        if self.n_residuals is not None:
            (value,) = self.sums(outcome, [checked_vector("fun(x)", value)])
        is_plain = isinstance(value, float) and self.n_objectives == 1
        outcome.values.append(value if is_plain else self._numbers(value, 1)[0])

    def add_rows(self, outcome: Evaluations, points: Any, args: tuple[Any, ...]) -> None:
        """Evaluate all points in one call of a vectorized ``fun``, into an empty ``outcome``."""
        start, n = perf_counter(), len(points)
        if self.constraints or self.n_constraints:
            for x in points:
                self.add_columns(outcome, x)
        copies = points.copy() if isinstance(points, np.ndarray) else [x.copy() for x in points]
        try:
            returned = self.fun(copies, *args)
        except self.catch as error:
            returned = np.full((n, self.n_objectives), np.nan)
            outcome.failures = dict.fromkeys(range(n), ("error", repr(error)))
        if self.n_constraints:
            returned = self._take_violations(outcome, returned, n)
        if self.n_residuals is not None:
            returned = self.sums(outcome, checked_vectors("fun(x)", returned, n))
        values = self._numbers(returned, n)
        for row in outcome.failures:
            values[row] = self._nothing
        outcome.seconds, outcome.values = [(perf_counter() - start) / n] * n, values

    def sums(self, outcome: Evaluations, vectors: list[Floats | None]) -> list[float]:
        """Keep the residuals of the next rows of ``outcome``, and return their sums of squares."""
        self.check_length(vectors)
        rows = enumerate(vectors, len(outcome.values))
        outcome.vectors |= {row: vector for row, vector in rows if vector is not None}
        return list(map(sum_of_squares, vectors))

    def check_length(self, vectors: list[Floats | None]) -> None:
        """Refuse residuals of another length than those that this process has seen."""
        self.n_residuals = checked_length("fun(x)", vectors, self.n_residuals or 0, self.n_free)

    def _take_violations(self, outcome: Evaluations, returned: Any, n: int) -> Any:
        """Put the violations of a reply for the last ``n`` points in place. Return its values."""
        values, violations = split_reply(returned, n, self.n_constraints, self.vectorized)
        for columns, row in zip(outcome.columns[-n:], violations, strict=True):
            if columns is not None:
                columns[: self.n_constraints] = row
        return values

    def add_columns(self, outcome: Evaluations, x: Any) -> bool:
        """Append the constraint columns of one point, and return whether it has any.

        Those that ``fun`` will give are NaN for now.
        """
        try:
            returned = [(constraint, constraint(x)) for constraint in self.constraints]
        except self.catch as error:
            outcome.failures[len(outcome.columns)] = "error", repr(error)
            outcome.columns.append(None)
            return False
        parts = [np.full(self.n_constraints, np.nan), *(c.columns(g) for c, g in returned)]
        columns, layout = np.concatenate(parts), self._layout()
        if len(columns) != len(layout.told):  # another thread has just learned a constraint's size
            columns = np.full(len(layout.told), np.nan)
        np.minimum(columns, 0.0, out=columns, where=~layout.told)  # any excess is rounding
        outcome.layouts[len(outcome.columns)] = layout
        outcome.columns.append(columns)
        return True

    def add_known_columns(
        self, outcome: Evaluations, x: Any, columns: Floats, has_worked: bool
    ) -> None:
        """Give the one point of ``outcome`` the columns that an earlier call found for it."""
        if len(columns) != len(self._layout().told) and has_worked:
            self.add_columns(Evaluations(), x)  # which learns the constraints' sizes
        if len(columns) == len((layout := self._layout()).told):
            outcome.columns, outcome.layouts = [columns], {0: layout}
        elif has_worked:
            raise ValueError(f"It has {len(columns)} violations, not {len(layout.told)}.")

    def _layout(self) -> Layout:
        sizes = tuple(constraint.size for constraint in self.constraints)
        if sizes not in self._layouts:
            self._layouts[sizes] = Layout.of(self.constraints, self.n_constraints)
        return self._layouts[sizes]

    def failure(self, n: int, seconds: float, status: str, cause: str) -> Evaluations:
        """Return the outcome of a job of ``n`` points that gave no result."""
        failures = dict.fromkeys(range(n), (status, cause))
        return Evaluations([self._nothing] * n, [seconds / n] * n, failures=failures)

    @property
    def _nothing(self) -> Any:
        return math.nan if self.n_objectives == 1 else [math.nan] * self.n_objectives

    def _numbers(self, returned: Any, n: int) -> list[Any]:
        """Return what ``fun`` returned for ``n`` points as ``n`` values."""
        m = self.n_objectives
        wanted = "one number" if m == 1 else f"a row of n_objectives={m} numbers"
        fix = f"return {wanted} for each point"
        if not self.n_constraints and isinstance(returned, tuple) and len(returned) == 2:
            fix += " (for a pair of a value and violations, set n_constraints)"
        if m > 1 and n > 1 and isinstance(returned, list) and len(returned) == n:
            return [self._numbers(row, 1)[0] for row in returned]
        values = float_array("fun(x)", returned, f"{fix}, or NaN if it failed")
        if m > 1 and values.size == n and not np.isfinite(values).any():
            return [self._nothing] * n  # a single NaN says "failed" for every objective
        fits = values.size == n * m and (1 in (n, m) or values.shape == (n, m))
        if not fits:
            raise ValueError(
                f"fun(x)={reprlib.repr(returned)} has shape {values.shape} for {n} point(s): "
                f"{fix}, or set n_objectives or residuals=True. With vectorized=True each row of x "
                "is a point."
            )
        numbers: list[Any] = values.reshape(n if m == 1 else (n, m)).tolist()
        return numbers


def split_reply(returned: Any, n: int, count: int, vectorized: bool) -> tuple[Any, Floats]:
    """Return a reply's values, unchecked, and ``count`` violations for each of its ``n`` points."""
    shape = (n, count) if vectorized else (count,)
    fix = (
        f"with n_constraints={count}, return a pair (value, violations) "
        f"whose violations have the shape {shape}, or NaN if it failed"
    )
    unknown = np.full((n, count), np.nan)
    # A vectorized fun's list holds an item for each point, so it is no pair.
    if not (isinstance(returned, tuple if vectorized else tuple | list) and len(returned) == 2):
        if _says_failed(returned):
            return returned, unknown
        raise ValueError(f"fun(x)={reprlib.repr(returned)} is not usable: {fix}.")
    values, given = returned
    if given is None and _says_failed(values):
        return values, unknown
    violations = float_array("fun(x)[1]", given, fix)
    if violations.shape == shape or (violations.size == n * count and 1 in (n, count)):
        return values, violations.reshape(n, count)
    if _says_failed(values) or (violations.size == 1 and np.isnan(violations).all()):
        return values, unknown
    raise ValueError(
        f"fun(x) gave the value {reprlib.repr(values)} and violations of shape "
        f"{violations.shape}, {reprlib.repr(violations.tolist())}: {fix}."
    )


def _says_failed(values: Any) -> bool:
    """Whether these are numbers, of which none is finite."""
    try:
        numbers = float_array("fun(x)", values, "")
    except TypeError:
        return False
    return numbers.size > 0 and not np.isfinite(numbers).any()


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
            f"catch={shown(catch)} is not usable: "
            "pass subclasses of Exception, such as (ValueError,)."
        )
    return classes
