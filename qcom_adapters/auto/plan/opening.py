"""The first stage: stretches of the guided search, and the local search from each new best point.

A small budget is spent here in full. A large one says that evaluations are cheap, and then the
model's own time counts. So the opening gets shorter as the budget grows, but is never skipped.
"""

from __future__ import annotations

import math

import numpy as np

from qcom_adapters.auto.guided.search import Guided
from qcom_adapters.auto.plan import local, rounds
from qcom_adapters.auto.plan.local import Task
from qcom_adapters.auto.plan.race import Race
from qcom_adapters.auto.sizing import evaluations, settings_of
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.plan import Outcome
from qcom_adapters.core.run import Run

# The opening takes all of a budget up to this, and as much if there is none. It takes half as much
# of a budget that is twice as large, and so on, down to the shortest.
_SMALL_BUDGET, _SHORTEST = (500, 2), 60
# A model learns little of very many variables. Between these counts of them, the guided search's
# part of the opening falls from all to nothing, and the descent takes its place.
_MODEL_VARIABLES = (80, 120)
#: The plan takes stock after every so many results.
STRETCH = 30
# Under noise the opening ends after so many results, since annealing averages more of them.
_NOISY_LENGTH = 100
# The local search waits for so many results. With discrete variables it waits for the second count.
_EARLIEST_LOCAL = (60, 200)
# It does not wait if more than this share of a stretch is infeasible: no model hits an equality.
_MOSTLY = 0.8
# Nor if x0 is good: after so many results, the best point is still this close to it.
_START_TEST, _START_RADIUS = 15, 0.1
# The local search at the opening's end gets at most this share of what is left.
_LAST_STEPS = 0.15


def length(run: Run) -> int:
    """Return the number of results at which the opening ends."""
    small = evaluations(run, _SMALL_BUDGET)
    if (left := run.left()) is None:
        return small
    budget = run.nfev + left
    return run.nfree + min(budget, max(math.ceil(small * small / budget), _SHORTEST))


def guided_length(run: Run) -> int:
    """Return the number of results up to which the guided search runs."""
    return round(length(run) * float(np.interp(run.variables.n_free, _MODEL_VARIABLES, (1, 0))))


def explore(run: Run, results: int) -> Phase:
    """Start the guided search for so many results, or where its part is over, the descent."""
    if (left := guided_length(run) - run.known) > 0:
        return Guided(run.known + min(results, left), run.budget)
    return rounds.descent(run, results)


def stretch(race: Race, run: Run, budget_left: float) -> Phase | None:
    """Start the next stretch, or return None if the opening is over."""
    left = _left(run)
    if left <= 0 or _noise_ends_it(run):
        return None
    results = STRETCH
    if run.known >= guided_length(run):  # a descent needs time to tune its radius
        results = evaluations(run, rounds.BASIN)
    elif run.x0 is not None and run.known < 2 * _START_TEST:
        results = _START_TEST
    return explore(run, min(results, left))


def refine(race: Race, run: Run, outcome: Outcome) -> Task | None:
    """Once the basin seems found, the local search may take the rest of the opening.

    At the opening's end it takes a few steps in any case, since ripples show best near a minimum.
    """
    if _left(run) <= 0:
        return Task(run.best, min(rounds.local_share(run, 0), _LAST_STEPS * rounds.horizon(run)))
    if not _is_time_to_refine(run):
        return None
    is_open_ended = run.left() is None and not run.variables.any_discrete
    return Task(run.best, evaluations(run, local.UNLIMITED) if is_open_ended else _left(run))


def _left(run: Run) -> int:
    return length(run) - run.known


def _is_time_to_refine(run: Run) -> bool:
    if isinstance(share := settings_of(run).polish, float) and run.budget is not None:
        return run.nfev + STRETCH > (1 - share) * run.budget
    broken = run.archive.violation[-STRETCH:]
    if broken.any() and (broken == broken.round()).all():  # a yes or no gives no slope to follow
        return False
    earliest = max(evaluations(run, rounds.BASIN), _EARLIEST_LOCAL[run.variables.any_discrete])
    return (
        run.known >= earliest
        or int(np.count_nonzero(broken)) > _MOSTLY * STRETCH
        or _has_good_start(run)
    )


def _has_good_start(run: Run) -> bool:
    """Whether x0 has just stood up to the first wide probes, so its basin is the one to refine."""
    is_time = run.x0 is not None and run.known < 2 * _START_TEST and not run.variables.any_discrete
    return is_time and bool(np.abs(run.incumbent() - run.start()).max() < _START_RADIUS)


def _noise_ends_it(run: Run) -> bool:
    """Whether annealing should take over: it has the time to, and no discrete variable to move."""
    basin = evaluations(run, rounds.BASIN)
    is_time = run.known >= max(basin, _NOISY_LENGTH) and rounds.horizon(run) >= basin
    return run.noisy and is_time and not run.variables.any_discrete
