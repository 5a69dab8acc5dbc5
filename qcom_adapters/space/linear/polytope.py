"""The points that meet a space's linear constraints, and the way to the nearest of them."""

from __future__ import annotations

import contextlib
import functools
import itertools
from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Mask, any_in_row
from qcom_adapters.space.linear import levels
from qcom_adapters.space.linear.projection import ROUNDING, Projection

# A point from elsewhere meets a limit if it misses by under this share of the terms' size.
_TOLERANCE = 1e-11
# A term counts as at least this share of its range, or a sum near 0 would have no tolerance.
_LEAST_SIZE = 1e-6
# A constraint whose terms lie beyond 2 to this power, or its inverse, is stored in another unit.
# Its squares would leave the floats.
_EXTREME_EXPONENT = 160
# Beams of these widths are tried in turn, as long as the variables times the sums times the width
# stay below the second number.
_WIDTHS, _BEAM_CELLS = (32, 1024, 16_384), 10**7
_SEARCHES = (levels.beam, levels.meet_in_the_middle)
# So many of a beam's solutions are tried, since the continuous variables may suit only some.
_TRIED = 16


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
        # The private arrays hold only the variables that some constraint weighs. Each is in a unit
        # near its range, which is a power of two, so that no digit changes.
        self._whole_box, self._columns = box, np.flatnonzero(matrix.any(axis=0))
        self._unit = np.ldexp(0.5, np.frexp(box.span[self._columns])[1])
        self._box = self._inner(np.array([box.low, box.high]))
        self._step, self._anchor, self._centre, self._span = self._inner(
            np.array([box.step, box.anchor, box.centre, box.span])
        )
        self._log, self._grid = box.log[self._columns], self._step > 0
        # Rows of one size, so that a constraint's units do not matter.
        exponents = np.frexp(np.abs(matrix).max(axis=1, keepdims=True))[1]
        weighed = np.ldexp(matrix[:, self._columns], -exponents) * self._unit
        norms = np.abs(weighed * self._span).max(axis=1, initial=0.0, keepdims=True)
        norms[norms == 0] = 1.0
        with np.errstate(over="ignore"):
            self._matrix, self._limits = weighed / norms, np.ldexp(limits, -exponents) / norms
            exponents += np.frexp(norms)[1]
            exponents *= np.abs(exponents) > _EXTREME_EXPONENT
            self.matrix, self.limits = np.ldexp(matrix, -exponents), np.ldexp(limits, -exponents)
        self._sizes = np.abs(self._matrix)
        least = np.where(self._log, 0.0, _LEAST_SIZE * self._span)
        self._floor = self._sizes @ least
        self._projected = Projection(self._box, self._matrix, self._limits, ROUNDING * self._floor)
        self._is_smooth = ~self._grid & (self._span > 0)
        # A continuous variable can meet an inequality to the last digit.
        self._is_strict = any_in_row(weighed[:, self._is_smooth] != 0) & np.less(*limits.T)

    def _inner(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):
            inner: Floats = x[:, self._columns] / self._unit
        return inner

    def broken(self, x: Floats) -> Mask:
        """Return for each row and each constraint whether it is broken. With NaN it is not."""
        return self._beyond(self._inner(x), _TOLERANCE)

    def allows(self, x: Floats) -> Mask:
        """Return which rows meet every constraint."""
        return ~any_in_row(self.broken(x))

    def _beyond(self, x: Floats, tolerance: Floats | float) -> Mask:
        with np.errstate(over="ignore", invalid="ignore"):
            sums, slack = x @ self._matrix.T, tolerance * self._size(x)
            beyond: Mask = (sums < self._limits[:, 0] - slack) | (sums > self._limits[:, 1] + slack)
        return beyond

    def _size(self, x: Floats) -> Floats:
        size: Floats = np.abs(x) @ self._sizes.T + self._floor
        return size

    def _fails(self, x: Floats) -> Mask:
        return any_in_row(self._beyond(x, _TOLERANCE) | ~np.isfinite(x).all(axis=1, keepdims=True))

    def repair(self, x: Floats, exact: bool = True) -> Floats:
        """Round rows of the box to their grids, move them to allowed points nearby, in place.

        Without ``exact``, a row may stay a little off where its integers are hard to fit. That
        spares some milliseconds for each such row.
        """
        wanted = self._inner(x)
        points = self._rounded(wanted)
        tolerance = np.where(self._is_strict, 0.0, ROUNDING)
        rows = np.flatnonzero(any_in_row(self._beyond(points, tolerance)))
        if rows.size:
            points[rows] = self._near(wanted[rows])
            for row in rows[self._fails(points[rows])] if exact else ():
                found = None
                with contextlib.suppress(levels.NoSolution):  # it may misjudge a far point
                    found = self._searched(wanted[row], points[row])
                points[row] = self.some_point if found is None else found
        x[:, self._columns] = points * self._unit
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
        if (found := self._searched(self._centre, point[0])) is None:
            raise ValueError("the search for one gave up")
        return found

    def _rounded(self, x: Floats) -> Floats:
        step = np.where(self._grid, self._step, 1.0)
        on_grid = self._anchor + np.rint((x - self._anchor) / step) * step
        return np.where(self._grid, on_grid, x).clip(self._box[0], self._box[1])

    def _near(self, x: Floats) -> Floats:
        """Project as if all were continuous, round, fit the grids, and project the others again."""
        x = self._projected(x, self._weights(x))
        if not self._grid.any():
            return x
        return self._on_levels(x, levels.walk(*self._in_levels(x)))

    def _in_levels(self, x: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The arguments of ``levels.walk``, for the rows as they are rounded."""
        grid, points = self._grid, self._rounded(x)
        step, matrix = self._step[grid], self._matrix[:, ~grid]
        # The grids need only bring each sum to where the continuous variables can do the rest.
        ends = np.where(matrix != 0, self._box[:, None, ~grid], 0.0) * matrix
        reach = np.array([ends.max(axis=0), ends.min(axis=0)]).sum(axis=2)
        gaps = (self._limits.T - reach)[:, None] - points[:, grid] @ self._matrix[:, grid].T
        gaps += np.multiply.outer([-ROUNDING, ROUNDING], self._size(points))
        room = np.rint((self._box[:, None, grid] - points[:, grid]) / step)
        return (x - points)[:, grid] / step, self._matrix[:, grid] * step, room, gaps

    def _on_levels(self, x: Floats, added: Floats) -> Floats:
        """The rounded rows with these levels added, and their continuous variables projected."""
        points = self._rounded(x)
        points[:, self._grid] += self._step[self._grid] * added
        return self._projected(self._rounded(points), self._weights(x) * self._is_smooth)

    def _searched(self, wanted: Floats, miss: Floats) -> Floats | None:
        """An allowed point near the row ``wanted``, for which ``_near`` gave only ``miss``."""
        if self._grid.any():
            x = self._projected(wanted[None], self._weights(wanted[None]))
            offsets, matrix, room, gaps = self._in_levels(x)
            # The sums of a long search collect more rounding than those of a single move.
            gaps = gaps[:, 0] + np.outer([-0.1, 0.1], _TOLERANCE * self._size(x))
            widths = [width for width in _WIDTHS if width * matrix.size <= _BEAM_CELLS]
            for width, search in itertools.product(widths, _SEARCHES):
                added = search(offsets[0], matrix, room[:, 0], gaps, width)[:_TRIED]
                if len(added):
                    points = self._on_levels(x.repeat(len(added), axis=0), added)
                    for point in points[~self._fails(points)]:
                        return point  # type: ignore[no-any-return]
        return self._solved(miss)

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
