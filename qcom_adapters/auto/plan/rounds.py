"""How each global search is sized for a round of a given length, and where it starts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.annealing.search import POLISH_TIME, Annealing
from qcom_adapters.auto.local import descent as descents
from qcom_adapters.auto.local.descent import Descent
from qcom_adapters.auto.population import swarm_moves
from qcom_adapters.auto.population.cloud import FIRST_RADIUS, Cloud
from qcom_adapters.auto.population.swarm import FEWEST_POINTS, Swarm
from qcom_adapters.auto.sizing import MOST_TRIPLES, evaluations, is_crowded, is_default, settings_of
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.results import Best
from qcom_adapters.core.run import Run
from qcom_adapters.core.streams import PLAN
from qcom_adapters.space import moves

#: Starts a search for so many evaluations.
Starter = Callable[[Run, float], Phase]

# Annealing has this many points for each variable, within limits. More points find no better
# minima. They only spread the cost of a generation's bookkeeping.
_POINTS_PER_VARIABLE, _ANNEALING_POINTS = 0.4, (2, 40)
# A round of annealing has at least this many generations, if its count of points allows.
_GENERATIONS = 30
# The swarm starts with a point for every so many evaluations. More could not converge in time.
_EVALUATIONS_PER_POINT = (125, 6)
# A cloud takes about so many generations to converge.
_CLOUD_GENERATIONS = (100, 10)
# The radius of a search that is to stay in the best point's basin.
_NEAR_RADIUS = 0.05
# Under noise a shorter round stays near the best point, at this radius: it could not get back.
_SHORTEST_WIDE_ROUND, _NARROW_RADIUS = (0, 150), 0.15
# Annealing sees through ripples better with every evaluation, up to about so many.
_FULL_ROUND = (0, 500)
#: A search has found its basin after so many evaluations, and a local search is faster from there.
BASIN = (30, 8)
#: The least that buys a local search one step.
SHORTEST_LOCAL = (9, 3)
# The local search after a round gets a few steps, or this share of the round if that is more.
_FEW_STEPS, _LOCAL_SHARE = (24, 8), 0.05
# With no budget, a run plans for this many times its length so far, and at least for this.
_GROWTH, _SHORTEST_HORIZON = 1.5, (300, 20)
# Under linear constraints, a step of the polish costs the cube of the count of variables.
_MOST_UNDER_LINEAR = 1000


def annealing(run: Run, length: float) -> Phase:
    """Start wide. A short round leaves the narrow end of its schedule to the local search."""
    phase = _annealing(run, length, _wide_start(run), settings_of(run).radius)
    if allows_polish(run) and is_default(run) and length < evaluations(run, _FULL_ROUND):
        phase.last_time = POLISH_TIME
    return phase


def under_noise(run: Run) -> Phase:
    """Start annealing for all that is left: wide, or if time is short, near the best estimate."""
    length, radius = horizon(run), settings_of(run).radius
    if run.nfev == 0 or length >= evaluations(run, _SHORTEST_WIDE_ROUND):
        return _annealing(run, length, _wide_start(run), radius)
    u = run.incumbent() if run.average is None else run.average.u
    return _annealing(run, length, u, radius or _NARROW_RADIUS)


def _annealing(run: Run, length: float, u: Floats, radius: float | None) -> Annealing:
    count = min(_POINTS_PER_VARIABLE * len(u), length / (3 * _GENERATIONS))
    return Annealing.begin(run, u, _points(run, count, _ANNEALING_POINTS), length, radius)


def swarm(run: Run, length: float, seeds: Sequence[Best] = ()) -> Phase:
    """Start from the ``seeds`` and from random points."""
    settings = settings_of(run)
    count = _points(run, length / evaluations(run, _EVALUATIONS_PER_POINT), swarm_moves.POINTS)
    last = count if settings.n_points else FEWEST_POINTS
    return Swarm.begin(run, (count, last), length, settings.radius, seeds)


def swarm_from_best(run: Run, length: float) -> Phase:
    """Start from the best point and from random ones."""
    return swarm(run, length, [run.best])


def cloud(run: Run, length: float) -> Phase:
    """Start wide."""
    return _cloud(run, length, _wide_start(run), settings_of(run).radius or FIRST_RADIUS)


def near_best(run: Run, length: float) -> Phase:
    """Start the cloud in the best point's basin."""
    return _cloud(run, length, run.incumbent(), _NEAR_RADIUS)


def _cloud(run: Run, length: float, u: Floats, radius: float) -> Phase:
    """As many triples as can converge in time. It moves no category, so the descent stands in."""
    if run.variables.any_unordered and settings_of(run).search is None:
        return descent(run, length)
    count = max(length / (3 * evaluations(run, _CLOUD_GENERATIONS)), 4 / 3 + math.log(len(u)))
    count = settings_of(run).n_points or math.ceil(count)
    return Cloud.begin(run, u, min(count, MOST_TRIPLES), length, radius)


def descent(run: Run, length: float) -> Phase:
    """Start at the best point."""
    radius = settings_of(run).radius or descents.FIRST_RADIUS
    return Descent.begin(run, run.incumbent(), run.best, radius, length)


def descent_to_a_basin(run: Run, length: float) -> Phase:
    """Start a descent that only has to find a basin: the first at x0, later ones anywhere."""
    if not allows_polish(run):
        return descent(run, length)
    u, radius = run.incumbent(), settings_of(run).radius or descents.FIRST_RADIUS
    if run.has_begun:
        u = moves.anywhere(run.variables, u, run.random(PLAN))
    return Descent.begin(run, u, Best(), radius, min(length, evaluations(run, BASIN)))


def allows_polish(run: Run) -> bool:
    """Whether the settings, f and the workers allow the polish."""
    if run.variables.linear is not None and run.variables.n_free > _MOST_UNDER_LINEAR:
        return False
    is_wanted = settings_of(run).polish is not False and not is_crowded(run)
    return is_wanted and not run.noisy and run.variables.n_continuous > 0


def local_share(run: Run, length: float) -> float:
    """Return the evaluations for the local search after a round of this length."""
    if isinstance(share := settings_of(run).polish, float):
        return max(length * share / (1 - share), evaluations(run, SHORTEST_LOCAL))
    return max(evaluations(run, _FEW_STEPS), _LOCAL_SHARE * length)


def before_local(run: Run, length: float) -> float:
    """Return a round's part of these evaluations. The rest is for its local search."""
    if not allows_polish(run):
        return length
    if isinstance(share := settings_of(run).polish, float):
        return length * (1 - share)
    return length - min(local_share(run, length), length / 4)


def horizon(run: Run) -> int:
    """Return the evaluations to plan for: those left, or with no budget, more than so far."""
    return run.left() or max(int(_GROWTH * run.nfev), evaluations(run, _SHORTEST_HORIZON))


def _wide_start(run: Run) -> Floats:
    """The box's centre: a wide search may end anywhere, and the centre is nearest on average."""
    variables, u = run.variables, run.incumbent()
    if run.nfev == 0 or settings_of(run).radius is not None or run.n_objectives > 1:
        return u
    return np.where(variables.open | variables.unordered, u, 0.5)


def _points(run: Run, count: float, limits: tuple[int, int]) -> int:
    """The user's count of points, or else ``count`` within limits but enough for the workers."""
    count = min(max(round(count), limits[0]), limits[1])
    return settings_of(run).n_points or max(count, min(math.ceil(run.in_flight / 3), MOST_TRIPLES))
