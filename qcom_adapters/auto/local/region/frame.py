"""Coordinates in which the trust region is the unit ball around the origin."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.space import Variables

# An integer may move by one level, even past the radius, until a level is this many radii wide.
_WIDEST_LEVEL = 8
# Each step stretches the region along the Hessian's eigenvectors, by
#     (curvature / mean curvature + least curvature) ^ (−_LEARNING_RATE / 2).
_LEARNING_RATE = 0.1
# The region's longest axis is at most this many times its shortest.
_MOST_STRETCH = 1e4


class Walls(NamedTuple):
    """The steps with ``normals @ step <= distances``. Each normal has length 1."""

    normals: Floats
    distances: Floats


class Frame:
    """The offset z stands for the point ``centre + radius * shape @ z``.

    It has an entry for each variable that moves. Categories and ``held`` variables do not.
    """

    def __init__(
        self, variables: Variables, centre: Floats, held: Mask, radius: float, shape: Floats
    ) -> None:
        self.variables, self.centre, self.radius = variables, centre, radius
        cell = variables.cell(centre[None])[0] if variables.any_discrete else np.zeros(len(centre))
        is_held = variables.choice[variables.free] | held | (cell > _WIDEST_LEVEL * radius)
        self.moves: Mask = ~is_held
        self.size = int(self.moves.sum())
        #: The width of each integer's levels. It is 0 for a continuous variable.
        self.cell: Floats = cell[self.moves] / radius
        #: How far a step may go along each axis.
        self.reach: Floats = np.maximum(self.cell, 1.0)
        self._shape = shape
        self._axes = radius * shape[self.moves][:, self.moves]
        self._inverse = np.linalg.inv(self._axes)

    def offsets(self, u: Floats) -> Floats:
        """Return the offsets of points in unit coordinates."""
        offsets: Floats = (u - self.centre)[..., self.moves] @ self._inverse.T
        return offsets

    def points(self, offsets: Floats) -> Floats:
        """Return the points of the space that are nearest to rows of offsets."""
        u = np.tile(self.centre, (len(offsets), 1))
        u[:, self.moves] += offsets @ self._axes.T
        return self.variables.snap(u)

    def lengths(self, offsets: Floats) -> Floats:
        """Return the lengths of offsets, where one level of an integer counts as at most 1."""
        return np.sqrt(((offsets / self.reach) ** 2).sum(axis=-1))  # type: ignore[no-any-return]

    def length_to(self, u: Floats) -> float:
        """Return the length of the step from the centre to a point in unit coordinates."""
        return float(self.lengths(self.offsets(u)))

    def effects(self, slopes: Floats, curvatures: Floats) -> Floats:
        """Return how much each variable alone changes any of these models within one radius.

        It is a share of what the strongest variable does to that model, and 0 for a held one.
        """
        ways = self.radius * self._inverse
        changes = np.abs(slopes @ ways) + np.abs((curvatures @ ways * ways).sum(axis=1)) / 2
        strongest = changes.max(axis=1, keepdims=True)
        effects = np.zeros(len(self.centre))
        effects[self.moves] = (changes / np.where(strongest > 0, strongest, 1.0)).max(axis=0)
        return effects

    def walls(self) -> Walls:
        """Return the bounds and the linear constraints that a step can reach."""
        variables, centre = self.variables, self.centre
        # An integer's last level lies half a level inside the unit cube.
        ends = variables.clip(variables.encode(np.array([variables.low, variables.top])))
        rows, room = np.eye(len(centre)), ends - centre
        if (linear := variables.linear) is not None:
            x, free = variables.unrounded(centre[None])[0], variables.free
            x_per_u = variables.width * np.where(variables.log[free], x[free], 1.0)
            rows = np.concatenate([rows, linear.matrix[:, free] * x_per_u])
            room = np.concatenate([room, linear.limits.T - linear.matrix @ x], axis=1)
        rows = rows[:, self.moves] @ self._axes
        normals, distances = np.concatenate([-rows, rows]), np.concatenate([-room[0], room[1]])
        distances = np.maximum(distances, 0.0)
        in_reach = distances < np.abs(normals) @ (self.reach + self.cell)
        norms = np.linalg.norm(normals[in_reach], axis=1)
        return Walls(normals[in_reach] / norms[:, None], distances[in_reach] / norms)

    def reshaped(self, curvatures: Floats, least_curvature: float) -> Floats:
        """Return a shape that is longer where these Hessians bend less, and has the same volume.

        The models expect the same curvature along every axis. So the shape is their memory of
        points that are long out of reach, as the matrix of a quasi-Newton method is.
        """
        is_continuous = self.cell == 0
        curvatures = curvatures[:, is_continuous][:, :, is_continuous]
        squares, axes = np.linalg.eigh((curvatures @ curvatures).sum(axis=0))
        bends = np.sqrt(np.maximum(squares, 0.0))
        if bends.max(initial=0.0) < least_curvature**2:
            return self._shape
        stretch = (bends / bends.mean() + least_curvature) ** (-_LEARNING_RATE / 2)
        stretch /= np.exp(np.log(stretch).mean())
        columns = np.flatnonzero(self.moves)[is_continuous]
        block, shape = np.ix_(columns, columns), self._shape.copy()
        shape[block] = shape[block] @ (axes * stretch) @ axes.T
        return shape if np.linalg.cond(shape[block]) < _MOST_STRETCH else self._shape
