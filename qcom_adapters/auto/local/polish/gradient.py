"""The polish's gradient: finite differences of f and of the constraints, in any order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.auto.local.polish.readings import MAX_ATTEMPTS, Reading, offsets, readings
from qcom_adapters.core.history.results import Results
from qcom_adapters.space import Variables
from qcom_adapters.storage.fields import ANY, COUNTS, LARGEST_LENGTH, Range, Shape

# Differences per generation. More would make a generation's memory quadratic in N.
_CHUNK = 128
# A difference that fails this often, on both sides, is taken as 0.
_MAX_FAILURES = 3

# Under linear constraints, a difference is not asked if the repair cuts it to this share.
_LEAST_REACH = 1e-3
# A result belongs to a repaired difference if it is this close, in steps.
_MATCH = 1e-3

_BySide = Annotated[Floats, Shape(2, "N", within=COUNTS)]
#: For each difference among some results: its row, its variable, and its signed step.
_Differences = tuple[Ints, Ints, Floats]


@dataclass
class Gradient:
    """The differences around one point. Side 0 is up, and side 1 is down."""

    here: Reading
    step: Annotated[Floats, Shape("N", within=Range(1e-300, LARGEST_LENGTH))]
    central: bool
    #: Which differences can be asked: the variable is continuous and active, and there is room.
    possible: Annotated[Mask, Shape(2, "N", kind="b")]
    #: The slopes of the reading on each side; NaN until they are known.
    sides: Annotated[Floats, Shape(2, "N", ("m", 1), within=ANY)]
    attempts: _BySide
    failures: _BySide

    def __post_init__(self) -> None:
        self._axes: Floats | None = None
        self._wanted: tuple[Ints, Ints] | None = None

    @classmethod
    def begin(
        cls, variables: Variables, u: Floats, here: Floats, step: Floats, held: Mask, central: bool
    ) -> Gradient:
        """Begin at ``u``, with a step that is never so small that rounding swallows it."""
        rounding = np.spacing(np.abs(variables.origin) + np.abs(u) * variables.width)
        step = np.maximum(step, 4 * rounding / variables.width)
        possible = (np.array([variables.upper - u, u - variables.lower]) >= step) & ~held
        sides, counts = np.full((2, len(u), len(here)), np.nan), np.zeros((2, len(u)))
        gradient = cls(here, step, central, possible, sides, counts, counts.copy())
        if variables.linear is not None:
            reach = np.linalg.norm(gradient._repaired_axes(variables, u), axis=2) * possible
            possible &= reach > _LEAST_REACH
            if not central:  # the side that leaves a constraint says more than one that slides
                possible &= reach > (1 - _MATCH) * reach.max(axis=0)
        return gradient

    def _repaired_axes(self, variables: Variables, u: Floats) -> Floats:
        """Where a step up and a step down in each variable lead once repaired, in steps."""
        if self._axes is None:
            rows = np.vstack([u + np.diag(self.step), u - np.diag(self.step)])
            moved = offsets(variables, variables.snap(rows), u[None])
            self._axes = moved.reshape(2, len(u), len(u)) / self.step[:, None]
        return self._axes

    def wanted(self) -> tuple[Ints, Ints]:
        """Return the side and the variable of each difference to ask now."""
        if self._wanted is not None:
            return self._wanted
        unknown = np.isnan(self.sides[:, :, 0])
        wanted = self.possible & unknown & (self.failures < _MAX_FAILURES)
        if not self.central:  # one side is enough: up, unless that has been asked more often
            wanted &= unknown[0] & unknown[1]
            go_down = wanted[1] & (~wanted[0] | (self.attempts[1] < self.attempts[0]))
            wanted &= np.array([~go_down, go_down])
        side, column = wanted.nonzero()
        self._wanted = side[:_CHUNK], column[:_CHUNK]
        return self._wanted

    def rows(self, u: Floats, extra_attempts: float = 0.0) -> Floats:
        """Return the wanted points. Each attempt has a step of its own, to be a new point."""
        side, column = self.wanted()
        step = self.step[column] * (1 + (self.attempts[side, column] + extra_attempts) / 4)
        rows = u[None].repeat(len(column), axis=0)
        rows[np.arange(len(column)), column] += np.where(side == 0, step, -step)
        return rows

    def take(self, variables: Variables, results: Results, u: Floats) -> None:
        """Take the differences among the results, on time or late."""
        find = self._along_axes if variables.linear is None else self._repaired
        rows, column, shift = find(variables, results, u)
        self.attempts[self.wanted()] += 1
        values, side = readings(results, len(self.here))[rows], (shift < 0).astype(int)
        self.sides[side, column] = (values - self.here) / shift[:, None]
        self.failures[side, column] += np.isnan(values[:, 0])
        self.failures[self.attempts > MAX_ATTEMPTS] = _MAX_FAILURES  # never answered
        self._wanted = None

    def _along_axes(self, variables: Variables, results: Results, u: Floats) -> _Differences:
        """The rows that leave ``u`` in one variable, by about a step."""
        moved = offsets(variables, results.u, u[None])
        column = np.abs(moved).argmax(axis=1)
        shift = moved[np.arange(len(moved)), column]
        is_near = np.abs(np.log(np.abs(shift) / self.step[column])) < 2
        rows = (is_near & ((moved != 0).sum(axis=1) == 1)).nonzero()[0]
        return rows, column[rows], shift[rows]

    def _repaired(self, variables: Variables, results: Results, u: Floats) -> _Differences:
        """The rows that lie where the repair has put a wanted difference, at any attempt's step."""
        side, column = self.wanted()
        axes = self._repaired_axes(variables, u)[side, column]
        moved = offsets(variables, results.u, u[None])
        shifts = moved @ axes.T / (axes**2).sum(axis=1)
        misses = (moved**2).sum(axis=1)[:, None] - shifts**2 * (axes**2).sum(axis=1)
        is_near = (shifts > self.step[column] / 2) & (shifts < 8 * self.step[column])
        rows, found = (is_near & (misses < (_MATCH * shifts) ** 2)).nonzero()
        return rows, column[found], shifts[rows, found] * (1 - 2 * side[found])

    def slopes(self, variables: Variables, u: Floats) -> Floats:
        """Return a row for each variable: the mean of its known sides, or 0.

        Under linear constraints it is the shortest gradient that fits the repaired differences.
        """
        if variables.linear is not None:
            side, column = np.nonzero(np.isfinite(self.sides).all(axis=2))
            axes = self._repaired_axes(variables, u)[side, column]
            rises = self.sides[side, column] * (1 - 2 * side[:, None])
            return np.linalg.lstsq(axes, rises, rcond=_LEAST_REACH / 10)[0].astype(float)
        is_known = ~np.isnan(self.sides)
        total = np.where(is_known, self.sides, 0.0).sum(axis=0)
        mean: Floats = total / np.maximum(is_known.sum(axis=0), 1)
        return mean
