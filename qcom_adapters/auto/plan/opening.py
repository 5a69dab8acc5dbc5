"""How the default opens: with the guided search or a descent, and a polish where one will pay.

A small budget is spent here in full. A large one says that evaluations are cheap, so it gets a
short opening with no model, and the plan takes over.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters.auto.guided import noise
from qcom_adapters.auto.guided.forecast import NEAR
from qcom_adapters.auto.guided.quadratic import is_smooth
from qcom_adapters.auto.guided.search import Guided
from qcom_adapters.auto.local.descent import FIRST_RADIUS, Descent
from qcom_adapters.auto.local.polish.phase import NO_SLOPE, Polish
from qcom_adapters.auto.plan import rounds
from qcom_adapters.auto.plan.rounds import BASIN, FREE_POLISH, SHORTEST_POLISH
from qcom_adapters.auto.sizing import evaluations, settings_of
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.plan import Outcome
from qcom_adapters.core.results import HUGE
from qcom_adapters.core.run import Run
from qcom_adapters.core.settings import AutoSettings
from qcom_adapters.storage.fields import Value

# The model costs a millisecond or so for each evaluation, and learns little of more variables.
_MODEL_BUDGET, _MODEL_VARIABLES = 1000, 100
# Lengths are evaluations: a fixed number, plus so many for each variable.
# A larger budget has room for the plan's searches.
_SMALL_BUDGET = (500, 15)
# The opening's share of a large budget. Where the model meets discrete variables, it earns more.
_SHARE, _DISCRETE_SHARE = 0.1, 0.5
# So many workers are better used by the plan, after so many rounds.
_MANY_WORKERS, _ROUNDS = 32, 3
# With no budget the opening lasts this long, and up to the model's budget while it still gains.
_FREE_LENGTH, _PATIENCE = 300, 100
# Under noise the model hands over after so many results, since annealing averages more of them.
_NOISY_LENGTH = 100
# Up to here the guided search's own Newton steps do as well as a polish. Where variables are
# discrete, a polish cannot move them, so it waits longer, and longer still if f seems rough.
_EARLIEST_POLISH, _MIXED_POLISH, _ROUGH_POLISH = 60, 100, 200
# After so many results, a descent refines integers that have very many levels.
_FINE_LEVELS = 120
# A polish is considered each time after this many results.
_STRETCH = 30
# If more than this share of them is infeasible, it begins at once.
_MOSTLY = 0.8
# An x0 is good if, after so many evaluations, the best point is still this close to it.
_START_TEST, _START_RADIUS = 15, 0.1


@dataclass
class Opening:
    """The first part of the default's plan."""

    #: The best value when the last polish ended, and whether one found that it cannot work.
    polished: Value = math.nan
    is_rough: bool = False
    #: The best value when the last descent ended.
    descended: Value = math.nan

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase | None:
        """Return the phase that follows an outcome or the first one, or None to hand over."""
        settings, ended = settings_of(run), None if outcome is None else outcome.phase
        noise.look_for(run)
        if settings.search is not None or settings.n_points is not None:
            return Guided() if settings.search == "guided" else None
        if outcome is not None and isinstance(ended, Polish):
            self.polished = math.nan if outcome.reason == "out of time" else run.best.value
            self.is_rough = outcome.reason in NO_SLOPE
        if isinstance(ended, Descent):
            self.descended = run.best.value
        left = _opening_left(run)
        if isinstance(ended, Guided) and left > 0 and self._has_levels_to_refine(run):
            patience = min(evaluations(run, BASIN), left)
            return Descent.begin(run, run.incumbent(), run.best, NEAR, patience, longest=left)
        if isinstance(ended, Guided | Descent) and (polish := self._polish(run, settings, ended)):
            return polish
        if left <= 0 or (isinstance(ended, Descent) and _is_large(run)):
            return None
        if _tests_start(run) and run.nfev < _START_TEST:
            return Guided(run.known + min(_START_TEST - run.nfev, left), run.budget)
        to_basin = evaluations(run, BASIN) - run.known
        length = max(to_basin, _STRETCH)
        if affords_model(run) and to_basin > 0:
            length = min(to_basin, _STRETCH)
        if isinstance(settings.polish, float) and run.budget is not None:
            length = max(math.ceil(run.budget * (1 - settings.polish)) - run.nfev, 0) or left
        if affords_model(run):
            return Guided(run.known + min(length, left), run.budget)
        if left < length + evaluations(run, SHORTEST_POLISH):
            length = left
        radius = settings.radius or FIRST_RADIUS
        return Descent.begin(run, run.incumbent(), run.best, radius, length, longest=length)

    def _has_levels_to_refine(self, run: Run) -> bool:
        """Whether an integer's levels lie closer than the model's steps. No polish moves those."""
        if run.known < _FINE_LEVELS or run.noisy or run.best.value in (self.descended, HUGE):
            return False
        cells = run.variables.cell(run.incumbent()[None])[0]
        return bool((run.variables.discrete & ~run.variables.unordered & (cells < NEAR)).any())

    def _polish(self, run: Run, settings: AutoSettings, ended: Guided | Descent) -> Polish | None:
        """A polish of the best point, if f seems to allow one and it is worth the evaluations."""
        best, left = run.best, run.left()
        if not rounds.may_polish(run) or self.is_rough or best.value == self.polished:
            return None
        if best.value >= HUGE or _is_at_blind_edge(run):
            return None
        length = max(run.nfev, evaluations(run, FREE_POLISH)) if left is None else left
        if _is_large(run):
            length = math.ceil(_SHARE * length)
        elif left is None and run.variables.any_discrete:
            length = run.nfev  # the discrete variables wait for it
        is_wanted = isinstance(ended, Descent) or isinstance(settings.polish, float)
        if length < evaluations(run, SHORTEST_POLISH) or not (
            _has_good_start(run) or (not _is_large(run) and (is_wanted or _polish_pays(run)))
        ):
            return None
        return rounds.polish(run, best, length)


