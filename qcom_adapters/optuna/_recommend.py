"""The core's recommended point, as the parameters of one branch of the objective."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial

from qcom_adapters.optuna._codec import NumericDistribution, fits, nearest
from qcom_adapters.optuna._outcome import is_checked, is_feasible, standing
from qcom_adapters.optuna._survey import is_switch
from qcom_adapters.optuna._worker import Worker


def recommended_params(worker: Worker) -> dict[str, Any]:
    """The parameters to use, by a worker that has learnt from all trials."""
    ranked = sorted(worker.index.trials, key=lambda trial: standing(trial, worker.signs))
    trials = [trial for trial in ranked if standing(trial, worker.signs)[1] < math.inf]
    if not trials:
        raise ValueError("The study has no complete trial with a finite value: run some first.")
    if not is_feasible(trials[0]):
        raise ValueError(
            f"The study has no feasible trial to recommend; trial {trials[0].number} is nearest. "
            "Run more trials, or relax the constraints."
        )
    trials, checked = list(filter(is_feasible, trials)), worker.index.survey.checked
    trials = [t for t in trials if _is_in_range(t) and (is_checked(t) or not checked)] or trials
    if worker.search is None:
        return dict(trials[0].params)
    codec, result = worker.search.codec, worker.search.strategy.result()
    trials = list(filter(codec.holds, trials)) or trials
    if result.x is None or (len(worker.signs) == 1 and not result.noisy):
        return dict(trials[0].params)

    switches = np.array(list(map(is_switch, codec.free.values())))
    target = codec.variables.encode(result.recommended_x[None])[0]

    def distance(trial: FrozenTrial) -> tuple[float, float]:
        x = codec.row(trial)
        if x is None:
            return math.inf, math.inf
        other_branch = np.count_nonzero((x != result.recommended_x) & switches & ~np.isnan(x))
        return int(other_branch), np.nansum((codec.variables.encode(x[None])[0] - target) ** 2)

    # Only a trial can tell which parameters a branch uses, and what their ranges are there.
    model = min(trials, key=distance)
    params = dict(model.params)
    for name, value in codec.decode(result.recommended_x).items():
        distribution = model.distributions.get(name)
        if distribution and not is_switch(distribution) and fits(value, distribution):
            params[name] = nearest(value, distribution)
    return params


def _is_in_range(trial: FrozenTrial) -> bool:
    """Optuna runs an enqueued value even if it lies outside the parameter's range."""
    ranges = {n: d for n, d in trial.distributions.items() if isinstance(d, NumericDistribution)}
    return all(d.low <= trial.params[name] <= d.high for name, d in ranges.items())
