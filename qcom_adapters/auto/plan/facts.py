"""The tests that find the facts: is f noisy, has it ripples, and is it one wide funnel?"""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto import repeats
from qcom_adapters.auto.annealing.slopes import without_outliers
from qcom_adapters.auto.guided.search import unexplained
from qcom_adapters.auto.plan import searches
from qcom_adapters.auto.plan.schedule import FUNNEL_TEST, NONE_GUIDED, RIPPLE_TEST, Facts, Step
from qcom_adapters.auto.sizing import settings_of
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.plan import Outcome
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import random_signs
from qcom_adapters.core.history.results import HUGE, OBSERVED, Results
from qcom_adapters.storage.fields import Point

# A test for noise falls due after each of these counts of evaluations. One is not enough: a stepped
# score can tie by chance, and faint noise matters only once the search is near the optimum.
_TESTS_AFTER = (30, 90, 270)
# Each is skipped if the guided search's model explains all but this share of the variance.
_SUSPECT = (0.04, 0.002, 0.0)
# A space of up to so many points gets no test: it is better spent on a point that is left.
_SMALL_SPACE = 1000
# A change is no noise below these shares of the usual gap between values, and of the best value.
_NEGLIGIBLE, _ROUNDING = 1e-4, 1e-12
# The ripple test's radii and lines. On most of them, a narrow pair must be this many times steeper.
_RIPPLE_RADII, _LINES, _STEEPER = np.geomspace(0.3, 0.001, RIPPLE_TEST // 6), 3, 1.2
# The funnel test's radii, its least correlation, and the most that the bottom is off the centre.
_FUNNEL_RADII, _CORRELATION, _FARTHEST = np.linspace(0.05, 0.5, FUNNEL_TEST // 2), 0.9, 0.7


def update(facts: Facts, run: Run, outcome: Outcome | None) -> None:
    """Read the facts off the run, and off a test that has just ended."""
    variables, ended = run.variables, outcome and outcome.phase
    # A plan that begins among results takes over from another, which has had their tests.
    facts.noise_test_is_due = _suspects_noise(run, facts.spent if ended else run.nfev)
    facts.objectives, facts.pruned, facts.noisy = run.n_objectives, run.curves.prunes, run.noisy
    facts.continuous, facts.discrete = variables.n_continuous > 0, bool(variables.any_discrete)
    facts.categories, facts.linear = bool(variables.any_unordered), variables.linear is not None
    facts.constrained = run.front.constraints.size + run.archive.constraints.size > 0
    facts.free, facts.spent = run.nfree, run.nfev
    if isinstance(ended, PairTest):
        setattr(facts, ended.fact, ended.answer)


@dataclass
class PairTest(Phase):
    """One generation of mirrored pairs u ± offset, which gives the ``answer`` to a ``fact``."""

    fact: Literal["ripples", "funnel"]
    u: Point
    value: float = 0.0  # at u
    answer: bool = False

    def size(self, run: Run) -> int:
        return RIPPLE_TEST if self.fact == "ripples" else FUNNEL_TEST

    def candidates(self, run: Run, block: int) -> Floats:
        rng, n = run.random(block), len(self.u)
        if self.fact == "ripples":
            reach = np.minimum(run.variables.room(self.u) / _RIPPLE_RADII[0], 1.0)
            offsets = np.kron(reach * rng.uniform(-1, 1, (_LINES, n)), _RIPPLE_RADII[:, None])
        else:
            offsets = random_signs(rng, (len(_FUNNEL_RADII), n)) * _FUNNEL_RADII[:, None]
        return self.u + np.kron(offsets * ~run.variables.unordered, [[1.0], [-1.0]])

    def advance(self, run: Run, results: Results) -> Reason | None:
        results = results[(results.slot < self.size(run)) & (results.value < HUGE)]
        rises = np.full(self.size(run), np.nan)
        rises[results.slot] = without_outliers(results.value) - self.value
        even, odd = (rises[::2] + rises[1::2]) / 2, (rises[::2] - rises[1::2]) / 2
        with np.errstate(all="ignore"):
            is_local = self.fact == "ripples"
            self.answer = _has_ripples(even) if is_local else _is_funnel(even, odd, len(self.u))
        return Reason.FINISHED

    def adopt(self, run: Run) -> None:
        """Its point is as good as any to judge f by."""

    def status(self, run: Run) -> Status:
        return Status(f"{self.fact.rstrip('s')} test", math.nan, math.nan, math.nan)


def _has_ripples(even: Floats) -> bool:
    """In a bowl, even one with kinks, |f₊ + f₋ − 2f₀| / radius falls as the pairs get narrower."""
    steepness = np.abs(even).reshape(_LINES, -1) / _RIPPLE_RADII
    wider = np.fmin.accumulate(steepness, axis=1)
    return bool((steepness > _STEEPER * wider).any(axis=1).mean() > 0.5)


def _is_funnel(even: Floats, odd: Floats, n: int) -> bool:
    """If f is roughly c·|u − bottom|², a pair at the radius r has (f₊ + f₋) / 2 = a + c·N·r². And
    (f₊ − f₋) / 2 has the size 2c·√N·r·d, where d is the bottom's typical offset from the centre."""
    is_whole = ~np.isnan(even)
    if is_whole.mean() < 0.25:
        return False
    squares, even, odd = _FUNNEL_RADII[is_whole] ** 2, even[is_whole], odd[is_whole]
    correlation = np.corrcoef(squares, even)[0, 1]
    c = correlation * even.std() / squares.std() / n
    d = np.sqrt(odd @ odd / squares.sum() / n) / (2 * c)
    return bool(correlation > _CORRELATION and d < _FARTHEST)


def pair_test(run: Run, step: Step) -> PairTest | None:
    """Start the funnel test at the box's centre, or the ripple test at the best point."""
    if step.search == "funnel test":
        return PairTest("funnel", searches.centre(run))
    return PairTest("ripples", run.incumbent(), run.best.value) if run.best.value < HUGE else None


@dataclass
class NoiseTest(Phase):
    """One generation of another search, in which the best point takes the first slot."""

    model_based = True
    repeats_first = True

    search: Phase
    #: The best point's value. None if it came from elsewhere, where it may have been rounded.
    expected: float | None

    @classmethod
    def begin(cls, run: Run, later: Sequence[Step]) -> NoiseTest:
        """The guided search fills the other slots if it runs next, and else the descent."""
        is_next = any(step.search in ("opening", "guided") for step in later)
        is_guided = is_next and run.variables.n_free < NONE_GUIDED
        search = searches.guided if is_guided else searches.descent
        is_own = run.front.slot[0] != OBSERVED
        return cls(search(run, Step("", "best", 1)), run.best.value if is_own else None)

    def size(self, run: Run) -> int:
        return self.search.size(run)

    def candidates(self, run: Run, block: int) -> Floats:
        rows = self.search.candidates(run, block)
        return rows if block else np.vstack([repeats.best_again(run), rows[1:]])

    def advance(self, run: Run, results: Results) -> Reason | None:
        # A repeat that comes late is found in the archive, when a later phase has ended.
        again = results.value[(results.slot == 0) & (results.value < HUGE)]
        if self.expected is not None and again.size:
            _judge_change(run, abs(again[0] - self.expected))
        return Reason.FINISHED

    def adopt(self, run: Run) -> None:
        self.expected = None

    def status(self, run: Run) -> Status:
        return Status("noise test", math.nan, math.nan, math.nan)


def _suspects_noise(run: Run, since: int) -> bool:
    """Look for noise in the results, and return whether a test has fallen due ``since`` then."""
    settings = settings_of(run)
    matters = settings.search in (None, "guided") or settings.polish
    can_tell = settings.noisy is None and run.n_objectives == 1 and not run.curves.prunes
    if run.noisy or not (matters and can_tell):
        return False
    _judge_change(run, repeats.largest_change(run.archive))
    test = bisect.bisect(_TESTS_AFTER, run.nfev)
    is_due = test > bisect.bisect(_TESTS_AFTER, since) and not run.noisy
    has_best = run.best.value < HUGE and run.best.violation == 0
    if not (is_due and has_best) or run.variables.n_points() <= _SMALL_SPACE:
        return False
    return run.variables.n_free >= NONE_GUIDED or unexplained(run) >= _SUSPECT[test - 1]


def _judge_change(run: Run, change: float) -> None:
    """Tell the run that f is noisy, if this change of value at one point is more than rounding."""
    if change > 0:
        values = run.archive.value
        values = np.append(values[values < HUGE], run.best.value)
        usual_gap = np.median(values) - values.min()
        if change > max(_NEGLIGIBLE * usual_gap, _ROUNDING * abs(values.min())):
            run.found_noise()
