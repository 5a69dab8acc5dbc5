"""The swarm's moves: those of Tanabe and Fukunaga's SHADE, in triples."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.space import Variables, moves
from qcom_adapters.storage.fields import Range, Shape

# The generations whose successes are remembered.
_REMEMBERED = 6
# How far a reach and a share stray from the one that is remembered.
_STRAY = 0.1
# The best points, as a share of all, are the elite that pulls the others.
_ELITE = 1 / 6
# This share of the moves that cross a wall stop on it, where many designs have their optimum. The
# others stop halfway there, so that the points do not all stick to it.
_ONTO_WALL = 0.3


def _first_habits() -> Floats:
    habits = np.full((_REMEMBERED, 2, 2), 0.5)
    habits[:, :, 1] = np.linspace(0.1, 0.9, _REMEMBERED)[:, None]
    return habits


@dataclass
class Habits:
    """The reach of a move, and the share of the variables that it changes, follow past successes.

    An array of styles has a row for each triple, which holds the scout's (reach, share) and then
    the pair's.
    """

    recent: Annotated[Floats, Shape(_REMEMBERED, 2, 2, within=Range(0, 1))] = field(
        default_factory=_first_habits
    )

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Return the styles of ``count`` triples. Fewer triples get the first rows of more."""
        draws = rng.random((count, 2, 3))
        styles = self.recent[(draws[:, :, 2] * _REMEMBERED).astype(int), [0, 1]]
        styles[:, :, 0] += _STRAY * np.tan(np.pi * (draws[:, :, 0] - 0.5))  # at times far
        styles[:, :, 1] += _STRAY * 4 * (draws[:, :, 1] - 0.5)
        np.abs(styles[:, :, 0], out=styles[:, :, 0])
        return np.minimum(np.maximum(styles, 0.0), 1.0)

    def learn(self, styles: Floats, gains: Floats) -> None:
        """Remember the mean of the styles, given what each triple's scout and pair gained."""
        for kind in (0, 1):
            weights, reach, share = gains[:, kind], styles[:, kind, 0], styles[:, kind, 1]
            if (total := weights @ reach) > 0:
                self.recent[1:, kind] = self.recent[:-1, kind]
                # Short moves succeed more often and gain less, so long ones count for more.
                means = weights @ (reach * reach) / total, weights @ share / weights.sum()
                self.recent[0, kind] = np.minimum(means, 1.0)


def triples(
    variables: Variables,
    x: Floats,
    ranked: Floats,
    former: Floats,
    styles: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return a scout, a plus and a minus probe for each row of ``x``, in slot order.

    The pair's centre is the point, pulled towards one of the first rows of ``ranked``. The pair
    lies along the difference of two others, one of which may be ``former``. Only a random share of
    the variables moves. The scout is one probe of a second such pair.
    """
    count, n = x.shape
    pool, picks = np.concatenate([ranked, former]), rng.random((3, count, 2))
    elite = (picks[0] * min(max(_ELITE * len(ranked), 2), len(ranked))).astype(int)
    first = (picks[1] ** 2 * len(ranked)).astype(int)  # more often a good one
    second: Ints = (first + 1 + (picks[2] * (len(pool) - 1)).astype(int)) % len(pool)
    draws = rng.random((count, 2, n))
    moving = draws <= np.maximum(styles[:, :, 1:], draws.min(axis=2, keepdims=True))
    reach, here = styles[:, :, :1] * moving, x[:, None]
    centres, offsets = here + reach * (pool[elite] - here), reach * (pool[first] - pool[second])
    rows = np.empty((count, 3, n))
    np.add(centres, offsets, out=rows[:, :2])
    np.subtract(centres[:, 1], offsets[:, 1], out=rows[:, 2])
    inside = variables.clip(rows.copy())
    halfway = (inside != rows) & (rng.random((count, 3, 1)) > _ONTO_WALL)
    np.copyto(inside, (inside + here) / 2, where=halfway)
    if variables.any_unordered:  # nothing lies between two categories, so they are copied
        donors = pool[np.column_stack([elite[:, 0], first[:, 1], second[:, 1]])]
        copied = rng.random(rows.shape) < reach[:, [0, 1, 1]]
        np.copyto(inside, np.where(copied, donors, here), where=variables.unordered)
    flat = inside.reshape(-1, n)
    return _on_levels(variables, flat, rng) if variables.any_discrete else flat


def _on_levels(variables: Variables, rows: Floats, rng: np.random.Generator) -> Floats:
    """Round at random, and now and then change a level on which all the points may agree."""
    blur = variables.cell(rows) * ~variables.unordered * (rng.random(rows.shape) - 0.5)
    rows = variables.snap(rows + blur)
    jumps = moves.discrete_reach(variables, rows, np.zeros_like(rows), rng)
    jumps *= rng.choice([-1.0, 1.0], rows.shape)
    return variables.clip(moves.rotate(variables, rows + jumps))
