"""Points that are evaluated twice: how to ask one again, and how to find them among results."""

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.core.engine.run import Run

# Two changes are the same if they differ by less than this share of the values.
_ROUNDING = 1e-14


def exactly(run: Run, x: Floats) -> Floats:
    """Return unit coordinates that give the point ``x`` to its last digit, if any nearby do."""
    variables = run.variables
    u = variables.encode(x[None])[0]
    u = variables.clip(np.where(np.isnan(u), run.incumbent(), u))
    digits = np.arange(-4, 5)[:, None]
    tries = np.concatenate([[u], u + digits * np.spacing(u), u + digits * np.spacing(0.5)])
    is_same = variables.decode(tries) == x
    exact: Floats = tries[is_same[:, variables.free].argmax(axis=0), np.arange(len(u))]
    return exact


def twins(x: Floats) -> tuple[Ints, Ints]:
    """Return the numbers of the rows that repeat a point, after those of its last row before."""
    points = np.where(np.isnan(x), np.inf, x) + 0.0  # one NaN and one zero, as bytes
    last: dict[bytes, int] = {}
    pairs = []
    for row, point in enumerate(map(np.ndarray.tobytes, points)):
        if point in last:
            pairs.append((last[point], row))
        last[point] = row
    earlier, later = np.array(pairs, np.int64).reshape(-1, 2).T
    return earlier, later


def changed_constraints(first: Floats, again: Floats) -> Mask:
    """Return which constraints differ between two results of one point.

    Two that have fallen by the same amount do not: they are the sides h − t and −h − t of an
    equality whose tolerance t has been widened.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        fall = first - again
        order = fall.argsort()
        slack = _ROUNDING * (np.abs(first) + np.abs(again))[order]
        is_pair = (np.diff(fall[order]) <= slack[1:] + slack[:-1]) & (fall[order][:-1] >= 0)
    is_changed: Mask = first != again
    is_changed[order[1:][is_pair]] = is_changed[order[:-1][is_pair]] = False
    return is_changed
