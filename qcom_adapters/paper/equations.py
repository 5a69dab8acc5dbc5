"""Eq. 23 of Okamoto and Hirata (2013), as pure functions. Rows are search points."""

import math

import numpy as np

from qcom_adapters._arrays import Floats


def annealed(first: float, exponent: float, k: int) -> float:
    """The gain T(k) of Eq. 23f, or the probe radius Δx(k) of Eq. 23g."""
    return first / math.pow(k + 1, exponent)


def cooled(first: float, k_max: int, k: int) -> float:
    """The gain T(k) of M-COM, which falls in a straight line (Eq. 6)."""
    return first * (1 - k / k_max)


def coupling(c_max: float, period: float, k: float) -> float:
    """The strength c(k) of the pull to the elites (Eq. 23k)."""
    return c_max * math.sin(2 * math.pi * k / period) ** 2


def slope(plus: Floats, minus: Floats, offset: Floats) -> Floats:
    """The slope g from f(x + offset) and f(x − offset), where offset is Δx·s (Eq. 23d)."""
    return (plus - minus)[:, None] / (2 * offset)


def brake(x: Floats, low: Floats, high: Floats) -> Floats:
    """The factor b that slows a point near the walls (Eq. 26)."""
    return (x - low) * (high - x) / (high - low)


def free_move(x: Floats, g: Floats, gain: float | Floats, y_max: float) -> Floats:
    """The step y down the slope ``g``, which already carries the brake (Eqs. 23c, 23e)."""
    return x - gain * np.minimum(np.maximum(g, -y_max), y_max)


def pull(y: Floats, pbest: Floats, cbest: Floats, c: float) -> Floats:
    """The pull to each point's own best and to this generation's best (Eq. 23a)."""
    return (1 - 2 * c) * y + c * (pbest + cbest)


def wrap(v: Floats, low: Floats, high: Floats) -> Floats:
    """The box as a torus (Eqs. 23b, 23h)."""
    inside, width = v - low, high - low
    # The remainder is slow, and few coordinates cross a wall in one step.
    np.remainder(inside, width, out=inside, where=(inside < 0) | (inside >= width))
    return low + inside
