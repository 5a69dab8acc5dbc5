"""Points that are evaluated twice: how to ask one again, and how much its value changed."""

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import HUGE, OBSERVED, Results


def largest_change(rows: Results) -> float:
    """The largest change of value among the points that were evaluated twice.

    A value from elsewhere may have been rounded, so it is compared only with others of its kind.
    """
    rows = rows[rows.value < HUGE]
    points = np.where(np.isnan(rows.x), np.inf, rows.x) + 0.0  # one NaN and one zero, as bytes
    first: dict[tuple[bytes, bool], float] = {}
    change = 0.0
    for point, slot, value in zip(points, rows.slot.tolist(), rows.value.tolist(), strict=True):
        earlier = first.setdefault((point.tobytes(), slot == OBSERVED), value)
        change = max(change, abs(value - earlier))
    return change


def best_again(run: Run) -> Floats:
    """Return unit coordinates that give the best point to its last digit, if any nearby do."""
    variables, u = run.variables, run.incumbent()
    digits = np.arange(-4, 5)[:, None]
    tries = np.concatenate([[u], u + digits * np.spacing(u), u + digits * np.spacing(0.5)])
    is_same = variables.decode(tries) == run.front.x[0]
    exact: Floats = tries[is_same[:, variables.free].argmax(axis=0), np.arange(len(u))]
    return exact
