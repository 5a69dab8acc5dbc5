"""The scales on which the model sees points and values. Both magnify what is near the best.

So one stationary kernel serves the whole range and the finest steps, and the resolution follows
the evidence.
"""

from __future__ import annotations

import math

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.space import Variables

# The best rows that show where the optimum lies. A variable's resolution is the second number
# times their mean distance from the best.
_LEADERS, _RESOLUTION = 3, 3.0
# Values are logs of their gap to the best value plus this quantile of the gaps.
_GAP_QUANTILE = 0.2
# Warped values are capped, or the worst would set the fit: at the median plus so many times its
# distance from that quantile, and at the second number. So where most settings never learn, one
# that diverges counts as no worse than they do, and their plateau does not look good beside it.
_FENCE, _CAP = 3.0, 4.0
# The model's prior mean is this quantile of the values. The sample has drifted to the good region,
# so with their mean all that is untried would look fine.
_UNTRIED = 0.85


class OutputWarp:
    """Each column of values as the log of its gap to the lowest, with a deviation of 1.

    So the best values spread out, a diverged one is harmless, and the unit of f does not matter.
    """

    def __init__(self, values: Floats) -> None:
        self._lowest, last = values.min(axis=0), len(values) - 1
        gaps = np.sort(values - self._lowest, axis=0)
        ties = (gaps == 0).sum(axis=0)
        is_constant = ties > last
        # The quantiles are those of the gaps that are not 0.
        rows = ties + (np.array([[_GAP_QUANTILE], [0.5]]) * (len(gaps) - ties)).astype(int)
        self._unit, median = gaps[np.minimum(rows, last), np.arange(len(ties))] + is_constant
        self._cap = np.full(len(ties), _CAP)
        low, middle = self._logs(np.array([self._unit, median]))
        self._cap = np.minimum(middle + _FENCE * (middle - low), _CAP)
        logs = self._logs(gaps)
        self._zero, self._deviation = logs[round(_UNTRIED * last)], logs.std(axis=0) + is_constant

    def _logs(self, gaps: Floats) -> Floats:
        with np.errstate(over="ignore"):
            ratios = gaps / self._unit
        logs: Floats = np.minimum(np.log1p(np.maximum(ratios, 0)), self._cap) + ratios.clip(-1e6, 0)
        return logs

    def forward(self, values: Floats) -> Floats:
        """Return warped rows of values. Below the lowest, the warp goes on straight."""
        warped: Floats = (self._logs(values - self._lowest) - self._zero) / self._deviation
        return warped

    def is_worse(self, values: Floats) -> Mask:
        """Return which rows lie above the lowest values by enough to tell."""
        is_worse: Mask = (values - self._lowest > self._unit / 10).any(axis=1)
        return is_worse


