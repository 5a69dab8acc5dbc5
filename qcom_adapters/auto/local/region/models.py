"""Quadratic models of the objective and the constraints, from fewer points than they have terms.

Each is the mean of a Gaussian process whose kernel is a polynomial of degree 2. So, as in NEWUOA,
it has the least curvature that fits. A point may miss it by the cube of its distance, as Taylor's
remainder does. The centre is fitted exactly.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region import constraints

# Each function gets the prior under which it is likeliest. The columns are the variances of the
# slope, of the cross terms and of the remainder.
_PRIORS = np.array(
    [
        (1e2, 1.0, 0.3),  # any smooth function
        (1e2, 3.0, 1e-3),  # one that is seen from close by
        (1e3, 3.0, 1e-6),  # a quadratic
        (1e2, 0.01, 1e-2),  # a sum of functions of one variable
        (1e5, 0.01, 1e-8),  # a linear function, or a sum of squares
    ]
)
# The prior by which a constraint's kinks are undone.
_QUADRATIC = 2
# Against rounding, each point's variance is multiplied by 1 + _NUGGET · (number of points).
_NUGGET = 1e-13
# A warp must raise the log-likelihood of each point by this much.
_WARP_COST = 0.05
#: With this scale, ``warp`` changes nothing.
UNWARPED = 1e200


def warp(readings: Floats, scales: Floats) -> Floats:
    """Take what is larger than its scale logarithmically. Signs stay, and so do constraints."""
    with np.errstate(over="ignore"):
        warped = scales * np.arcsinh((readings / scales).clip(-UNWARPED, UNWARPED))
    return np.where(scales < UNWARPED, warped, readings)


class Quadratics(NamedTuple):
    """One row for each function, the objective first: value + slope·z + z·curvature·z / 2."""

    value: Floats
    slope: Floats
    curvature: Floats

    def at(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the values and the slopes at an offset."""
        bend = self.curvature @ z
        return self.value + (self.slope + bend / 2) @ z, self.slope + bend

    def curvature_at(self, z: Floats) -> Floats:
        """Return the Hessians at an offset."""
        return self.curvature


class Fit:
    """Models of the columns of ``readings`` at ``offsets``, and of ``here`` at the origin.

    The objective's model is of its rise from the centre. A constraint |h| − t gets two models, of
    h − t and of −h − t. All models are of warped readings.
    """

    def __init__(self, offsets: Floats, readings: Floats, here: Floats) -> None:
        self._offsets = offsets
        self._roots = roots = _inverse_roots(offsets)
        table = np.concatenate([[here], readings])
        table[:, 0] -= here[0]
        table, tolerances = constraints.smoothed(table, offsets, roots[_QUADRATIC])

        # A function with a pole or an exponential is often nearer to a quadratic when warped.
        scales = np.sort(np.abs(table), axis=0)[min(offsets.shape)]
        scales = np.where((scales > 0) & np.isnan(tolerances), scales, UNWARPED)
        warped = warp(table, scales)
        misfit, warped_misfit = _misfits(roots, table), _misfits(roots, warped)
        warped_misfit += (np.log(np.hypot(scales, table[1:])) - np.log(scales)).mean(axis=0)
        is_warped = warped_misfit.min(axis=0) + _WARP_COST < misfit.min(axis=0)
        #: What ``warp`` makes the readings comparable to the models with.
        self.scales: Floats = np.where(is_warped, scales, UNWARPED)
        self._prior = np.where(is_warped, warped_misfit, misfit).argmin(axis=0)
        table = np.where(is_warped, warped, table)

        self._rises, self._units = _rises(table)
        own = self._prior, np.arange(len(here))
        white = (roots @ self._rises).transpose(0, 2, 1)
        self._deviations = np.sqrt((white[own] ** 2).mean(axis=1))
        self._weights = (white @ roots)[own]
        slope, curvature = _derivatives(offsets, self._weights, _PRIORS[self._prior])

        is_equality = ~np.isnan(tolerances)
        #: The column of the readings that each model is for.
        self.columns = columns = np.concatenate([own[1], np.flatnonzero(is_equality)])
        sign = np.where(np.arange(len(columns)) < len(here), 1.0, -1.0)
        size = np.linalg.norm(slope, axis=1)
        size += np.linalg.norm(curvature, axis=(1, 2)) / (2 * np.sqrt(offsets.shape[1]))
        self._size = size = np.maximum(size, _NUGGET)
        #: How much each model changes across the region. It is that model's unit.
        self.units: Floats = (size * self._units)[columns]
        value = sign * table[0, columns] - np.nan_to_num(tolerances)[columns]
        factor = sign / size[columns]
        with np.errstate(over="ignore"):
            value = value / self.units
        self.models = Quadratics(
            value, factor[:, None] * slope[columns], factor[:, None, None] * curvature[columns]
        )

    def errors(self, z: Floats) -> Floats:
        """Return the standard deviation of each model's value at an offset."""
        between = _covariances(np.concatenate([self._offsets, [z]]), z[None])
        explained = ((self._roots @ between[:, :-1]) ** 2).sum(axis=(1, 2))
        variances = np.maximum(between[:, -1, 0] - explained, 0.0) + _PRIORS[:, 2] * (z @ z) ** 3
        errors: Floats = self._deviations * np.sqrt(variances)[self._prior] / self._size
        return errors.take(self.columns)

    def roughness(self) -> float:
        """Return how far the objective's model misses a near point that is left out of the fit.

        It is a share of the point's rise, and at most 1.
        """
        near = slice(2 * self._offsets.shape[1])
        misses = self._weights[0] / (self._roots[self._prior[0]] ** 2).sum(axis=0)
        miss, rise = np.median(np.abs([misses[near], self._rises[near, 0]]), axis=1)
        return float(miss / rise) if miss < rise else 1.0


