"""Counting results, and keeping a run's best point."""

from __future__ import annotations

import math

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.core.phase import Run
from qcom_adapters.core.results import HUGE, Best, beats, mark_failures, ranking, total_violation


def nothing_new(best: Best, values: Floats) -> bool:
    """The common case, at Python speed: no failure among ``values``, and no new best."""
    listed = values.tolist()
    return best.violation == 0 and best.value <= min(listed, default=0.0) and sum(listed) < HUGE


def count(
    run: Run, x: Floats, values: Floats, violations: Floats | None, eligible: Mask | None = None
) -> list[tuple[int, float]]:
    """Count results, and keep the best of those that are ``eligible``.

    Returns the improvements of the best feasible value, as (evaluations, value).
    """
    before, best = run.nfev, run.best
    run.nfev += len(values)
    if violations is None and eligible is None:
        if nothing_new(best, values):
            return []
        if best.violation == 0 and math.isfinite(sum(values.tolist())):
            top = int(values.argmin())
            if values[top] < best.value:
                run.best = _as_best(run, x[top], float(values[top]), 0.0)
            return _new_lows(before, np.flatnonzero(values < best.value), values)
    constraints = np.empty((len(values), 0)) if violations is None else violations
    values = mark_failures(values, constraints)
    run.nfail += int(np.count_nonzero(np.isnan(values)))
    violation = total_violation(constraints)
    better = beats(values, violation, best.value, best.violation)
    rows = np.flatnonzero(better if eligible is None else better & eligible)
    if not rows.size:
        return []
    top = rows[ranking(values[rows], violation[rows])[0]]
    run.best = _as_best(run, x[top], float(values[top]), float(violation[top]))
    return _new_lows(before, rows[violation[rows] == 0], values)


def _as_best(run: Run, x: Floats, value: float, violation: float) -> Best:
    """Its inactive variables come from the best point before it, or from the start."""
    if not math.isnan(x.min()):
        return Best(x.copy(), value, violation)
    known = run.variables.decode(run.incumbent()[None])[0] if run.best.x is None else run.best.x
    inactive = np.isnan(x)[run.variables.free]
    x = np.where(np.isnan(x), known, x)
    return Best(x, value, violation, inactive if inactive.any() else None)


def _new_lows(nfev: int, rows: Ints, values: Floats) -> list[tuple[int, float]]:
    """(evaluations, value) for each of ``rows`` that is lower than all before it."""
    if len(rows) > 1:
        lows = np.minimum.accumulate(values[rows])
        rows = rows[np.concatenate([[True], lows[1:] < lows[:-1]])]
    return list(zip((nfev + 1 + rows).tolist(), values[rows].tolist(), strict=True))
