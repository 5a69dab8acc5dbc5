"""Which fit comes next: rough ones from new starts, and in between the best one to its end."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region.fit import noise
from qcom_adapters.auto.local.region.fit.differences import Differences
from qcom_adapters.auto.local.region.fit.phase import LeastSquares
from qcom_adapters.auto.local.region.fit.settling import Settling
from qcom_adapters.auto.sizing import Linear, settings_of
from qcom_adapters.core.engine.phase import Phase, Reason
from qcom_adapters.core.engine.plan import Outcome
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import PLAN
from qcom_adapters.core.history.covariance import is_current
from qcom_adapters.core.history.results import HUGE
from qcom_adapters.space import moves
from qcom_adapters.storage.fields import Value

# The best fit is finished once so many restarts have not beaten it, or when only so many
# evaluations are left. Under noise that takes longer.
_RIVALS = 3
_FINISH, _NOISY_FINISH = Linear(base=10, per_variable=4), Linear(base=60, per_variable=10)
# Values within this share of each other belong to one minimum.
_SAME = 1e-6
# A restart has beaten the best if it is lower by this share.
_BETTER = 0.02
# A simulator may be noisy only where it does something. So it is tested again this far down.
_FAR_BELOW = 0.01


@dataclass
class Fits:
    """What the fits of a run have found."""

    #: How many have ended, and how many of them since the best was last beaten or finished.
    count: int = 0
    rivals: int = 0
    #: The best value when a fit last ran to its end, and when differences were last taken.
    finished: Value = math.nan
    measured: Value = math.nan
    #: The best value when its point was last asked again, to look for noise. And whether to now.
    repeated: Value = math.inf
    is_repeat_due: bool = True

    def note(self, run: Run, outcome: Outcome) -> None:
        """Take in how a phase has ended."""
        phase = outcome.phase
        noise.judge(run)
        if isinstance(phase, LeastSquares):
            is_better = outcome.gain > _BETTER * abs(run.best.value)
            self.count, self.rivals = self.count + 1, 0 if is_better else self.rivals + 1
            is_open = not run.repeatable or run.best.value < _FAR_BELOW * self.repeated
            self.is_repeat_due = is_open and not noise.noise_of(run)
            if not phase.is_rough and outcome.reason is not Reason.OUT_OF_TIME:
                self.finished = run.best.value
        elif isinstance(phase, Settling):
            self.rivals = 0
        elif isinstance(phase, Differences):
            self.finished = run.best.value

    def next_phase(self, run: Run, left: int) -> Phase:
        """Return a phase of about ``left`` evaluations at most."""
        n, end, is_noisy = run.variables.n_free, run.nfev + left, noise.noise_of(run) > 0
        if self.count == 0:
            phase = LeastSquares.begin(run, run.incumbent(), end)
            if phase is not None:
                phase.is_rough = True
                return phase
            self.count += 1
        has_best = run.best.value < HUGE
        if has_best and self.is_repeat_due and settings_of(run).noisy is not False:
            self.is_repeat_due, self.repeated = False, run.best.value
            return noise.Repeat()
        reserve = (_NOISY_FINISH if is_noisy else _FINISH)(n)
        is_due = left <= reserve or self.rivals >= _RIVALS or self._is_finished(run)
        is_due |= self.count == 1 and run.x0 is not None  # the user's start is worth following
        if has_best and is_due and (finish := self.finish(run, left)) is not None:
            return finish
        is_open = has_best and left > reserve and (is_noisy or not self._is_finished(run))
        phase = LeastSquares.at(run, _new_start(run), end - reserve * is_open)
        phase.is_rough, phase.since = True, run.generation
        return phase

    def finish(self, run: Run, left: int) -> Phase | None:
        """Return the next phase that the best point needs, if it needs any."""
        n, end = run.variables.n_free, run.nfev + left
        if noise.noise_of(run):
            length = _NOISY_FINISH(n) if left > 2 * _NOISY_FINISH(n) else left
            return Settling.begin(run, run.nfev + length)
        if not self._is_finished(run):
            if (phase := LeastSquares.begin(run, run.incumbent(), end)) is not None:
                return phase
            self.finished = run.best.value
        is_known = is_current(noise.residuals_of(run), run.front) or self.measured == self.finished
        if is_known or not run.variables.n_continuous:
            return None
        self.measured = self.finished
        return Differences.begin(run)

    def _is_finished(self, run: Run) -> bool:
        return math.isclose(run.best.value, self.finished, rel_tol=_SAME)


def _new_start(run: Run) -> Floats:
    """Half of the time a random point, and else the best with new values for some variables.

    A category that no kept result has is always taken.
    """
    variables, rng, u = run.variables, run.random(PLAN), run.incumbent()
    is_new = rng.permutation(len(u)) <= rng.integers(2 * len(u))
    fresh = moves.anywhere(variables, u, rng)
    x = noise.residuals_of(run).rows.x[:, variables.free]
    for j in np.flatnonzero(variables.choice[variables.free]):
        count = int(variables.high[variables.free[j]]) + 1
        if len(untried := np.setdiff1d(np.arange(count), x[:, j])):
            is_new[j], fresh[j] = True, (rng.choice(untried) + 0.5) / count
    start: Floats = variables.snap(np.where(is_new | (run.best.u is None), fresh, u)[None])[0]
    return start
