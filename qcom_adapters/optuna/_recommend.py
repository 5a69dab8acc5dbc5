"""The best trial, and the core's recommended point as the parameters of one branch."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from optuna.trial import FrozenTrial

from qcom_adapters._arrays import Floats
from qcom_adapters.optuna._codec import Codec, NumericDistribution, fits, nearest
from qcom_adapters.optuna._outcome import is_checked, is_feasible, standing
from qcom_adapters.optuna._survey import is_switch
from qcom_adapters.optuna._worker import Worker

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


class Recommendation(NamedTuple):
    """The best trial, the parameters to use, and for each objective what to expect of those."""

    best: FrozenTrial
    params: dict[str, Any]
    values: Floats
    errors: Floats


def eligible_trials(worker: Worker) -> list[FrozenTrial]:
    """The trials that can be the result, best first: the feasible ones, or else the nearest."""
    ranked = sorted(worker.index.trials, key=lambda trial: standing(trial, worker.signs))
    trials = [trial for trial in ranked if standing(trial, worker.signs)[1] < math.inf]
    trials, checked = list(filter(is_feasible, trials)) or trials[:1], worker.index.survey.checked
    trials = [t for t in trials if _is_in_range(t) and (is_checked(t) or not checked)] or trials
    if worker.search is None:
        return trials
    return list(filter(worker.search.codec.holds, trials)) or trials


def recommended_params(worker: Worker) -> dict[str, Any]:
    """The parameters to use, by a worker that has learnt from all trials."""
    if not (trials := eligible_trials(worker)):
        raise ValueError("The study has no complete trial with a finite value: run some first.")
    if not is_feasible(trials[0]):
        raise ValueError(
            f"The study has no feasible trial to recommend; trial {trials[0].number} is nearest. "
            "Run more trials, or relax the constraints."
        )
    result = None if worker.search is None else worker.search.strategy.result()
    return recommendation(worker, trials, result).params


def recommendation(
    worker: Worker, trials: list[FrozenTrial], result: OptimizeResult | None
) -> Recommendation:
    """Translate the core's result, given the `eligible_trials`, of which there is one at least."""
    best, signs = trials[0], np.array(worker.signs)
    unknown = np.full(len(signs), math.nan)
    if worker.search is None or result is None or result.x is None:
        return Recommendation(best, dict(best.params), np.array(best.values), unknown)
    if len(signs) > 1:  # the compromise
        best = next((t for t in trials if (signs * t.values == result.fun).all()), best)
    if not result.noisy:
        errors = np.atleast_1d(result.standard_error)
        return Recommendation(best, dict(best.params), np.array(best.values), errors)
    if not is_feasible(best):
        return Recommendation(best, dict(best.params), np.array(best.values), unknown)
    params, is_whole = _params_at(worker.search.codec, result.recommended_x, trials)
    errors = np.atleast_1d(result.standard_error) if is_whole else unknown
    return Recommendation(best, params, signs * result.recommended_fun, errors)


def _params_at(codec: Codec, x: Floats, trials: list[FrozenTrial]) -> tuple[dict[str, Any], bool]:
    """The parameters nearest to a row that the objective would ask for, and if they are the row."""
    switches = np.array(list(map(is_switch, codec.free.values())))
    target = codec.variables.encode(x[None])[0]

    def distance(trial: FrozenTrial) -> tuple[float, float]:
        row = codec.row(trial)
        if row is None:
            return math.inf, math.inf
        other_branch = np.count_nonzero((row != x) & switches & ~np.isnan(row))
        return int(other_branch), np.nansum((codec.variables.encode(row[None])[0] - target) ** 2)

    # Only a trial can tell which parameters a branch uses, and what their ranges are there.
    model, wanted = min(trials, key=distance), codec.decode(x)
    has_branches = any(trial.distributions != model.distributions for trial in trials)
    params = dict(model.params)
    for name, value in wanted.items():
        distribution = model.distributions.get(name)
        if distribution and not (has_branches and is_switch(distribution)):
            params[name] = (
                nearest(value, distribution) if fits(value, distribution) else params[name]
            )
    given = codec.encode(params)
    return params, bool((np.isclose(given, x, rtol=1e-12, atol=0) | np.isnan(given)).all())


def _is_in_range(trial: FrozenTrial) -> bool:
    """Optuna runs an enqueued value even if it lies outside the parameter's range."""
    ranges = {n: d for n, d in trial.distributions.items() if isinstance(d, NumericDistribution)}
    return all(d.low <= trial.params[name] <= d.high for name, d in ranges.items())
