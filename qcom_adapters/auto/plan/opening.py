"""The first stage: stretches of the guided search, and the local search from each new best point.

The local search here is the trust region, unless ``local`` calls for the polish. Where f is smooth,
the trust region also tries another basin after each stretch.

A small budget is spent here in full. A large one says that evaluations are cheap, and then the
model's own time counts. So the opening gets shorter as the budget grows, but is never skipped.
"""

from __future__ import annotations

import math

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.search import Guided, best_with
from qcom_adapters.auto.local.region import TrustRegion
from qcom_adapters.auto.plan import local, rounds
from qcom_adapters.auto.plan.basins import Basins
from qcom_adapters.auto.plan.local import Task
from qcom_adapters.auto.plan.race import Race
from qcom_adapters.auto.sizing import evaluations, settings_of
from qcom_adapters.core.phase import Phase, Reason
from qcom_adapters.core.plan import Outcome
from qcom_adapters.core.run import Run

# With this as S, the opening takes min(B, max(S² / B, 60)) of a budget B, and S if there is none.
# With constraints and no categories, S is twice as large.
_SMALL_BUDGET, _SHORTEST = (500, 2), 60
# A model learns little of very many variables. Between these counts of them, the guided search's
# part of the opening falls from all to nothing, and the descent takes its place.
_MODEL_VARIABLES = (80, 120)
#: The plan takes stock after every so many results.
STRETCH = 10
# Under noise the opening ends after so many results, since annealing averages more of them.
_NOISY_LENGTH = 100
# The local search waits for so many results, and for more if some variables are discrete.
_EARLIEST_LOCAL, _EARLIEST_IF_DISCRETE = 60, 200
# It does not wait if a quadratic predicts the values near the best point to within this share of
# their rise above it, or if the best point is this near x0.
_SMOOTH, _START_RADIUS = 0.3, 0.1
# The local search at the opening's end gets at most this share of what is left.
_LAST_STEPS = 0.15


def length(run: Run) -> int:
    """Return the number of results at which the opening ends."""
    small = evaluations(run, _SMALL_BUDGET) * (2 if _is_design(run) else 1)
    if (left := run.left()) is None:
        return small
    budget = run.nfev + left
    return run.nfree + min(budget, max(math.ceil(small * small / budget), _SHORTEST))


def guided_length(run: Run) -> int:
    """Return the number of results up to which the guided search runs."""
    return round(length(run) * float(np.interp(run.variables.n_free, _MODEL_VARIABLES, (1, 0))))


def is_all(run: Run) -> bool:
    """Whether the guided search takes the whole run: no other can learn from a pruned training."""
    return run.curves.prunes and guided_length(run) > 0


def completed(run: Run, given: Floats, block: int) -> Floats | None:
    """Only the guided search can choose some variables to suit the others, so it always does."""
    return best_with(run, given, block) if guided_length(run) else None


def explore(run: Run, results: int) -> Phase:
    """Start the guided search for so many results, or where its part is over, the descent."""
    if (left := guided_length(run) - run.known) > 0:
        return Guided(run.known + min(results, left), run.budget)
    return rounds.descent(run, results)


def stretch(race: Race, run: Run, budget_left: float) -> Phase | None:
    """Start the next stretch or a restart, or return None if the opening is over."""
    left = _left(run)
    if left <= 0 or _noise_ends_it(run):
        return None
    # A descent needs time to tune its radius.
    results = STRETCH if run.known < guided_length(run) else evaluations(run, rounds.BASIN)
    return _restart(race.basins, run) or explore(run, min(results, left))


def refine(race: Race, run: Run, outcome: Outcome) -> Task | None:
    """Note the phase that has ended, and ask for a local search from the best point.

    It may take the rest of the opening. At the opening's end it gets a few steps, since ripples
    show best near a minimum. ``LocalSearch.begin`` drops the task if that point is refined already.
    """
    race.basins.note(run, outcome)
    if _left(run) <= 0:
        return Task(run.best, min(rounds.local_share(run, 0), _LAST_STEPS * rounds.horizon(run)))
    is_due = _is_time_to_refine(race.basins, run) and not _seeks_feasibility(run)
    return Task(run.best, _left(run), in_region=True) if is_due else None


def _restart(basins: Basins, run: Run) -> Phase | None:
    """After a stretch, the trust region tries another basin, unless it had a new best to refine.

    It does so as long as it converges, which shows f to be smooth, or while no point is feasible.
    """
    is_promising = basins.verdict is Reason.CONVERGED or _seeks_feasibility(run)
    is_due = local.allows_region(run) and _is_time_to_refine(basins, run)
    if not (basins.last_stretch > 0 and is_promising and is_due):
        return None
    return TrustRegion.begin(run, basins.next_start(run), run.nfev + _left(run))


def _left(run: Run) -> int:
    return length(run) - run.known


def _seeks_feasibility(run: Run) -> bool:
    """Whether no point is feasible yet, and the trust region can look for one.

    It does not start from the run's best point then, which depends on the constraints' units.
    """
    return 0 < run.best.violation < math.inf and local.allows_region(run)


def _is_time_to_refine(basins: Basins, run: Run) -> bool:
    """Whether f seems smooth, or the guided search has had its time."""
    if isinstance(share := settings_of(run).polish, float) and run.budget is not None:
        return run.nfev + STRETCH > (1 - share) * run.budget
    earliest = _EARLIEST_IF_DISCRETE if run.variables.any_discrete else _EARLIEST_LOCAL
    if not local.allows_region(run):  # the polish is slow, so it waits for the basin
        earliest = max(earliest, evaluations(run, rounds.BASIN))
    if run.known >= earliest or basins.verdict is Reason.CONVERGED:
        return True
    return basins.verdict is None and (_is_design(run) or _has_good_start(run) or _is_smooth(run))


def _is_design(run: Run) -> bool:
    """Whether there are constraints and no categories. Only a local search can follow an edge."""
    return run.front.constraints.size > 0 and not run.variables.any_unordered


def _is_smooth(run: Run) -> bool:
    return local.allows_region(run) and TrustRegion.roughness(run, run.incumbent()) < _SMOOTH


def _has_good_start(run: Run) -> bool:
    """Whether x0 has just stood up to the first wide probes, so its basin is the one to refine."""
    is_time = run.x0 is not None and run.known < 2 * STRETCH and not run.variables.any_discrete
    return is_time and bool(np.abs(run.incumbent() - run.start()).max() < _START_RADIUS)


def _noise_ends_it(run: Run) -> bool:
    """Whether annealing should take over: it has the time to, and no discrete variable to move."""
    basin = evaluations(run, rounds.BASIN)
    is_time = run.known >= max(basin, _NOISY_LENGTH) and rounds.horizon(run) >= basin
    return run.noisy and is_time and not run.variables.any_discrete
