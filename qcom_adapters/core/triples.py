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


def match(generation: Ints, pair: Ints, role: Ints) -> tuple[Ints, Ints]:
    """Return the rows of the plus and of the minus probes whose pair is complete."""
    order = np.lexsort((role, pair, generation))
    first, second = order[:-1], order[1:]
    mates = (generation[first] == generation[second]) & (pair[first] == pair[second])
    mates &= (role[first] == PLUS) & (role[second] == MINUS)
    return first[mates], second[mates]


def sum_by_point(rows: Floats, owner: Ints, n_points: int) -> Floats:
    """Add up the rows that belong to each point."""
    total = np.zeros((n_points, rows.shape[1]))
    np.add.at(total, owner, rows)
    return total
