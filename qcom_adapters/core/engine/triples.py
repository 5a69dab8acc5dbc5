"""The slots of a search generation.

Slots 3p, 3p + 1 and 3p + 2 hold point p's centre, plus probe and minus probe. Further slots hold
more probe pairs, for the points in turn.
"""

import functools
from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask

#: The first two slots of a triple. The minus probe is the third.
CENTRE, PLUS = 0, 1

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


class Pairing(NamedTuple):
    """What some rows of results are to each other. Pair j belongs to point ``j % n_points``."""

    #: Each row's pair number, and whether it is a centre.
    pair: Ints
    is_centre: Mask
    #: For each pair that is complete: the rows of its probes, and of its centre or else −1.
    plus: Ints
    minus: Ints
    centre: Ints
    #: The rows of the probes whose mate is missing.
    single: Ints


def pairing(generation: Ints, slot: Ints, n_points: int) -> Pairing:
    """Return the pairing of rows with these generations and slots. Its arrays are shared."""
    return _pairing((generation - generation[:1]).tobytes(), slot.tobytes(), n_points)


@functools.lru_cache(maxsize=8)  # one generation after another has the same pairing
def _pairing(generations: bytes, slots: bytes, n_points: int) -> Pairing:
    generation, slot = np.frombuffer(generations, np.int64), np.frombuffer(slots, np.int64)
    extra = slot - 3 * n_points
    pair = np.where(extra < 0, slot // 3, n_points + extra // 2)
    role = np.where(extra < 0, slot % 3, PLUS + extra % 2)
    order = np.lexsort((slot, generation))
    # Whether each sorted row is followed by the next slot of its generation. The last is not, and
    # so it also stands for the row before the first.
    is_followed = np.zeros(len(slot), bool)
    is_followed[:-1] = (np.diff(slot[order]) == 1) & (np.diff(generation[order]) == 0)
    at = (is_followed & (role[order] == PLUS)).nonzero()[0]
    plus, minus = order[at], order[at + 1]
    centre = np.where(is_followed[at - 1] & (extra[plus] < 0), order[at - 1], -1)
    is_single = role != CENTRE
    is_single[plus] = is_single[minus] = False
    return Pairing(pair, role == CENTRE, plus, minus, centre, is_single.nonzero()[0])


def sum_by_point(rows: Floats, owner: Ints, n_points: int) -> Floats:
    """Add up the rows that belong to each point."""
    width = rows.shape[1]
    cells = (owner[:, None] * width + np.arange(width)).ravel()
    return (
        np.bincount(cells, rows.ravel(), n_points * width)
        .astype(float, copy=False)
        .reshape(-1, width)
    )
