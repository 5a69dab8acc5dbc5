"""The polish's gradient: finite differences of f and of the constraints, in any order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.auto.local.polish.readings import MAX_ATTEMPTS, Reading, offsets, readings
from qcom_adapters.core.results import Results
from qcom_adapters.space import Variables
from qcom_adapters.storage.fields import ANY, COUNTS, LARGEST_LENGTH, Range, Shape

# Differences per generation. More would make a generation's memory quadratic in N.
_CHUNK = 128
# A difference that fails this often, on both sides, is taken as 0.
_MAX_FAILURES = 3

_BySide = Annotated[Floats, Shape(2, "N", within=COUNTS)]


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

    @classmethod
    def begin(
        cls, variables: Variables, u: Floats, here: Floats, step: Floats, held: Mask, central: bool
    ) -> Gradient:
        """Begin at ``u``, with a step that is never so small that rounding swallows it."""
        rounding = np.spacing(np.abs(variables.origin) + np.abs(u) * variables.width)
        step = np.maximum(step, 4 * rounding / variables.width)
        possible = (np.array([variables.upper - u, u - variables.lower]) >= step) & ~held
        sides, counts = np.full((2, len(u), len(here)), np.nan), np.zeros((2, len(u)))
        return cls(here, step, central, possible, sides, counts, counts.copy())

    def wanted(self) -> tuple[Ints, Ints]:
        """Return the side and the variable of each difference to ask now."""
        unknown = np.isnan(self.sides[:, :, 0])
        wanted = self.possible & unknown & (self.failures < _MAX_FAILURES)
        if not self.central:  # one side is enough: up, unless that has been asked more often
            wanted &= unknown[0] & unknown[1]
            go_down = wanted[1] & (~wanted[0] | (self.attempts[1] < self.attempts[0]))
            wanted &= np.array([~go_down, go_down])
        side, column = wanted.nonzero()
        return side[:_CHUNK], column[:_CHUNK]

    def rows(self, u: Floats, extra_attempts: float = 0.0) -> Floats:
        """Return the wanted points. Each attempt has a step of its own, to be a new point."""
        side, column = self.wanted()
        step = self.step[column] * (1 + (self.attempts[side, column] + extra_attempts) / 4)
        rows = u[None].repeat(len(column), axis=0)
        rows[np.arange(len(column)), column] += np.where(side == 0, step, -step)
        return rows

    def take(self, variables: Variables, results: Results, u: Floats) -> None:
        """A difference, on time or late, is a row that leaves ``u`` in one variable, by a step."""
        self.attempts[self.wanted()] += 1
        moved = offsets(variables, results.u, u[None])
        column = np.abs(moved).argmax(axis=1)
        shift = moved[np.arange(len(moved)), column]
        is_near = np.abs(np.log(np.abs(shift) / self.step[column])) < 2
        rows = (is_near & ((moved != 0).sum(axis=1) == 1)).nonzero()[0]
        values, column, shift = readings(results, len(self.here))[rows], column[rows], shift[rows]
        side = (shift < 0).astype(int)
        self.sides[side, column] = (values - self.here) / shift[:, None]
        self.failures[side, column] += np.isnan(values[:, 0])
        self.failures[self.attempts > MAX_ATTEMPTS] = _MAX_FAILURES  # never answered

    def slopes(self) -> Floats:
        """Return a row for each variable: the mean of its known sides, or 0."""
        known = ~np.isnan(self.sides)
        mean: Floats = np.where(known, self.sides, 0.0).sum(axis=0) / np.maximum(
            known.sum(axis=0), 1
        )
        return mean
