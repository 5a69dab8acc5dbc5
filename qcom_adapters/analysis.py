"""Stability of the published methods near a minimum (Sections 2.2, 4.1 and 4.3 of the paper).

A minimum holds a search point until the gain T passes the 2-bifurcation value T₂. Past it the
orbit oscillates, and then roams.

>>> round(critical_gain(lambda x: x[0] ** 2 + 4 * x[1] ** 2, [0, 0]), 6)
0.2
"""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array, real_number, whole_number
from qcom_adapters.core.engine.streams import random_signs, resolve_seed
from qcom_adapters.core.settings import PaperSettings
from qcom_adapters.paper import equations
from qcom_adapters.space import Variables

__all__ = ["Diagram", "bifurcation_diagram", "critical_gain"]

# The fourth root of the machine epsilon balances a second difference's two kinds of error.
_STEP = 1e-4
# Up to this many variables every sign vector is tried: 32,768 of them, in milliseconds.
_MAX_ENUMERATED = 16
# Above that, climbs start from the signs of this many eigenvectors at each end of the spectrum.
_CLIMBS = 32
# The paper's Fig. 4 lets an orbit go this many steps without the pull before drawing it.
_RELEASE = 100
# Numbers in one diagram: eight gigabytes.
_MAX_KEPT = 10**9


def critical_gain(
    fun: Callable[..., Any],
    x: ArrayLike,
    *,
    slope: Literal["probes", "gradient"] = "probes",
    signs: ArrayLike | None = None,
    step: float | None = None,
    vectorized: bool = False,
) -> float:
    """Return T₂, the gain past which the minimum at ``x`` no longer holds a search point.

    The Hessian H comes from N² + N + 1 evaluations, or sᵀHs from three if ``signs`` is given.

    Args:
        fun: The objective, which must be smooth on the scale of ``step``.
        x: A minimum.
        slope: ``"gradient"`` gives 2 over H's largest absolute eigenvalue (Eq. 5). ``"probes"``
            gives 2 / |sᵀHs| (Eq. 18) for the sign vector s that makes it smallest. Above 16
            variables that s is found by local search, so the true T₂ may be a little lower.
        signs: One vector of ±1, to use as s.
        step: The difference step; by default 1e-4 times the larger of 1 and each ``abs(x)``.
        vectorized: If true, ``fun`` gets rows of points and returns one number per row.

    Returns:
        T₂, which is infinite where ``fun`` has no curvature.
    """
    point = _vector("x", x)
    if slope not in ("probes", "gradient") or (slope == "gradient" and signs is not None):
        raise ValueError(
            f"slope={slope!r} with signs={reprlib.repr(signs)} is not usable: "
            "pass slope='probes', or slope='gradient' and no signs."
        )
    steps = _STEP * np.maximum(np.abs(point), 1.0)
    if step is not None:
        steps[:] = real_number("step", step, 0, math.inf, "()")
    evaluate = _on_rows("fun", fun, vectorized)
    centre = evaluate(point[None])

    def bends(offsets: Floats) -> Floats:
        """dᵀHd for each row d."""
        plus, minus = evaluate(point + offsets), evaluate(point - offsets)
        if not np.isfinite(np.concatenate([plus, minus, centre])).all():
            raise ValueError(
                f"fun is not finite at or next to x={reprlib.repr(x)}: "
                "pass a point where it is, or a smaller step."
            )
        return plus + minus - 2 * centre

    if signs is not None:
        s = _vector("signs", signs)
        if s.shape != point.shape or (np.abs(s) != 1).any():
            raise ValueError(
                f"signs={reprlib.repr(signs)} is not usable: pass {len(point)} of 1 and -1."
            )
        curvature = abs(bends(steps.max() * s[None])[0]) / steps.max() ** 2
    elif slope == "gradient":
        curvature = np.abs(np.linalg.eigvalsh(_hessian(bends, steps))).max()
    else:
        curvature = _steepest_signs(_hessian(bends, steps))
    return 2 / float(curvature) if curvature else math.inf


def _hessian(bends: Callable[[Floats], Floats], steps: Floats) -> Floats:
    """Central second differences, a row at a time."""
    axes = np.diag(steps)
    along = bends(axes)
    hessian = np.diag(along)
    for i in range(1, len(steps)):
        hessian[i, :i] = hessian[:i, i] = (bends(axes[:i] + axes[i]) - along[:i] - along[i]) / 2
    return hessian / np.outer(steps, steps)


def _steepest_signs(hessian: Floats) -> float:
    """The largest |sᵀHs| over vectors s of ±1. That is a maximum cut, so large N is searched."""
    n = len(hessian)
    if n > _MAX_ENUMERATED:
        return max(_climb(hessian), _climb(-hessian))
    s = 1.0 - 2 * (np.arange(2 ** (n - 1))[:, None] >> np.arange(n) & 1)
    return float(np.abs((s @ hessian * s).sum(axis=1)).max())


def _climb(hessian: Floats) -> float:
    """The largest sᵀHs reached by flipping one sign at a time."""
    s = np.where(np.linalg.eigh(hessian)[1][:, -_CLIMBS:].T < 0, -1.0, 1.0)
    rounding = np.finfo(float).eps * np.abs(hessian).sum()
    while True:
        terms = s @ hessian * s
        rises = np.diag(hessian) - terms  # a quarter of what each flip adds
        rows = np.flatnonzero(rises.max(axis=1) > rounding)
        if not rows.size:
            return float(terms.sum(axis=1).max())
        s[rows, rises[rows].argmax(axis=1)] *= -1


