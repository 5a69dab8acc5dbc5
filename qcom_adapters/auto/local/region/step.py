"""The models' best step: on the integers' levels, and a little inside the constraints."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region import sqp
from qcom_adapters.auto.local.region.frame import Frame, Walls
from qcom_adapters.auto.local.region.models import UNWARPED, Fit, Quadratics, warp
from qcom_adapters.auto.local.region.neighbours import Neighbours
from qcom_adapters.core.history.results import HUGE
from qcom_adapters.storage.fields import Range, Shape

# price = 2 · multiplier + _LEAST_PRICE, so that an inactive constraint has a price too.
_LEAST_PRICE = 0.3
# Levels are compared at this price, since the continuous variables may not make up for a violation.
_HIGH_PRICE = 30.0
# A constraint that is more radii away than this is as good as out of reach.
_OUT_OF_REACH = 1e3
# Both neighbouring levels are tried for so many integers. The others are rounded.
_BRANCHINGS = 4
# The margins may cost this share of the predicted gain.
_MARGIN_COST = 0.2
# In unit coordinates, the margin that allows for rounding.
_LEAST_MARGIN = 1e-14


@dataclass
class Merit:
    """The exact penalty f + Σ price · max(constraint, 0). It ranks points near one step."""

    prices: Annotated[Floats, Shape("m", within=Range(0, HUGE))]
    #: For ``warp``: the objective's scale, and each constraint's.
    scales: Annotated[Floats, Shape(("m", 1), within=Range(5e-324, UNWARPED))]

    def gains(self, here: Floats, readings: Floats) -> Floats:
        """Return how much better than ``here`` each row of readings is."""
        table = np.concatenate([[here], readings])
        table[:, 0] -= here[0]
        table = warp(table, self.scales)
        merits = _merit(table, self.prices)
        gains: Floats = merits[0] - merits[1:]
        return gains


class Step(NamedTuple):
    """A point in unit coordinates, and the gain that the models predict there."""

    point: Floats
    gain: float
    merit: Merit
    #: The Hessians of the objective and of the active constraints, each times its multiplier.
    curvatures: Floats
    #: Each variable's effect on the models, from 0 to 1.
    effects: Floats


def propose(near: Neighbours, fit: Fit, avoids_failures: bool) -> Step:
    """Return the best step. It keeps half way from unexplained failures, if it is to avoid them."""
    frame, models = near.frame, fit.models
    models.value[:] = models.value.clip(-_OUT_OF_REACH, _OUT_OF_REACH)
    walls = frame.walls()
    if avoids_failures:
        distances = np.linalg.norm(near.unexplained, axis=1)
        normals = near.unexplained[distances > 0] / distances[distances > 0, None]
        walls = _joined(walls, Walls(normals, distances[distances > 0] / 2))
    box = np.array([-frame.reach, frame.reach])
    step, multipliers = sqp.solve(models, _boxed(walls, box), np.zeros(frame.size))
    if frame.cell.any():
        # The rounded step may be worse than one that leaves the integers as they are.
        options: list[tuple[Floats, Floats, Floats]] = []
        for start in 0 * step, _on_levels(frame, models, walls, step):
            if not options or start[frame.cell > 0].any():
                fixed = np.where(frame.cell > 0, start, box)
                options.append((*sqp.solve(models, _boxed(walls, fixed), start), fixed))
        step, own, box = min(options, key=lambda option: _badness(models, walls, option[0]))
        multipliers = np.maximum(multipliers, own)
    prices = _prices(models, step, multipliers)

    def gain(z: Floats) -> float:
        return float(_merit(models.value, prices) - _merit(models.at(z)[0], prices))

    # A step to the very edge lands outside half of the time.
    if len(prices) and (hoped := gain(step)) > 0:
        margins = fit.errors(step)[1:] + _LEAST_MARGIN / frame.radius
        safe = sqp.inside(models, _boxed(walls, box), step, margins)
        affordable = _MARGIN_COST * hoped
        step = step + (safe - step) * affordable / max(hoped - gain(safe), affordable)

    point = frame.points(step[None])[0]
    own_prices = np.zeros(len(near.here) - 1)
    with np.errstate(over="ignore"):
        np.maximum.at(own_prices, fit.columns[1:] - 1, prices * fit.units[0] / fit.units[1:])
    weights = np.append(1.0, multipliers)
    return Step(
        point,
        gain(frame.offsets(point)) * float(fit.units[0]),
        Merit(np.minimum(own_prices, HUGE), fit.scales),
        weights[weights > 0, None, None] * models.curvature[weights > 0],
        frame.effects(models.slope, models.curvature),
    )


def _on_levels(frame: Frame, models: Quadratics, walls: Walls, step: Floats) -> Floats:
    """Fix one integer after another at the better of its two levels, and solve for the rest."""
    box, is_integer = np.array([-frame.reach, frame.reach]), frame.cell > 0
    for _ in range(_BRANCHINGS):
        levels = np.divide(step, frame.cell, out=np.zeros(frame.size), where=is_integer)
        gaps = np.abs(levels - levels.round())
        if gaps[j := gaps.argmax()] < 1 / _OUT_OF_REACH:
            break
        options = []
        for level in np.floor(levels[j]), np.ceil(levels[j]):
            box[:, j] = level * frame.cell[j]
            options.append(sqp.solve(models, _boxed(walls, box), step.clip(*box))[0])
        step = min(options, key=lambda option: _badness(models, walls, option))
        box[:, j] = step[j]
    return frame.offsets(frame.points(step[None])[0])


def _badness(models: Quadratics, walls: Walls, step: Floats) -> float:
    """The merit at a high price, and a penalty outside the walls. It compares integers' levels."""
    prices = np.full(len(models.value) - 1, _HIGH_PRICE)
    outside = np.maximum(walls.normals @ step - walls.distances, 0.0).sum()
    return float(_merit(models.at(step)[0], prices) + _OUT_OF_REACH * outside)


def _prices(models: Quadratics, step: Floats, multipliers: Floats) -> Floats:
    """Prices at which a step that lessens the violations is worth twice what it costs in value."""
    prices = 2 * multipliers + _LEAST_PRICE
    before, after = models.value, models.at(step)[0]
    cost, worth = after[0] - before[0], (np.maximum(before, 0) - np.maximum(after, 0))[1:] @ prices
    return prices * max(1.0, min(2 * cost / worth, _OUT_OF_REACH)) if worth > 0 else prices


def _merit(values: Floats, prices: Floats) -> Floats:
    merits: Floats = values[..., 0] + np.maximum(values[..., 1:], 0.0) @ prices
    return merits


def _boxed(walls: Walls, box: Floats) -> Walls:
    axes = np.eye(box.shape[1])
    return _joined(walls, Walls(np.concatenate([-axes, axes]), np.concatenate([-box[0], box[1]])))


def _joined(first: Walls, second: Walls) -> Walls:
    return Walls(*map(np.concatenate, zip(first, second, strict=True)))
