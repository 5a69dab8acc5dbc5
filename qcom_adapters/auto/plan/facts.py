"""The facts, and the tests that find two of them: has f ripples, and is it one wide funnel?"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.annealing.slopes import without_outliers
from qcom_adapters.auto.noise import detection, finalists
from qcom_adapters.auto.noise.confirm import Confirm
from qcom_adapters.auto.plan import searches
from qcom_adapters.auto.plan.schedule import FUNNEL_TEST, RIPPLE_TEST, Facts, Step, repeats_due
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.plan import Outcome
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import random_signs
from qcom_adapters.core.history.results import HUGE, Results
from qcom_adapters.storage.fields import Point

# The ripple test's radii and lines. On most of them, a narrow pair must be this many times steeper.
_RIPPLE_RADII, _LINES, _STEEPER = np.geomspace(0.3, 0.001, RIPPLE_TEST // 6), 3, 1.2
# Noise may have moved a pair's rise by so many of its deviations.
_DEVIATIONS = 4.0
# The funnel test's radii, its least correlation, and the most that the bottom is off the centre.
_FUNNEL_RADII, _CORRELATION, _FARTHEST = np.linspace(0.05, 0.5, FUNNEL_TEST // 2), 0.9, 0.7


def update(facts: Facts, run: Run, outcome: Outcome | None) -> None:
    """Read the facts off the run, and off a test that has just ended."""
    variables, ended = run.variables, outcome and outcome.phase
    # A plan that begins among results takes over from another, which has had their tests.
    facts.noise_test_is_due = detection.is_test_due(run, facts.spent if ended else run.nfev)
    facts.objectives, facts.pruned, facts.noisy = run.n_objectives, run.curves.prunes, run.noisy
    facts.continuous, facts.discrete = variables.n_continuous > 0, bool(variables.any_discrete)
    facts.categories, facts.linear = bool(variables.any_unordered), variables.linear is not None
    facts.constrained = run.front.constraints.size + run.archive.constraints.size > 0
    facts.free, facts.spent, facts.residuals = run.nfree, run.nfev, run.residuals is not None
    if isinstance(ended, PairTest):
        setattr(facts, ended.fact, ended.answer)
    if run.noisy and run.n_objectives == 1:
        run.keep_repeats(run.archive[-run.ledger.archive.n_latest :])
        facts.finished = run.curves.share_finished
        if not isinstance(ended, Confirm):
            facts.faint = finalists.is_faint(run)
    if outcome is None or not run.noisy:
        facts.confirmed = repeats_due(run.known, facts)
    elif isinstance(ended, Confirm):
        facts.confirmed += min(outcome.evaluations, ended.count)


@dataclass
class PairTest(Phase):
    """One generation of mirrored pairs u ± offset, which gives the ``answer`` to a ``fact``."""

    fact: Literal["ripples", "funnel"]
    u: Point
    value: float = 0.0  # at u
    noise: float = 0.0  # its standard deviation there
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
            if self.fact == "ripples":
                self.answer = _has_ripples(even, self.noise)
            else:
                self.answer = _is_funnel(even, odd, len(self.u))
        return Reason.FINISHED

    def adopt(self, run: Run) -> None:
        """Its point is as good as any to judge f by."""

    def status(self, run: Run) -> Status:
        return Status(f"{self.fact.rstrip('s')} test", math.nan, math.nan, math.nan)


def _has_ripples(even: Floats, noise: float) -> bool:
    """In a bowl, even one with kinks, |f₊ + f₋ − 2f₀| / radius falls as the pairs get narrower."""
    sizes, doubt = np.abs(even).reshape(_LINES, -1), _DEVIATIONS * noise
    wider = np.fmin.accumulate((sizes + doubt) / _RIPPLE_RADII, axis=1)
    return bool(((sizes - doubt) / _RIPPLE_RADII > _STEEPER * wider).any(axis=1).mean() > 0.5)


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
    if run.best.value >= HUGE:
        return None
    noise = np.nan_to_num(finalists.noise_at_best(run)) if run.noisy else 0.0
    return PairTest("ripples", run.incumbent(), run.best.value, float(noise))
