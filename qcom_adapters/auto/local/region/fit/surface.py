"""A quadratic model of every residual, from fewer points than a quadratic has terms.

As in ``models``, it is the mean of a Gaussian process. With t = z·z', the kernel is t + bend·t².
A point at the distance d may miss it with the variance remainder·bend²·d⁶, and by the noise.
From N points that is the linear model of Gauss-Newton. Further ones add curvature.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import scipy

from qcom_adapters._arrays import Floats

# The likeliest of these is taken. The noise is a variance, beside 1 for the slope.
_BENDS, _REMAINDERS = (1e-1, 1e-3, 1e-5), (1.0, 0.03)
_NOISES = (1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e2)
# Against rounding, each point's variance is multiplied by 1 + _NUGGET · (number of points).
_NUGGET = 1e-13
_TINY = 1e-200


class Surface(NamedTuple):
    """r(z) = here + slopes @ z + (offsets @ z)² @ weights.

    The residuals are rotated, which changes no sum of squares, and leaves few that are not 0.
    """

    here: Floats
    slopes: Floats
    offsets: Floats
    weights: Floats

    @classmethod
    def through(cls, offsets: Floats, vectors: Floats, noise: float) -> Surface:
        """Fit the rows of ``vectors``: the origin's, and those at ``offsets``.

        ``noise`` is the mean variance of one residual. With none, the origin is met exactly.
        """
        table = np.concatenate([vectors[1:] - vectors[0], vectors[:1]])
        if table.shape[1] > len(table):
            table = np.transpose(np.linalg.qr(table.T, "r"))
        if noise:  # the signal gathers in the first principal components, and the rest are flat
            table = table @ np.linalg.svd(table[:-1] - table[:-1].sum(axis=0) / len(table))[2].T
        weights, bends, noises = _likeliest(offsets, table[:-1], noise)
        here = table[-1] + noises * weights.sum(axis=0)
        return cls(here, weights.T @ offsets, offsets, weights * bends)

    def at(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the residuals and their Jacobian at an offset."""
        t = self.offsets @ z
        residuals = self.here + self.slopes @ z + t**2 @ self.weights
        return residuals, self.slopes + 2 * (self.weights.T * t) @ self.offsets

    def hessian(self, z: Floats) -> Floats:
        """Return the Hessian of the sum of squares."""
        residuals, jacobian = self.at(z)
        bent = (self.offsets.T * (self.weights @ residuals)) @ self.offsets
        hessian: Floats = 2 * jacobian.T @ jacobian + 4 * bent
        return hessian

    def signal(self) -> Floats:
        """Return the S for which the residuals change by about √(z·S·z) up to a unit offset z."""
        products = (self.weights @ self.weights.T) * (self.offsets @ self.offsets.T)
        signal: Floats = self.slopes.T @ self.slopes + self.offsets.T @ products @ self.offsets
        return signal


def _likeliest(offsets: Floats, rises: Floats, noise: float) -> tuple[Floats, Floats, Floats]:
    """Each column's weights for the kernels at the points, its bend, and its share of noise.

    Without noise all columns share one prior.
    """
    t, count, solve = offsets @ offsets.T, len(offsets), scipy.linalg.lapack.dtrtrs
    weights, diagonal = np.zeros_like(rises), np.arange(count)
    least, bends, noises = np.full(rises.shape[1], np.inf), *np.zeros((2, rises.shape[1]))
    others = ([1.0], _NOISES) if noise else (_REMAINDERS, [0.0])
    for bend, remainder, share in itertools.product(_BENDS, *others):
        kernel = t + bend * t**2 + share  # the origin's noise is in every rise
        kernel[diagonal, diagonal] += remainder * bend**2 * t.diagonal() ** 3 + share
        kernel[diagonal, diagonal] *= 1 + _NUGGET * count
        root, has_failed = scipy.linalg.lapack.dpotrf(kernel, lower=True)
        if has_failed:
            continue
        white = solve(root, rises, lower=True)[0]
        squares = (white**2).mean(axis=0 if noise else None) + _TINY
        variance = np.maximum(squares, noise / share) if noise else squares
        misfit = np.log(variance) + squares / variance + 2 * np.log(root.diagonal()).mean()
        if (is_better := misfit < least).any():
            weights[:, is_better] = solve(root, white[:, is_better], lower=True, trans=1)[0]
            least, bends[is_better], noises[is_better] = np.minimum(least, misfit), bend, share
    return weights, bends, noises
