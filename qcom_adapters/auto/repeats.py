"""Points that are evaluated twice: how to ask one again, and how to find them among results."""

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.core.engine.run import Run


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
