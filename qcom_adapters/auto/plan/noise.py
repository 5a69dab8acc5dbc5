"""The one test for noise: the best point is asked again. To a model, noise looks like roughness."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided.search import unexplained
from qcom_adapters.auto.plan import opening
from qcom_adapters.auto.sizing import settings_of
from qcom_adapters.core.phase import Phase, Reason, Status
from qcom_adapters.core.plan import Outcome
from qcom_adapters.core.results import HUGE, OBSERVED, Results
from qcom_adapters.core.run import Run

# A test falls due after each of these counts of evaluations. One is not enough: a stepped score can
# tie by chance, and faint noise matters only once the search is near the optimum.
_TESTS_AFTER = (30, 90, 270)
# A repeat is wasted on a smooth f. So each test is skipped if the guided search's model explains
# all but this share of the variance.
_SUSPECT = (0.04, 0.002, 0.0)
# A space of up to so many points gets no test: it is better spent on a point that is left.
_SMALL_SPACE = 1000
# A change below this share of the usual gap between values is rounding, or too small to matter.
_NEGLIGIBLE = 1e-4
# So is one below this share of the best value: threads may add up a sum in any order.
_ROUNDING = 1e-12


@dataclass
class NoiseTests:
    """The plan's count of its tests, which the results alone would not tell."""

    done: int = 0

    def test(self, run: Run, outcome: Outcome | None) -> NoiseTest | None:
        """Look for noise in the results, and return a test if one is due."""
        if run.noisy or settings_of(run).noisy is not None:
            return None
        _judge(run, _largest_change(run.archive))
        done, self.done = self.done, bisect.bisect(_TESTS_AFTER, run.nfev)
        # A plan that begins among results takes over from another, which has had those tests.
        is_due = self.done > done and outcome is not None and not run.noisy
        # Which infeasible point is the best depends on the constraints' units.
        has_best = run.best.value < HUGE and run.best.violation == 0
        if not is_due or not has_best or run.variables.n_points() <= _SMALL_SPACE:
            return None
        if opening.guided_length(run) and unexplained(run) < _SUSPECT[self.done - 1]:
            return None
        is_own = run.front.slot[0] != OBSERVED
        return NoiseTest(opening.explore(run, 1), run.best.value if is_own else None)


@dataclass
class NoiseTest(Phase):
    """One generation of another search, in which the best point takes the first slot."""

    model_based = True
    repeats_first = True

    search: Phase
    #: The best point's value. None if it came from elsewhere, where it may have been rounded.
    expected: float | None

    def size(self, run: Run) -> int:
        return self.search.size(run)

    def candidates(self, run: Run, block: int) -> Floats:
        rows = self.search.candidates(run, block)
        return rows if block else np.vstack([_best_again(run), rows[1:]])

    def advance(self, run: Run, results: Results) -> Reason | None:
        # A repeat that comes late is found in the archive, when a later phase has ended.
        again = results.value[(results.slot == 0) & (results.value < HUGE)]
        if self.expected is not None and again.size:
            _judge(run, abs(again[0] - self.expected))
        return Reason.FINISHED

    def adopt(self, run: Run) -> None:
        self.expected = None

    def status(self, run: Run) -> Status:
        return Status("noise test", math.nan, math.nan, math.nan)


def _judge(run: Run, change: float) -> None:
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
