"""A study's result: that of the core, in the study's own directions and names."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from qcom_adapters._arrays import Floats
from qcom_adapters.core import UNFINISHED, QCOMStrategy
from qcom_adapters.optuna._outcome import constraints_of, is_feasible, standing
from qcom_adapters.optuna._recommend import eligible_trials, recommendation
from qcom_adapters.optuna._worker import Worker

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def study_result(worker: Worker) -> OptimizeResult:
    """The result, by a worker that has learnt from all trials."""
    search, signs, trials = worker.search, np.array(worker.signs), eligible_trials(worker)
    finished = [trial for trial in worker.index.trials if trial.state.is_finished()]
    # With nothing to search yet, an empty run's result has the fields.
    strategy = QCOMStrategy([(0, 1)], seed=0) if search is None else search.strategy
    result = strategy.result()
    x = params = constraints = None
    fun, expected, errors, violation = (
        signs * math.inf,
        signs * math.nan,
        signs * math.nan,
        math.inf,
    )
    if trials:
        best, params, expected, errors = recommendation(worker, trials, result)
        x, fun, constraints = dict(best.params), np.array(best.values), dict(constraints_of(best))
        violation = float(standing(best, worker.signs)[0])
    n_trials = None if search is None else search.progress.n_trials
    is_done = n_trials is not None and len(finished) >= n_trials
    message = f"The {n_trials} trials are done." if is_done else UNFINISHED
    if violation > 0:
        message += " No feasible point was found." if trials else " No trial has a value."
    result.update(
        x=x,
        fun=_as_in_core(fun),
        recommended_x=params,
        recommended_fun=_as_in_core(expected),
        standard_error=_as_in_core(errors),
        directions=["maximize" if sign < 0 else "minimize" for sign in signs],
        nfev=len(finished),
        nfail=sum(map(_has_failed, finished)),
        success=violation == 0,
        feasible=violation == 0,
        violation=violation,
        constraints=constraints or None,  # SciPy cannot print an empty dict
        status=1 if not is_done else 0 if violation == 0 else 2,
        message=message,
        history=_history(finished, list(filter(is_feasible, trials)), signs),
        trace=np.concatenate([result.trace[:0], *worker.traces()]),
    )
    if len(signs) > 1:
        front = _front(trials, signs)
        result.update(
            pareto_x=[dict(trial.params) for trial in front],
            pareto_fun=_values(front, signs),
            pareto_constraints=[dict(constraints_of(trial)) for trial in front],
        )
    return result


def _as_in_core(values: Floats) -> Any:
    """A number for one objective, and an array for several."""
    return values.item() if len(values) == 1 else values


def _has_failed(trial: FrozenTrial) -> bool:
    return trial.state != TrialState.PRUNED and standing(trial, [1.0])[1] == math.inf


def _values(trials: list[FrozenTrial], signs: Floats) -> Floats:
    return np.array([trial.values for trial in trials], float).reshape(-1, len(signs))


def _history(finished: list[FrozenTrial], feasible: list[FrozenTrial], signs: Floats) -> Floats:
    """For each improvement, the count of finished trials and each objective's best so far."""
    feasible = sorted(feasible, key=lambda trial: trial.number)
    counts = np.searchsorted([t.number for t in finished], [t.number for t in feasible], "right")
    losses = np.vstack([np.full(len(signs), math.inf), signs * _values(feasible, signs)])
    lows = np.minimum.accumulate(losses)
    history: Floats = np.column_stack([counts, signs * lows[1:]])[
        (lows[1:] < lows[:-1]).any(axis=1)
    ]
    return history


def _front(trials: list[FrozenTrial], signs: Floats) -> list[FrozenTrial]:
    """The trials that no other beats, from the best by the first objective on."""
    losses = signs * _values(trials, signs)
    left, front = np.lexsort(losses.T[::-1]), []
    while len(left):  # in this order, no later one beats the first
        front.append(trials[left[0]])
        left = left[(losses[left] < losses[left[0]]).any(axis=1)]
    return front