class InputWarp:
    """Each ordered variable in two steps, and then scaled to a range of 1.

    First comes a log scale from the wall that the leaders are near: people write a linear range
    where a log scale was due. Then comes asinh(distance from the best / resolution).

    Args:
        ranked: Unit rows, the best first. NaN marks an inactive variable.
        is_worse: Which of them are plainly worse than the best.
    """

    def __init__(self, variables: Variables, ranked: Floats, is_worse: Mask) -> None:
        self._variables, inside = variables, variables.clip(ranked.copy())
        best_using = np.isnan(inside).argmin(axis=0)
        #: Each variable's value in the best row that used it.
        self.centre = np.nan_to_num(inside[best_using, np.arange(variables.n_free)], nan=0.5)
        self._choose_poles(inside)
        self._origin = self._logs(self.centre)
        # An open side reaches twice as far as the leaders are spread, or have come from the start.
        spread = np.abs(np.nan_to_num(inside[:_LEADERS] - self.centre)).max(axis=0)
        reach = np.maximum(2 * np.maximum(spread, np.abs(self.centre - 0.5)), 1.0)
        self._ends = variables.clip(self.centre + np.outer([-1, 1], reach))
        walls = self._logs(self._ends) - self._origin
        gaps = self._logs(inside[is_worse]) - self._origin
        self._resolution = _RESOLUTION * np.maximum(_bracket(gaps, walls), 1e-12)
        low, high = np.arcsinh(walls / self._resolution)
        self._length = np.maximum(high - low, 1e-12)
        #: The ends of each warped range.
        self.low, self.high = low / self._length, high / self._length

        # An unordered variable has a feature for each level that was tried.
        self._ordered = np.flatnonzero(~variables.unordered)
        levels = [
            (j, level)
            for j in np.flatnonzero(variables.unordered).tolist()
            for level in np.unique(inside[inside[:, j] >= 0, j]).tolist() or [0.5]
        ]
        self._choices = np.array([j for j, _ in levels], int)
        self._levels = np.array([level for _, level in levels])
        #: The variable of each feature.
        self.owner = np.concatenate([self._ordered, self._choices])

    def _choose_poles(self, ranked: Floats) -> None:
        """Put the log's pole beyond the nearer wall, by 4d² if the leaders are d from that wall.

        So the scale is nearly linear for leaders in the middle, and a log for leaders near a wall.
        """
        variables, is_used = self._variables, ~np.isnan(ranked)
        leaders = is_used & (is_used.cumsum(axis=0) <= _LEADERS)
        middle = ranked.sum(axis=0, where=leaders) / np.maximum(leaders.sum(axis=0), 1)
        is_linear = ~(variables.open | variables.log[variables.free] | variables.unordered)
        self._has_pole = is_linear & is_used.any(axis=0)
        self._side = np.where(middle < 0.5, 1.0, -1.0)
        distance = np.minimum(middle, 1 - middle) * self._has_pole
        # A best point on the wall needs no magnifying of the strip beside it.
        margin = np.where(variables.room(self.centre) > 0, 4 * distance**2 + 1e-15, 1.0)
        self._pole = 0.5 - self._side * (0.5 + margin)

    def _logs(self, u: Floats) -> Floats:
        logs = self._side * np.log(np.maximum(self._side * (u - self._pole), 1e-16))
        return np.where(self._has_pole, logs, u)

    def forward(self, u: Floats) -> Floats:
        """Return warped rows for unit rows."""
        z: Floats = np.arcsinh((self._logs(u) - self._origin) / self._resolution) / self._length
        return z

    def backward(self, z: Floats) -> Floats:
        """Undo ``forward``. What is at or past an end of its range lands on that end."""
        logs = self._origin + self._resolution * np.sinh(z.clip(self.low, self.high) * self._length)
        u: Floats = self._pole + self._side * np.exp(self._side * logs * self._has_pole)
        u = np.where(self._has_pole, u, logs)
        np.copyto(u, self._ends[0], where=z <= self.low)
        np.copyto(u, self._ends[1], where=z >= self.high)
        return u

    def features(self, u: Floats) -> Floats:
        """Return what the model sees of unit rows. Two categories lie 1 apart."""
        z = self.forward(u)
        z[np.isnan(z)] = 0.0
        if not len(self._choices):
            return z
        is_level = u[:, self._choices] == self._levels
        return np.concatenate([z[:, self._ordered], is_level * math.sqrt(0.5)], axis=1)


def _bracket(gaps: Floats, walls: Floats) -> Floats:
    """For each variable, the mean gap to the leaders on its wider side. Walls fill in for them.

    The optimum is only pinned down as far as there are worse points on both sides of it.
    """
    sides = np.array([-gaps, gaps])
    counted = (sides > 0) & ((sides > 0).cumsum(axis=1) <= _LEADERS)
    totals = sides.sum(axis=1, where=counted) + (_LEADERS - counted.sum(axis=1)) * np.abs(walls)
    widths: Floats = totals.max(axis=0) / _LEADERS
    return widths
