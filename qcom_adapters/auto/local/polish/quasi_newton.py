"""The polish's direction: L-BFGS, under walls and constraints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
import scipy

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.auto.local.polish.sides import Sides
from qcom_adapters.auto.local.quadratic_program import least_distance
from qcom_adapters.storage.fields import ANY, Flags, Point, Shape

# A step whose change of gradient is nearly at right angles to it carries no curvature.
_MIN_COSINE = 1e-10
# A gradient that changes by under this share across the box is constant, but for rounding.
_FLAT = 1e-4
# Constraints give way by this share of their gradient, so that even opposed ones have a solution.
_SOFTNESS = 1e-5
# Remembered steps. Ill-conditioned problems need about N of them; this keeps memory linear in N.
_MEMORY = 100
# The length of the first step, as a share of the box, before any curvature is known.
_FIRST_STEP = 0.05
# Linearized constraints are met with this margin, so that the limit is on the feasible side.
_MARGIN = 1e-11


@dataclass
class Model:
    """What the steps so far say about the curvature of the Lagrangian."""

    #: The variables that stay as they are: discrete and inactive ones.
    held: Flags
    #: The latest steps, and the change of the Lagrangian's gradient over each.
    steps: Annotated[Floats, Shape("s", "N")]
    changes: Annotated[Floats, Shape("s", "N", within=ANY)]
    #: 1 for f and then the constraints' multipliers; and the line search's penalty for each.
    weights: Annotated[Floats, Shape(("m", 1), within=ANY)]
    penalties: Annotated[Floats, Shape("m", within=ANY)]
    #: The point before this one, and the Lagrangian's gradient there.
    last: tuple[Point, Annotated[Floats, Shape("N", within=ANY)]] | None = None

    @classmethod
    def begin(cls, held: Mask, n_constraints: int) -> Model:
        none = np.empty((0, len(held)))
        return cls(held, none, none, np.eye(1 + n_constraints)[0], np.zeros(n_constraints))

    def direction(
        self, u: Floats, slopes: Floats, constraints: Floats, at_lower: Mask, at_upper: Mask
    ) -> Floats:
        """Learn from the slopes at ``u``, and return a step that pushes into no wall."""
        gradient, jacobian, lagrangian = slopes[:, 0], slopes[:, 1:].T, slopes @ self.weights
        self._remember(u, lagrangian)

        def blocked(push: Floats) -> Mask:
            return (at_lower & (push < 0)) | (at_upper & (push > 0))

        slack = constraints + _MARGIN * np.linalg.norm(jacobian, axis=1)
        free, push = ~self.held, -lagrangian
        if (slack > 0).any() and not self.weights[1:].any():
            push = np.zeros_like(push)  # no multipliers yet, so any wall may have to be left
        while True:
            free = free & ~blocked(push)
            scale = _FIRST_STEP / (float(np.linalg.norm(gradient[free])) or 1.0)
            products = inverse_hessian_times(slopes, self.steps, self.changes, free, scale)
            push, multipliers = constrained_direction(products, jacobian, slack)
            if not (blocked(push) & free).any():
                break
        self._weigh(u, slopes, multipliers)
        return push

    def direction_within(
        self, sides: Sides, u: Floats, slopes: Floats, constraints: Floats
    ) -> Floats:
        """As ``direction``, under linear constraints.

        A step that is cut at one side would bend away from the others, so each side that the step
        would cross joins the quadratic program, however far away it is.
        """
        self._remember(u, slopes @ self.weights)
        free, is_joined = ~self.held, np.zeros(len(sides.room), bool)
        slack = constraints + _MARGIN * np.linalg.norm(slopes[:, 1:], axis=0)
        steps, changes = sides.tangent(self.steps), sides.tangent(self.changes)
        size = float(np.linalg.norm(slopes[:, 0])) or 1.0
        is_bent = np.linalg.norm(changes, axis=1) > _FLAT * size * np.linalg.norm(steps, axis=1)
        steps, changes, scale = steps[is_bent], changes[is_bent], _FIRST_STEP / size
        while True:
            rows = sides.tangent(np.vstack([slopes.T, sides.normals[is_joined]]))
            products = inverse_hessian_times(rows.T, steps, changes, free, scale)
            all_slack = np.concatenate([slack, -sides.room[is_joined]])
            push, multipliers = constrained_direction(products, rows[1:], all_slack)
            crossed = ~is_joined & (sides.normals @ push > sides.room + _MARGIN)
            if not crossed.any():
                break
            is_joined |= crossed
        self._weigh(u, slopes, multipliers[: len(slack)])
        return push

    def _remember(self, u: Floats, lagrangian: Floats) -> None:
        if self.last is not None:
            self.steps = np.concatenate([self.steps, [u - self.last[0]]])[-_MEMORY:]
            self.changes = np.concatenate([self.changes, [lagrangian - self.last[1]]])[-_MEMORY:]

    def _weigh(self, u: Floats, slopes: Floats, multipliers: Floats) -> None:
        self.weights = np.concatenate([[1.0], multipliers])
        self.penalties = np.maximum(2 * multipliers, (self.penalties + 2 * multipliers) / 2)
        self.last = u, slopes @ self.weights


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
    lower = (s @ y.T).T
    a = scipy.linalg.lapack.dtrtrs(lower, s @ v, lower=True, trans=True)[0]
    rest = scale * (v - y.T @ a)
    b = scipy.linalg.lapack.dtrtrs(lower, sy[:, None] * a - y @ rest, lower=True)[0]
    product: Floats = rest + s.T @ b
    return product


def constrained_direction(
    products: Floats, jacobian: Floats, slack: Floats
) -> tuple[Floats, Floats]:
    """Return the quasi-Newton step that meets the linearized constraints, and its multipliers.

    ``products`` holds the inverse Hessian times the gradient (column 0) and times each row of
    ``jacobian``.
    """
    step, ways = -products[:, 0], products[:, 1:].T
    multipliers, room = np.zeros(len(slack)), -slack - jacobian @ step
    if not (room < 0).any():
        return step, multipliers
    squares = np.einsum("ij,ij->i", jacobian, ways)
    usable = (squares > 0) & np.isfinite(squares + room)
    softness = _SOFTNESS * np.sqrt(squares[usable])
    if (found := least_distance(jacobian[usable], room[usable], softness, ways[usable])) is None:
        return np.zeros_like(step), multipliers
    move, multipliers[usable] = found
    return step + move, multipliers
