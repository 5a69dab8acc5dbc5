"""The slots of a search generation.

Slots 3p, 3p + 1 and 3p + 2 hold point p's centre, plus probe and minus probe. Further slots hold
more probe pairs, for the points in turn.
"""

import numpy as np

from qcom_adapters._arrays import Floats, Ints

CENTRE, PLUS, MINUS = 0, 1, 2

# Extra pairs are built at least this many at a time, which spreads the cost of a block.
_MIN_EXTRA_PAIRS = 8


def owners(n_points: int, block: int) -> Ints:
    """Return the point that each probe pair of a block belongs to."""
    turns = 1 if block == 0 else -(-_MIN_EXTRA_PAIRS // n_points)
    return np.arange(turns * n_points) % n_points


def lay_out(centres: Floats, offsets: Floats, block: int) -> Floats:
    """Return a block's rows in slot order, given the centre and the offset of each pair."""
    rows = np.empty((len(centres), 3 if block == 0 else 2, centres.shape[1]))
    if block == 0:
        rows[:, CENTRE] = centres
    np.add(centres, offsets, out=rows[:, -2])
    np.subtract(centres, offsets, out=rows[:, -1])
    return rows.reshape(rows.shape[0] * rows.shape[1], -1)


def locate(slot: Ints, n_points: int) -> tuple[Ints, Ints]:
    """Return each slot's pair number and role. Pair j belongs to point ``j % n_points``."""
    extra = slot - 3 * n_points
    pair = np.where(extra < 0, slot // 3, n_points + extra // 2)
    return pair, np.where(extra < 0, slot % 3, PLUS + extra % 2)


def match(generation: Ints, slot: Ints, n_points: int) -> tuple[Ints, Ints, Ints]:
    """Return the rows of the centre, the plus and the minus probe of each pair that is complete.

    The centre is −1 if it is not among the rows.
    """
    order = np.lexsort((slot, generation))
    generation, slot = generation[order], slot[order]
    # Whether each row is followed by the next slot of its generation. The last is not, and stands
    # for the row before the first too.
    is_followed = np.zeros(len(slot), bool)
    is_followed[:-1] = (slot[1:] - slot[:-1] == 1) & (generation[1:] == generation[:-1])
    plus = (is_followed & (locate(slot, n_points)[1] == PLUS)).nonzero()[0]
    has_centre = is_followed[plus - 1] & (slot[plus] < 3 * n_points)
    return np.where(has_centre, order[plus - 1], -1), order[plus], order[plus + 1]


def sum_by_point(rows: Floats, owner: Ints, n_points: int) -> Floats:
    """Add up the rows that belong to each point."""
    width = rows.shape[1]
    cells = (owner[:, None] * width + np.arange(width)).ravel()
    return (
        np.bincount(cells, rows.ravel(), n_points * width)
        .astype(float, copy=False)
        .reshape(-1, width)
    )
