"""Whole levels that meet linear constraints: the searches for them, from the cheapest on.

They take the same arguments. ``wanted`` holds the levels that are best added to a point, which
need not be whole. ``room`` holds the fewest and the most levels that may be added, and ``gaps`` the
least and the most that ``matrix`` times the added levels should be.
"""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats, Ints

# Two variables move at once only if there are no more than this: the pairs grow as its square.
_MOST_PAIRED = 32
# Rows are taken in chunks, so that no array has more entries than this.
_CELLS = 2**21
# Excesses that agree to so many digits are equal, and the distance decides.
_DIGITS = 9
# Branch and bound gives up after this many nodes. A time limit would make runs differ.
_MAX_NODES = 20_000
# A point within this share of the least distance is near enough.
_GAP = 0.3
# The status of SciPy's milp when it has shown that there is no solution.
_INFEASIBLE = 2
# A gap counts as an equality if it is under this share of what one level can add.
_NARROW = 0.01
# A full beam tries so many levels of the next variable for each of its members.
_BRANCHES = 4


def walk(wanted: Floats, matrix: Floats, room: Floats, gaps: Floats) -> Floats:
    """Return for each of many points the whole levels to add to it.

    Each move brings the sums as near to their limits as any can, and of such moves it stays
    nearest to the ``wanted`` levels. Where no single variable can gain, two move at once.
    """
    (m, n), levels = matrix.shape, np.zeros_like(wanted)
    norms = np.linalg.norm(matrix, axis=1)
    norms[norms == 0] = 1.0
    matrix, gaps = matrix / norms[:, None], gaps / norms
    # Single moves: each variable up by a level, and then each down. Pairs are two of those.
    effects, kinds = np.vstack([matrix.T, -matrix.T]), [np.arange(2 * n)[None]]
    if 1 < n <= _MOST_PAIRED:
        pairs = np.array(np.triu_indices(2 * n, 1))
        kinds.append(pairs[:, pairs[1] - pairs[0] != n])

    def move(rows: Ints, moves: Ints) -> Ints:
        """Make each row's best moves, and return the rows that have none."""
        here, (low, high) = levels[rows], gaps[:, rows] - levels[rows] @ matrix.T
        sums, now = effects[moves].sum(axis=0), _excess(np.zeros(m), low, high)[:, None]
        left = (_excess(sums, low[:, None], high[:, None]) / now).round(_DIGITS)
        is_blocked = np.hstack([here >= room[1, rows], here <= room[0, rows]])
        left[is_blocked[:, moves].any(axis=1) | (left >= 1)] = np.inf
        distance = np.hstack([here - wanted[rows], wanted[rows] - here])[:, moves].sum(axis=1)
        is_best = left == left.min(axis=1, keepdims=True)
        gains = np.isfinite(left).any(axis=1)
        if len(moves) == 1:  # single moves do not overlap, so as many are made as go on gaining
            order = np.lexsort((distance, left))
            totals = _excess(sums[order].cumsum(axis=1), low[:, None], high[:, None]) / now
            totals[np.isinf(np.take_along_axis(left, order, axis=1))] = np.inf
            counts = totals.round(_DIGITS).argmin(axis=1) + 1
        else:
            order, counts = np.where(is_best, distance, np.inf).argmin(axis=1)[:, None], 1
        row, place = np.nonzero(np.arange(order.shape[1]) < (counts * gains)[:, None])
        for single in moves[:, order[row, place]]:
            levels[rows[row], single % n] += np.where(single < n, 1, -1)
        return rows[~gains]

    is_stuck = np.zeros(len(levels), bool)
    for _ in range(2 * n + m):  # rounding has moved each variable by under a level
        rows = np.flatnonzero((_excess(levels @ matrix.T, *gaps) > 0) & ~is_stuck)
        if not rows.size:
            break
        for moves in kinds:
            if rows.size:
                count = min(-(-rows.size * moves.shape[1] * m // _CELLS), rows.size)
                rows = np.concatenate([move(chunk, moves) for chunk in np.array_split(rows, count)])
        is_stuck[rows] = True
    return levels


def _excess(sums: Floats, low: Floats, high: Floats) -> Floats:
    beyond = np.maximum(np.maximum(low - sums, sums - high), 0.0)
    return np.einsum("...i,...i", beyond, beyond)  # type: ignore[no-any-return]


def beam(wanted: Floats, matrix: Floats, room: Floats, gaps: Floats, width: int) -> Floats:
    """Return rows of whole levels that bring one point's sums within their gaps, nearest first.

    The variables are settled one by one, the weightiest first. A level is tried only if the
    remaining variables can still reach the gaps. Of partial solutions with equal sums only the
    nearest goes on, as in dynamic programming, and of all only the ``width`` nearest.
    """
    order = np.argsort(-np.abs(matrix).sum(axis=0), kind="stable")
    # For each turn, the most and the least that the variables after it can add to each sum.
    rest = _reach(matrix, room)[:, :, order]
    rest = np.pad(rest[:, :, :0:-1], ((0, 0), (0, 0), (1, 0))).cumsum(axis=2)[:, :, ::-1]
    mixer = _mixer(len(matrix))
    sums, distance, trail = np.zeros((1, len(matrix))), np.zeros(1), []
    for turn, column in enumerate(order):
        weighs = matrix[:, column] != 0
        needed = ((gaps - rest[:, :, turn])[:, None, weighs] - sums[:, weighs]) / matrix[
            weighs, column
        ]
        first = np.ceil(needed.min(axis=0).max(axis=1, initial=room[0, column]))
        last = np.floor(needed.max(axis=0).min(axis=1, initial=room[1, column]))
        count = int(min((last - first).max() + 1, _BRANCHES * width // len(sums)))
        if count < 1:
            return np.empty((0, len(order)))
        start = np.maximum(
            np.minimum(np.rint(wanted[column] - (count - 1) / 2), last - count + 1), first
        )
        parent, offset = np.nonzero(np.arange(count) <= (last - start)[:, None])
        level = start[parent] + offset
        sums = sums[parent] + level[:, None] * matrix[:, column]
        distance = distance[parent] + (level - wanted[column]) ** 2
        nearest = distance.argsort(kind="stable")
        distinct = np.unique((sums[nearest] @ mixer).round(_DIGITS), return_index=True)[1]
        kept = nearest[np.sort(distinct)[:width]]
        sums, distance = sums[kept], distance[kept]
        trail.append((column, level[kept], parent[kept]))
    levels, members = np.empty((len(sums), len(order))), np.arange(len(sums))
    for column, level, parent in reversed(trail):
        levels[:, column], members = level[members], parent[members]
    return levels


def meet_in_the_middle(
    wanted: Floats, matrix: Floats, room: Floats, gaps: Floats, width: int
) -> Floats:
    """As ``beam``, for equalities that few points meet, such as a sum of large prices.

    Each half of the variables gets a beam. Sorting one by its sums tries all width² pairs at once
    (Horowitz and Sahni, 1974).
    """
    halves = np.arange(len(wanted)) % 2 == np.array([[0], [1]])
    is_equality = gaps[1] - gaps[0] < _NARROW * np.abs(matrix).max(axis=1)
    if not (is_equality.any() and halves[1].any()):
        return np.empty((0, len(wanted)))
    beams = []
    for half in halves:
        own_gaps = gaps - _reach(matrix[:, ~half], room[:, ~half]).sum(axis=2)
        beams.append(beam(wanted[half], matrix[:, half], room[:, half], own_gaps, width))
    mixer = _mixer(len(matrix))[is_equality]
    keys, (low, high) = mixer @ matrix[is_equality], gaps[:, is_equality] @ mixer
    left, right = (found @ keys[half] for found, half in zip(beams, halves, strict=True))
    order = right.argsort(kind="stable")
    first, stop = (np.searchsorted(right[order], end - left) for end in (low, high))
    (matched,) = np.nonzero(first < stop)
    levels = np.empty((len(matched), len(wanted)))
    levels[:, halves[0]], levels[:, halves[1]] = beams[0][matched], beams[1][order[first[matched]]]
    levels = levels[_excess(levels @ matrix.T, *gaps) == 0]
    distance = ((levels - wanted) ** 2).sum(axis=1)
    nearest_first: Floats = levels[distance.argsort(kind="stable")]
    return nearest_first


def _reach(matrix: Floats, room: Floats) -> Floats:
    """The most and the least that each variable can add to each sum."""
    ends = np.where(matrix != 0, room[:, None], 0.0) * matrix
    return np.array([ends.max(axis=0), ends.min(axis=0)])


def _mixer(count: int) -> Floats:
    """Weights that turn so many sums into one number, which is equal only if they all are."""
    return np.random.default_rng(0).uniform(1, 2, count)


def branch_and_bound(
    matrix: Floats, room: Floats, gaps: Floats, whole: np.ndarray, costs: Floats
) -> Floats | None:
    """Return a short move of one point, whose ``whole`` entries are integers, or None.

    It is the last resort, for HiGHS may take seconds. A move's length is its absolute value times
    ``costs``.
    Raises ``NoSolution`` if it is certain that there is none.
    """
    from scipy.optimize import milp  # here, since worker processes start without SciPy
    from scipy.sparse import csr_matrix, hstack

    norms = np.abs(matrix).max(axis=1, initial=0.0)
    norms[norms == 0] = 1.0
    rows = csr_matrix(matrix / norms[:, None])
    # The move is one part upwards less one part downwards.
    found = milp(
        np.tile(costs / costs.max(), 2),
        integrality=np.tile(whole, 2),
        bounds=(0, np.concatenate([room[1], -room[0]])),
        constraints=(hstack([rows, -rows]), *(gaps / norms)),
        # With presolve, HiGHS sometimes prints to the user's terminal.
        options={"node_limit": _MAX_NODES, "mip_rel_gap": _GAP, "presolve": False},
    )
    if found.status == _INFEASIBLE:
        raise NoSolution
    return None if found.x is None else np.subtract(*found.x.reshape(2, -1))


class NoSolution(ValueError):
    """No point of the box and the grids meets the constraints."""
