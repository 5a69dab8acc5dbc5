"""The mathematics of the polish: an L-BFGS direction under walls and constraints, and a step."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from qcom_adapters._arrays import Floats, Mask

# A step whose change of gradient is nearly at right angles to it carries no curvature.
_MIN_COSINE = 1e-10
# Keeps the multipliers finite when constraints repeat or contradict each other.
_RIDGE = 1e-10
# A parabola's minimum within this factor of the best step is not worth another evaluation.
_CLOSE_ENOUGH = 1.15
# How far one trial may reach beyond, or fall back from, the step before.
_MAX_STRETCH = 10.0


def inverse_hessian_times(
    vectors: Floats, steps: Floats, changes: Floats, free: Mask, first_scale: float
) -> Floats:
    """Multiply the columns of ``vectors`` by the L-BFGS inverse Hessian of the free variables.

    This is the compact form of Byrd, Nocedal and Schnabel (1994), which needs no loop over the
    remembered ``steps`` and gradient ``changes``. With none of them it is ``first_scale``.
    """
    s, y, v = steps * free, changes * free, vectors * free[:, None]
    sy, yy = (s * y).sum(axis=1), (y * y).sum(axis=1)
    curved = sy > _MIN_COSINE * np.sqrt((s * s).sum(axis=1) * yy)
    if not curved.any():
        return first_scale * v
    s, y, sy, yy = s[curved], y[curved], sy[curved], yy[curved]
    scale = float((sy / yy).max())
    upper = s @ y.T
    a = solve_triangular(upper, s @ v, check_finite=False)
    rest = scale * (v - y.T @ a)
    b = solve_triangular(upper, sy[:, None] * a - y @ rest, trans="T", check_finite=False)
    product: Floats = rest + s.T @ b
    return product


def constrained_direction(
    products: Floats, jacobian: Floats, slack: Floats
) -> tuple[Floats, Floats]:
    """Return the quasi-Newton step that meets the linearized constraints, and its multipliers.

    ``products`` holds the inverse Hessian times the gradient (column 0) and times each row of
    ``jacobian``. The multipliers solve the dual of the quadratic program, as least squares.
    """
    step, bends = -products[:, 0], products[:, 1:]
    multipliers = np.zeros(len(slack))
    gram, excess = jacobian @ bends, slack + jacobian @ step
    usable = (np.diag(gram) > 0) & np.isfinite(gram).all(axis=1) & np.isfinite(excess)
    if (excess[usable] > 0).any():
        norm = np.sqrt(np.diag(gram)[usable])
        gram = gram[np.ix_(usable, usable)] / np.outer(norm, norm)
        try:
            root = np.linalg.cholesky(gram + _RIDGE * np.eye(len(norm)))
            target = solve_triangular(root, excess[usable] / norm, lower=True)
            multipliers[usable] = nnls(root.T, target)[0] / norm
        except (np.linalg.LinAlgError, RuntimeError, ValueError):
            return np.zeros_like(step), multipliers
    return step - bends @ multipliers, multipliers


def next_length(lengths: Floats, gains: Floats, slope: float) -> float | None:
    """Return the step length to try next, or None if the best one tried is good enough.

    ``gains`` are the changes of the merit at ``lengths`` (inf for a failure), and ``slope`` is
    its derivative at 0.
    """
    order = np.argsort(lengths)
    t, f = np.r_[0.0, lengths[order]], np.r_[0.0, gains[order]]
    best = int(f.argmin())
    if best == 0:
        return float(np.clip(_vertex(t[1], f[1], slope), t[1] / _MAX_STRETCH, t[1] / 2))
    if best == len(t) - 1:
        guess = min(_vertex(t[best], f[best], slope), t[best] * _MAX_STRETCH)
    elif np.isfinite(f[best - 1] + f[best + 1]):
        left, right = t[best] - t[best - 1], t[best + 1] - t[best]
        rise_left, rise_right = f[best - 1] - f[best], f[best + 1] - f[best]
        shift = right**2 * rise_left - left**2 * rise_right
        guess = t[best] + shift / (2 * (right * rise_left + left * rise_right))
    else:
        return None
    worthwhile = np.isfinite(guess) and np.abs(np.log(guess / t[1:])).min() > np.log(_CLOSE_ENOUGH)
    return float(guess) if worthwhile else None


def _vertex(length: float, gain: float, slope: float) -> float:
    """The minimum of the parabola with ``slope`` at 0 that passes through (length, gain)."""
    bend = gain - slope * length
    return -slope * length**2 / (2 * bend) if bend > 0 else np.inf
