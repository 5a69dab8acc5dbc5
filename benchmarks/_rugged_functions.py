"""Eleven standard rugged functions, each of z = R(x − x*) on the box [−5, 5]ⁿ.

R is a uniformly random rotation and x* is uniform on [−4, 4]ⁿ. Every minimum is 0, at z = 0. Each
function first stretches z so that the box is as wide as the domain that it is usually given.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.stats import ortho_group

from qcom_adapters.problems import Problem

Array = NDArray[np.float64]

HALF_WIDTH = 5.0
# As in BBOB, the optimum keeps this far from the centre at most, on each axis.
MAX_SHIFT = 4.0
# BBOB's number of terms in the Weierstrass series.
WEIERSTRASS_TERMS = 12
# Where z⁴ − 16z² + 5z is lowest.
STYBLINSKI_TANG_ROOT = -2.903534027771177
# Where z·sin(√|z|) is highest on [−500, 500].
SCHWEFEL_ROOT = 420.9687462275036


def ackley(z: Array) -> Array:
    z = 6.5536 * z
    funnel = 20 - 20 * np.exp(-0.2 * np.sqrt((z**2).mean(axis=1)))
    return funnel + np.e - np.exp(np.cos(2 * np.pi * z).mean(axis=1))


def alpine(z: Array) -> Array:
    """Alpine No. 1, which has many global minima."""
    z = 2 * z
    return np.abs(z * np.sin(z) + 0.1 * z).sum(axis=1)


def bohachevsky(z: Array) -> Array:
    a, b = 3 * z[:, :-1], 3 * z[:, 1:]
    ripple = 0.7 - 0.3 * np.cos(3 * np.pi * a) - 0.4 * np.cos(4 * np.pi * b)
    return (a**2 + 2 * b**2 + ripple).sum(axis=1)


def levy(z: Array) -> Array:
    w = 1 + z / 2
    inner = (w[:, :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:, :-1] + 1) ** 2)
    last = (w[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[:, -1]) ** 2)
    return np.sin(np.pi * w[:, 0]) ** 2 + inner.sum(axis=1) + last


def salomon(z: Array) -> Array:
    radius = 20 * np.linalg.norm(z, axis=1)
    return 1 - np.cos(2 * np.pi * radius) + 0.1 * radius


def schaffer_f7(z: Array) -> Array:
    s = 20 * np.sqrt(z[:, :-1] ** 2 + z[:, 1:] ** 2)
    return (np.sqrt(s) * (1 + np.sin(50 * s**0.2) ** 2)).mean(axis=1) ** 2


def schwefel(z: Array) -> Array:
    """CEC 2014's form: mirrored past ±500, with a penalty, so that a rotation adds no minimum."""
    y = 100 * z + SCHWEFEL_ROOT
    excess = np.maximum(np.abs(y) - 500, 0)
    y = np.where(excess > 0, np.sign(y) * (500 - np.abs(y) % 500), y)
    peak = SCHWEFEL_ROOT * np.sin(np.sqrt(SCHWEFEL_ROOT))
    return (peak - y * np.sin(np.sqrt(np.abs(y))) + excess**2 / (1e4 * z.shape[1])).sum(axis=1)


def stepped_ellipsoid(z: Array) -> Array:
    """All plateaus: BBOB's rounding, under weights from 1 to 100."""
    z = np.where(np.abs(z) > 0.5, np.rint(z), np.rint(10 * z) / 10)
    return z**2 @ np.logspace(0, 2, z.shape[1])


def stepped_rastrigin(z: Array) -> Array:
    """The non-continuous Rastrigin function: plateaus everywhere but in the central well."""
    z = np.where(np.abs(z) > 0.5, np.rint(2 * z) / 2, z)
    return (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum(axis=1)


def styblinski_tang(z: Array) -> Array:
    def well(y: Array | float) -> Array:
        return (y**2 * (y**2 - 16) + 5 * y) / 2

    return (well(z + STYBLINSKI_TANG_ROOT) - well(STYBLINSKI_TANG_ROOT)).sum(axis=1)


def weierstrass(z: Array) -> Array:
    """Σ 2⁻ᵏ (1 − cos(2π 3ᵏ z)), each cosine from the last by the triple-angle formula."""
    cos = np.cos(2 * np.pi * z / 10)
    total = np.zeros(len(z))
    for k in range(WEIERSTRASS_TERMS):
        total += (1 - cos).sum(axis=1) / 2**k
        cos = cos * (4 * cos**2 - 3)
    return total


FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    function.__name__: function
    for function in (
        ackley,
        alpine,
        bohachevsky,
        levy,
        salomon,
        schaffer_f7,
        schwefel,
        stepped_ellipsoid,
        stepped_rastrigin,
        styblinski_tang,
        weierstrass,
    )
}


def rugged_problem(name: str, n: int, seed: int) -> Problem:
    """Draw one instance, from a stream that no optimizer with the same seed shares."""
    rng = np.random.default_rng([seed, n, *name.encode()])
    x_opt = rng.uniform(-MAX_SHIFT, MAX_SHIFT, n)
    of_rows = partial(_moved, FUNCTIONS[name], x_opt, ortho_group.rvs(n, random_state=rng))
    return Problem(name, np.tile([-HALF_WIDTH, HALF_WIDTH], (n, 1)), x_opt, 0.0, of_rows)


def _moved(function: Callable[[Array], Array], x_opt: Array, rotation: Array, x: Array) -> Array:
    return function((x - x_opt) @ rotation)