def _covariances(a: Floats, b: Floats) -> Floats:
    """The kernel between the rows of ``a`` and of ``b``, under each prior.

    The curvature has a part that all axes share, a separate one for each, and the cross terms.
    """
    products, a_squared, b_squared = a @ b.T, a**2, b**2
    shared = np.outer(a_squared.sum(axis=1), b_squared.sum(axis=1))
    separate = np.sqrt(a.shape[1]) * a_squared @ b_squared.T
    slope, cross, _ = _PRIORS.T[:, :, None, None]
    covariances: Floats = (slope + cross * products) * products + (shared + separate)
    return covariances


def _derivatives(offsets: Floats, weights: Floats, priors: Floats) -> tuple[Floats, Floats]:
    """The slope and the curvature at the origin of each weighted sum of those kernels."""
    n = offsets.shape[1]
    slope = priors[:, :1] * (weights @ offsets)
    cross = priors[:, 1, None, None] * ((offsets.T * weights[:, None]) @ offsets)
    squares = weights @ offsets**2
    diagonal = np.sqrt(n) * squares + squares.sum(axis=1, keepdims=True)
    return slope, 2 * (cross + diagonal[:, None] * np.eye(n))


def _inverse_roots(offsets: Floats) -> Floats:
    """For each prior, the inverse of the Cholesky factor of the points' covariance."""
    kernels, diagonal = _covariances(offsets, offsets), np.arange(len(offsets))
    kernels[:, diagonal, diagonal] += _PRIORS[:, 2:] * (offsets**2).sum(axis=1) ** 3
    kernels[:, diagonal, diagonal] *= 1 + _NUGGET * len(offsets)
    factors = (scipy.linalg.lapack.dpotrf(kernel, lower=True)[0] for kernel in kernels)
    return np.array([scipy.linalg.lapack.dtrtri(factor, lower=True)[0] for factor in factors])


def _rises(table: Floats) -> tuple[Floats, Floats]:
    """The rises from the first row to the others, as shares of the largest; and the largest."""
    rises = table[1:] - table[0]
    units = np.maximum(np.abs(rises).max(axis=0), _NUGGET * np.abs(table[0])) + 1 / UNWARPED
    return rises / units, units


def _misfits(roots: Floats, table: Floats) -> Floats:
    """Minus the log-likelihood per point, but for a constant, of each column under each prior."""
    rises, units = _rises(table)
    variances = ((roots @ rises) ** 2).mean(axis=1) + 1 / UNWARPED
    volumes = -np.log(roots.diagonal(axis1=1, axis2=2)).mean(axis=1, keepdims=True)
    misfits: Floats = np.log(variances) / 2 + np.log(units) + volumes
    return misfits
