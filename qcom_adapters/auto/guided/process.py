"""A small Gaussian process: Matérn 5/2 with a length for each variable, a linear trend, and noise.

The formulas are those of Rasmussen and Williams, "Gaussian Processes for Machine Learning",
chapters 2 and 5. Every fit starts from the prior, so a model depends on its rows alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from qcom_adapters._arrays import Floats, Ints

# A variable's weight is 1 / length². A priori the weights add up to this, so that the length grows
# with the root of the count of variables (Hvarfner, Hellsten and Nardi, 2024).
_TOTAL_WEIGHT = 3.0
# The prior's deviations: for the logs of a weight, of the signal's variance and of the noise's,
# and for a row of the shear.
_DEVIATIONS = (2.3, 1.0, 2.5, 0.7)
#: The prior's log noise, where f is not and is known to be noisy. Roughness counts as noise.
QUIET, NOISY = -4.0, -2.5
# Parameters trade off, as a learning rate does with the count of rounds, so that good settings lie
# on a slanted ridge. Up to this many features, the kernel learns a shear that follows it.
_MOST_SHEARED = 32
# The fit takes this many steps. A closer fit costs time and tunes no better.
_FIT_STEPS = 8


class Inputs(NamedTuple):
    """A row for each point: the kernel's features, and those that values may be linear in."""

    features: Floats
    trend: Floats


class _Kernel(NamedTuple):
    weights: Floats
    signal: float
    noise: float
    shear: Floats

    def stretched(self, features: Floats, owner: Ints) -> Floats:
        """Return the rows between which the kernel takes plain distances."""
        rows, count = features * np.sqrt(self.weights[owner]), len(self.shear)
        rows[:, :count] += rows[:, :count] @ self.shear
        return rows


