"""Optuna's distributions and parameters <-> the core's variables and rows."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import as_float
from qcom_adapters.core import EarlierStudy
from qcom_adapters.optuna._outcome import is_checked
from qcom_adapters.space import Categorical, Integer, Real, Space

NumericDistribution = FloatDistribution | IntDistribution
Distributions = dict[str, BaseDistribution]


class Codec:
    """Translates for a search's distributions, less the `fixed` ones, given by their `key_of`.

    With `checked`, the study has a `constraints_func`, whose values a result needs.
    """

    def __init__(
        self, distributions: Distributions, fixed: dict[str, Hashable], checked: bool
    ) -> None:
        self.problem = self.distributions, self.fixed, self.checked = distributions, fixed, checked
        self.free = {name: d for name, d in distributions.items() if name not in fixed}
        self._space = Space([_dimension(d) for d in self.free.values()], names=list(self.free))
        self.variables = self._space.variables
        self._finished_rows: dict[int, Floats | None] = {}

    def decode(self, x: Floats) -> dict[str, Any]:
        """The parameters of a row, each within its range and on its grid."""
        pairs = zip(self.free.items(), self._space.decode(x), strict=True)
        return {name: _from_number(number, d) for (name, d), number in pairs}

    def encode(self, params: Mapping[str, Any]) -> Floats:
        """The row of some parameters, with NaN for each that is missing."""
        pairs = self.free.items()
        return np.array([to_number(params[n], d) if n in params else math.nan for n, d in pairs])

    def earlier_rows(self, study: EarlierStudy) -> Floats:
        """The rows of an earlier study, with NaN for each value that means nothing here."""
        rows = study.table({n: getattr(d, "choices", None) for n, d in self.distributions.items()})
        return rows[:, [name in self.free for name in self.distributions]]

    def row(self, trial: FrozenTrial, as_running: bool = False) -> Floats | None:
        """The trial's row, in which NaN means inactive; None if that would mislead the search.

        A replay reads a trial `as_running`, if that is how the first worker saw it.
        """
        if as_running or not trial.state.is_finished():
            return self._usable_row(trial, TrialState.RUNNING)
        if trial.number not in self._finished_rows:
            self._finished_rows[trial.number] = self._usable_row(trial, trial.state)
        return self._finished_rows[trial.number]

    def holds(self, trial: FrozenTrial) -> bool:
        """Whether the trial lies in this space: within its ranges, and with its fixed values."""
        x = self.row(trial)
        return x is not None and bool(self.variables.contains(x[None])[0])

    def _usable_row(self, trial: FrozenTrial, state: TrialState) -> Floats | None:
        params = trial.params
        if any(key_of(params[n]) != key for n, key in self.fixed.items() if n in params):
            return None  # it ran on another problem
        if self.checked and state == TrialState.COMPLETE and not is_checked(trial):
            return None
        x = self.encode(params)
        telling = ~np.isnan(x)
        # A running or failed trial may have stopped short. If it has only discrete values, the core
        # would take every candidate that shares them for a repeat.
        if state not in (TrialState.COMPLETE, TrialState.PRUNED) and not telling.all():
            telling &= self.variables.step == 0
        return x if telling.any() else None


def earlier_best(study: EarlierStudy, name: str, distribution: BaseDistribution) -> list[Any]:
    """A parameter's value nearest to that in an earlier study's best trial: one, or none."""
    choices = getattr(distribution, "choices", None)
    number = study.table({name: choices}, is_whole=False).item(0)
    if math.isnan(number):
        return []
    return [nearest(number, distribution) if choices is None else choices[int(number)]]


def key_of(value: Any) -> Hashable:
    """What to compare a value by. NaN is a legal category, and storages turn tuples into lists."""
    if value is None or (isinstance(value, str | int | float) and value == value):
        return value
    try:
        return json.dumps(value, default=repr)
    except (TypeError, ValueError):
        return repr(value)


def keys_of(params: Mapping[str, Any]) -> dict[str, Hashable]:
    """The `key_of` each parameter's value."""
    return {name: key_of(value) for name, value in params.items()}


def to_number(value: Any, distribution: BaseDistribution) -> float:
    """A number, or a category's index; NaN for a value that means nothing in this distribution."""
    if isinstance(distribution, CategoricalDistribution):
        try:
            return float(distribution.to_internal_repr(value))
        except ValueError:
            keys = list(map(key_of, distribution.choices))
            return float(keys.index(key_of(value))) if key_of(value) in keys else math.nan
    try:
        return float(value) if math.isfinite(value) else math.nan
    except TypeError:
        return math.nan


def fits(value: Any, distribution: BaseDistribution) -> bool:
    """Whether the value is one of the categories, or else a number, in range or not."""
    return not math.isnan(to_number(value, distribution))


def nearest(value: Any, distribution: BaseDistribution) -> Any:
    """The distribution's own value that is closest to one that `fits` it."""
    if not isinstance(distribution, NumericDistribution):
        return distribution.to_external_repr(to_number(value, distribution))
    low, high, step = distribution.low, distribution.high, distribution.step
    inside = min(max(value, low), high)
    if isinstance(distribution, IntDistribution):  # in whole numbers, as floats round huge ones
        stride = distribution.step
        return low + (round(inside - low) + stride // 2) // stride * stride
    return float(min(low + round((inside - low) / step) * step, high) if step else inside)


def at_share(share: float, distribution: BaseDistribution) -> Any:
    """The value that lies this share of the way through the range, on the scale of the search."""
    space = Space([_dimension(distribution)])
    (number,) = space.decode(space.variables.around(None).decode(np.array([[share]]))[0])
    return _from_number(number, distribution)


def count_levels(distribution: BaseDistribution) -> float:
    """How many values there are: infinitely many in a continuous range."""
    if isinstance(distribution, CategoricalDistribution):
        return len(distribution.choices)
    assert isinstance(distribution, NumericDistribution)
    width, step = distribution.high - distribution.low, distribution.step
    if not math.isfinite(width) or (width and not step):
        return math.inf
    return round(width / (step or 1)) + 1


def is_compatible(a: BaseDistribution | None, b: BaseDistribution | None) -> bool:
    """Whether Optuna lets one parameter have both distributions."""
    if isinstance(a, NumericDistribution) and isinstance(b, NumericDistribution):
        return (type(a), a.log) == (type(b), b.log)
    return a == b


def has_finite_range(distribution: BaseDistribution) -> bool:
    """Whether it can be searched. Optuna itself lets an infinite or NaN end pass."""
    return all(math.isfinite(as_float(getattr(distribution, end, 0))) for end in ("low", "high"))


def _from_number(number: Any, distribution: BaseDistribution) -> Any:
    is_category = isinstance(distribution, CategoricalDistribution)
    return distribution.to_external_repr(number) if is_category else number


def _dimension(distribution: BaseDistribution) -> Real | Integer | Categorical:
    # Categories go by index, since Optuna has its own rules for when two of them are equal.
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(range(len(distribution.choices)))
    if isinstance(distribution, IntDistribution):
        return Integer(distribution.low, distribution.high, distribution.log, distribution.step)
    assert isinstance(distribution, FloatDistribution)
    return Real(distribution.low, distribution.high, distribution.log, distribution.step)
