"""Evaluated candidates: the one place that says what failed and what is better."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask

# Phases see values clipped to this size, so that their differences and squares stay finite.
HUGE = 1e150


@dataclass
class Best:
    """The best point so far. Less violation wins, then the lower value."""

    x: Floats | None = None
    value: float = math.inf
    violation: float = math.inf
    inactive: Mask | None = None  # the free variables that had no effect here, if there are any

    def improved_by(self, results: Results) -> int | None:
        """Return the best row of ``results``, if it is better than this point."""
        row, violation = int(results.value.argmin()), 0.0
        if results.constraints.size or math.isnan(results.value[row]):
            violations = results.violation
            row = int(ranking(results.value, violations)[0])
            violation = float(violations[row])
        value = float(results.value[row])
        better = (violation, value) < (self.violation, self.value)
        return row if better and not math.isnan(value) else None


@dataclass
class Results:
    """Rows of results as a phase sees them: in unit coordinates, with NaN for a failure."""

    generation: Ints
    slot: Ints
    u: Floats
    value: Floats
    constraints: Floats  # (n, m); m is 0 for a problem without any

    def __len__(self) -> int:
        return len(self.slot)

    def __getitem__(self, rows: Ints | Mask | slice) -> Results:
        return Results(*(column[rows] for column in vars(self).values()))

    @property
    def violation(self) -> Floats:
        """Each row's total violation."""
        return total_violation(self.constraints)

    def best(self, row: int) -> Best:
        """Return one row as a best point."""
        violation = float(self.violation[row]) if self.constraints.size else 0.0
        return Best(self.u[row].copy(), float(self.value[row]), violation)

    @classmethod
    def join(cls, first: Results, second: Results) -> Results:
        """Return the rows of both."""
        width = max(first.constraints.shape[1], second.constraints.shape[1])
        return cls(
            np.concatenate([first.generation, second.generation]),
            np.concatenate([first.slot, second.slot]),
            np.concatenate([first.u, second.u]),
            np.concatenate([first.value, second.value]),
            np.concatenate([widen(first.constraints, width), widen(second.constraints, width)]),
        )


def mark_failures(values: Floats, constraints: Floats) -> Floats:
    """Return ``values`` with NaN for each failure: a value not finite, or a NaN constraint."""
    failed = ~np.isfinite(values)
    if constraints.size:
        failed |= np.isnan(constraints).any(axis=1)
    return np.where(failed, np.nan, values)


def total_violation(constraints: Floats) -> Floats:
    """Sum each row's positive parts. It is 0 exactly where the row is feasible."""
    if not constraints.size:
        return np.zeros(len(constraints))
    total: Floats = np.minimum(np.fmax(constraints, 0.0), HUGE).sum(axis=1)
    return total


def widen(constraints: Floats, width: int) -> Floats:
    """Pad rows to ``width`` constraints. One that was not reported counts as met."""
    if constraints.shape[1] == width:
        return constraints
    return np.pad(constraints, ((0, 0), (0, width - constraints.shape[1])))


def beats(
    value: Floats, violation: Floats, other_value: Floats | float, other_violation: Floats | float
) -> Mask:
    """Which rows are better than the other's. A failure beats nothing."""
    tied = (violation == other_violation) & (value < other_value)
    better: Mask = tied | ((violation < other_violation) & ~np.isnan(value))
    return better


def ranking(value: Floats, violation: Floats) -> Ints:
    """Return row numbers from the best row to the worst, failures last."""
    return np.lexsort((value, violation, np.isnan(value))).astype(np.int64, copy=False)
