"""A small Gaussian process: Matérn 5/2, with a length for each variable and a noise term.

The formulas are those of Rasmussen and Williams, "Gaussian Processes for Machine Learning",
chapters 2 and 5. Every fit starts from the prior, so a model depends on its rows alone.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from qcom_adapters._arrays import Floats
from qcom_adapters.space import Variables

# A variable's weight is 1 / length². A priori the weights add up to this, so that the length grows
# with the root of the count of variables (Hvarfner, Hellsten and Nardi, 2024).
_TOTAL_WEIGHT = 3.0
# The prior's deviations for the logs of a weight, of the signal's variance and of the noise's.
_PRIOR_SPREADS = (2.3, 1.0, 2.5)
# The prior's log noise, where f is and is not known to be noisy. Roughness counts as noise.
_LOG_NOISE = {False: -4.0, True: -2.5}
# Limits on those three logs, which keep the kernel matrix far from singular.
_LOWEST, _HIGHEST = (-7.0, -3.0, -13.0), (7.0, 4.0, 0.0)
# The fit takes this many steps, at first of this share of the prior's deviations. A closer fit
# costs time and tunes worse, since it writes variables off on little evidence.
_FIT_STEPS, _FIT_STRIDE = 5, 0.4
# On an open side, the spread of so many of the best rows stands in for the range, or the
# best one's distance from the start if that is more: a far optimum is then reached in few steps.
_SPANNING_ROWS = 8


class Surrogate:
    """Fitted to ``heights`` of about unit size at the unit rows ``u``, where NaN is inactive."""

    def __init__(self, variables: Variables, u: Floats, heights: Floats, noisy: bool) -> None:
        self._lay_out(variables, u)
        features = self._features(u)
        fitted = np.exp(self._fit(features, heights, np.isfinite(u).sum(axis=1).mean(), noisy))
        #: How much each variable matters, and the variances of the signal and of the noise.
        self.weights, self._signal, self.noise = fitted[:-2], fitted[-2], fitted[-1]
        self._stretch = np.sqrt(self.weights[self._owner])
        self._rows, self._heights = features * self._stretch, heights
        self._solve()
        #: The heights without their noise.
        self.smoothed: Floats = heights - self.noise * self._coefficients

    def _lay_out(self, variables: Variables, u: Floats) -> None:
        """An ordered variable is one feature, and an unordered one has a feature for each level."""
        self._choice = variables.choice[variables.free]
        self._ordered = np.flatnonzero(~variables.unordered)
        levels = {(j, level) for j in np.flatnonzero(variables.unordered) for level in u[:, j]
                  if level == level}  # fmt: skip
        columns, self._levels = np.array(sorted(levels)).reshape(-1, 2).T
        self._owner = np.concatenate([self._ordered, columns.astype(int)])
        # Two categories lie 1 apart, and an open side's rows are brought within reach.
        self._middle = np.where(variables.open, np.nan_to_num(u[0]), 0.5)
        spread = np.nan_to_num(np.abs(u - self._middle))[: min(len(u) // 2 + 1, _SPANNING_ROWS)]
        spread = np.maximum(spread.max(axis=0), np.abs(self._middle - 0.5)).clip(1)
        self.span: Floats = np.where(variables.open, spread, 1 - self._choice / 2)

    def _features(self, u: Floats) -> Floats:
        numbers = ((u - self._middle) / self.span)[:, self._ordered].clip(-1e3, 1e3)
        numbers[np.isnan(numbers)] = 0.0
        is_level = u[:, self._owner[len(self._ordered) :]] == self._levels
        return np.concatenate([numbers, is_level * math.sqrt(0.5)], axis=1)

    def _fit(self, features: Floats, heights: Floats, n_active: float, noisy: bool) -> Floats:
        """Probable logs of the weights, the signal and the noise."""
        counts, squares = (len(self._choice), 1, 1), features**2
        prior = np.repeat(
            [math.log(_TOTAL_WEIGHT / max(n_active, 1)), 0, _LOG_NOISE[noisy]], counts
        )
        spreads, diagonal = np.repeat(_PRIOR_SPREADS, counts), slice(None, None, len(heights) + 1)
        lowest, highest = np.repeat(_LOWEST, counts), np.repeat(_HIGHEST, counts)

        def gradient(logs: Floats) -> Floats:
            """Of the negative log of the posterior."""
            sizes = np.exp(logs)
            weights, signal, noise = sizes[:-2], sizes[-2], sizes[-1]
            rows = features * np.sqrt(weights[self._owner])
            kernel, slope = _matern(rows, rows)
            kernel *= signal
            kernel.flat[diagonal] = signal + noise
            root = inverse_root(kernel)
            inverse = root.T @ root
            coefficients = inverse @ heights
            inverse -= coefficients[:, None] * coefficients
            slope *= inverse
            by_feature = slope.sum(axis=1) @ squares - ((slope @ features) * features).sum(axis=0)
            by_weight = np.bincount(self._owner, by_feature, len(weights)) * weights
            by_noise = noise * inverse.trace() / 2
            by_signal = np.vdot(inverse, kernel) / 2 - by_noise
            by_data = np.concatenate([-5 / 6 * signal * by_weight, [by_signal, by_noise]])
            total: Floats = by_data + (logs - prior) / spreads**2
            return total

        # As in Rprop, each log has a stride of its own, which halves when it overshoots.
        logs: Floats = prior
        strides, last = _FIT_STRIDE * spreads, np.zeros_like(prior)
        for _ in range(_FIT_STEPS):
            slopes = gradient(logs)
            strides = np.where(slopes * last < 0, strides / 2, strides)
            logs, last = (logs - strides * np.tanh(1.5 * slopes)).clip(lowest, highest), slopes
        return logs

    def _solve(self) -> None:
        kernel = self._signal * _matern(self._rows, self._rows)[0]
        np.fill_diagonal(kernel, self._signal + self.noise)
        self._root = inverse_root(kernel)
        self._coefficients = self._root.T @ (self._root @ self._heights)

    def predict(self, u: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance, without noise, at each row."""
        kernel = self._signal * _matern(self._features(u) * self._stretch, self._rows)[0]
        whitened = kernel @ self._root.T
        variance = self._signal - np.einsum("ij,ij->i", whitened, whitened)
        return kernel @ self._coefficients, np.maximum(variance, 1e-12)

    def assume(self, u: Floats) -> None:
        """Take rows that have no value yet as if they had come out as predicted."""
        self._heights = np.concatenate([self._heights, self.predict(u)[0]])
        self._rows = np.concatenate([self._rows, self._features(u) * self._stretch])
        self._solve()


def squared_distances(a: Floats, b: Floats) -> Floats:
    """Return the squared distance from each row of ``a`` to each row of ``b``."""
    squares: Floats = a @ (-2 * b.T)
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.abs(squares, out=squares)


def inverse_root(matrix: Floats) -> Floats:
    """Return the inverse of the Cholesky factor. If rounding forbids one, raise the diagonal."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    for share in np.geomspace(1e-9, len(matrix), 6) if failed else ():
        factor, failed = lapack.dpotrf(matrix + np.diag(share * matrix.diagonal()), lower=True)
        if not failed:
            break
    root: Floats = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root


def _matern(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The kernel, and its slope by the squared distance over −5/6."""
    squares = squared_distances(a, b)
    distance = np.sqrt(5 * squares)
    decay = np.exp(-distance)
    distance += 1
    distance *= decay
    squares *= decay
    return distance + 5 / 3 * squares, distance
