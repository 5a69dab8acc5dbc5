"""The ZDT and DTLZ problems on the unit cube, with their optima moved off the walls and the centre.

Zitzler, Deb and Thiele (2000), and Deb, Thiele, Laumanns and Zitzler (2005). The first variables
say where on the front a point lies. Each of the others is best at a value that the seed draws.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def _zdt(shape: Callable[[Array, Array], Array], distance: Callable[[Array], Array]) -> Callable:
    def objectives(position: Array, miss: Array) -> Array:
        first, g = position[:, 0], 1 + distance(miss)
        return np.column_stack([first, g * shape(first, first / g)])

    return objectives


def _zdt6(position: Array, miss: Array) -> Array:
    first = 1 - np.exp(-4 * position[:, 0]) * np.sin(6 * np.pi * position[:, 0]) ** 6
    g = 1 + 9 * np.abs(miss).mean(axis=1) ** 0.25
    return np.column_stack([first, g * (1 - (first / g) ** 2)])


def _products(kept: Array, turned: Array) -> Array:
    """DTLZ's objectives: running products of `kept`, each but the longest ending in `turned`."""
    ones = np.ones((len(kept), 1))
    return (np.cumprod(np.c_[ones, kept], axis=1) * np.c_[turned, ones])[:, ::-1]


def _sphere(position: Array, g: Array) -> Array:
    angle = position * np.pi / 2
    return (1 + g)[:, None] * _products(np.cos(angle), np.sin(angle))


def _dtlz5(position: Array, miss: Array) -> Array:
    g = _squares(miss)[:, None]
    bent = (1 + 2 * g * position[:, 1:]) / (2 + 2 * g)
    return _sphere(np.c_[position[:, 0], bent], g[:, 0])


def _dtlz7(position: Array, miss: Array) -> Array:
    g = 2 + _linear(miss)
    waves = (position * (1 + np.sin(3 * np.pi * position))).sum(axis=1)
    return np.c_[position, g * (position.shape[1] + 1) - waves]


def _linear(miss: Array) -> Array:
    return 9 * np.abs(miss).mean(axis=1)


def _squares(miss: Array) -> Array:
    return (miss**2).sum(axis=1)


def _ripples(miss: Array) -> Array:
    return 100 * (1 + miss**2 - np.cos(20 * np.pi * miss)).sum(axis=1)


def _rastrigin(miss: Array) -> Array:
    return (10 + (10 * miss) ** 2 - 10 * np.cos(40 * np.pi * miss)).sum(axis=1)


FUNCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "zdt1": _zdt(lambda _, ratio: 1 - np.sqrt(ratio), _linear),
    "zdt2": _zdt(lambda _, ratio: 1 - ratio**2, _linear),
    "zdt3": _zdt(lambda f, ratio: 1 - np.sqrt(ratio) - ratio * np.sin(10 * np.pi * f), _linear),
    "zdt4": _zdt(lambda _, ratio: 1 - np.sqrt(ratio), _rastrigin),
    "zdt6": _zdt6,
    "dtlz1": lambda p, miss: (1 + _ripples(miss))[:, None] * _products(p, 1 - p) / 2,
    "dtlz2": lambda p, miss: _sphere(p, _squares(miss)),
    "dtlz3": lambda p, miss: _sphere(p, _ripples(miss)),
    "dtlz4": lambda p, miss: _sphere(p**100, _squares(miss)),
    "dtlz5": _dtlz5,
    "dtlz7": _dtlz7,
}


@dataclass(frozen=True)
class FrontProblem:
    """One function with `n` variables."""

    function: str
    n: int
    objectives: int

    @property
    def name(self) -> str:
        return f"{self.function}/{self.n}/{self.objectives}"

    def instance(self, seed: int) -> Callable[[Array], Array]:
        """A function from rows of points to rows of objectives."""
        rng, count = np.random.default_rng([seed, self.n]), self.objectives - 1
        size = self.n - count
        optimum = 0.5 + rng.choice([-1, 1], size) * rng.uniform(0.1, 0.4, size)
        return lambda x: FUNCTIONS[self.function](x[:, :count], x[:, count:] - optimum)

    def true_front(self) -> Array:
        """The objectives on a fine grid of optimal points; some of them may be dominated."""
        count = self.objectives - 1
        axes = [np.linspace(0, 1, round(10_000 ** (1 / count)))] * count
        position = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, count)
        function = "dtlz2" if self.function == "dtlz4" else self.function  # the same sphere
        return FUNCTIONS[function](position, np.zeros((len(position), self.n - count)))
