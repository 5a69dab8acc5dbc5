"""The one table of results, and the one definition of what failed and of what is better."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.space import Variables
from qcom_adapters.storage.fields import ANY, COUNTS, LARGEST_LENGTH, Flags, Point, Range, Shape

#: Phases see values and violations clipped to this size, so that their squares stay finite.
HUGE = 1e150
#: The slot of a point that we did not ask for.
OBSERVED = -1

SLOTS = Range(OBSERVED, COUNTS.high)
# Beside the worst of several objectives their sum counts a little, so that ties are broken.
_SUM_WEIGHT = 0.05
_TINY = np.finfo(float).tiny


@dataclass
class Scale:
    """How objectives become the one value that phases minimize: (objective − offset) · factor.

    One objective is only scaled, by a power of two, and only if its size is extreme. Of several,
    the worst counts (the augmented Chebyshev function). Constraints become one violation:
    Σ max(constraint, 0) / size, so that their units do not matter.
    """

    offset: Annotated[Floats, Shape("K", within=Range(-1.8e308, 1.8e308))]
    factor: Annotated[Floats, Shape("K", within=Range(2.0**-1074, 2.0**1023))]
    #: Each constraint's median magnitude. It is 0, or missing, until that constraint is broken.
    sizes: Annotated[Floats, Shape("m", within=Range(0, HUGE))] = field(
        default_factory=lambda: np.empty(0)
    )

    def values(self, objectives: Floats) -> Floats:
        """Return the value of each row of objectives."""
        with np.errstate(over="ignore"):
            scaled = np.minimum(np.maximum((objectives - self.offset) * self.factor, -HUGE), HUGE)
        if scaled.shape[1] == 1:
            return scaled[:, 0]
        values: Floats = np.minimum(scaled.max(axis=1) + _SUM_WEIGHT * scaled.sum(axis=1), HUGE)
        return values

    def violations(self, constraints: Floats) -> Floats:
        """Return the violation of each row of constraints. It is 0 only where none is broken."""
        if not (constraints.size and self.sizes.size):
            return total_violation(constraints)
        sizes = widen(self.sizes[None, : constraints.shape[1]], constraints.shape[1])
        with np.errstate(over="ignore"):
            shares = (constraints / np.where(sizes > 0, sizes, 1.0)).clip(_TINY, HUGE)
        total: Floats = np.where(constraints > 0, shares, 0.0).sum(axis=1)
        return total

    def sized(self, constraints: Floats, anew: bool = False) -> Scale:
        """Return a scale with sizes for the constraints that these rows are the first to break.

        No earlier violation changes by that. With ``anew``, all that they break are measured.
        """
        width = constraints.shape[1]
        sizes = widen(self.sizes[None], max(width, len(self.sizes)))[0].copy()
        is_due = (constraints > 0).any(axis=0) & (anew | (sizes[:width] == 0))
        if not is_due.any():
            return self
        # The lower median of each column, without its zeros and NaNs, which are sorted last.
        magnitudes = np.abs(constraints[:, is_due])
        ordered = np.sort(np.where(magnitudes > 0, magnitudes, np.nan), axis=0)
        middle = ((magnitudes > 0).sum(axis=0) - 1) // 2
        sizes[:width][is_due] = ordered[middle, np.arange(len(middle))]
        return replace(self, sizes=sizes)


@dataclass
class Results:
    """Rows of results.

    NaN in ``x`` and ``u`` marks a variable that had no effect. A row that was rejected or pruned
    has +inf for its objectives and ``HUGE`` for its value. A row that failed has NaN for both. But
    if it broke a constraint, the default's searches see ``HUGE``, so it ranks by its violation.
    """

    generation: Annotated[Ints, Shape("n", within=COUNTS, kind="i")]
    slot: Annotated[Ints, Shape("n", within=SLOTS, kind="i")]
    #: The points, in the user's coordinates and in the unit cube's.
    x: Annotated[Floats, Shape("n", "X", within=ANY)]
    u: Annotated[Floats, Shape("n", "N", within=Range(-LARGEST_LENGTH, LARGEST_LENGTH, nan=True))]
    #: The objectives as they were told, and the value that ``Scale`` makes of them.
    objectives: Annotated[Floats, Shape("n", "K", within=ANY)]
    value: Annotated[Floats, Shape("n", within=Range(-2 * HUGE, HUGE, nan=True))]
    #: A column for each constraint, at most 0 where it is met, and their violation under ``Scale``.
    constraints: Annotated[Floats, Shape("n", "m", within=Range(-HUGE, HUGE, nan=True))]
    violation: Annotated[Floats, Shape("n", within=Range(0, 1e300))]

    @classmethod
    def of(
        cls,
        variables: Variables,
        scale: Scale,
        generation: Ints,
        slot: Ints,
        x: Floats,
        objectives: Floats,
        constraints: Floats,
    ) -> Results:
        """Return a table from the columns that the others follow from."""
        u, value = variables.encode(x), scale.values(objectives)
        constraints = constraints.clip(-HUGE, HUGE) if constraints.size else constraints
        violation = scale.violations(constraints)
        if scale.sizes.size:
            value[np.isnan(value) & (violation > 0)] = HUGE
        return cls(generation, slot, x, u, objectives, value, constraints, violation)

    def __len__(self) -> int:
        return len(self.slot)

    def __getitem__(self, rows: Ints | Mask | slice) -> Results:
        return Results(*[column[rows] for column in vars(self).values()])

    @classmethod
    def join(cls, parts: Sequence[Results]) -> Results:
        """Return the rows of all the parts."""
        columns = {name: [vars(part)[name] for part in parts] for name in vars(parts[0])}
        constraints = stack_constraints(columns.pop("constraints"))
        joined = {name: np.concatenate(column) for name, column in columns.items()}
        return cls(constraints=constraints, **joined)

    def ranking(self) -> Ints:
        """Return the row numbers from the best row to the worst."""
        return ranking(self.value, self.violation)


@dataclass
class Best:
    """The best of some results, in unit coordinates. It has no point until one has succeeded."""

    u: Point | None = None
    value: Annotated[float, Range(-2 * HUGE)] = math.inf
    violation: Annotated[float, Range(0)] = math.inf
    #: The variables that had no effect here, if there are any. ``u`` holds a stand-in for them.
    inactive: Flags | None = None

    def __post_init__(self) -> None:
        if (self.u is None) != (self.value + self.violation == math.inf):
            raise ValueError("a best point and its value must come together")

    @classmethod
    def at(cls, results: Results, row: int, stand_in: Floats) -> Best:
        """Return one row, with the coordinates of ``stand_in`` for its inactive variables."""
        inactive = np.isnan(results.u[row])
        u = np.where(inactive, stand_in, results.u[row])
        value, violation = float(results.value[row]), float(results.violation[row])
        return cls(u, value, violation, inactive if inactive.any() else None)

    def beats(self, other: Best) -> bool:
        """Whether this point is better than the other."""
        return bool(beats(self.value, self.violation, other.value, other.violation))

    def gain_over(self, other: Best) -> float:
        """How much better it is than the other: in violation if that differs, and else in value."""
        if not self.beats(other):
            return 0.0
        return other.violation - self.violation or other.value - self.value

    def improved_by(self, results: Results) -> int | None:
        """Return the best row of ``results``, if it is better than this point."""
        row = results.ranking().item(0)
        value, violation = results.value.item(row), results.violation.item(row)
        return row if beats(value, violation, self.value, self.violation) else None


def beats(
    value: Floats | float,
    violation: Floats | float,
    other_value: Floats | float,
    other_violation: Floats | float,
) -> Mask:
    """Where the first is better: less violation wins, then the lower value. NaN never wins."""
    succeeded = value == value
    lower = (violation == other_violation) & (value < other_value)
    return lower | ((violation < other_violation) & succeeded)  # type: ignore[return-value]


def ranking(value: Floats, violation: Floats) -> Ints:
    """Return row numbers in the order of ``beats``, failures last. Ties keep their order."""
    order: Ints = np.lexsort((value, violation, np.isnan(value)))
    return order


def mark_failures(objectives: Floats, constraints: Floats) -> Floats:
    """Return the objectives with NaN in each row that is not finite or has a NaN constraint."""
    succeeded = np.logical_and.reduce(np.isfinite(objectives), axis=1, keepdims=True)
    if constraints.size:
        succeeded &= ~np.isnan(constraints).any(axis=1, keepdims=True)
    return np.where(succeeded, objectives, np.nan)


def total_violation(constraints: Floats) -> Floats:
    """Sum each row's positive parts. It is 0 exactly where the row is feasible."""
    if not constraints.size:
        return np.zeros(len(constraints))
    total: Floats = np.fmax(constraints, 0.0).sum(axis=1)
    return total


def widen(constraints: Floats, width: int, fill: float = 0.0) -> Floats:
    """Pad rows to ``width`` constraints: with 0 for those that are met, or NaN for unknown ones."""
    if constraints.shape[1] == width:
        return constraints
    return np.pad(constraints, ((0, 0), (0, width - constraints.shape[1])), constant_values=fill)


def stack_constraints(parts: Sequence[Floats]) -> Floats:
    """Return the rows of all the parts, as wide as the widest.

    The door has seen to it that a result lacks only constraints that it meets, such as those that
    its host checked before the evaluation.
    """
    width = max([part.shape[1] for part in parts])
    return np.concatenate([widen(part, width) for part in parts])
