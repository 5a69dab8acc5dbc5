"""The swarm's moves: those of Tanabe and Fukunaga's SHADE, in triples."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.space import Variables, moves
from qcom_adapters.storage.fields import Range, Shape

#: Fewer points than this lose whole basins or stretches of a front, and more only slow it down.
POINTS = (12, 100)
# SHADE's H: the generations whose successes are remembered.
_MEMORY_SIZE = 6
# The scale of the draws of F and CR around the values that are remembered.
_SPREAD = 0.1
# The best points, as a share of all, are the elite that pulls the others.
_ELITE = 1 / 6


def _first_memory() -> Floats:
    """F is 0.5, and CR covers its range, since nothing is known of how the variables interact."""
    memory = np.full((_MEMORY_SIZE, 2, 2), 0.5)
    memory[:, :, 1] = np.linspace(0.1, 0.9, _MEMORY_SIZE)[:, None]
    return memory


@dataclass
class SuccessMemory:
    """The scale factor F and the crossover rate CR of the moves that have lately succeeded.

    An array of controls has a row for each triple: the scout's (F, CR), and then the pair's.
    """

    recent: Annotated[Floats, Shape(_MEMORY_SIZE, 2, 2, within=Range(0, 1))] = field(
        default_factory=_first_memory
    )

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Return the controls of ``count`` triples. Fewer triples get the first rows of more."""
        draws = rng.random((count, 2, 3))
        controls = self.recent[(draws[:, :, 2] * _MEMORY_SIZE).astype(int), [0, 1]]
        controls[:, :, 0] += _SPREAD * np.tan(np.pi * (draws[:, :, 0] - 0.5))  # Cauchy
        controls[:, :, 1] += _SPREAD * 4 * (draws[:, :, 1] - 0.5)
        np.abs(controls[:, :, 0], out=controls[:, :, 0])
        return np.minimum(np.maximum(controls, 0.0), 1.0)

    def learn(self, controls: Floats, gains: Floats) -> None:
        """Remember the mean of the controls, weighted by what each scout and each pair gained."""
        for kind in (0, 1):
            weights, f, cr = gains[:, kind], controls[:, kind, 0], controls[:, kind, 1]
            if (total := weights @ f) > 0:
                self.recent[1:, kind] = self.recent[:-1, kind]
                # The Lehmer mean favours a large F: short moves succeed often, but gain little.
                means = weights @ (f * f) / total, weights @ cr / weights.sum()
                self.recent[0, kind] = np.minimum(means, 1.0)


def triples(
    variables: Variables,
    x: Floats,
    ranked: Floats,
    controls: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return a scout, a plus and a minus probe for each row of ``x``, in slot order.

    The pair's centre is the point, pulled towards one of the first rows of ``ranked``. The pair
    lies along the difference of two others: DE's current-to-pbest/1, with both signs. A share CR of
    the variables moves. The scout is one probe of a second such pair.
    """
    count, n = x.shape
    picks = rng.random((3, count, 2))
    elite = (picks[0] * min(max(_ELITE * len(ranked), 2), len(ranked))).astype(int)
    first = (picks[1] ** 2 * len(ranked)).astype(int)  # more often a good one
    second: Ints = (first + 1 + (picks[2] * (len(ranked) - 1)).astype(int)) % len(ranked)
    draws = rng.random((count, 2, n))
    moving = draws <= np.maximum(controls[:, :, 1:], draws.min(axis=2, keepdims=True))
    f, here = controls[:, :, :1] * moving, x[:, None]
    centres, offsets = here + f * (ranked[elite] - here), f * (ranked[first] - ranked[second])
    rows = np.empty((count, 3, n))
    np.add(centres, offsets, out=rows[:, :2])
    np.subtract(centres[:, 1], offsets[:, 1], out=rows[:, 2])
    inside = variables.clip(rows.copy())
    np.copyto(inside, (inside + here) / 2, where=inside != rows)  # halfway to a wall, as in SHADE
    if variables.any_unordered:  # nothing lies between two categories, so they are copied
        donors = ranked[np.column_stack([elite[:, 0], first[:, 1], second[:, 1]])]
        copied = rng.random(rows.shape) < f[:, [0, 1, 1]]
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
