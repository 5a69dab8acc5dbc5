"""Enters what a call brought in the engine. Each function refuses before it changes anything."""

from __future__ import annotations

import numpy as np

from qcom_adapters.core.door import inputs, training
from qcom_adapters.core.door.reader import Rows
from qcom_adapters.core.engine.clock import Stopwatch
from qcom_adapters.core.engine.engine import Engine
from qcom_adapters.core.engine.ledger import CHARGED, PRUNED, REJECTED, Arrival
from qcom_adapters.core.history.results import OBSERVED


def end(engine: Engine, stopwatch: Stopwatch, rows: Rows, cost: int) -> None:
    """Record that pending candidates were told, pruned or rejected, as ``cost`` says."""
    run, ledger, seconds, gradients = engine.run, engine.ledger, rows.seconds, None
    has_values = cost not in (PRUNED, REJECTED)
    if rows.gradients is not None or (has_values and engine.search.phase.needs_gradients):
        gradients = inputs.checked_gradients(
            rows.gradients, rows.objectives, run.variables.size, run.settings
        )
    if not rows.count:
        return
    constraints, n_constraints = inputs.all_constraints(run, rows.objectives, rows.constraints)
    is_timed = run.clock is not None and seconds is None and cost != REJECTED
    if is_timed or n_constraints > run.n_constraints:
        ledger.entries(rows.ids)  # refuses ids that are not pending
        seconds = stopwatch.seconds(rows.ids) if is_timed else seconds
        engine.require_constraints(n_constraints)
    entries = ledger.take(rows.ids)
    _count_residuals(engine, rows)
    stopwatch.stop(rows.ids)
    objectives = rows.objectives
    if cost != REJECTED and (seconds is not None or run.curves.shown or run.curves.news):
        x = ledger.columns(entries)[2]
        # Every search can learn from a forecast. One whose constraints are unknown stays out.
        if cost == PRUNED and not run.n_constraints and run.n_objectives == 1:
            forecasts = training.forecasts(engine, x)
            if np.isfinite(forecasts).all():
                objectives, cost = forecasts, CHARGED
        training.end(engine, x, "finished" if has_values else "pruned", seconds)
    engine.record(Arrival(entries, objectives, constraints, cost, rows.vectors), gradients)


def observe(engine: Engine, rows: Rows, cost: int) -> None:
    """Record results of points from elsewhere."""
    if not (n := rows.count):
        return
    run = engine.run
    constraints, n_constraints = inputs.all_constraints(run, rows.objectives, rows.constraints)
    engine.require_constraints(n_constraints)
    training.end(engine, rows.x, "finished", rows.seconds)
    entries = engine.ledger.enter([run.generation] * n, [OBSERVED] * n, rows.x)
    _count_residuals(engine, rows)
    engine.observe(Arrival(list(entries), rows.objectives, constraints, cost, rows.vectors))


def _count_residuals(engine: Engine, rows: Rows) -> None:
    if rows.n_residuals and engine.run.residuals is not None:
        engine.run.residuals.count = rows.n_residuals


def amend(engine: Engine, rows: Rows) -> None:
    """Replace the points of pending candidates. Their learning curves move with them."""
    before = pending_keys(engine, rows.ids)
    engine.ledger.amend(rows.ids, rows.x)
    for old, new in zip(before, pending_keys(engine, rows.ids), strict=True):
        if old != new and len((curve := training.running_curve(engine.run, old)).steps):
            engine.attach(new, curve)


def pending_keys(engine: Engine, ids: list[int]) -> list[int]:
    """Return the hashes that the curves of pending candidates are kept by."""
    ledger = engine.ledger
    return training.keys_of(engine.run, ledger.columns(ledger.entries(ids))[2])