@dataclass(frozen=True, eq=False)
class Diagram:
    """Where an orbit ends up at each fixed gain.

    Attributes:
        gains: The gains T, shape (G,).
        orbits: The points after the transient, shape (G, keep, N).
    """

    gains: Floats
    orbits: Floats

    def onset(self, amplitude: float) -> float:
        """Return the lowest gain whose orbit spans over ``amplitude`` in any variable, or inf."""
        limit = real_number("amplitude", amplitude, 0, math.inf)
        swings = np.ptp(self.orbits, axis=1).max(axis=1) > limit
        return float(self.gains[swings].min(initial=math.inf))


def bifurcation_diagram(
    fun: Callable[..., Any],
    bounds: Any,
    x0: ArrayLike,
    gains: ArrayLike,
    *,
    jac: Callable[..., Any] | None = None,
    radius: float = 1e-3,
    gamma: float = 0.0,
    y_max: float | None = None,
    pull: float = 0.0,
    transient: int = 1000,
    keep: int = 100,
    seed: Any = None,
    vectorized: bool = False,
) -> Diagram:
    """Follow one point from ``x0`` at each fixed gain, with no brake (Eq. 13; Eq. 3 with ``jac``).

    Args:
        fun: The objective. As published, probes may leave the box.
        bounds: (low, high) pairs. The orbit wraps around them.
        x0: Where every orbit starts, usually a minimum.
        gains: The values of T.
        jac: The gradient, to follow in place of the probes' slope.
        radius: The probes' first distance from the point, Δx.
        gamma: The exponent with which that distance falls (Eq. 23g).
        y_max: The clip on each component of the slope; by default 100, and none with ``jac``.
        pull: The strength of a pull to the orbit's best point. It ends 100 steps before the
            transient does.
        transient: The steps that are discarded.
        keep: The steps that are kept.
        seed: An int, or a NumPy generator to draw one from.
        vectorized: If true, ``fun`` and ``jac`` get a row for each gain. That is much faster.
    """
    box, start, t = Variables.from_bounds(bounds), _vector("x0", x0), _vector("gains", gains)
    if (box.low == box.high).any():
        raise ValueError(f"bounds={reprlib.repr(bounds)} fixes a variable: leave it out of fun.")
    if start.shape != box.low.shape or ((start < box.low) | (start > box.high)).any():
        raise ValueError(f"x0={reprlib.repr(x0)} is not a point in the box: pass one that is.")
    if (t < 0).any():
        raise ValueError(f"gains={reprlib.repr(gains)} is not usable: pass numbers of at least 0.")
    radius = real_number("radius", radius, 0, math.inf, "()")
    gamma, pull = real_number("gamma", gamma, 0, 1), real_number("pull", pull, 0, 1)
    if y_max is None:
        y_max = PaperSettings.y_max if jac is None else math.inf
    y_max = real_number("y_max", y_max, 0, math.inf, "(]")
    transient = whole_number("transient", transient, 0)
    keep = whole_number("keep", keep, 1, _MAX_KEPT // (len(t) * box.size))
    evaluate = _on_rows("fun", fun, vectorized)
    gradient = None if jac is None else _on_rows("jac", jac, vectorized, box.size)
    rng = np.random.default_rng(resolve_seed(seed))

    x = np.tile(start, (len(t), 1))
    pbest, pbest_value = x.copy(), np.full(len(t), np.inf)
    orbits = np.empty((len(t), keep, box.size))
    for k in range(transient + keep):
        if gradient is None:
            offset = equations.annealed(radius, gamma, k) * random_signs(rng, (len(t), box.size))
            plus, minus = evaluate(x + offset), evaluate(x - offset)
        with np.errstate(over="ignore", invalid="ignore"):
            g = equations.slope(plus, minus, offset) if gradient is None else gradient(x)
            y = equations.free_move(x, g, t[:, None], y_max)
        np.copyto(y, x, where=~np.isfinite(y))
        if pull and k < transient - _RELEASE:
            value = evaluate(x)
            better = value < pbest_value
            pbest[better], pbest_value[better] = x[better], value[better]
            y = equations.pull(y, pbest, pbest, pull / 2)  # both elites are the orbit's own best
        x = equations.wrap(y, box.low, box.high)
        if k >= transient:
            orbits[:, k - transient] = x
    return Diagram(t, orbits)


def _vector(name: str, value: ArrayLike) -> Floats:
    fix = "pass a list of finite numbers"
    vector = np.atleast_1d(float_array(name, value, fix))
    if vector.ndim != 1 or not vector.size or not np.isfinite(vector).all():
        raise ValueError(f"{name}={reprlib.repr(value)} is not usable: {fix}.")
    return vector


def _on_rows(
    name: str, function: Callable[..., Any], vectorized: bool, width: int | None = None
) -> Callable[[Floats], Floats]:
    """Return ``function`` for rows of points. It gives each a number, or ``width`` of them."""
    if not callable(function):
        raise TypeError(f"{name}={reprlib.repr(function)} is not callable: pass the function.")
    fix = f"return {width or 1} number(s) for each point"

    def call(rows: Floats) -> Floats:
        rows = rows.copy()  # the function may change them
        returned = function(rows) if vectorized else [function(row) for row in rows]
        values = float_array(f"{name}(x)", returned, fix)
        if values.shape[:1] != (len(rows),) or values.size != len(rows) * (width or 1):
            raise ValueError(f"{name}(x) has shape {values.shape} for {len(rows)} points: {fix}.")
        return values.reshape(-1, width) if width else values.ravel()

    return call
