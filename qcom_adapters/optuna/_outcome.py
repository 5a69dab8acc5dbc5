"""A finished trial's result, as the core wants it: losses, violations, its curve and its cost."""

from __future__ import annotations

import contextlib
import math
import warnings
from typing import Any, Literal

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from qcom_adapters._checks import float_array, shown
from qcom_adapters.core import Curve, forecast
from qcom_adapters.optuna._format import FAILED_ATTR
from qcom_adapters.optuna._storage import CONSTRAINTS_ATTR

# A failed trial's curve is one that ended early.
_CURVE_STATES: dict[TrialState, Literal["pruned", "finished"]] = {
    TrialState.COMPLETE: "finished",
    TrialState.PRUNED: "pruned",
    TrialState.FAIL: "pruned",
}


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    """The trial's constraint values by name."""
    if hasattr(trial, "constraints"):  # Optuna 5.0 and later
        return trial.constraints
    return {str(i): v for i, v in enumerate(trial.system_attrs.get(CONSTRAINTS_ATTR) or ())}


def is_checked(trial: FrozenTrial) -> bool:
    """Whether the trial has constraint values, from a `constraints_func` or `set_constraint`."""
    return trial.system_attrs.get(CONSTRAINTS_ATTR) is not None or bool(constraints_of(trial))


def checked_constraints(returned: Any, trial: FrozenTrial) -> list[float]:
    """What a `constraints_func` returned, as the plain numbers that a storage can hold."""
    name, fix = f"constraints_func(trial {trial.number})", "return one number for each constraint"
    values = np.atleast_1d(float_array(name, returned, fix))
    if values.ndim > 1 or np.isnan(values).any():
        raise ValueError(f"{name}={shown(returned)} is not usable: {fix}, and no NaN.")
    return list(values.tolist())


def standing(trial: FrozenTrial, signs: list[float]) -> tuple[float, float, int]:
    """A sort key by the first objective: feasible trials first, and last those without a value."""
    if trial.state != TrialState.COMPLETE or not all(map(math.isfinite, trial.values)):
        return math.inf, math.inf, trial.number
    violation = sum(max(v, 0.0) for v in constraints_of(trial).values())
    return violation, signs[0] * trial.values[0], trial.number


def is_feasible(trial: FrozenTrial) -> bool:
    """Whether the trial is complete, with finite values, and breaks no constraint."""
    return standing(trial, [1.0])[0] == 0


def losses(
    trial: FrozenTrial, best: FrozenTrial | None, signs: list[float], curves: StudyCurves | None
) -> list[float]:
    """The trial's values, all to be minimized; not finite if the trial failed.

    A pruned trial has only early values, which can't be compared with final ones. It gets the best
    trial's value plus the gap by which it would probably have ended behind. So it still gives a
    slope, and it never becomes the best.
    """
    if trial.state == TrialState.COMPLETE:
        return [sign * value for sign, value in zip(signs, trial.values, strict=True)]
    if trial.state == TrialState.PRUNED and best is not None and len(signs) == 1:
        lowest = signs[0] * best.values[0]
        if curves is None:
            return [math.nextafter(lowest + abs(_paired_gap(trial, best, signs[0])), math.inf)]
        return [forecast(curves.folds, [curves.of(best)], lowest, curves.of(trial))]
    return [math.nan] * len(signs)


def _paired_gap(trial: FrozenTrial, best: FrozenTrial, sign: float) -> float:
    """The mean by which it is worse on the instances that both have reported. NaN for none."""
    ours, theirs = trial.intermediate_values, best.intermediate_values
    gaps = [sign * (ours[step] - theirs[step]) for step in ours.keys() & theirs.keys()]
    return sum(gaps) / len(gaps) if gaps else math.nan


def violations(trial: FrozenTrial, best: FrozenTrial | None, names: list[str]) -> list[float]:
    """The trial's constraint values in the order of `names`.

    One that a complete trial left unset is met, as in Optuna. A pruned trial is taken to violate
    each at least as much as the best trial does, or being pruned could make it the best.
    """
    values = constraints_of(trial)
    if trial.state == TrialState.COMPLETE or best is None:
        return [values.get(name, 0.0) for name in names]
    floor = constraints_of(best)
    return [max(values.get(name, -math.inf), floor.get(name, 0.0)) for name in names]


class StudyCurves:
    """The curves of one study. Finished trials never change, so each is read once."""

    def __init__(self, sign: float, folds: int | None) -> None:
        self._sign, self.folds = sign, folds
        self._finished: dict[tuple[int, Any], Curve] = {}

    def of(self, trial: FrozenTrial) -> Curve:
        """The trial's intermediate values, to be minimized, and as few as the core keeps."""
        if not trial.state.is_finished():
            return self._read(trial)
        key = trial.number, trial.datetime_start  # a study may be deleted, and its name used again
        if key not in self._finished:
            self._finished[key] = self._read(trial)
        return self._finished[key]

    def _read(self, trial: FrozenTrial) -> Curve:
        reported = dict(trial.intermediate_values)  # the trial's own thread may be adding to them
        # The pruner refuses a step that is no fold. One that is stored must not end the study.
        reports = {k: self._sign * v for k, v in reported.items() if k < (self.folds or math.inf)}
        return Curve(state=_CURVE_STATES.get(trial.state, "running")).extended(reports, self.folds)


def seconds(trial: FrozenTrial) -> float:
    """A finished trial's user attribute "seconds", or else its duration. NaN if unknown."""
    given = trial.user_attrs.get("seconds")
    if given is not None:
        with contextlib.suppress(TypeError, ValueError):
            if 0 <= float(given) < math.inf:
                return float(given)
        warnings.warn(
            'The user attribute "seconds" of a trial is no finite number of at least 0, so its '
            "duration counts instead. Set it to the trial's cost, or give it another name.",
            stacklevel=2,
        )
    start, end = trial.datetime_start, trial.datetime_complete
    # A heartbeat fails a trial at any time after it died, and the sampler is not told.
    is_late = trial.state == TrialState.FAIL and trial.system_attrs.get(FAILED_ATTR) != trial.number
    if start is None or end is None or is_late:
        return math.nan
    duration = end.timestamp() - start.timestamp()  # local times, which summer time shifts
    return duration if duration > 0 else math.nan  # `add_trial` gives none
