"""The nearest point of a box that meets linear constraints, for many points at once.

Each constraint gets a slack variable, which leaves equalities and a box. For given multipliers the
nearest point is then a clip, so Newton's method runs on the multipliers alone: the dual is
piecewise quadratic, and an exact line search makes the method finite.

Of constraints that far outnumber the variables, few hold any one point back. So each point has a
working set, which grows by the most broken of the others until none is broken.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats, Ints, any_in_row
from qcom_adapters.space.linear.systems import Dense, Sparse, System

# A slack moves this much more easily than the variables, so it hardly counts in the distance.
_SLACK_WEIGHT = 100.0
# Keeps Newton's step finite where constraints repeat, or all their variables are on walls.
_RIDGE = 1e-12
# Most points take a handful of steps. One that is not done after so many, and one more for each
# constraint, has no solution.
_MAX_STEPS = 40
# A residual under so many margins that no longer falls means that the limits leave no room.
_STALL = 8.0
# A working set grows by so many constraints for each variable, and by at least the second number.
_ROWS_PER_VARIABLE, _LEAST_ROWS = 2, 16
# A matrix is sparse if it has so many rows, and under this share of their pairs share a variable.
_SPARSE_ROWS, _SPARSE_SHARE = 48, 0.25
# Points are taken in chunks, so that no array has more entries than this.
_CELLS = 2**21
#: A sum of products may be off by this share of its terms' size, in whatever order it is taken.
ROUNDING = 1e-14


class Projection:
    """Onto ``limits[:, 0] <= matrix @ x <= limits[:, 1]``, between the two rows of ``box``.

    Inequalities are met with a margin for rounding, which is at least ``floor``.
    """

    def __init__(self, box: Floats, matrix: Floats, limits: Floats, floor: Floats) -> None:
        from scipy.sparse import csr_array  # here, since worker processes start without SciPy

        self._box, self._limits = box, limits
        self._floor = np.maximum(floor, np.finfo(float).tiny)  # since errors are divided by it
        (m, n), pairs = matrix.shape, (np.count_nonzero(matrix, axis=0) ** 2).sum()
        is_sparse = m >= _SPARSE_ROWS and pairs < _SPARSE_SHARE * m**2
        self._matrix: Any = csr_array(matrix) if is_sparse else matrix
        self._system: type[Sparse | Dense] = Sparse if is_sparse else Dense
        self._sizes = abs(self._matrix)
        self._growth = min(max(_ROWS_PER_VARIABLE * n, _LEAST_ROWS), m)

    def __call__(self, x: Floats, weights: Floats) -> Floats:
        """Return for each row of ``x`` the point that minimizes Σ move² / weight.

        A variable of weight 0 stays, and a constraint on such variables alone is passed over. A
        row with no solution comes back in the box, but not allowed.
        """
        can_move = self._sizes @ weights.any(axis=0).astype(float) > 0
        if not can_move.any():
            return x
        limits = np.where(can_move[:, None], self._limits, [-np.inf, np.inf])
        size = max(_CELLS // max(self._growth * (self._growth + x.shape[1]), len(limits)), 1)
        chunks = (slice(start, start + size) for start in range(0, len(x), size))
        with np.errstate(all="ignore"):
            return np.concatenate([self._grow(x[c], weights[c], limits) for c in chunks])

    def _grow(self, x: Floats, weights: Floats, limits: Floats) -> Floats:
        """Project on ever larger working sets."""
        if self._growth == len(limits):
            return self._newton(x, weights, limits, np.tile(np.arange(len(limits)), (len(x), 1)))
        found, rows, chosen = x.copy(), np.arange(len(x)), np.empty((len(x), 0), np.int64)
        excess = self._excess(x, limits)
        while rows.size:
            count = min(self._growth, len(limits) - chosen.shape[1])
            worst = np.argpartition(-excess, count - 1, axis=1)[:, :count]
            chosen = np.hstack([chosen, np.sort(worst, axis=1)])
            found[rows] = self._newton(x[rows], weights[rows], limits, chosen)
            excess = self._excess(found[rows], limits)
            has_room = ~any_in_row(np.take_along_axis(excess, chosen, axis=1) > _STALL + 1)
            np.put_along_axis(excess, chosen, np.nan, axis=1)  # which sorts last
            goes_on = has_room & any_in_row(excess > 0)
            rows, chosen, excess = rows[goes_on], chosen[goes_on], excess[goes_on]
        return found

    def _excess(self, x: Floats, limits: Floats) -> Floats:
        """How far each point breaks each constraint, in margins. One on a limit breaks it by 1."""
        sums, margin = x @ self._matrix.T, ROUNDING * np.abs(x) @ self._sizes.T + self._floor
        excess: Floats = np.maximum(limits[:, 0] - sums, sums - limits[:, 1]) / margin + 1
        return excess

    def _newton(self, x: Floats, weights: Floats, limits: Floats, chosen: Ints) -> Floats:
        """Project each point on its ``chosen`` constraints. Slacks follow the variables."""
        n, found, rows, box = x.shape[1], x.copy(), np.arange(len(x)), self._box
        system: System = self._system(self._matrix, chosen)
        mobility, least = system.terms(weights)
        weights = np.hstack([weights, _SLACK_WEIGHT * np.maximum(mobility, least)])
        # Where the variables and the slacks would be if they had no walls.
        loose = np.hstack([x, system.times(x)])
        low, high = (np.hstack([np.tile(box[i], (len(x), 1)), limits[chosen, i]]) for i in (0, 1))
        last_error, least_error = np.full((2, len(x)), np.inf)
        for _ in range(_MAX_STEPS + chosen.shape[1]):
            points = np.minimum(np.maximum(loose[:, :n], box[0]), box[1])
            margin = ROUNDING * system.sizes(points) + self._floor[chosen]
            least_sum, most_sum = limits[chosen, 0], limits[chosen, 1]
            inset = np.minimum(margin, most_sum / 2 - least_sum / 2)
            low[:, n:], high[:, n:] = least_sum + inset, most_sum - inset
            slacks = np.minimum(np.maximum(loose[:, n:], low[:, n:]), high[:, n:])
            residual = slacks - system.times(points)
            error = (np.abs(residual) / margin).max(axis=1)
            is_best = error < least_error[rows]
            found[rows[is_best]], least_error[rows[is_best]] = points[is_best], error[is_best]
            goes_on = (error > _STALL) | ((error > 0.5) & (error < last_error / 2))
            if not goes_on.any():
                break
            last_error = error[goes_on]
            if not goes_on.all():
                rows, chosen, loose, weights, least, low, high, residual = (
                    a[goes_on] for a in (rows, chosen, loose, weights, least, low, high, residual)
                )
                system = self._system(self._matrix, chosen)
            free = weights * ((low <= loose) & (loose <= high) & (low < high))
            ridge = _RIDGE * (system.terms(free[:, :n])[0] + free[:, n:] + least)
            step = system.solve(free[:, :n], free[:, n:] + ridge, residual)
            push = np.hstack([system.transposed_times(step), -step])
            speed = weights * push
            times = (low - loose) / speed, (high - loose) / speed
            slope, bend = (step * residual).sum(axis=1), (ridge * step**2).sum(axis=1)
            loose += _exact_length(times, speed * push, slope, bend)[:, None] * speed
        return found


def _exact_length(
    times: tuple[Floats, Floats], bends: Floats, slope: Floats, least_bend: Floats
) -> Floats:
    """The step length at which the dual's slope has fallen to 0, for each row.

    The slope falls at the rate ``least_bend``, plus a variable's ``bends`` between the two
    ``times`` at which it is on its walls.
    """
    knots = np.fmax(np.hstack([np.minimum(*times), np.maximum(*times)]), 0.0)
    order, rows = knots.argsort(axis=1), np.arange(len(slope))
    knots, changes = knots[rows[:, None], order], np.hstack([bends, -bends])[rows[:, None], order]
    # A rate and a start for each stretch: before the first knot, between knots, and after the last.
    zeros = np.zeros((len(slope), 1))
    rates = np.maximum(np.hstack([zeros, changes.cumsum(axis=1)]), 0.0) + least_bend[:, None]
    starts = np.hstack([zeros, knots])
    fallen = np.hstack([zeros, (rates[:, :-1] * (knots - starts[:, :-1])).cumsum(axis=1)])
    last = np.maximum((fallen < slope[:, None] * (1 - ROUNDING)).sum(axis=1) - 1, 0)
    root = starts[rows, last] + (slope - fallen[rows, last]) / rates[rows, last]
    length: Floats = np.minimum(root, np.hstack([knots, zeros + np.inf])[rows, last])
    return length
