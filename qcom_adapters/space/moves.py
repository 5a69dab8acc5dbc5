"""How far each kind of variable moves when a point is probed at a given radius."""

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.space.variables import Variables

# Probes that see a plateau widen by this factor.
WIDENING = 1.5
# A change of category counts as a move across half the range, as it does for a 0/1 variable.
_CATEGORY_DISTANCE = 0.5
# With fewer levels than this, a probe that stopped short of a wall would mostly round back.
_FEW_LEVELS = 5


def discrete_reach(
    variables: Variables, u: Floats, reach: Floats, rng: np.random.Generator
) -> Floats:
    """Return ``reach`` with whole levels for the discrete variables of the rows ``u``.

    A variable whose next level is out of reach moves one level or none, with the chance that
    keeps its mean square move; but the chance never falls so low that the variable freezes.
    An unordered variable that moves gets a random distance, which ``rotate`` makes a category.
    """
    cell = variables.cell(u)
    distance = np.where(variables.unordered, _CATEGORY_DISTANCE, cell)
    draw = rng.random(u.shape)
    moves = (draw * distance**2 < reach**2) | (draw < 0.5 / variables.n_free)
    levels = np.rint(1 / np.where(variables.unordered, cell, 1.0))
    shift = cell * (1 + np.floor(rng.random(u.shape) * (levels - 1)))
    reach = np.where(variables.unordered, shift, np.maximum(reach, cell))
    return np.where(moves | (cell == 0), reach, 0.0)


def rotate(variables: Variables, u: Floats) -> Floats:
    """Wrap the unordered variables of ``u`` around, in place, so that no category is an end."""
    u[:, variables.unordered] %= 1.0
    return u


def scatter(variables: Variables, u: Floats, radii: Floats, rng: np.random.Generator) -> Floats:
    """Return a random neighbour of each row of ``u``, within that row's radius."""
    draw = rng.uniform(-1.0, 1.0, u.shape)
    reach = np.abs(draw) * radii[:, None]
    if variables.any_discrete:
        reach = discrete_reach(variables, u, reach, rng)
    return variables.clip(rotate(variables, u + np.copysign(reach, draw)))


def anywhere(
    variables: Variables, u: Floats, rng: np.random.Generator, windows: float = 1.0
) -> Floats:
    """Return a random point of the box for each of ``u``; on open sides, of windows around it."""
    width = np.where(variables.open, windows, 1.0)
    return variables.clip(rng.random(u.shape) * width + (u - width / 2) * variables.open)


def redraw(variables: Variables, u: Floats, column: int, rng: np.random.Generator) -> Floats:
    """Return ``u`` with one variable anywhere else in its range; if discrete, at another level."""
    fresh, u = anywhere(variables, u, rng)[column], u.copy()
    if variables.discrete[column] and not variables.open[column]:
        cell = min(variables.cell(u[None])[0, column], 1.0)
        fresh = (variables.snap(u[None])[0, column] + cell / 2 + fresh * (1 - cell)) % 1.0
    u[column] = fresh
    return u


def short_of_walls(variables: Variables, x: Floats, u: Floats, rng: np.random.Generator) -> Floats:
    """Move each coordinate of ``u`` that is past a wall to a random place between it and ``x``.

    Clipping would pile the probes on the ends of the ranges, which are seldom good settings.
    """
    wall = variables.clip(u.copy())
    past = wall != u
    if not past.any():
        return u
    if variables.any_discrete:
        past &= variables.cell(x[None]) <= 1 / _FEW_LEVELS
    return np.where(past, x + (wall - x) * rng.random(u.shape), u)
