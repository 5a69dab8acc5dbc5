"""The seven test problems of Okamoto and Hirata (2013), Appendix B, vectorized and seeded.

Each function takes the number of variables and a seed, which draws the optimum (or the noise):

>>> problem = rastrigin(100, seed=0)
>>> problem(problem.x_opt)
0.0
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Floats

__all__ = [
    "PROBLEMS",
    "Problem",
    "griewank",
    "levy5",
    "noisy_quartic",
    "rastrigin",
    "rosenbrock",
    "step",
    "two_n_minima",
]

_Seed: TypeAlias = int | np.random.Generator | None

# Where z⁴ − 16z² + 5z is lowest. The paper rounds it to −2.9035; with all its digits no point
# undercuts `f_opt`.
_QUARTIC_ROOT = -2.903534027771177
# A rotation takes 8·N² bytes, and a comparison uses a few sizes at a time.
_CACHED_ROTATIONS = 4


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimize over a box, with its known optimum.

    Call it on one point, for a float, or on rows of points, for an array. Points may lie outside
    the box, as the published method's probes do.

    Attributes:
        name: What the problem is called.
        bounds: One (low, high) row for each variable.
        x_opt: A best point in the box.
        f_opt: The noise-free value there. A run's error is its value minus this.
    """

    name: str
    bounds: Floats = field(repr=False)
    x_opt: Floats = field(repr=False)
    f_opt: float
    _of_rows: Callable[[Floats], Floats] = field(repr=False)
    _noise: np.random.Generator | None = field(default=None, repr=False)

    def __call__(self, x: ArrayLike) -> Any:
        """Return the value at a point, or the values at rows of points, noise included."""
        return self._evaluate(x, self._noise)

    def noise_free(self, x: ArrayLike) -> Any:
        """Return what a call does, without the noise. Later calls' noise is not affected."""
        return self._evaluate(x, None)

    def _evaluate(self, x: ArrayLike, noise: np.random.Generator | None) -> float | Floats:
        n = len(self.bounds)
        try:
            points = np.asarray(x, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(f"x must be {n} real numbers or rows of {n}, got {x!r}") from error
        if points.ndim not in (1, 2) or points.shape[-1] != n:
            raise ValueError(
                f"x has shape {points.shape}, but this {self.name} problem has {n} variables: "
                f"pass one point of shape ({n},) or rows of shape (m, {n})"
            )
        rows = points.reshape(-1, n)
        values = self._of_rows(rows)
        if noise is not None:
            values = values + noise.random(rows.shape).sum(axis=1)
        return float(values[0]) if points.ndim == 1 else values


def levy5(n: int, seed: _Seed = None) -> Problem:
    """Levy's function No. 5 on [−1, 1]ⁿ, shifted: a bowl under a fine ripple."""
    x_opt = _generator(n, seed).uniform(-0.8, 0.8, n)
    return Problem("levy5", _box(n, -1, 1), x_opt, 0.0, partial(_levy5, x_opt))


def griewank(n: int, seed: _Seed = None) -> Problem:
    """Griewank's function on [−25, 25]ⁿ, shifted: a shallow bowl under a product of cosines."""
    x_opt = _generator(n, seed).uniform(-20, 20, n)
    frequencies = 1 / np.sqrt(np.arange(2, n + 2))
    return Problem("griewank", _box(n, -25, 25), x_opt, 0.0, partial(_griewank, x_opt, frequencies))


def rosenbrock(n: int, seed: _Seed = None) -> Problem:
    """Rosenbrock's curved valley on [−3, 1]ⁿ, shifted. It needs two variables or more."""
    x_opt = _generator(n, seed, fewest=2).uniform(-2.4, 0.4, n)
    return Problem("rosenbrock", _box(n, -3, 1), x_opt, 0.0, partial(_rosenbrock, x_opt))


def two_n_minima(n: int, seed: _Seed = None) -> Problem:
    """The 2ⁿ-minima function on [−2.0965, 7.9035]ⁿ, shifted and rotated: two wells on each axis."""
    x_opt = _generator(n, seed).uniform(-1, 7, n)
    of_rows = partial(_two_n_minima, x_opt, _rotation(n))
    f_opt = float(of_rows(x_opt[None])[0])
    return Problem("two_n_minima", _box(n, -2.0965, 7.9035), x_opt, f_opt, of_rows)


def rastrigin(n: int, seed: _Seed = None) -> Problem:
    """Rastrigin's function on [−5, 5]ⁿ, shifted and rotated: a lattice of deep local minima."""
    x_opt = _generator(n, seed).uniform(-4, 4, n)
    of_rows = partial(_rastrigin, x_opt, _rotation(n))
    return Problem("rastrigin", _box(n, -5, 5), x_opt, 0.0, of_rows)


def noisy_quartic(n: int, seed: _Seed = None) -> Problem:
    """A weighted quartic on [−5, 5]ⁿ, plus one U(0, 1) draw per variable at each evaluation.

    The seed sets the noise. A copy, such as one sent to a worker process, repeats the original's
    draws from where it was copied.
    """
    noise = _generator(n, seed)
    of_rows = partial(_quartic, np.arange(1.0, n + 1))
    return Problem("noisy_quartic", _box(n, -5, 5), np.zeros(n), 0.0, of_rows, noise)


def step(n: int, seed: _Seed = None) -> Problem:
    """The sum of floors on [−5.12, 5.12]ⁿ: all plateaus, lowest where every variable is under −5.

    There is one instance, whatever the seed.
    """
    _generator(n, seed)
    return Problem("step", _box(n, -5.12, 5.12), np.full(n, -5.06), -6.0 * n, _step)


PROBLEMS: dict[str, Callable[..., Problem]] = {
    make.__name__: make
    for make in (levy5, griewank, rosenbrock, two_n_minima, rastrigin, noisy_quartic, step)
}


def _generator(n: int, seed: _Seed, fewest: int = 1) -> np.random.Generator:
    """Check the arguments that all problems share, and return the instance's generator."""
    if isinstance(n, bool) or not isinstance(n, Integral):
        raise TypeError(f"n is the number of variables and must be an integer, got {n!r}")
    if n < fewest:
        raise ValueError(f"n is the number of variables and must be at least {fewest}, got {n}")
    try:
        # A child stream: an optimizer given the same seed must not draw the optimum as its start.
        return np.random.default_rng(seed).spawn(1)[0]
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"seed must be a non-negative integer, a NumPy Generator or None, got {seed!r}"
        ) from error


