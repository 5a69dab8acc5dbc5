"""A blind search for a point that a host's cheap constraint allows.

A constraint that only says yes or no gives the search no slope to follow while all that it asks is
forbidden. Checking a point costs next to nothing, so an adapter then tries many.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.space import Variables

#: The candidates in a row that the search may lose to a constraint before these points are tried.
#: It usually finds its own way back from an edge in fewer.
PATIENCE = 30
# Enough to find a region that is a thousandth of the box, nearly always.
_ROUNDS, _POINTS = 400, 16
# The powers of ten between which a move's reach is drawn, as a share of the box or first window.
_NEAREST, _FURTHEST, _FURTHEST_OPEN = -4, 0, 3


def allowed_point(
    variables: Variables,
    start: Floats,
    rng: np.random.RandomState,
    *,
    start_is_allowed: bool,
    allows: Callable[[Floats], bool],
    is_known: Callable[[Floats], bool] = lambda x: False,
) -> Floats | None:
    """Return a new point that is allowed, or else a known one, or else None.

    Points are in the user's coordinates. NaN in `start` means the middle of that range.
    """
    repeat = None
    for x in _points_to_try(variables, start, start_is_allowed, rng):
        if is_known(x):
            repeat = x if repeat is None and allows(x) else repeat
        elif allows(x):
            return x
    return repeat


def _points_to_try(
    variables: Variables, start: Floats, start_is_allowed: bool, rng: np.random.RandomState
) -> Iterator[Floats]:
    """Points near `start` and far from it, in the user's coordinates."""
    centre = variables.encode(start[None])
    centre[np.isnan(centre)] = 0.5
    furthest = _FURTHEST_OPEN if variables.any_open and not start_is_allowed else _FURTHEST
    for turn in range(_ROUNDS):
        moves = rng.uniform(-1, 1, (_POINTS, variables.n_free))
        # A start often lies in a corner of what is allowed, such as 0 where all must be positive.
        moves[::4] = np.abs(moves[::4]) * rng.choice([-1, 1], (_POINTS // 4, 1))
        if turn % 2:
            u = 0.5 + moves / 2
        else:
            moves *= 10 ** rng.uniform(_NEAREST, furthest, (_POINTS, 1))
            # Turned back at a wall rather than clipped to it, where points would repeat.
            u = np.where(variables.room(centre + moves) < 0, centre - moves, centre + moves)
        yield from variables.decode(variables.clip(u))