def _budget(run: Run) -> int:
    """The budget to plan for, or 0 if there is none or it is spent."""
    return run.nfev + left if (left := run.left()) else 0


def _is_large(run: Run) -> bool:
    return _budget(run) > evaluations(run, _SMALL_BUDGET)


def affords_model(run: Run) -> bool:
    return run.variables.n_free <= _MODEL_VARIABLES and _budget(run) <= _MODEL_BUDGET


def _opening_left(run: Run) -> int:
    """The results that the opening may still take."""
    budget, basin = _budget(run), evaluations(run, BASIN)
    if run.noisy and run.known >= max(basin, _NOISY_LENGTH) and not run.variables.any_discrete:
        is_too_late = budget and budget - run.nfev < basin
        return budget - run.nfev if is_too_late else 0
    if not budget:
        gains = run.variables.any_discrete and run.nfev - run.last_gain < _PATIENCE
        return max(basin, _MODEL_BUDGET if gains else _FREE_LENGTH) - run.known
    if not _is_large(run):
        return budget - run.nfev
    length = min(basin, _SHARE * budget)
    if run.variables.any_discrete and affords_model(run):
        length = _DISCRETE_SHARE * budget
    if run.in_flight >= _MANY_WORKERS:
        length = min(length, _ROUNDS * run.in_flight)
    return math.ceil(length) - run.known


def _tests_start(run: Run) -> bool:
    variables = run.variables
    return (
        run.x0 is not None and not variables.any_discrete and variables.n_free <= _MODEL_VARIABLES
    )


def _has_good_start(run: Run) -> bool:
    """Whether x0 has just stood up to the first wide probes, so its basin is the one to refine."""
    is_time = _tests_start(run) and _START_TEST <= run.nfev < 2 * _START_TEST
    return is_time and bool(np.abs(run.incumbent() - run.start()).max() < _START_RADIUS)


def _is_at_blind_edge(run: Run) -> bool:
    """Whether the search meets constraints that only say yes or no: they give a polish no slope."""
    broken = run.archive.violation[-_STRETCH:]
    return bool(broken.any() and (broken == broken.round()).all())


def _polish_pays(run: Run) -> bool:
    """Whether the basin is found, and the model has little more to teach."""
    rows = run.archive
    if np.mean(rows.violation[-_STRETCH:] > 0) > _MOSTLY:  # no model hits an equality
        return True
    if run.known < evaluations(run, BASIN):
        return False
    if rows.violation[-_STRETCH:].any():  # at a constraint's edge
        return True
    # A steep valley looks rough to a model, so only a polish can tell whether a polish will work.
    if run.known >= (_ROUGH_POLISH if run.variables.any_discrete else _EARLIEST_POLISH):
        return True
    is_gaining = run.nfev - run.last_gain < evaluations(run, SHORTEST_POLISH)
    return run.known >= _MIXED_POLISH and is_gaining and is_smooth(run, rows)
