"""Whom a training has to beat. The pruner and the search share this, so they never disagree."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.curves import Curve
from qcom_adapters.core.history.results import HUGE, Results
from qcom_adapters.core.stopping.pruning import Pruning
from qcom_adapters.core.stopping.racing import Racing


def stopping_rule(folds: int | None, finished: Sequence[Curve]) -> Pruning | Racing:
    """Return the rule for learning curves or for folds. The feasible trials come best first."""
    finished = list(filter(_ends_well, finished))
    return Pruning(finished) if folds is None else Racing(finished, folds)


def forecast(folds: int | None, finished: Sequence[Curve], best: float, curve: Curve) -> float:
    """Return the value at which a stopped training would have ended, or NaN if that is unknown.

    It lies above ``best``, the value of the first of ``finished``, so it never becomes the result.
    """
    rule = stopping_rule(folds, finished)
    if not (rule.has_leader and len(curve.steps)):
        return math.nan
    return math.nextafter(best + abs(rule.gap(curve)), math.inf)


def rivals(run: Run, rows: Results, curves: Mapping[int, Curve]) -> tuple[list[Curve], float]:
    """Return the finished curves of the feasible rows, best first, and the best one's value."""
    rows = rows[(rows.value < HUGE) & (rows.violation == 0)]
    rows, none = rows[rows.ranking()], Curve()
    own = [curves.get(key, none) for key in run.ledger.seen.keys(rows.x)]
    found = [i for i, curve in enumerate(own) if curve.state == "finished" and _ends_well(curve)]
    return [own[i] for i in found], rows.objectives.item(found[0], 0) if found else 0.0


def _ends_well(curve: Curve) -> bool:
    return len(curve.steps) > 0 and curve.values.item(-1) < math.inf
