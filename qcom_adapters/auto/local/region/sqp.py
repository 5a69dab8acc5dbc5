"""The least value of the objective's model where the constraints' models are met.

It is found by sequential quadratic programming. As in the method of Byrd and Omojokun, the unit
ball limits only the part of the step that runs along the active constraints.
"""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.auto.local.quadratic_program import least_distance
from qcom_adapters.auto.local.region.frame import Walls
from qcom_adapters.auto.local.region.models import Quadratics

# The iterations end after so many, or once one moves the step by less than this share.
_ITERATIONS, _TOLERANCE = 8, 0.01
# Levenberg-Marquardt damping: the least of these that keeps the step inside the ball.
_DAMPINGS = np.geomspace(1e-12, 1e3, 150)[:, None]
# The curvature that is assumed across the active constraints, where they fix the step anyway.
_CURVATURE_ACROSS = 0.3
# Constraints that cannot be met, or only with a larger multiplier, give way by this softness.
_LARGEST_MULTIPLIER, _SOFTNESS = 1e3, 0.1
# Walls give way by this much, so that the two sides of an equality do not exclude each other.
_ROUNDING = 1e-12


def solve(models: Quadratics, walls: Walls, step: Floats) -> tuple[Floats, Floats]:
    """Improve on a first step. Return the last, and the constraints' Lagrange multipliers."""
    m = len(models.value) - 1
    multipliers = np.zeros(m + len(walls.distances))
    # The two sides of an equality are active from the start.
    is_equality = np.append(np.zeros(m, bool), _has_opposite(walls))
    for _ in range(_ITERATIONS):
        gradient, rows, room = _linearized(models, walls, step)
        curvature = models.curvature_at(step)
        hessian = curvature[0] + curvature[1:].T @ multipliers[:m]
        size = multipliers[:m].max(initial=1.0)
        across, along = _split(rows[(multipliers > 0) | is_equality])
        bends, axes = np.linalg.eigh(along.T @ hessian @ along)
        along = along @ axes
        slopes = gradient @ along - bends * (step @ along)  # at the ball's centre
        dampings = size * _DAMPINGS - bends.min(initial=0.0)
        is_outside = ((slopes / (bends + dampings)) ** 2).sum(axis=1) > 1
        damping = dampings[is_outside[:-1].sum()]
        root = np.hstack(
            [along / np.sqrt(bends + damping), across / (_CURVATURE_ACROSS * size) ** 0.5]
        )
        move, multipliers = _program(
            gradient + damping * along @ (step @ along), root, rows, room, m
        )
        step = step + move
        if move @ move <= _TOLERANCE**2 * (step @ step):
            break
    return step, multipliers[:m]


def inside(models: Quadratics, walls: Walls, step: Floats, margins: Floats) -> Floats:
    """Return the nearest step that meets each constraint's model with a margin.

    Where margins conflict, as on the two sides of an equality, each gives way by its size.
    """
    _, rows, room = _linearized(models, walls, step)
    room[: len(margins)] -= margins
    softness = np.zeros(len(room))
    softness[: len(margins)] = _TOLERANCE * (_TOLERANCE + margins / max(-room.min(), _ROUNDING))
    found = least_distance(rows, room, softness)
    return step if found is None else step + found[0]


def _has_opposite(walls: Walls) -> Mask:
    """Which walls face another with next to no room between them."""
    is_paired: Mask = walls.distances + walls.distances.min(initial=0.0) < _TOLERANCE
    normals, distances = walls.normals[is_paired], walls.distances[is_paired]
    is_opposite = normals @ normals.T < _ROUNDING - 1
    is_paired[is_paired] = (is_opposite & (distances[:, None] + distances < _TOLERANCE)).any(axis=1)
    return is_paired


def _linearized(models: Quadratics, walls: Walls, step: Floats) -> tuple[Floats, Floats, Floats]:
    """The objective's gradient at a step, and the rows and the room that limit a move from it."""
    values, slopes = models.at(step)
    room = np.concatenate([-values[1:], walls.distances - walls.normals @ step + _ROUNDING])
    return slopes[0], np.concatenate([slopes[1:], walls.normals]), room


def _split(normals: Floats) -> tuple[Floats, Floats]:
    """Orthonormal columns that span the normals, and others that span the rest."""
    squares, axes = np.linalg.eigh(normals.T @ normals)
    is_spanned = squares > _TOLERANCE**2 * squares[-1]
    return axes[:, is_spanned], axes[:, ~is_spanned]


def _program(
    gradient: Floats, root: Floats, rows: Floats, room: Floats, m: int
) -> tuple[Floats, Floats]:
    """Solve a quadratic program whose inverse Hessian is ``root @ root.T``.

    Returns the move and the multipliers. The first ``m`` rows give way if they must.
    """
    free, rows = -gradient @ root, rows @ root
    room, softness = room - rows @ free, np.zeros(len(room))
    found = least_distance(rows, room, softness)
    if found is None or found[1][:m].max(initial=0.0) > _LARGEST_MULTIPLIER:
        softness[:m] = _SOFTNESS
        found = least_distance(rows, room, softness)
    if found is None:
        return np.zeros(len(gradient)), np.zeros(len(room))
    return root @ (free + found[0]), found[1]
