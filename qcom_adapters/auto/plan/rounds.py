"""How each search is sized and started for a round of a given length."""

from __future__ import annotations

import math

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.annealing.curvature import Curvature
from qcom_adapters.auto.annealing.search import POLISH_TIME, Annealing
from qcom_adapters.auto.local.descent import FIRST_RADIUS as DESCENT_RADIUS
from qcom_adapters.auto.local.descent import Descent
from qcom_adapters.auto.local.polish.noise_test import NoiseTest
from qcom_adapters.auto.local.polish.phase import Polish
from qcom_adapters.auto.population.cloud import FIRST_RADIUS, MOST_TRIPLES, Cloud
from qcom_adapters.auto.population.swarm import FEWEST_POINTS, Swarm
from qcom_adapters.auto.sizing import evaluations, settings_of
from qcom_adapters.core.results import HUGE, Best
from qcom_adapters.core.run import Run
from qcom_adapters.core.streams import PLAN
from qcom_adapters.space import moves

# Annealing has this many points for each variable, within limits. More only make a step cheaper.
_POINTS_PER_VARIABLE, _ANNEALING_POINTS = 0.4, (2, 40)
# The swarm starts with a point for every so many evaluations: a fixed number, plus so many for each
# variable. With more it could not converge in time.
_EVALUATIONS_PER_POINT, _SWARM_POINTS = (250, 12), (12, 100)
# A round of annealing has at least this many generations, if its count of points allows.
_GENERATIONS = 30
# A cloud takes about so many generations to converge.
_CLOUD_GENERATIONS = (100, 10)
#: Annealing sees through ripples better with every evaluation, up to about so many.
FULL_ANNEALING = (0, 500)
# A shorter round of annealing needs all its pairs for the slope, and learns no shape.
_LEARNING = (0, 300)
#: A search has found its basin after so many evaluations, and a polish is faster from there.
BASIN = (30, 8)
# What a round leaves for its polish, but at most a quarter.
_LAST_POLISH = (24, 8)
#: The least that buys a polish one step.
SHORTEST_POLISH = (9, 3)
#: The most that a polish gets when there is no budget.
FREE_POLISH = (0, 200)
# The polish's forward differences are the root of a float's precision. Shorter moves are rounding.
_STEP, _LEAST_MOVE = 1e-8, 1e-13
# With no budget, a run plans for this many times its length so far, and at least for this.
_GROWTH, _SHORTEST_HORIZON = 1.5, (300, 20)


def annealing(
    run: Run,
    length: float,
    u: Floats,
    radius: float | None,
    *,
    is_polished: bool = False,
    learns: bool = False,
) -> Annealing:
    """Start at the unit coordinates ``u``.

    If a polish follows, a short round leaves the narrow end of the schedule to it. A round that
    ``learns`` shapes its probes by the curvature of f, if it has the evaluations to spare.
    """
    count = min(_POINTS_PER_VARIABLE * len(u), length / (3 * _GENERATIONS))
    phase = Annealing.begin(run, u, _points(run, count, _ANNEALING_POINTS), length, radius)
    if is_polished and length < evaluations(run, FULL_ANNEALING):
        phase.last_time = POLISH_TIME
    if learns and length >= evaluations(run, _LEARNING):
        phase.curvature = Curvature(np.zeros_like(u))
    return phase


def swarm(run: Run, length: float, seeds: list[Best]) -> Swarm:
    """Start from the ``seeds`` and from random points."""
    settings = settings_of(run)
    count = _points(run, length / evaluations(run, _EVALUATIONS_PER_POINT), _SWARM_POINTS)
    last = count if settings.n_points else FEWEST_POINTS
    return Swarm.begin(run, (count, last), length, settings.radius, seeds)


def cloud(run: Run, length: float, u: Floats, radius: float | None = None) -> Cloud:
    """Start at the unit coordinates ``u``, with as many triples as can converge in time."""
    count = max(length / (3 * evaluations(run, _CLOUD_GENERATIONS)), 4 / 3 + math.log(len(u)))
    count = settings_of(run).n_points or math.ceil(count)
    return Cloud.begin(run, u, min(count, MOST_TRIPLES), length, radius or FIRST_RADIUS)


def descent(run: Run, length: float, is_fresh: bool) -> Descent:
    """Start at the best point or a random one. If no polish follows, it lasts while it gains."""
    u, best = run.incumbent(), run.best
    if is_fresh:
        u, best = moves.anywhere(run.variables, u, run.random(PLAN)), Best()
    patience = math.ceil(min(evaluations(run, BASIN), length))
    longest = patience if may_polish(run) else math.ceil(length)
    radius = settings_of(run).radius or DESCENT_RADIUS
    return Descent.begin(run, u, best, radius, patience, longest)


def polish(run: Run, start: Best, length: float) -> Polish | None:
    """Start at a point that has a value, if f and the settings allow a polish."""
    if length <= 0 or not may_polish(run) or start.u is None or start.value >= HUGE:
        return None
    step, end = np.full(len(start.u), _STEP), run.nfev + math.ceil(length)
    return Polish(start.u.copy(), step, end, least_move=_LEAST_MOVE, stage=NoiseTest(start.value))


def may_polish(run: Run) -> bool:
    """Whether a polish can work. Its differences along the axes would break linear constraints."""
    can_move = run.variables.n_continuous > 0 and run.variables.linear is None
    return settings_of(run).polish is not False and not run.noisy and can_move


def reserve(run: Run, length: float) -> float:
    """Return how many of a round's evaluations are set aside for its polish."""
    share = settings_of(run).polish
    if isinstance(share, float):
        return share * length
    share = min(evaluations(run, _LAST_POLISH), length / 4)
    return share if may_polish(run) and share >= evaluations(run, SHORTEST_POLISH) else 0


def horizon(run: Run) -> int:
    """Return the evaluations to plan for: those left, or with no budget, more than so far."""
    return run.left() or max(int(_GROWTH * run.nfev), evaluations(run, _SHORTEST_HORIZON))


def wide_start(run: Run) -> Floats:
    """Wide probes forget their start, and the box's centre is nearest to wherever they end."""
    variables, u = run.variables, run.incumbent()
    if run.nfev == 0 or settings_of(run).radius is not None:
        return u
    return np.where(variables.open | variables.unordered, u, 0.5)


def _points(run: Run, count: float, limits: tuple[int, int]) -> int:
    """The user's count of points, or else ``count`` within limits but enough for the workers."""
    count = min(max(round(count), limits[0]), limits[1])
    return settings_of(run).n_points or max(count, min(math.ceil(run.in_flight / 3), MOST_TRIPLES))