def _box(n: int, low: float, high: float) -> Floats:
    return np.tile(np.array([low, high], dtype=np.float64), (n, 1))


@lru_cache(maxsize=_CACHED_ROTATIONS)
def _rotation(n: int) -> Floats:
    """Return Rᵀ, for rows, where R = G₁₂ G₁₃ … G(N−1)N and each G turns one plane by π/4."""
    cos = sin = math.sqrt(0.5)
    columns = np.eye(n)
    # G_ij changes columns i and j alone. Turns with the same i + j share no column, and follow
    # every turn that they depend on, so each such group is one array operation.
    for total in range(1, 2 * n - 2):
        i = np.arange(max(0, total - n + 1), (total + 1) // 2)
        first, second = columns[i], columns[total - i]
        columns[i] = cos * first + sin * second
        columns[total - i] = cos * second - sin * first
    columns.flags.writeable = False
    return columns


def _sum_rows(terms: Floats) -> Floats:
    total: Floats = terms.sum(axis=1)
    return total


def _sin_pi_squared(z: Floats) -> Floats:
    """Return sin²(πz). The period is taken off first, since sin is faster on small arguments."""
    squared: Floats = np.sin(np.pi * (z - np.rint(z))) ** 2
    return squared


def _levy5(x_opt: Floats, x: Floats) -> Floats:
    offset = 10 * (x - x_opt)  # the paper's y − 1
    ripple = 5 * _sin_pi_squared(offset)
    terms = offset**2
    terms[:, :-1] *= 1 + ripple[:, 1:]
    terms[:, 0] += ripple[:, 0]
    values: Floats = np.pi * terms.mean(axis=1)
    return values


def _griewank(x_opt: Floats, frequencies: Floats, x: Floats) -> Floats:
    z = x - x_opt
    values: Floats = (z**2).mean(axis=1) / 2000 + (1 - np.cos(z * frequencies).prod(axis=1))
    return values


def _rosenbrock(x_opt: Floats, x: Floats) -> Floats:
    z = x - x_opt + 1
    return _sum_rows(100 * (z[:, 1:] - z[:, :-1] ** 2) ** 2 + (z[:, :-1] - 1) ** 2)


def _two_n_minima(x_opt: Floats, rotation: Floats, x: Floats) -> Floats:
    z = (x - x_opt) @ rotation + _QUARTIC_ROOT
    square = z**2
    return _sum_rows(square * (square - 16) + 5 * z)


def _rastrigin(x_opt: Floats, rotation: Floats, x: Floats) -> Floats:
    z = (x - x_opt) @ rotation
    # 10 − 10 cos(2πz) = 20 sin²(πz), which keeps its digits near the optimum.
    return _sum_rows(z**2 + 20 * _sin_pi_squared(z))


def _quartic(weights: Floats, x: Floats) -> Floats:
    return _sum_rows(weights * (x**2) ** 2)


def _step(x: Floats) -> Floats:
    return _sum_rows(np.floor(x))
