"""The front: the results that no other beats. With one objective it is a single point."""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask, any_in_row
from qcom_adapters.core.history.results import Results

# Enough points to draw a curve or a surface, and few enough to compare all pairs in a generation.
FRONT_SIZE = 200
# Rows compared with each other at a time, which bounds the memory for a long history.
_CHUNK = 256


def advanced(front: Results, new: Results, eligible: Mask) -> tuple[Results, int]:
    """Return the front with the ``eligible`` rows of ``new``, and the last to enter it, or −1.

    Only the least violation counts, so one feasible point displaces all infeasible ones.
    """
    if len(front):
        least = front.violation[0]
        known = any_in_row(_covers(front.objectives, new.objectives).T)
        eligible = eligible & ((new.violation < least) | ((new.violation == least) & ~known))
    rows, last = eligible.nonzero()[0], -1
    for start in range(0, len(rows), _CHUNK):
        both = Results.join([front, new[rows[start : start + _CHUNK]]])
        kept = (both.violation == both.violation.min()).nonzero()[0]
        kept = kept[undominated(both.objectives[kept])]
        if kept[-1] >= len(front):
            last = int(rows[start + kept[-1] - len(front)])
        front = both[kept[spread_out(both.objectives[kept], FRONT_SIZE)]]
    return front, last


def _covers(first: Floats, second: Floats) -> Mask:
    """Entry (i, j) says whether row i of ``first`` is nowhere worse than row j of ``second``."""
    covers: Mask = first[:, 0, None] <= second[:, 0]
    for column in range(1, first.shape[1]):
        covers &= first[:, column, None] <= second[:, column]
    return covers


def undominated(objectives: Floats) -> Mask:
    """Which rows no other row dominates. Of equal rows, only the first."""
    covers, order = _covers(objectives, objectives), np.arange(len(objectives))
    return ~any_in_row((covers & (~covers.T | (order[:, None] < order))).T)


def normalized(objectives: Floats) -> Floats:
    """Return each objective as a share of the way from its lowest value to its highest."""
    halves = objectives / 2  # the difference of two finite numbers can overflow
    gaps = halves - halves.min(axis=0)
    span = gaps.max(axis=0)
    shares: Floats = gaps / np.where(span > 0, span, 1.0)
    return shares


def spread_out(objectives: Floats, count: int) -> Ints:
    """Return at most ``count`` row numbers, in order, that cover the front evenly.

    Of the two closest rows, the one that lies further behind goes, until few enough are left.
    The best row in each objective stays.
    """
    if len(objectives) <= count:
        return np.arange(len(objectives))
    points = normalized(objectives)
    distance = sum((column[:, None] - column) ** 2 for column in points.T) + np.diag(
        np.full(len(points), np.inf)
    )
    behind = points.sum(axis=1)
    behind[points.argmin(axis=0)] = -1.0
    neighbour, kept = distance.argmin(axis=1), np.ones(len(points), bool)
    gap = distance.min(axis=1)
    for _ in range(len(points) - count):
        row = int(np.where(behind < 0, np.inf, gap).argmin())
        row = int(neighbour[row]) if behind[neighbour[row]] > behind[row] else row
        kept[row], gap[row], distance[:, row] = False, np.inf, np.inf
        orphans = (kept & (neighbour == row)).nonzero()[0]
        neighbour[orphans] = distance[orphans].argmin(axis=1)
        gap[orphans] = distance[orphans, neighbour[orphans]]
    return kept.nonzero()[0]


def compromise(objectives: Floats) -> int:
    """Return the row nearest to the ideal point, with each objective scaled to the front's span."""
    return int((normalized(objectives) ** 2).sum(axis=1).argmin())
