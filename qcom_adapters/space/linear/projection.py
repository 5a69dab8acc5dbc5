"""The nearest point of a box that meets linear constraints, for many points at once.

Each constraint gets a slack variable, which leaves equalities and a box. For given multipliers the
nearest point is then a clip, so Newton's method runs on the multipliers alone: the dual is
piecewise quadratic, and an exact line search makes the method finite.
"""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats

# A slack moves this much more easily than the variables, so it hardly counts in the distance.
_SLACK_WEIGHT = 100.0
# Keeps Newton's step finite where constraints repeat, or all their variables are on walls.
_RIDGE = 1e-12
# Most points take a handful of steps. One that is not done by now has no solution.
_MAX_STEPS = 40
# A residual under so many margins that no longer falls means that the limits leave no room.
_STALL = 8.0
# Rows are taken in chunks, so that no array has more entries than this.
_CELLS = 2**21
#: A sum of products may be off by this share of its terms' size, in whatever order it is taken.
ROUNDING = 1e-14


def project(
    x: Floats, weights: Floats, box: Floats, matrix: Floats, limits: Floats, floor: Floats
) -> Floats:
    """Return for each row of ``x`` the point that minimizes Σ move² / weight.

    ``box`` holds the lower and the upper walls, and ``limits`` a (low, high) row for each
    constraint. A variable of weight 0 stays. Inequalities are met with a margin for rounding,
    which is at least ``floor``. A row with no solution comes back in the box, but not allowed.
    """
    count = -(-len(x) * len(matrix) * sum(matrix.shape) // _CELLS)
    chunks = zip(np.array_split(x, count), np.array_split(weights, count), strict=True)
    with np.errstate(all="ignore"):
        return np.concatenate([_newton(*chunk, box, matrix, limits, floor) for chunk in chunks])


def _newton(
    x: Floats, weights: Floats, box: Floats, matrix: Floats, limits: Floats, floor: Floats
) -> Floats:
    (m, n), found, rows = matrix.shape, x.copy(), np.arange(len(x))
    system, sizes = np.hstack([matrix, -np.eye(m)]), np.abs(matrix.T)
    mobility = weights[:, None] * matrix**2
    least = np.where(mobility > 0, mobility, 1.0).min(axis=2)
    weights = np.hstack([weights, _SLACK_WEIGHT * np.maximum(mobility.sum(axis=2), least)])
    half_gap = limits[:, 1] / 2 - limits[:, 0] / 2
    # Where the variables and the slacks would be if they had no walls.
    loose = np.hstack([x, x @ matrix.T])
    low, high = (np.tile(walls, (len(x), 1)) for walls in np.hstack([box, limits.T]))
    last_error, least_error = np.full((2, len(x)), np.inf)
    for _ in range(_MAX_STEPS):
        points = np.minimum(np.maximum(loose[:, :n], box[0]), box[1])
        margin = ROUNDING * np.abs(points) @ sizes + floor
        inset = np.minimum(margin, half_gap)
        low[:, n:], high[:, n:] = limits[:, 0] + inset, limits[:, 1] - inset
        residual = np.minimum(np.maximum(loose, low), high) @ -system.T
        error = (np.abs(residual) / margin).max(axis=1)
        is_best = error < least_error[rows]
        found[rows[is_best]], least_error[rows[is_best]] = points[is_best], error[is_best]
        goes_on = (error > _STALL) | ((error > 0.5) & (error < last_error / 2))
        if not goes_on.any():
            break
        rows, loose, weights, least, low, high, residual, last_error = (
            a[goes_on] for a in (rows, loose, weights, least, low, high, residual, error)
        )
        free = weights * ((low <= loose) & (loose <= high) & (low < high))
        hessian = (free[:, None] * system) @ system.T
        ridge = _RIDGE * (free @ system.T**2 + least)
        hessian[:, range(m), range(m)] += ridge
        step = np.linalg.solve(hessian, residual[:, :, None])[:, :, 0]
        push = step @ system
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
