"""Linear constraints as the polish's quadratic program takes them, in unit coordinates."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.space import Variables


class Sides(NamedTuple):
    """A step ``d`` is allowed if ``normals @ d <= room`` and ``d`` is its own ``tangent`` part."""

    #: A unit row for each wall, and for each side of an inequality.
    normals: Floats
    room: Floats
    #: Orthonormal columns that span the normals of the equalities.
    equalities: Floats

    @classmethod
    def at(cls, variables: Variables, u: Floats, free: Mask) -> Sides:
        """Return them for steps of the ``free`` variables. On a log scale they are linearized."""
        assert variables.linear is not None
        matrix, (low, high) = variables.linear.matrix, variables.linear.limits.T
        x, eye, is_equality = variables.decode(u[None])[0], np.eye(len(u)), low == high
        scales = variables.width * np.where(variables.log, x, 1.0)[variables.free]
        rows = matrix[:, variables.free] * scales
        normals = np.vstack([rows, -rows, eye, -eye]) * free
        sums, lengths = matrix @ x, np.linalg.norm(normals, axis=1)
        room = np.concatenate([high - sums, sums - low, variables.upper - u, u - variables.lower])
        lengths[lengths == 0] = np.inf
        normals, is_side = normals / lengths[:, None], np.isfinite(room) & np.isfinite(lengths)
        is_side[: 2 * len(rows)] &= ~np.tile(is_equality, 2)
        equalities = normals[: len(rows)][is_equality].T
        return cls(
            normals[is_side],
            np.maximum(room[is_side], 0.0) / lengths[is_side],
            scipy.linalg.orth(equalities) if equalities.size else equalities,
        )

    def tangent(self, rows: Floats) -> Floats:
        """Return the part of each row that keeps the equalities."""
        return rows - rows @ self.equalities @ self.equalities.T
