"""Checks and records what a strategy is told of trainings: their curves, ends and costs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array, shown
from qcom_adapters.core.engine.engine import Engine
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.curves import Curve
from qcom_adapters.core.history.results import Results
from qcom_adapters.core.stopping.racing import check_fold_count, check_fold_numbers
from qcom_adapters.core.stopping.rivals import forecast, rivals, stopping_rule


def extended(run: Run, curve: Curve, reports: Any) -> Curve:
    """Return the curve with the user's mapping from steps to partial results."""
    if not isinstance(reports, Mapping):
        raise TypeError(f"curve={shown(reports)} is not usable: pass a dict from steps to values.")
    if reports and run.n_objectives > 1:
        raise ValueError(
            f"A learning curve has one value, and there are {run.n_objectives} objectives: "
            "tell the final values alone."
        )
    steps = float_array("step", list(reports), "pass a number, such as the epoch")
    values = float_array("value", list(reports.values()), "pass one number for the step")
    if values.size != steps.size:
        raise ValueError(f"value has shape {values.shape[1:]}: pass one number for the step.")
    for step in steps[~((steps >= 0) & (steps < 1e300))]:
        raise ValueError(f"step={step} is not usable: pass a finite number of at least 0.")
    if run.folds is not None:
        check_fold_numbers(steps.tolist(), run.folds)
    reports = dict(zip(steps.tolist(), values.ravel().tolist(), strict=True))
    return curve.extended(reports, run.folds)


def checked_seconds(seconds: Any, n: int) -> Floats | None:
    """Return the cost of each of ``n`` evaluations. NaN is one that is unknown."""
    if seconds is None:
        return None
    fix = "pass the seconds that each evaluation took, as finite numbers of at least 0"
    costs = float_array("seconds", seconds, fix).ravel()
    if len(costs) != n or (costs < 0).any() or np.isinf(costs).any():
        raise ValueError(f"seconds={shown(seconds)} is not usable for {n} point(s): {fix}.")
    return costs


def keys_of(run: Run, x: Floats) -> list[int]:
    """Return the hashes that the points' curves are kept by."""
    return run.ledger.seen.keys(np.where(np.isnan(x), np.nan, x))  # one NaN, whatever its bits


def running_curve(run: Run, key: int) -> Curve:
    """Return what has been reported of the point's present evaluation."""
    curve = run.curves.news.get(key) or run.curves.shown.get(key)
    return curve if curve is not None and curve.state == "running" else Curve()


def should_prune(engine: Engine, key: int, number: int) -> bool:
    """Whether the evaluation with this hash and running number should stop."""
    run, (finished, _) = engine.run, _rivals(engine)
    if run.folds is not None:
        check_fold_count(finished, run.folds)
    is_behind = stopping_rule(run.folds, finished).should_prune(running_curve(run, key), number)
    # A repeat measures the noise. To stop it when it does badly would leave only the lucky results.
    return is_behind and not (run.noisy and key in keys_of(run, run.archive.x))


def forecasts(engine: Engine, x: Floats) -> Floats:
    """Return where each running evaluation would end, behind the best. NaN if that is unknown."""
    run, (finished, best) = engine.run, _rivals(engine)
    curves = [running_curve(run, key) for key in keys_of(run, x)]
    return np.array([[forecast(run.folds, finished, best, curve)] for curve in curves])


def _rivals(engine: Engine) -> tuple[list[Curve], float]:
    run, ledger = engine.run, engine.ledger
    rows = Results.join([run.archive, ledger.table(ledger.inbox, run.scale)[0]])
    return rivals(run, rows, run.curves.latest())


def end(
    engine: Engine, x: Floats, state: Literal["pruned", "finished"], seconds: Floats | None
) -> None:
    """Note that the evaluations of ``x`` have ended, before their results are recorded."""
    run = engine.run
    # Only a model can use each point's cost, and a long run of a cheap f would pay for keeping it.
    costs = seconds if engine.search.phase.model_based else None
    if costs is not None or run.curves.shown or run.curves.news:
        for row, key in enumerate(keys_of(run, x)):
            curve = running_curve(run, key)
            if costs is not None or len(curve.steps):
                cost = math.nan if costs is None else costs.item(row)
                run.curves.news[key] = replace(curve, state=state, seconds=cost)
    if run.clock is not None and seconds is not None:
        run.clock.charge(seconds)
        run.budget = run.clock.budget(engine.nfev + len(x))
