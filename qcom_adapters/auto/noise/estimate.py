"""What a rerun would give at a point, from its repeats and from the results around it.

The neighbours are chosen by their distance and never by their values, so luck plays no part. A
Gaussian process through them is the prior, which the point's own results update. The mean of such a
posterior has no winner's curse (Smith and Winkler, "The optimizer's curse", 2006).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.process import GaussianProcess, Inputs
from qcom_adapters.auto.guided.warps import InputWarp
from qcom_adapters.core.history.results import Results
from qcom_adapters.space import Variables

# The model takes so many neighbours. So many of the nearest results set the level and the scale.
_NEIGHBOURS, _NEAREST = 30, 10
# Values count in full within so many deviations of that level, and logarithmically beyond.
_LINEAR_DEVIATIONS = 10.0
# So near to one point, the noise is a priori as large as the signal. This is their ratio's log.
_LOG_NOISE = 0.0
# As shares of the noise's variance: the least by which the model may miss any one point, and what
# is added to that for the error alone, since the model's own sizes are estimates too.
_LEAST_ROUGHNESS, _DOUBT = 0.1, 0.15
# The noise is at most its repeats' upper bound at this confidence. The model's rest is roughness.
_CONFIDENCE = 0.98
# Repeats that differ by rounding alone still count as this much noise, in the values' variance.
_LEAST_NOISE = 1e-9
# The log of the odds, a priori, that f is flat here. They make up for the other model's advantage:
# its sizes are fitted to the same values.
_LOG_ODDS_OF_FLAT = 3.0
# With no repeat, it takes so many results to say anything about the noise.
_FEWEST_RESULTS = 10
# ± 2 standard errors are to hold the truth as often as they would with a known, normal noise.
_TWO_DEVIATIONS = 0.977


class Estimate(NamedTuple):
    """The expected value and its standard error: at the point, and then at each row."""

    mean: Floats
    error: Floats
    #: The standard deviation of one evaluation.
    noise: float


class Neighbourhood:
    """The ``rows`` nearest to the unit row ``u``. The first ``count`` of them are at that point."""

    def __init__(self, variables: Variables, rows: Results, u: Floats) -> None:
        is_own = ((rows.u == u) | np.isnan(rows.u)).all(axis=1)
        u = rows.u[is_own][0] if is_own.any() else u  # with NaN where a variable is inactive
        ranked = np.concatenate([[u], rows.u[rows.ranking()]])
        warp = InputWarp(variables, ranked, np.arange(len(ranked)) > len(ranked) // 4)
        features = warp.features(np.concatenate([[u], rows.u]))
        features -= features[0]
        self.count = int(is_own.sum())
        nearest = np.lexsort(((features[1:] ** 2).sum(axis=1), ~is_own))[: self.count + _NEIGHBOURS]
        self.rows, self._owner = rows[nearest], warp.owner
        self._features = features[np.append(0, nearest + 1)]
        labels: dict[bytes, int] = {}
        points = np.nan_to_num(np.concatenate([[u], self.rows.u]), nan=math.inf) + 0.0
        point = np.array([labels.setdefault(row.tobytes(), len(labels)) for row in points])
        self._is_same = point[:, None] == point

    def estimate(self, y: Floats, is_exact: bool = False) -> Estimate:
        """Estimate what ``y`` measures. It has a value for each of ``rows``."""
        if is_exact and self.count:
            return Estimate(np.append(y[0], y), np.zeros(len(y) + 1), 0.0)
        is_same, level = self._is_same[1:, 1:], float(np.median(y[:_NEAREST]))
        size = float(np.abs(y - level).max()) or 1.0  # so that no square overflows
        y, repeats = (y - level) / size, round(len(y) - (1 / is_same.sum(axis=1)).sum())
        if not repeats and len(y) < _FEWEST_RESULTS:
            values = level + size * np.append(y[0], y)
            return Estimate(values, np.full(len(values), math.nan), math.nan)

        def scatter(values: Floats) -> float:
            """The sum of squares about each point's own mean."""
            values = values - values[is_same.argmax(axis=1)]  # so that equal repeats give 0
            return float(((values - is_same @ values / is_same.sum(axis=1)) ** 2).sum())

        deviation = 1.48 * float(np.median(np.abs(y[:_NEAREST])))
        deviation = max(deviation, math.sqrt(scatter(y) / max(repeats, 1))) or float(y.std())
        if deviation == 0:
            return Estimate(np.full(len(y) + 1, level), np.zeros(len(y) + 1), 0.0)
        scale = _LINEAR_DEVIATIONS * deviation
        z = np.arcsinh(y / scale)
        middle, unit = float(np.median(z)), float(z.std())
        z = (z - middle) / unit
        mean, error, noise = self._posterior(z, scatter(z), repeats)
        mean, slope = middle + unit * mean, size * scale * unit
        # Student's t allows for a noise that was measured on few results.
        error *= scipy.special.stdtrit(max(repeats, len(y) / 2), _TWO_DEVIATIONS) / 2
        return Estimate(
            level + size * scale * np.sinh(mean), slope * np.cosh(mean) * error, slope * noise
        )

    def _posterior(self, z: Floats, scatter: float, repeats: int) -> Estimate:
        """The same for values of unit size."""
        prior, noise = self._prior(z, scatter, repeats)
        # The results at one point are one mean, with less noise.
        first = np.unique(self._is_same[1:, 1:].argmax(axis=1))
        members = self._is_same[1:, 1:][first]
        counts, between = members.sum(axis=1), prior[:, first + 1]
        weights = np.linalg.solve(between[first + 1] + np.diag(noise / counts), between.T).T
        # Var(f − w·z), in a form that rounding cannot make negative.
        misses = np.eye(len(prior))
        misses[:, first + 1] -= weights
        prior += _DOUBT * noise * self._is_same
        variance = ((misses @ prior) * misses).sum(axis=1) + weights**2 @ (noise / counts)
        return Estimate(weights @ (members @ z / counts), np.sqrt(variance), math.sqrt(noise))

    def _prior(self, z: Floats, scatter: float, repeats: int) -> tuple[Floats, float]:
        """The covariance of f between the point and the rows, and the noise's variance.

        What the model cannot explain is noise as far as the repeats allow. The rest is roughness,
        which the results at one point have in common.
        """
        inputs = Inputs(self._features, self._features[:, :0])
        # Many repeats would crowd the neighbours out of the kernel's fit.
        fitted = slice(max(self.count - _NEAREST, 0), None)
        rows = Inputs(inputs.features[1:][fitted], inputs.trend[1:][fitted])
        model = GaussianProcess(rows, self._owner, z[fitted, None], _LOG_NOISE)
        noise = model.noise
        if repeats and scatter > 0:
            upper = scatter / scipy.special.chdtri(repeats, _CONFIDENCE)
            noise = max(min(max(noise, scatter / repeats), upper), _LEAST_NOISE)
        least = _LEAST_ROUGHNESS * noise * self._is_same
        curved = model.prior(inputs) + max(model.noise - noise, 0.0) * self._is_same + least
        flat = 1 + least
        evidence = _misfit(curved[1:, 1:], noise, z) - _misfit(flat[1:, 1:], float(z.var()), z)
        chance = scipy.special.expit(_LOG_ODDS_OF_FLAT + evidence)
        return chance * flat + (1 - chance) * curved, noise


def _misfit(prior: Floats, noise: float, z: Floats) -> float:
    """Minus the log-likelihood of ``z``, but for a constant."""
    covariance = prior + noise * np.eye(len(z))
    return float(z @ np.linalg.solve(covariance, z) + np.linalg.slogdet(covariance)[1]) / 2
