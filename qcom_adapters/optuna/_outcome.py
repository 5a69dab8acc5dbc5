"""A finished trial's result, as the core wants it: losses, violations, its curve and its cost."""

from __future__ import annotations

import contextlib
import math
import warnings
from typing import Any, Literal

import numpy as np
from optuna.trial import FrozenTrial, TrialState

from qcom_adapters._checks import float_array
from qcom_adapters.core import Curve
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
        raise ValueError(f"{name}={returned!r} is not usable: {fix}, and no NaN.")
    return list(values.tolist())


def standing(trial: FrozenTrial, signs: list[float]) -> tuple[float, float, int]:
    """A sort key by the first objective: feasible trials first, and last those without a value."""
    if trial.state != TrialState.COMPLETE or not all(map(math.isfinite, trial.values)):
        return math.inf, math.inf, trial.number
    violation = sum(max(v, 0.0) for v in constraints_of(trial).values())
    return violation, signs[0] * trial.values[0], trial.number


def losses(trial: FrozenTrial, best: FrozenTrial | None, signs: list[float]) -> list[float]:
    """The trial's values, all to be minimized; not finite if the trial failed.

    A pruned trial has only early values, which can't be compared with final ones. It is taken to
    end as far behind the best trial as it was at the last step that both reported. So it still
    gives a slope, and it never becomes the best.
    """
    if trial.state == TrialState.COMPLETE:
        return [sign * value for sign, value in zip(signs, trial.values, strict=True)]
    if trial.state == TrialState.PRUNED and best is not None and len(signs) == 1:
        ours, theirs = trial.intermediate_values, best.intermediate_values
        if (step := max(ours.keys() & theirs.keys(), default=None)) is not None:
            gap = abs(ours[step] - theirs[step])
            return [math.nextafter(signs[0] * best.values[0] + gap, math.inf)]
    return [math.nan] * len(signs)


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


def _curve_of(trial: FrozenTrial, sign: float) -> Curve:
    """The trial's intermediate values, to be minimized."""
    # The trial's own thread may be adding to them.
    reports = {step: sign * value for step, value in dict(trial.intermediate_values).items()}
    return Curve(state=_CURVE_STATES.get(trial.state, "running")).extended(reports)


class StudyCurves:
    """The curves of one study. Finished trials never change, so each is read once."""

    def __init__(self, sign: float) -> None:
        self._sign = sign
        self._finished: dict[tuple[int, Any], Curve] = {}

    def of(self, trial: FrozenTrial) -> Curve:
        """The trial's curve, as short as the core keeps it."""
        if not trial.state.is_finished():
            return _curve_of(trial, self._sign)
        key = trial.number, trial.datetime_start  # a study may be deleted, and its name used again
        if key not in self._finished:
            self._finished[key] = _curve_of(trial, self._sign)
        return self._finished[key]


def seconds(trial: FrozenTrial) -> float:
    """A finished trial's user attribute "seconds", or else its duration."""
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
    return math.nan if trial.duration is None else max(trial.duration.total_seconds(), 0.0)
