"""The relatives of M-QCOM that follow a gradient: M-COM and DGCM (Eqs. 3, 6), and M-COM/FDGA."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Results
from qcom_adapters.paper.search import (
    DIFFERENCE_STEP,
    PaperSearch,
    by_point,
    contrast,
)
from qcom_adapters.storage.fields import ANY, Shape

# Differences asked at a time. All P·(N + 1) at once would make the memory quadratic in N.
_CHUNK = 128
# Surplus slots are built this many at a time, which spreads the cost of a block.
_SURPLUS = 16


def _unset() -> Floats:
    return np.empty(0)


def _slots(size: int, block: int) -> Ints:
    """The slot numbers of a block, in a generation of ``size`` base slots."""
    return np.arange(size) if block == 0 else size + (block - 1) * _SURPLUS + np.arange(_SURPLUS)


@dataclass
class GradientSearch(PaperSearch):
    """The slope is the gradient that the user tells with each centre's value.

    Slot j stands for point ``j % P``. A surplus slot lies within a difference step of its centre.
    """

    #: The gradients as told in this generation, else NaN.
    g: Annotated[Floats, Shape("P", "N", within=ANY)] = field(default_factory=_unset)

    needs_gradients = True

    def __post_init__(self) -> None:
        if not self.g.size:
            self.g = np.full_like(self.x, np.nan)

    def take_gradients(self, run: Run, slots: Ints, gradients: Floats) -> None:
        self.g[slots % len(self.x)] = gradients[:, run.variables.free]

    def _size(self) -> int:
        return len(self.x)

    def _radius(self, run: Run) -> float:
        return math.nan

    def _rows(self, run: Run, block: int) -> Floats:
        if block == 0:
            return self.x
        centres = self.x[_slots(len(self.x), block) % len(self.x)]
        return centres + run.random(block).uniform(-DIFFERENCE_STEP, DIFFERENCE_STEP, centres.shape)

    def _take(self, run: Run, results: Results) -> None:
        count = len(self.x)
        owner = results.slot % count
        g, self.g = self.g, np.full_like(self.x, np.nan)
        self._update(
            run, *by_point(results, owner, count), g, self._inactive(results, owner), count
        )


@dataclass
class DifferenceSearch(PaperSearch):
    """The slope comes from forward differences (Eq. 7).

    One step of the method needs P·(N + 1) values, numbered point by point, each centre first.
    They are asked a chunk at a time, and the points move when all have been told.
    """

    #: For each of those numbers its value and violation, and the step taken: NaN until told.
    told: Annotated[Floats, Shape(2, "D", within=ANY)] = field(default_factory=_unset)
    steps: Annotated[Floats, Shape("D", within=ANY)] = field(default_factory=_unset)

    def __post_init__(self) -> None:
        if not self.steps.size:
            self._forget()
        if len(self.steps) != self.x.size + len(self.x):
            raise ValueError("the differences do not fit the points")

    def _forget(self) -> None:
        self.steps = np.full(self.x.size + len(self.x), np.nan)
        self.told = np.zeros((2, len(self.steps)))

    def _size(self) -> int:
        return min(int(np.count_nonzero(np.isnan(self.steps))), _CHUNK)

    def _radius(self, run: Run) -> float:
        return DIFFERENCE_STEP

    def _plan(self, run: Run, slots: Ints) -> tuple[Ints, Ints, Ints, Floats]:
        """Each slot's number, point, variable (−1 for the centre) and step.

        When the slots outnumber the values still wanted, they ask again with longer steps.
        """
        wanted = np.flatnonzero(np.isnan(self.steps))
        turn, place = np.divmod(slots, len(wanted))
        point, column = np.divmod(wanted[place], self.x.shape[1] + 1)
        column -= 1
        step = DIFFERENCE_STEP * (1 + turn)
        room = run.variables.origin[column] + run.variables.width[column] - self.x[point, column]
        return wanted[place], point, column, np.where(step <= room, step, -step) * (column >= 0)

    def _rows(self, run: Run, block: int) -> Floats:
        _, point, column, step = self._plan(run, _slots(self.size(run), block))
        rows = self.x[point]
        rows[np.arange(len(rows)), column] += step
        return rows

    def _take(self, run: Run, results: Results) -> None:
        number, _, column, step = self._plan(run, results.slot)
        # A variable that had no effect is marked by a step of 0, as a centre is.
        self.steps[number] = np.where(np.isnan(results.u[np.arange(len(step)), column]), 0, step)
        self.told[:, number] = results.value, results.violation
        if np.isnan(self.steps).any():
            return
        count = len(self.x)
        value, violation = self.told.reshape(2, count, -1)
        steps = self.steps.reshape(count, -1)[:, 1:]
        there, here = contrast(_beside_centre(value), _beside_centre(violation))
        inactive: Mask = steps == 0
        g = (there - here) / np.where(inactive, np.nan, steps)
        self._update(run, value[:, 0], violation[:, 0], g, inactive, len(self.steps))
        self._forget()

    def _replace(self, point: int, x: Floats, value: float, violation: float) -> None:
        super()._replace(point, x, value, violation)
        self.steps.reshape(len(self.x), -1)[point] = np.nan


def _beside_centre(table: Floats) -> Floats:
    """From rows of (centre, N differences), the (2, P, N) array of differences and centres."""
    return np.array(np.broadcast_arrays(table[:, 1:], table[:, :1]))
