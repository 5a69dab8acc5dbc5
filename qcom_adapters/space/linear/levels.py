"""Whole levels that meet linear constraints: by a greedy walk, or else by branch and bound."""

from __future__ import annotations

import functools

import numpy as np

from qcom_adapters._arrays import Floats

# Two variables move at once only if there are no more than this: the pairs grow as its square.
_MOST_PAIRED = 32
# Rows are taken in chunks, so that no array has more entries than this.
_CELLS = 2**21
# Branch and bound gives up after this many nodes. A time limit would make runs differ.
_MAX_NODES = 20_000
# A point within this share of the least distance is near enough.
_GAP = 0.3
# The status of SciPy's milp when it has shown that there is no solution.
_INFEASIBLE = 2


def walk(wanted: Floats, matrix: Floats, room: Floats, gaps: Floats) -> Floats:
    """Return for each point the whole levels to add to it, found one or two at a time.

    Each move brings the sums as near to their limits as any can, and of such moves it stays
    nearest to the ``wanted`` levels. ``room`` holds the fewest and the most levels that may be
    added, and ``gaps`` the least and the most that ``matrix`` times these levels should be.
    """
    (m, n), levels = matrix.shape, np.zeros_like(wanted)
    norms = np.linalg.norm(matrix, axis=1)
    norms[norms == 0] = 1.0
    matrix, gaps = matrix / norms[:, None], gaps / norms

    def excess(sums: Floats, low: Floats, high: Floats) -> Floats:
        beyond = np.maximum(np.maximum(low - sums, sums - high), 0.0)
        return np.einsum("...i,...i", beyond, beyond)  # type: ignore[no-any-return]

    def move(rows: np.ndarray, moves: Floats) -> np.ndarray:
        """Make each row's best move, and return the rows that have none."""
        here, (low, high) = levels[rows], gaps[:, rows] - levels[rows] @ matrix.T
        after = excess(moves @ matrix.T, low[:, None], high[:, None])
        blocked = (here <= room[0, rows]) @ (moves.T < 0) | (here >= room[1, rows]) @ (moves.T > 0)
        after[blocked] = np.inf
        least = after.min(axis=1)
        distance = (here - wanted[rows]) @ moves.T
        best = np.where(after <= least[:, None] * (1 + 1e-9), distance, np.inf).argmin(axis=1)
        gains = least < excess(np.zeros(m), low, high) * (1 - 1e-9)
        levels[rows[gains]] += moves[best[gains]]
        return rows[~gains]  # type: ignore[no-any-return]

    is_stuck = np.zeros(len(levels), bool)
    for _ in range(2 * n + m):  # rounding has moved each variable by under a level
        rows = np.flatnonzero((excess(levels @ matrix.T, *gaps) > 0) & ~is_stuck)
        if not rows.size:
            break
        for moves in _moves(n):
            if rows.size:
                chunks = np.array_split(rows, -(-rows.size * len(moves) * m // _CELLS))
                rows = np.concatenate([move(chunk, moves) for chunk in chunks])
        is_stuck[rows] = True
    return levels


@functools.lru_cache(maxsize=4)
def _moves(n: int) -> list[Floats]:
    """The moves of one variable by a level, and those of two."""
    singles = np.vstack([np.eye(n), -np.eye(n)])
    if not 1 < n <= _MOST_PAIRED:
        return [singles]
    first, second = np.triu_indices(2 * n, 1)
    return [singles, (singles[first] + singles[second])[second - first != n]]


def branch_and_bound(
    matrix: Floats, room: Floats, gaps: Floats, whole: np.ndarray, costs: Floats
) -> Floats | None:
    """Return a short move of one point, whose ``whole`` entries are integers, or None.

    The arguments are as for ``walk``, and a move's length is its absolute value times ``costs``.
    Raises ``NoSolution`` if it is certain that there is none.
    """
    from scipy.optimize import milp  # here, since worker processes start without SciPy

    norms = np.abs(matrix).max(axis=1, initial=0.0)
    norms[norms == 0] = 1.0
    # The move is one part upwards less one part downwards.
    found = milp(
        np.tile(costs / costs.max(), 2),
        integrality=np.tile(whole, 2),
        bounds=(0, np.concatenate([room[1], -room[0]])),
        constraints=(np.hstack([matrix, -matrix]) / norms[:, None], *(gaps / norms)),
        # With presolve, HiGHS sometimes prints to the user's terminal.
        options={"node_limit": _MAX_NODES, "mip_rel_gap": _GAP, "presolve": False},
    )
    if found.status == _INFEASIBLE:
        raise NoSolution
    return None if found.x is None else np.subtract(*found.x.reshape(2, -1))


class NoSolution(ValueError):
    """No point of the box and the grids meets the constraints."""
