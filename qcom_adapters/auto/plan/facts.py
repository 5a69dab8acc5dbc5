"""The tests that find the facts: is f noisy, has it ripples, and is it one wide funnel?"""

from __future__ import annotations

import bisect
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.annealing.slopes import without_outliers
from qcom_adapters.auto.guided.search import unexplained
from qcom_adapters.auto.plan import searches
from qcom_adapters.auto.plan.schedule import NONE_GUIDED, Facts, Step
from qcom_adapters.auto.sizing import settings_of
from qcom_adapters.core.phase import Phase, Reason, Status
from qcom_adapters.core.plan import Outcome
from qcom_adapters.core.results import HUGE, OBSERVED, Results
from qcom_adapters.core.run import Run
from qcom_adapters.core.streams import random_signs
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
_RIPPLE_RADII, _LINES, _STEEPER = np.geomspace(0.3, 0.001, 6), 3, 1.2
# The funnel test's radii, its least correlation, and the most that the bottom is off the centre.
_FUNNEL_RADII, _CORRELATION, _FARTHEST = np.linspace(0.05, 0.5, 32), 0.9, 0.7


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
    if isinstance(ended, RippleTest):
        facts.ripples = ended.answer
    if isinstance(ended, FunnelTest):
        facts.funnel = ended.answer


@dataclass
class _PairTest(Phase):
    """One generation of mirrored pairs u ± s, after which ``answer`` holds the answer."""

    u: Point
    value: float = 0.0
    answer: bool = False

    @abstractmethod
    def offsets(self, run: Run, block: int) -> Floats: ...

    @abstractmethod
    def judge(self, plus: Floats, minus: Floats) -> bool: ...

    def candidates(self, run: Run, block: int) -> Floats:
        offsets = self.offsets(run, block) * ~run.variables.unordered
        return self.u + np.stack([offsets, -offsets], axis=1).reshape(-1, len(self.u))

    def advance(self, run: Run, results: Results) -> Reason | None:
        results = results[(results.slot < self.size(run)) & (results.value < HUGE)]
        values = np.full(self.size(run), np.nan)
        values[results.slot] = without_outliers(results.value)
        with np.errstate(all="ignore"):
            self.answer = self.judge(values[::2], values[1::2])
        return Reason.FINISHED

    def adopt(self, run: Run) -> None:
        """Its point is as good as any to judge f by."""


@dataclass
class RippleTest(_PairTest):
    """Pairs on a few lines through the best point. In a bowl, even one with kinks, the steepness
    |f₊ + f₋ − 2f₀| / radius grows with the radius. With ripples a narrow pair is the steeper."""

    def size(self, run: Run) -> int:
        return 2 * _LINES * len(_RIPPLE_RADII)

    def offsets(self, run: Run, block: int) -> Floats:
        reach = np.minimum(run.variables.room(self.u) / _RIPPLE_RADII[0], 1.0)
        lines = reach * run.random(block).uniform(-1, 1, (_LINES, len(self.u)))
        return np.kron(lines, _RIPPLE_RADII[:, None])

    def judge(self, plus: Floats, minus: Floats) -> bool:
        steepness = np.abs(plus + minus - 2 * self.value).reshape(_LINES, -1) / _RIPPLE_RADII
        wider = np.fmin.accumulate(steepness, axis=1)
        return bool((steepness > _STEEPER * wider).any(axis=1).mean() > 0.5)

    def status(self, run: Run) -> Status:
        return Status("ripple test", float(_RIPPLE_RADII[0]), math.nan, math.nan)


@dataclass
class FunnelTest(_PairTest):
    """Pairs about the box's centre, at a radius r along random signs. If f is roughly
    c·|u − bottom|², then (f₊ + f₋) / 2 = a + c·N·r², and (f₊ − f₋) / 2r has the size
    2c·|bottom − centre|. It is a funnel if the first fits well, and the bottom is in the box."""

    def size(self, run: Run) -> int:
        return 2 * len(_FUNNEL_RADII)

    def offsets(self, run: Run, block: int) -> Floats:
        signs = random_signs(run.random(block), (len(_FUNNEL_RADII), len(self.u)))
        return signs * _FUNNEL_RADII[:, None]

    def judge(self, plus: Floats, minus: Floats) -> bool:
        is_whole = ~np.isnan(plus + minus)
        if is_whole.sum() < len(_FUNNEL_RADII) / 4:
            return False
        squares, plus, minus = _FUNNEL_RADII[is_whole] ** 2, plus[is_whole], minus[is_whole]
        even, odd, n = (plus + minus) / 2, (plus - minus) / 2, len(self.u)
        correlation = np.corrcoef(squares, even)[0, 1]
        c = correlation * even.std() / squares.std() / n
        off_centre = np.sqrt(odd @ odd / squares.sum() / n) / (2 * c)  # root mean square
        return bool(correlation > _CORRELATION and off_centre < _FARTHEST)

    def status(self, run: Run) -> Status:
        return Status("funnel test", float(_FUNNEL_RADII[-1]), math.nan, math.nan)


def _ripple_test(run: Run, step: Step) -> Phase | None:
    return RippleTest(run.incumbent(), run.best.value) if run.best.value < HUGE else None


def _funnel_test(run: Run, step: Step) -> Phase:
    return FunnelTest(np.where(run.variables.open | run.variables.unordered, run.incumbent(), 0.5))


TESTS = {"ripple test": _ripple_test, "funnel test": _funnel_test}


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
        return rows if block else np.vstack([_best_again(run), rows[1:]])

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
    _judge_change(run, _largest_change(run.archive))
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


def _largest_change(rows: Results) -> float:
    """The largest change of value among the points that were evaluated twice.

    A value from elsewhere may have been rounded, so it is compared only with others of its kind.
    """
    rows = rows[rows.value < HUGE]
    points = np.where(np.isnan(rows.x), np.inf, rows.x) + 0.0  # one NaN and one zero, as bytes
    first: dict[tuple[bytes, bool], float] = {}
    change = 0.0
    for point, slot, value in zip(points, rows.slot.tolist(), rows.value.tolist(), strict=True):
        earlier = first.setdefault((point.tobytes(), slot == OBSERVED), value)
        change = max(change, abs(value - earlier))
    return change


def _best_again(run: Run) -> Floats:
    """Return unit coordinates that give the best point to its last digit, if any nearby do."""
    variables, u = run.variables, run.incumbent()
    digits = np.arange(-4, 5)[:, None]
    tries = np.concatenate([[u], u + digits * np.spacing(u), u + digits * np.spacing(0.5)])
    is_same = variables.decode(tries) == run.front.x[0]
    exact: Floats = tries[is_same[:, variables.free].argmax(axis=0), np.arange(len(u))]
    return exact
