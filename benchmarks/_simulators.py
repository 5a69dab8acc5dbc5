"""Twelve simulators to calibrate: differential equations, overlapping peaks and damped waves.

The seed picks the true parameters, the measurements' errors, and a box that is 0.8 to 2.6 decades
wide on each side. No true value lies in the middle fifth of its range.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy import integrate, optimize

# A measurement's error is this share of its curve's highest value.
ERROR = 0.02
DECADES = 0.8, 2.6


def solve(slopes: Callable[..., Sequence[float]], start: list[float], end: float, n: int):
    """Each state at `n` times, a row for each."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", integrate.ODEintWarning)
        times = np.linspace(0, end, n + 1)
        return integrate.odeint(lambda y, _: slopes(*y.tolist()), start, times, rtol=1e-7)[1:].T


def epidemic(contact, onset, recovery, waning, seeded):
    def slopes(s, e, i):
        new = contact * s * i
        return waning * (1 - s - e - i) - new, new - onset * e, onset * e - recovery * i

    return solve(slopes, [1 - seeded, seeded, 0], 100, 40)[1:]


def predators(birth, predation, death, conversion, prey, hunters):
    def slopes(x, y):
        return x * (birth - predation * y), y * (conversion * x - death)

    return solve(slopes, [prey, hunters], 12, 30)


def enzyme(binding, release, turnover, inhibition, amount, decay):
    def slopes(s, c, p):
        free = amount - c
        bound, made = binding * free * s - release * c, turnover * c - inhibition * free * p
        return -bound, bound - made, made - decay * p

    return solve(slopes, [1, 0, 0], 30, 30)


def drug(absorption, clearance, volume, out, back, top, half):
    def slopes(gut, blood, tissue):
        moved, level = out * blood - back * tissue, blood / volume
        removed = clearance * level + top * level / (half + abs(level))
        return -absorption * gut, absorption * gut - moved - removed, moved

    _, blood, tissue = solve(slopes, [100, 0, 0], 24, 48)
    return np.array([blood / volume, tissue])


def reactions(k1, k2, k3, k4, k5, k6, k7, k8):
    def slopes(a, b, c, d):
        ab, bc, cd = k1 * a - k2 * b, k3 * b * b - k4 * c, k5 * c - k6 * d
        return -ab - k7 * a * c, ab - 2 * bc, bc - cd - k7 * a * c, cd + k7 * a * c - k8 * d

    return solve(slopes, [1, 0, 0, 0], 20, 25)


def fermenter(growth, half, gain, death, product, poison, cells, sugar):
    def slopes(x, s, p):
        made = growth * x * max(s, 0) / (half + abs(s)) / (1 + abs(p) / poison)
        return made - death * x, -made / gain, product * made

    return solve(slopes, [cells, sugar, 0], 30, 30)


def gaussians(*p):
    t = np.linspace(0, 10, 120)
    return sum(a * np.exp(-(((t - c) / w) ** 2) / 2) for a, c, w in np.reshape(p, (-1, 3)))


def lorentzians(floor, fall, *p):
    t = np.linspace(0, 10, 150)
    peaks = sum(a / (1 + ((t - c) / w) ** 2) for a, c, w in np.reshape(p, (-1, 3)))
    return peaks + floor * np.exp(-fall * t)


def chromatogram(*p):
    t = np.log(np.linspace(0.1, 20, 200))
    return sum(a * np.exp(-(((t - np.log(c)) / w) ** 2) / 2) for a, c, w in np.reshape(p, (-1, 3)))


def ringing(height, damping, frequency, level, settling):
    t = np.linspace(0, 6, 80)
    wave = height * np.exp(-damping * t) * np.cos(frequency * t)
    return wave + level * (1 - np.exp(-settling * t))


def two_modes(*p):
    t = np.linspace(0, 6, 120)
    return sum(a * np.exp(-d * t) * np.sin(w * t) for a, d, w in np.reshape(p, (-1, 3)))


def chirp(height, damping, frequency, sweep, phase, drift, fading):
    t = np.linspace(0, 5, 100)
    wave = height * np.exp(-damping * t) * np.sin(frequency * t + sweep * t * t + phase)
    return wave + drift * np.exp(-fading * t)


#: Each simulator with its usual parameters. The default was tuned on the first half.
TUNED = {
    "epidemic": (epidemic, [0.6, 0.25, 0.12, 0.02, 0.005]),
    "enzyme": (enzyme, [3, 0.6, 0.8, 0.5, 0.3, 0.05]),
    "reactions": (reactions, [0.6, 0.2, 1.5, 0.15, 0.4, 0.1, 0.8, 0.08]),
    "three Gaussian peaks": (gaussians, [1, 3, 0.7, 0.7, 4.8, 0.6, 1.3, 6.8, 0.9]),
    "four skewed peaks": (chromatogram, [1, 2, 0.3, 1.5, 4, 0.2, 0.8, 7, 0.2, 1.1, 12, 0.15]),
    "two damped modes": (two_modes, [1, 0.5, 3, 0.7, 0.9, 7]),
}
UNSEEN = {
    "predators": (predators, [0.8, 0.4, 0.6, 0.25, 4, 1]),
    "drug": (drug, [1.2, 1.5, 12, 0.4, 0.2, 6, 1.5]),
    "fermenter": (fermenter, [0.5, 2, 0.4, 0.03, 1.5, 6, 0.15, 15]),
    "peaks on a slope": (lorentzians, [0.6, 0.2, 1, 3.5, 0.5, 1.4, 5.2, 0.6, 0.8, 7, 0.4]),
    "ringing": (ringing, [1, 0.5, 4, 0.8, 0.7]),
    "chirp": (chirp, [1, 0.4, 3, 0.4, 0.8, 0.7, 0.6]),
}
SIMULATORS = TUNED | UNSEEN


class Calibration:
    """One instance: its box from `low` to `high`, its residuals, and the `best` χ²."""

    def __init__(self, name: str, seed: int) -> None:
        self._simulate, usual = SIMULATORS[name]
        rng, n = np.random.default_rng([seed, *name.encode()]), len(usual)
        truth = usual * np.exp(rng.normal(0, 0.1, n))
        decades = rng.uniform(*DECADES, n)
        place = 0.5 + rng.choice([-1, 1], n) * rng.uniform(0.1, 0.4, n)
        self.low, self.high = truth / 10 ** (place * decades), truth * 10 ** ((1 - place) * decades)
        curves = np.atleast_2d(self._simulate(*truth))
        self._errors = ERROR * np.abs(curves).max(axis=1, keepdims=True)
        self._data = curves + self._errors * rng.normal(size=curves.shape)
        fit = optimize.least_squares(
            lambda u: self.residuals(self.at(u)), place, bounds=(0, 1), diff_step=1e-5
        )
        self.best = 2 * fit.cost

    def at(self, u: np.ndarray) -> np.ndarray:
        """The parameters at a point of the unit cube, whose sides are logarithmic."""
        return self.low * (self.high / self.low) ** u

    def residuals(self, parameters: np.ndarray) -> np.ndarray:
        return ((self._simulate(*parameters.tolist()) - self._data) / self._errors).ravel()
