"""Shapes with a known minimum, and three kinds of noise to lay over them."""

from __future__ import annotations

import zlib
from collections.abc import Callable

import numpy as np
from scipy.stats import ortho_group

Shape = Callable[[np.ndarray], float]


def _rosenbrock(z: np.ndarray) -> float:
    y = 2 * z + 1
    return np.sum(100 * (y[1:] - y[:-1] ** 2) ** 2 + (y[:-1] - 1) ** 2)


def _ackley(z: np.ndarray) -> float:
    envelope, ripples = np.sqrt(np.mean((5 * z) ** 2)), np.mean(np.cos(10 * np.pi * z))
    return 20 + np.e - 20 * np.exp(-0.2 * envelope) - np.exp(ripples)


def _zakharov(z: np.ndarray) -> float:
    along = 0.5 * np.arange(1, len(z) + 1) @ z
    return z @ z + along**2 + along**4


#: Each has its count of variables, and its minimum of 0 at z = 0.
TUNED: dict[str, tuple[int, Shape]] = {
    "bowl": (3, lambda z: z @ z),
    "ellipsoid": (6, lambda z: np.geomspace(1, 1e3, len(z)) @ z**2),
    "Rosenbrock": (4, _rosenbrock),
    "cone": (2, lambda z: np.sqrt(z @ z)),
    "Rastrigin": (8, lambda z: np.sum((3 * z) ** 2 + 3 * (1 - np.cos(6 * np.pi * z)))),
    "well": (5, lambda z: 1 - np.exp(-(z @ z))),
}
HELD_OUT: dict[str, tuple[int, Shape]] = {
    "quartic": (2, lambda z: np.sum(z**4)),
    "lopsided": (4, lambda z: np.sum(np.exp(2 * z) - 2 * z - 1)),
    "Zakharov": (5, _zakharov),
    "kinks": (3, lambda z: np.arange(1, len(z) + 1) @ np.abs(z)),
    "Ackley": (6, _ackley),
    "partial sums": (10, lambda z: np.sum(np.cumsum(z) ** 2)),
}
NOISES = ("normal", "skewed", "proportional")
# Even and odd seeds take these: the deviation of added noise, and under proportional noise the
# minimum. Both are shares of the shape's median over the box.
_DEVIATIONS, _FLOORS = (0.02, 0.1), (0.0, 0.1)
_LOG_DEVIATION = 0.2


class NoisyProblem:
    """A shape that is turned and shifted in [−1, 1]^N, and scaled to a median of 1."""

    def __init__(self, shape: str, noise: str, seed: int) -> None:
        self.n, self._shape = (TUNED | HELD_OUT)[shape]
        self._rng = rng = np.random.default_rng([seed, zlib.crc32(f"{shape}{noise}".encode())])
        self._noise, self._deviation = noise, _DEVIATIONS[seed % 2]
        self._turn, self._bottom = ortho_group.rvs(self.n, 1, rng), rng.uniform(-0.6, 0.6, self.n)
        self._unit = np.median([self._raw(x) for x in rng.uniform(-1, 1, (200, self.n))])
        self.minimum = _FLOORS[seed % 2] if noise == "proportional" else 0.0
        self.bounds = [(-1.0, 1.0)] * self.n

    def _raw(self, x: np.ndarray) -> float:
        return max(self._shape(self._turn @ (x - self._bottom)), 0.0)

    def truth(self, x: np.ndarray) -> float:
        """The mean of the values at a point."""
        return float(self.minimum + self._raw(np.asarray(x)) / self._unit)

    def deviation(self, x: np.ndarray) -> float:
        """Their standard deviation."""
        if self._noise == "proportional":
            return self.truth(x) * float(np.sqrt(np.expm1(_LOG_DEVIATION**2)))
        return self._deviation

    def __call__(self, x: np.ndarray) -> float:
        if self._noise == "proportional":
            return self.truth(x) * self._rng.lognormal(-(_LOG_DEVIATION**2) / 2, _LOG_DEVIATION)
        draw = self._rng.normal() if self._noise == "normal" else self._rng.exponential() - 1
        return self.truth(x) + self._deviation * draw
