"""The points that meet a space's linear constraints, and the way to the nearest of them."""

from __future__ import annotations

import contextlib
import functools
from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Mask, any_in_row
from qcom_adapters.space.linear import levels
from qcom_adapters.space.linear.projection import ROUNDING, project

# A point from elsewhere meets a limit if it misses by under this share of the terms' size.
_TOLERANCE = 1e-11
# A term counts as at least this share of its range, or a sum near 0 would have no tolerance.
_LEAST_SIZE = 1e-6


class Box(NamedTuple):
    """The variables, as far as a repair needs them. Each array has an entry for each variable."""

    #: The least and the greatest value.
    low: Floats
    high: Floats
    #: A grid's spacing, or 0, and one of its levels.
    step: Floats
    anchor: Floats
    log: Mask
    #: The middle and the length of the range that is searched, which is finite on open sides too.
    centre: Floats
    span: Floats


class Polytope:
    """``limits[:, 0] <= matrix @ x <= limits[:, 1]``, for rows ``x`` of all the variables' values.

    Distances are shares of each variable's range. On a log scale a variable moves in proportion to
    its value, so that a repair keeps the ratios between such variables.
    """

    def __init__(self, box: Box, matrix: Floats, limits: Floats) -> None:
        fits = matrix.ndim == 2 and limits.shape == (len(matrix), 2) and len(matrix) > 0
        if not (fits and matrix.shape[1] == len(box.low) and np.isfinite(matrix).all()):
            raise ValueError("The linear constraints do not fit the variables.")
        if not np.less_equal(*limits.T).all():
            raise ValueError("A linear constraint's limits are reversed, or NaN.")
        self._whole_box, self.matrix, self.limits = box, matrix, limits
        # From here on, arrays hold only the variables that some constraint weighs.
        self._columns = columns = np.flatnonzero(matrix.any(axis=0))
        self._box = np.array([box.low, box.high])[:, columns]
        self._step, self._anchor = box.step[columns], box.anchor[columns]
        self._log, self._grid = box.log[columns], self._step > 0
        self._centre, self._span = box.centre[columns], box.span[columns]
        # Rows of one size, so that a constraint's units do not matter.
        weighed = matrix[:, columns]
        norms = np.abs(weighed * self._span).max(axis=1, initial=0.0, keepdims=True)
        norms[norms == 0] = 1.0
        self._matrix, self._limits = weighed / norms, limits / norms
        least = np.where(self._log, 0.0, _LEAST_SIZE * self._span)
        self._floor = np.abs(self._matrix) @ least
        self._is_smooth = ~self._grid & (self._span > 0)
        # A continuous variable can meet an inequality to the last digit.
        self._is_strict = any_in_row(weighed[:, self._is_smooth] != 0) & np.less(*limits.T)

    def broken(self, x: Floats) -> Mask:
        """Return for each row and each constraint whether it is broken. With NaN it is not."""
        return self._beyond(x[:, self._columns], _TOLERANCE)

    def allows(self, x: Floats) -> Mask:
        """Return which rows meet every constraint."""
        return ~any_in_row(self.broken(x))

    def _beyond(self, x: Floats, tolerance: Floats | float) -> Mask:
        with np.errstate(over="ignore", invalid="ignore"):
            sums, slack = x @ self._matrix.T, tolerance * self._size(x)
            beyond: Mask = (sums < self._limits[:, 0] - slack) | (sums > self._limits[:, 1] + slack)
        return beyond

    def _size(self, x: Floats) -> Floats:
        size: Floats = np.abs(x) @ np.abs(self._matrix.T) + self._floor
        return size

    def _fails(self, x: Floats) -> Mask:
        return any_in_row(self._beyond(x, _TOLERANCE) | ~np.isfinite(x).all(axis=1, keepdims=True))

    def repair(self, x: Floats, exact: bool = True) -> Floats:
        """Round rows of the box to their grids, move them to allowed points nearby, in place.

        Without ``exact``, a row may stay a little off where its integers are hard to fit. That
        spares some milliseconds for each such row.
        """
        wanted = x[:, self._columns]
        points = self._rounded(wanted)
        tolerance = np.where(self._is_strict, 0.0, ROUNDING)
        rows = np.flatnonzero(any_in_row(self._beyond(points, tolerance)))
        if rows.size:
            points[rows] = self._near(wanted[rows])
            for row in rows[self._fails(points[rows])] if exact else ():
                found = None
                with contextlib.suppress(levels.NoSolution):  # it may misjudge a far point
                    found = self._solved(points[row])
                points[row] = self.some_point if found is None else found
        x[:, self._columns] = points
        return x

    def holding(self, x: Floats, held: Mask) -> Polytope:
        """Return the same constraints, with the ``held`` variables fixed at those of a point."""
        box = self._whole_box
        low, high, centre = (np.where(held, x, a) for a in (box.low, box.high, box.centre))
        step, span = box.step * ~held, box.span * ~held
        box = box._replace(low=low, high=high, centre=centre, step=step, span=span)
        return Polytope(box, self.matrix, self.limits)

    def closest(self, x: Floats) -> Floats:
        """Return an allowed point near the point ``x``, or if there is none, one that is close."""
        try:
            return self.repair(x[None].copy())[0]  # type: ignore[no-any-return]
        except ValueError:
            return self.repair(x[None].copy(), exact=False)[0]  # type: ignore[no-any-return]

    @functools.cached_property
    def some_point(self) -> Floats:
        """The weighed variables of one allowed point. Raises ValueError if none is found."""
        point = self._near(self._centre[None])
        if not self._fails(point)[0]:
            return point[0]  # type: ignore[no-any-return]
        if not self._columns.size:
            raise levels.NoSolution
        if (found := self._solved(point[0])) is None:
            raise ValueError("the search for one gave up")
        return found

    def _rounded(self, x: Floats) -> Floats:
        step = np.where(self._grid, self._step, 1.0)
        on_grid = self._anchor + np.rint((x - self._anchor) / step) * step
        return np.where(self._grid, on_grid, x).clip(self._box[0], self._box[1])

    def _projected(self, x: Floats, weights: Floats) -> Floats:
        rows = any_in_row(self._matrix[:, weights.any(axis=0)] != 0)
        if not rows.any():
            return x
        floor = ROUNDING * self._floor[rows]
        return project(x, weights, self._box, self._matrix[rows], self._limits[rows], floor)

    def _near(self, x: Floats) -> Floats:
        """Project as if all were continuous, round, fit the grids, and project the others again."""
        x = self._projected(x, self._weights(x))
        grid = self._grid
        if not grid.any():
            return x
        points, step = self._rounded(x), self._step[grid]
        # The grids need only bring each sum to where the continuous variables can do the rest.
        matrix = self._matrix[:, ~grid]
        ends = np.where(matrix != 0, self._box[:, None, ~grid], 0.0) * matrix
        reach = np.array([ends.max(axis=0), ends.min(axis=0)]).sum(axis=2)
        gaps = (self._limits.T - reach)[:, None] - points[:, grid] @ self._matrix[:, grid].T
        gaps += np.multiply.outer([-ROUNDING, ROUNDING], self._size(points))
        room = np.rint((self._box[:, None, grid] - points[:, grid]) / step)
        wanted = (x - points)[:, grid] / step
        points[:, grid] += step * levels.walk(wanted, self._matrix[:, grid] * step, room, gaps)
        return self._projected(self._rounded(points), self._weights(x) * self._is_smooth)

    def _weights(self, x: Floats) -> Floats:
        """The square of the length that counts as 1 in each variable."""
        weights: Floats = np.where(self._log, x, self._span) * self._span
        return weights

    def _solved(self, x: Floats) -> Floats | None:
        """An allowed point near the row ``x``, by branch and bound."""
        x = np.where(np.isfinite(x), x, self._centre)
        # Lengths by a variable's effect on the sums, since ranges may differ by too many digits.
        sizes = np.abs(self._matrix[self._matrix.any(axis=1)])
        span = 1 / (sizes / sizes.max(axis=1, keepdims=True)).max(axis=0)
        span *= np.min(self._span / span, where=self._span > 0, initial=1.0)
        unit = np.where(self._grid, self._step, span)
        room = (self._box - x) / unit
        room = np.where(self._grid, np.rint(room), room)
        gaps = self._limits.T - self._matrix @ x
        move = levels.branch_and_bound(self._matrix * unit, room, gaps, self._grid, unit / span)
        if move is None:
            return None
        # The solver's tolerance is far wider than ours.
        weights = span[None] ** 2 * self._is_smooth
        point = self._projected(self._rounded(x[None] + move * unit), weights)
        return None if self._fails(point)[0] else point[0]
