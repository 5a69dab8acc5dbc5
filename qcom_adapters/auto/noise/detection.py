"""Whether f is noisy: one point that gives two results proves it, and a test asks for that.

A test repeats the best point. Under a pruner it repeats a training that was stopped early, which
costs little, and compares what the two report, if the reports are what makes the value.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.auto import repeats
from qcom_adapters.auto.local.region import TrustRegion
from qcom_adapters.auto.noise import replicates
from qcom_adapters.auto.sizing import settings_of
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.curves import Curve
from qcom_adapters.core.history.results import HUGE, OBSERVED, Results
from qcom_adapters.space import Variables
from qcom_adapters.storage.fields import ANY, Shape

# A test falls due after each of these counts of evaluations, until one has had an answer.
_UNTIL_ANSWERED = (10, 20, 40)
# The later ones are made anyway. Faint noise matters only near the optimum, and one branch of a
# space may be noisy where another is not.
_TESTS_AFTER = (*_UNTIL_ANSWERED, 90, 270)
# The first two are skipped if a quadratic predicts the values to within this share of their rise.
# That is tried with up to so many variables. Only a repeat shows the noise under a very wide range.
_EXACT, _FITTED_VARIABLES = 1e-6, 40
# With no budget, a space of up to so many points is taken to be gone through, and soon repeats.
_SMALL_SPACE = 40
# So is one of up to so many that the budget covers. Under linear constraints they must be counted.
_TINY_SPACE, _LISTED_POINTS = 20, 4096
# A change is no noise below these shares of the usual gap between values, and of their size.
_NEGLIGIBLE, _ROUNDING = 1e-4, 1e-12
# A fainter change is noise once it exceeds the mean gap between so many best values.
_LEADERS = 5
# Up to this share of a value, a change is taken for sums that were added in another order.
_SINGLE_PRECISION = 1e-6
# A change of this many times the usual values is a code for a failure, such as 1e20.
_FAILURE_CODE = 1e5
# Readings are clipped to this size, so that no sum or multiple of them overflows.
_LARGEST = 1e300
# A test waits for its repeat for so many rounds of all that is in flight.
_ROUNDS_TO_WAIT = 3
# Points this close in the unit cube differ by rounding alone.
_LAST_DIGITS = 1e-12
# Of one call's observed rows, the last are compared: so many, and with many variables fewer.
_MOST_ROWS, _MOST_CELLS = 512, 2**15


def is_ruled_out(run: Run) -> bool:
    """Whether f is known to have no noise: by the user's word, a repeat, or an exact model."""
    if run.noisy:
        return False
    return run.repeatable or getattr(run.settings, "noisy", None) is False or _is_explained(run)


def is_test_due(run: Run, since: int) -> bool:
    """Look for noise in the results, and return whether a test has fallen due ``since`` then."""
    if run.noisy or settings_of(run).noisy is not None:
        return False
    rows = _with_values(run.archive)
    earlier, later = repeats.twins(rows.x)
    # A value from elsewhere may have been rounded, and that of a training may be a forecast.
    is_alike = (rows.slot[earlier] == OBSERVED) == (rows.slot[later] == OBSERVED)
    is_alike &= np.array([not len(curve.steps) for curve in _curves(run, rows.x[later])], bool)
    _judge_rows(run, rows, earlier[is_alike], later[is_alike])

    test = bisect.bisect(_TESTS_AFTER, run.nfev)
    if test <= bisect.bisect(_TESTS_AFTER, since) or not _may_test(run) or run.best.value >= HUGE:
        return False
    if run.repeatable and run.n_objectives > 1:  # no local search depends on it
        return False
    if run.repeatable and test <= len(_UNTIL_ANSWERED):
        return test == 2 and _may_have_tied(rows, earlier, later)
    if run.repeatable and len(later) > 1 and test < len(_TESTS_AFTER):  # it has had a second one
        return False
    return test >= len(_UNTIL_ANSWERED) or not _is_explained(run)


