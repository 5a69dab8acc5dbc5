"""The one registry of searches: how each is sized for a step, and what the step's start means."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.annealing.search import POLISH_TIME, Annealing
from qcom_adapters.auto.guided.search import Guided
from qcom_adapters.auto.local import descent as descents
from qcom_adapters.auto.local.polish import Polish
from qcom_adapters.auto.plan.schedule import NONE_GUIDED, Step
from qcom_adapters.auto.population import cloud as clouds
from qcom_adapters.auto.population.front_swarm import FrontSwarm
from qcom_adapters.auto.population.swarm import FEWEST_POINTS, Swarm
from qcom_adapters.auto.population.swarm_moves import POINTS
from qcom_adapters.auto.sizing import MOST_TRIPLES, ROUNDING, Linear, settings_of
from qcom_adapters.core.engine.phase import Phase
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import HUGE, Best

#: The guided search stops after every so many results, so that the plan can take stock.
STRETCH = 10
# Annealing has this many points for each variable, within limits. More points find no better
# minima. They only spread the cost of a generation's bookkeeping.
_POINTS_PER_VARIABLE, _ANNEALING_POINTS = 0.4, (2, 40)
# A round of annealing has at least this many generations, if its count of points allows.
_GENERATIONS, _SHORT_ROUND = 30, Linear(per_variable=500)
# The swarm starts with a point for every so many evaluations. More could not converge in time.
_EVALUATIONS_PER_POINT = Linear(base=125, per_variable=6)
# A cloud takes about so many generations to converge.
_CLOUD_GENERATIONS = Linear(base=100, per_variable=10)
# The first radii of searches that are to stay in the best point's basin.
_NEAR_ANNEALING, _NEAR_CLOUD = 0.15, 0.05
# The polish's forward differences are the root of a float's precision.
_DIFFERENCE = 1e-8


def guided(run: Run, step: Step) -> Phase:
    """One stretch. It keeps nothing of its own, so the next goes on where it ends."""
    return Guided(run.known + min(STRETCH, math.ceil(step.evaluations)), run.budget)


def annealing(run: Run, step: Step) -> Phase:
    """A short round leaves the narrow end of its cooling to the polish."""
    (u, radius), length = _start(run, step, _NEAR_ANNEALING), step.evaluations
    count = min(_POINTS_PER_VARIABLE * len(u), length / (3 * _GENERATIONS))
    points = _points(run, count, _ANNEALING_POINTS)
    if run.noisy and length > 3 * points:  # a last generation must not eat into the repeats
        length -= length % (3 * points)
    phase = Annealing.begin(run, u, points, length, radius)
    if step.then_polish and length < _SHORT_ROUND(len(u)):
        phase.last_time = POLISH_TIME
    return phase


def cloud(run: Run, step: Step) -> Phase:
    """As many triples as can converge in time, and at least CMA-ES's 4 + 3·ln N candidates."""
    u, radius = _start(run, step, _NEAR_CLOUD)
    count = max(step.evaluations / _CLOUD_GENERATIONS(len(u)), 4 + 3 * math.log(len(u))) / 3
    count = min(settings_of(run).n_points or math.ceil(count), MOST_TRIPLES)
    return clouds.Cloud.begin(run, u, count, step.evaluations, radius or clouds.FIRST_RADIUS)


def swarm(run: Run, step: Step) -> Phase:
    """Random points, and unless it starts afresh, the best that are known."""
    settings, is_fresh = settings_of(run), step.start == "box"
    if run.n_objectives > 1:
        return FrontSwarm.begin(run, run.archive[:0] if is_fresh else run.archive)
    count = _points(run, step.evaluations / _EVALUATIONS_PER_POINT(run.variables.n_free), POINTS)
    last, seeds = settings.n_points or FEWEST_POINTS, [] if is_fresh else [run.best]
    return Swarm.begin(run, (count, last), step.evaluations, settings.radius, seeds)


def descent(run: Run, step: Step) -> Phase:
    """It always starts at the best point."""
    radius = settings_of(run).radius or descents.FIRST_RADIUS
    return descents.Descent.begin(run, run.incumbent(), run.best, radius, step.evaluations)


def polish(run: Run, start: Best, length: float) -> Phase | None:
    """Start at a point, unless it has no value."""
    if start.u is None or start.value >= HUGE:
        return None
    differences, end = np.full(len(start.u), _DIFFERENCE), run.nfev + math.ceil(length)
    return Polish(start.u.copy(), differences, end, least_move=ROUNDING)


SEARCHES = {search.__name__: search for search in (guided, annealing, cloud, swarm, descent)}


def filler(run: Run, later: Sequence[Step]) -> Phase:
    """The search for the slots that repeats leave: the guided one while it is cheap enough."""
    is_next = any(step.search in ("opening", "guided") for step in later) or not later
    search = guided if is_next and run.variables.n_free < NONE_GUIDED else descent
    return search(run, Step("", "best", 1))


def centre(run: Run) -> Floats:
    """The box's centre. An open side and a category have none, and stay as at the best point."""
    return np.where(run.variables.open | run.variables.unordered, run.incumbent(), 0.5)


def _start(run: Run, step: Step, near: float) -> tuple[Floats, float | None]:
    """A point and a radius. A wide search may end anywhere, so it starts at the box's centre."""
    u, radius = run.incumbent(), settings_of(run).radius
    if step.start != "box":
        return u if run.average is None else run.average.u, radius or near
    stays = run.nfev == 0 or radius is not None or run.n_objectives > 1
    return u if stays else centre(run), radius


def _points(run: Run, count: float, limits: tuple[int, int]) -> int:
    """The user's count of points, or else ``count`` within limits but enough for the workers."""
    count = min(max(round(count), limits[0]), limits[1])
    return settings_of(run).n_points or max(count, min(math.ceil(run.in_flight / 3), MOST_TRIPLES))