class GaussianProcess:
    """A model of each column of ``y``. They share the kernel, and have a prior mean of 0.

    Args:
        inputs: A row for each row of ``y``.
        owner: The variable that each feature stands for.
        y: Columns of about unit size.
        log_noise: The log of the noise's variance, a priori.
    """

    def __init__(self, inputs: Inputs, owner: Ints, y: Floats, log_noise: float = QUIET) -> None:
        self._kernel, self._owner = _fit(inputs, owner, y, log_noise), owner
        #: The variance that the model cannot explain.
        self.noise = self._kernel.noise
        self._rows = self._kernel.stretched(inputs.features, owner)
        self._trend, self._y = inputs.trend, y
        self._solve()
        #: ``y`` without its noise.
        self.smoothed: Floats = y - self.noise * self._coefficients

    def _covariance(self, rows: Floats, trend: Floats) -> Floats:
        covariance = self._kernel.signal * _matern(rows, self._rows)[0]
        return covariance + trend @ self._trend.T if trend.size else covariance

    def prior(self, inputs: Inputs) -> Floats:
        """Return the covariance between rows before any value is seen, without the noise."""
        rows = self._kernel.stretched(inputs.features, self._owner)
        return self._kernel.signal * _matern(rows, rows)[0] + inputs.trend @ inputs.trend.T

    def _solve(self) -> None:
        covariance = self._covariance(self._rows, self._trend)
        covariance.flat[:: len(covariance) + 1] += self.noise
        self._root = _inverse_root(covariance)
        self._coefficients = self._root.T @ (self._root @ self._y)

    def predict(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Return each row's means, and as a column its standard deviation without the noise."""
        rows = self._kernel.stretched(inputs.features, self._owner)
        covariance = self._covariance(rows, inputs.trend)
        whitened = covariance @ self._root.T
        variance = self._kernel.signal + _squares(inputs.trend) - _squares(whitened)
        return covariance @ self._coefficients, np.sqrt(np.maximum(variance, 1e-12))[:, None]

    def assume(self, inputs: Inputs) -> None:
        """Take rows that have no value yet as if they had come out as predicted."""
        rows = self._kernel.stretched(inputs.features, self._owner)
        self._y = np.concatenate([self._y, self.predict(inputs)[0]])
        self._rows = np.concatenate([self._rows, rows])
        self._trend = np.concatenate([self._trend, inputs.trend])
        self._solve()


def _fit(inputs: Inputs, owner: Ints, y: Floats, log_noise: float) -> _Kernel:
    """A probable kernel, by a few steps of Rprop: each stride halves when it overshoots."""
    n_variables = int(owner.max()) + 1
    n_sheared = len(owner) if len(owner) <= _MOST_SHEARED else 0
    counts = n_variables, 1, 1, n_sheared**2
    prior = np.repeat([math.log(_TOTAL_WEIGHT / n_variables), 0, log_noise, 0], counts)
    deviations = np.repeat(_DEVIATIONS, counts)
    deviations[n_variables + 2 :] /= math.sqrt(len(owner))

    def kernel(parameters: Floats) -> _Kernel:
        sizes, shear = np.exp(parameters[: n_variables + 2]), parameters[n_variables + 2 :]
        return _Kernel(sizes[:-2], sizes[-2], sizes[-1], shear.reshape(n_sheared, n_sheared))

    parameters: Floats = prior
    strides, last = 0.4 * deviations, np.zeros_like(prior)
    for _ in range(_FIT_STEPS):
        slopes = _gradient(kernel(parameters), inputs, owner, y) * deviations
        slopes += (parameters - prior) / deviations
        strides = np.where(slopes * last < 0, strides / 2, strides)
        parameters, last = parameters - strides * np.tanh(0.65 * slopes), slopes
    return kernel(parameters)


def _gradient(kernel: _Kernel, inputs: Inputs, owner: Ints, y: Floats) -> Floats:
    """Of the negative log likelihood (Eq. 5.9), by the logs of the sizes and by the shear.

    The likelihood is the mean over the columns of ``y``.
    """
    rows, count = kernel.stretched(inputs.features, owner), len(kernel.shear)
    correlation, slope = _matern(rows, rows)
    covariance = kernel.signal * correlation + inputs.trend @ inputs.trend.T
    covariance.flat[:: len(y) + 1] += kernel.noise
    root = _inverse_root(covariance)
    inverse = root.T @ root
    coefficients = inverse @ y
    by_covariance = (inverse - coefficients @ coefficients.T / y.shape[1]) / 2
    slope *= by_covariance
    by_rows = -10 / 3 * kernel.signal * (slope.sum(axis=1)[:, None] * rows - slope @ rows)
    unsheared = inputs.features * np.sqrt(kernel.weights[owner])
    by_shear = unsheared[:, :count].T @ by_rows[:, :count]
    np.fill_diagonal(by_shear, 0.0)  # that part is the weights'
    by_rows[:, :count] += by_rows[:, :count] @ kernel.shear.T
    by_weight = np.bincount(owner, (unsheared * by_rows).sum(axis=0)) / 2
    by_signal = kernel.signal * np.vdot(by_covariance, correlation)
    by_noise = kernel.noise * by_covariance.trace()
    return np.concatenate([by_weight, [by_signal, by_noise], by_shear.ravel()])


def squared_distances(a: Floats, b: Floats) -> Floats:
    """Return the squared distance from each row of ``a`` to each row of ``b``."""
    squares: Floats = a @ (-2 * b.T)
    squares += _squares(a)[:, None]
    squares += _squares(b)
    return np.abs(squares, out=squares)


def _squares(rows: Floats) -> Floats:
    squares: Floats = np.einsum("ij,ij->i", rows, rows)
    return squares


def _inverse_root(matrix: Floats) -> Floats:
    """The inverse of the Cholesky factor. If rounding forbids one, the diagonal is raised."""
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    for share in np.geomspace(1e-9, len(matrix), 6) if failed else ():
        factor, failed = scipy.linalg.lapack.dpotrf(
            matrix + np.diag(share * matrix.diagonal()), lower=True
        )
        if not failed:
            break
    root: Floats = scipy.linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root


def _matern(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The correlation, and its slope by the squared distance, divided by −5/6."""
    squares = squared_distances(a, b)
    distance = np.sqrt(5 * squares)
    decay = np.exp(-distance)
    slope = (1 + distance) * decay
    return slope + 5 / 3 * squares * decay, slope
