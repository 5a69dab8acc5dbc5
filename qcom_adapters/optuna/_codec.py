"""Optuna's distributions and parameters <-> the core's variables and rows."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from qcom_adapters.space import Categorical, Integer, Real, Space

NumericDistribution = FloatDistribution | IntDistribution


class Codec:
    """Translates for one fixed set of distributions."""

    def __init__(self, distributions: Mapping[str, BaseDistribution]) -> None:
        self._names = list(distributions)
        # Categories go through the shared codec as indices, since Optuna has its own rules for
        # when two of them are equal (NaN is a legal category).
        self._categorical = {
            name: distribution
            for name, distribution in distributions.items()
            if isinstance(distribution, CategoricalDistribution)
        }
        self._space = Space([_dimension(d) for d in distributions.values()], names=self._names)
        self._filler = self._space.decode(np.asarray(self._space.variables.low))
        self.variables = self._space.variables

    def decode(self, x: NDArray[np.float64]) -> dict[str, Any]:
        """The parameters of a row, each within its range and on its grid."""
        params = dict(zip(self._names, self._space.decode(x), strict=True))
        for name, distribution in self._categorical.items():
            params[name] = distribution.choices[params[name]]
        return params

    def encode(self, params: Mapping[str, Any]) -> NDArray[np.float64]:
        """The row of a trial's parameters, with NaN for each that the trial did not use."""
        values = list(self._filler)
        inactive = []
        for index, name in enumerate(self._names):
            try:
                value = params[name]
                if name in self._categorical:
                    values[index] = int(self._categorical[name].to_internal_repr(value))
                elif math.isfinite(value):
                    values[index] = value
                else:
                    inactive.append(index)
            except (KeyError, TypeError, ValueError):  # absent, or from an incompatible space
                inactive.append(index)
        x = self._space.encode(values)
        x[inactive] = np.nan
        return x


def has_finite_range(distribution: BaseDistribution) -> bool:
    """Whether it can be searched. Optuna itself lets an infinite or NaN end pass."""
    return not isinstance(distribution, FloatDistribution) or math.isfinite(
        distribution.high - distribution.low
    )


def check_range(name: str, distribution: BaseDistribution) -> None:
    """Refuse a range that can't be searched."""
    if not has_finite_range(distribution):
        raise ValueError(
            f"Parameter {name!r}, {distribution}, has no finite width: give two finite ends."
        )


def nearest(value: float, distribution: NumericDistribution) -> Any:
    """The value of the distribution that is closest to a number."""
    space = Space([_dimension(distribution)])
    x = space.variables.decode(space.variables.encode(np.array([[value]], dtype=float)))
    # Integers beyond 2**53 are rounded on their way through floats.
    return min(max(space.decode(x[0])[0], distribution.low), distribution.high)


def middle(distribution: NumericDistribution) -> Any:
    """The value in the middle of the range, on the scale on which it is searched."""
    low, high = distribution.low, distribution.high
    centre = math.sqrt(low) * math.sqrt(high) if distribution.log else low / 2 + high / 2
    return nearest(centre, distribution)


def _dimension(distribution: BaseDistribution) -> Real | Integer | Categorical:
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(range(len(distribution.choices)))
    if isinstance(distribution, IntDistribution):
        return Integer(distribution.low, distribution.high, distribution.log, distribution.step)
    assert isinstance(distribution, FloatDistribution)
    return Real(distribution.low, distribution.high, distribution.log, distribution.step)
