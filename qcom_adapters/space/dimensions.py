"""Users' real, integer and categorical values <-> the core's variables, for every host."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import as_float, shown
from qcom_adapters.space.cells import Categories
from qcom_adapters.space.variables import Variables


class _Range:
    def __setstate__(self, saved: dict[str, Any]) -> None:
        """Pickles of releases up to 0.3.0 may hold any true value for ``log``."""
        vars(self).update(saved, log=bool(saved["log"]))


@dataclass(frozen=True)
class Real(_Range):
    """A float from ``low`` to ``high``, on a log scale or on a grid of ``step`` if you say so.

    An infinite end is an open side. The search begins there within ``window``, by default around
    ``x0``, and follows the optimum outwards.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    window: tuple[float, float] | None = None


@dataclass(frozen=True)
class Integer(_Range):
    """An int from ``low`` to ``high``, both included. The other fields are as for ``Real``."""

    low: float
    high: float
    log: bool = False
    step: int = 1
    window: tuple[float, float] | None = None


@dataclass(frozen=True)
class Categorical:
    """One of some unordered objects of any type."""

    choices: Sequence[Any]


Dimension: TypeAlias = Real | Integer | Categorical

# Past this size floats skip integers, so a rounded end of a range may lie outside it.
_EXACT_INTEGERS = 2**53


class Space:
    """The codec for a list of dimensions. ``names`` only improve error messages."""

    def __init__(self, dimensions: Sequence[Dimension], names: Sequence[str] | None = None) -> None:
        self.dimensions = tuple(dimensions)
        if not self.dimensions:
            raise ValueError("The search space [] is empty: give it at least one dimension.")
        self._names = list(range(len(dimensions))) if names is None else list(names)
        ranges = [self._range(i) for i in range(len(self.dimensions))]
        self.variables = Variables(
            [r.low for r in ranges],
            [r.high for r in ranges],
            step=[r.step or 0 for r in ranges],
            log=[r.log for r in ranges],
            choice=[isinstance(d, Categorical) for d in self.dimensions],
            window=[(math.nan, math.nan) if r.window is None else r.window for r in ranges],
            names=self._names,
        )
        self._not_real = [(i, d) for i, d in enumerate(dimensions) if not isinstance(d, Real)]
        #: For each dimension its categories, or None if it is a number.
        self.categories = [
            Categories(d.choices) if isinstance(d, Categorical) else None for d in self.dimensions
        ]

    def _range(self, i: int) -> Real | Integer:
        """Return dimension ``i`` as a checked range of numbers."""
        dimension = self.dimensions[i]
        if isinstance(dimension, Categorical):
            if len(dimension.choices):
                return Integer(0, len(dimension.choices) - 1)
            fault = "has no categories: give it at least one"
        elif any(map(_overflows, (dimension.low, dimension.high, dimension.step))):
            fault = "has a number beyond the largest float, 1.8e308: use inf for an open side"
        elif math.isnan(dimension.low) or math.isnan(dimension.high):
            fault = "has NaN for an end: give two finite numbers"
        elif dimension.low > dimension.high:
            fault = "is reversed: put the lower end first"
        elif math.inf in (dimension.low, -dimension.high):
            fault = "holds no finite number: lower its first end, or raise its second"
        elif dimension.log and dimension.low <= 0:
            fault = "is on a log scale: make both ends positive"
        elif dimension.step is not None and not 0 <= dimension.step < math.inf:
            fault = f"has the step {dimension.step}: make it positive"
        elif dimension.window is not None and not _is_window(dimension):
            window = shown(dimension.window)
            fault = f"has the window {window}: give two finite numbers, the lower first"
        else:
            return dimension
        if isinstance(dimension, Categorical):
            raise ValueError(f"Dimension {self._names[i]!r} {fault}.")
        ends = f"({_end(dimension.low)}, {_end(dimension.high)})"
        raise ValueError(f"Dimension {self._names[i]!r}, {ends}, {fault}.")

    def decode(self, x: Floats) -> list[Any]:
        """Return one core row as Python floats, ints and the very category objects."""
        values: list[Any] = np.minimum(
            np.maximum(x, self.variables.low), self.variables.top
        ).tolist()
        for i, dimension in self._not_real:
            level = round(values[i])
            if isinstance(dimension, Categorical):
                values[i] = dimension.choices[level]
            elif abs(level) < _EXACT_INTEGERS:
                values[i] = level
            else:
                values[i] = int(min(max(level, dimension.low), dimension.high))
        return values

    def as_measured(self, x: Floats) -> list[Any]:
        """As ``decode``, but a number between levels or outside its range stays as it is."""
        variables, values = self.variables, self.decode(x)
        is_off = variables.off_grid(x[None])[0] | (x < variables.low) | (x > variables.high)
        for i in np.flatnonzero(is_off).tolist():
            is_int = isinstance(self.dimensions[i], Integer) and x[i] % 1 == 0
            values[i] = int(x[i]) if is_int else float(x[i])
        return values

    def encode(self, values: Sequence[Any]) -> Floats:
        """Return the core row for one value of each dimension. Numbers may be out of range."""
        if len(values) != len(self.dimensions):
            raise ValueError(
                f"The point {shown(values)} has {len(values)} values: "
                f"give one for each of the {len(self.dimensions)} dimensions."
            )
        return np.array([self.number(i, value) for i, value in enumerate(values)])

    def number(self, i: int, value: Any) -> float:
        """Return the core's number for a value of dimension ``i``."""
        if (categories := self.categories[i]) is not None:
            index = categories.index(value)
            if index is not None:
                return float(index)
            fix = f"use one of {shown(list(categories.choices))}"
        elif isinstance(value, float | int | numbers.Real):
            return as_float(value)
        else:
            fix = "use a number"
        raise ValueError(f"{shown(value)} is no value of dimension {self._names[i]!r}: {fix}.")


def _overflows(number: Any) -> bool:
    return isinstance(number, int) and math.isinf(as_float(number))


def _end(number: Any) -> str:
    return shown(number) if isinstance(number, int) else str(number)


def _is_window(dimension: Real | Integer) -> bool:
    lowest = 0 if dimension.log else -math.inf
    window: Any = dimension.window
    if np.shape(window) != (2,) or not all(isinstance(end, numbers.Real) for end in window):
        return False
    return lowest < as_float(window[0]) < as_float(window[1]) < math.inf