def until_test(run: Run) -> float:
    """Return the evaluations until a test falls due that the run is waiting for, or inf."""
    counts = _UNTIL_ANSWERED if not run.repeatable and _may_test(run) else ()
    return min((count - run.nfev for count in counts if count > run.nfev), default=math.inf)


def finds_replicates(run: Run, latest: Results, n_new: int) -> bool:
    """Judge the last ``n_new`` of the open generation's rows, and return whether they are noisy."""
    if run.noisy or settings_of(run).noisy is not None:
        return False
    latest = latest[-max(min(_MOST_ROWS, _MOST_CELLS // run.variables.size), 2) :]
    n_new = len(_with_values(latest[-n_new:]))
    rows = _with_values(Results.join([run.archive, latest]))
    first_new = len(rows) - n_new
    earlier, later = repeats.twins(rows.x)
    is_news = later >= first_new
    is_news &= np.array([curve.state != "pruned" for curve in _curves(run, rows.x[later])], bool)
    _judge_rows(run, rows, earlier[is_news], later[is_news])
    if n_new and not run.noisy and run.n_objectives == 1 and not run.curves.prunes:
        new = np.arange(first_new, len(rows))
        if replicates.differ(run.variables, rows, new, rows.slot == OBSERVED):
            run.found_noise()
    return run.noisy


@dataclass
class NoiseTest(Phase):
    """Another search, in which an old point takes the first slot. It ends with that result."""

    model_based = True

    search: Phase
    #: The old point, its objective and constraints, and what it reported on the way.
    x: Annotated[Floats, Shape("X", within=ANY)]
    readings: Annotated[Floats, Shape("r", within=ANY)]
    curve: Curve
    #: False if it came from elsewhere, where the point or its value may have been rounded.
    is_own: bool
    #: The count of evaluations at which a repeat that is late is given up. None until it is late.
    end: int | None = None

    @classmethod
    def begin(cls, run: Run, search: Phase) -> NoiseTest:
        """Repeat the best of the trainings that were stopped earliest, or else the best point."""
        rows, stops = run.front[run.front.ranking()[:1]], []
        if run.curves.prunes and _follows_from_curve(run, rows):
            known = run.archive
            known = known[run.ledger.is_reachable(known)]
            stops = [
                (len(curve.steps), curve.values.min(), row)
                for row, curve in enumerate(_curves(run, known.x))
                if curve.state == "pruned" and not curve.has_failed
            ]
            rows = known[np.array([min(stops)[-1]])] if stops else rows
        curve, is_own = _curves(run, rows.x)[0], bool(stops) or bool(rows.slot[0] != OBSERVED)
        return cls(search, rows.x[0].copy(), _readings(rows)[0], curve, is_own)

    @property
    def repeats_first(self) -> bool:  # type: ignore[override]
        return self.end is None

    @property
    def eager(self) -> bool:  # type: ignore[override]
        return self.end is not None

    def size(self, run: Run) -> int:
        return self.search.size(run)

    def candidates(self, run: Run, block: int) -> Floats:
        rows = self.search.candidates(run, block)
        if block or not self.repeats_first:
            return rows
        return np.vstack([repeats.exactly(run, self.x), rows[1:]])

    def advance(self, run: Run, results: Results) -> Reason | None:
        u = run.variables.encode(self.x[None])
        gaps = np.abs(np.nan_to_num(results.u, nan=-1.0) - np.nan_to_num(u, nan=-1.0)).max(axis=1)
        if gaps.min() <= _LAST_DIGITS:
            return self._conclude(run, results[gaps.argmin(keepdims=True)])
        if self.end is None and (results.slot == 0).any():  # it was not run quite as asked
            _judge_measured(run, results.x[results.slot == 0][0])
            return Reason.FINISHED
        if self.end is None:
            self.end = run.nfev + _ROUNDS_TO_WAIT * run.in_flight
        return Reason.FINISHED if run.nfev >= self.end or run.noisy else None

    def _conclude(self, run: Run, again: Results) -> Reason | None:
        """Compare the repeat with the old point. If rounding may explain a change, repeat that."""
        curve, readings = _curves(run, again.x)[0], _readings(again)[0]
        verdicts = [_curves_differ(run, self.curve, curve)]
        if "pruned" not in (self.curve.state, curve.state) and again.value[0] < HUGE:
            verdicts += _readings_differ(_with_values(run.archive), self.readings, readings)
        is_exact = self.is_own and len(repeats.twins(np.vstack([self.x, again.x]))[0]) > 0
        if any(verdicts) and not is_exact:
            self.x, self.readings, self.curve = again.x[0].copy(), readings, curve
            self.is_own, self.end = True, None
            return None
        _note(run, verdicts)
        return Reason.FINISHED

    def adopt(self, run: Run) -> None:
        """Its point is as good as any to judge f by."""

    def status(self, run: Run) -> Status:
        return Status("noise test", math.nan, math.nan, math.nan)


def _follows_from_curve(run: Run, best: Results) -> bool:
    """Whether the value is the folds' mean, or the last or lowest report, and no further score."""
    reports = _curves(run, best.x)[0].values
    if run.folds is not None or not len(reports):
        return True
    usual = [reports[-1], reports.min()]
    return bool(np.isclose(best.objectives[0, 0], usual, rtol=_SINGLE_PRECISION, atol=0).any())


def _may_test(run: Run) -> bool:
    """Whether the answer is open and matters, and a repeat leaves time to try a small space."""
    settings = settings_of(run)
    matters = settings.search in (None, "guided") or settings.polish
    if settings.noisy is not None or run.noisy or not matters:
        return False
    n_points, budget = _count_points(run.variables), run.budget
    if budget is None:
        return n_points > _SMALL_SPACE
    return n_points > budget or _TINY_SPACE < n_points < budget


def _count_points(variables: Variables) -> float:
    """The points of the space. Of a large grid, those that break a linear constraint count too."""
    if variables.linear is None or variables.n_points() > _LISTED_POINTS:
        return variables.n_points()
    grid = variables.grid_through(variables.low, variables.step > 0)
    return float(np.count_nonzero(variables.allows(grid)))


def _is_explained(run: Run) -> bool:
    """Whether a quadratic fits exactly. A Gaussian process cannot tell faint noise from none."""
    variables = run.variables
    if variables.any_discrete or variables.n_free > _FITTED_VARIABLES or run.n_objectives > 1:
        return False
    if run.best.value >= HUGE or run.n_constraints or run.curves.prunes:
        return False
    values = _with_values(run.archive).value
    is_plateau = np.count_nonzero(values == run.best.value) > 1
    return not is_plateau and TrustRegion.roughness(run, run.incumbent()) < _EXACT


def _may_have_tied(rows: Results, earlier: Ints, later: Ints) -> bool:
    """Whether a lone repeat gave a value that other points have too, as in a stepped score."""
    return len(later) == 1 and int(np.count_nonzero(rows.value == rows.value[earlier[0]])) > 2


def _with_values(rows: Results) -> Results:
    return rows[np.isfinite(rows.objectives[:, 0])]


def _readings(rows: Results) -> Floats:
    return np.hstack([rows.objectives, rows.constraints]).clip(-_LARGEST, _LARGEST)


def _curves(run: Run, x: Floats) -> list[Curve]:
    """What each point reported when it was last evaluated."""
    keys, none = run.ledger.seen.keys(np.where(np.isnan(x), np.nan, x)), Curve()
    return [run.curves.news.get(key) or run.curves.shown.get(key, none) for key in keys]


def _note(run: Run, verdicts: list[bool | None]) -> None:
    """Tell the run whether repeated numbers differed. None is for one that says nothing."""
    if any(verdicts):
        run.found_noise()
    elif False in verdicts:
        run.repeatable = True


def _judge_rows(run: Run, rows: Results, earlier: Ints, later: Ints) -> None:
    """Compare pairs of rows at one point. If just one was observed, it may have been rounded."""
    readings, is_observed = _readings(rows), rows.slot == OBSERVED
    is_same = (readings[earlier] == readings[later]).all(axis=1)
    is_alike = is_observed[earlier] == is_observed[later]  # else one may be a copy of the other
    run.repeatable |= bool((is_same & is_alike).any())
    for a, b in zip(earlier[~is_same].tolist(), later[~is_same].tolist(), strict=True):
        if run.noisy:
            return
        again = readings[b]
        if is_observed[b] and not is_observed[a]:
            is_rounding = np.abs(again - readings[a]) <= list(map(_half_a_digit, again.tolist()))
            again = np.where(is_rounding, readings[a], again)
        verdicts = _readings_differ(rows, readings[a], again)
        if any(verdicts) or is_observed[a] == is_observed[b]:
            _note(run, verdicts)


def _judge_measured(run: Run, x: Floats) -> None:
    """Compare the row at ``x`` with those whose measured settings are close to it."""
    rows = _with_values(run.archive)
    is_new = (rows.x == x).all(axis=1)
    if is_new.any() and replicates.differ(run.variables, rows, np.flatnonzero(is_new), is_new):
        run.found_noise()


def _half_a_digit(value: float) -> float:
    """The most that rounding can have moved a value: 0.005 for 0.93."""
    exponent = Decimal(repr(value)).normalize().as_tuple().exponent
    return 0.5 * 10.0**exponent if isinstance(exponent, int) else 0.0


def _readings_differ(rows: Results, first: Floats, again: Floats) -> list[bool | None]:
    """A verdict on each objective, and True for each constraint that has changed."""
    count, size, verdicts = rows.objectives.shape[1], min(len(first), len(again)), []
    has_changed = repeats.changed_constraints(first[count:size], again[count:size])
    for column, (a, b, usual) in enumerate(zip(first, again, _readings(rows).T, strict=False)):
        if column < count:
            verdict = _differ(a, b, usual)
            verdicts.append(True if verdict is None and _reorders(a, b, usual) else verdict)
        elif has_changed[column - count] and a != 0 != b and _differ(a, b, usual):
            verdicts.append(True)  # but 0 may stand for one that was not told
    return verdicts


def _reorders(a: float, b: float, usual: Floats) -> bool:
    """Whether a change that is faint beside all values could still reorder the best few."""
    gaps = np.diff(np.sort(usual)[:_LEADERS])
    is_usual = max(a, b) <= np.median(usual)  # and so no code for a failure
    return bool(len(usual) > _LEADERS and is_usual and abs(a - b) > gaps.mean())


def _curves_differ(run: Run, first: Curve, again: Curve) -> bool | None:
    """A verdict on the steps that both have reported, however far either went on."""
    steps, here, there = np.intersect1d(first.steps, again.steps, return_indices=True)
    a, b = first.values, again.values
    if run.folds is None:  # a learning curve keeps its lowest value so far, but for the last
        a, b = np.minimum.accumulate(a), np.minimum.accumulate(b)
    a, b = a[here], b[there]
    if not len(steps) or max(a.max(), b.max()) >= _LARGEST:
        return None
    return not np.allclose(a, b, rtol=_SINGLE_PRECISION, atol=0)


def _differ(a: float, b: float, usual: Floats) -> bool | None:
    """Whether two readings differ by noise, given those of all points.

    None if one has failed, or if the change is too faint to matter yet.
    """
    change = abs(a - b)
    if not change > 0:
        return None if math.isnan(change) else False
    usual = np.append(usual[np.abs(usual) < _LARGEST], min(a, b, key=abs))
    middle = float(np.median(usual))
    gap = middle - usual.min()
    if len(usual) > 3 and change > _FAILURE_CODE * (max(gap + abs(middle), abs(usual[-1])) or 1.0):
        return None
    if change > max(_NEGLIGIBLE * gap, _ROUNDING * abs(usual[-1])):
        return True
    return None if change > _SINGLE_PRECISION * abs(usual[-1]) else False
