"""Which phase comes next, and how much of the budget it gets.

The default opens with a short descent and a polish, which settle an easy problem at once. If the
budget allows, a long annealing round and its polish follow, and restarts use up the rest. With no
budget, annealing rounds of growing length take turns with descents.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto import descent
from qcom_adapters.auto.annealing import Annealing
from qcom_adapters.auto.average import Average
from qcom_adapters.auto.descent import Descent
from qcom_adapters.auto.opening import Opening
from qcom_adapters.auto.polish.noise_test import NoiseTest
from qcom_adapters.auto.polish.phase import Polish
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.plan import Outcome, Plan
from qcom_adapters.core.results import HUGE, Best
from qcom_adapters.core.run import Run
from qcom_adapters.core.settings import AutoSettings
from qcom_adapters.core.streams import PLAN
from qcom_adapters.space import moves
from qcom_adapters.storage.fields import Value

# The default's forward differences, as a share of the box: the root of a float's precision.
_STEP = 1e-8
# Shorter steps differ only by rounding, and would repeat points.
_LEAST_MOVE = 1e-13

# Lengths are evaluations: a fixed number, plus so many for each variable.
# A descent has found its basin by then, and a polish is faster from there.
_DESCENT = (30, 8)
# The least that buys a polish one step.
_SHORTEST_POLISH = (9, 3)
# A shorter annealing round does no better than descents.
_SHORTEST_ANNEALING = (300, 20)
# A smaller budget has no room for both a long polish and annealing. The polish goes first, unless
# there are many variables: then annealing does, which a rugged f repays many times over.
_ROOM_FOR_BOTH, _MANY_VARIABLES = (200, 120), 50
# Under noise a shorter round stays near the best point, at this radius: it could not get back.
_SHORTEST_WIDE_ROUND, _NARROW_RADIUS = (0, 150), 0.15
# With no budget a polish may last this long, or as long as the run so far.
_FREE_POLISH = (0, 200)
# What annealing leaves for its polish: this, or the share if more, but at most a quarter.
_LAST_POLISH, _LAST_POLISH_SHARE = (0, 30), 0.05
# Past this length annealing gains slowly, so restarts get a share of the excess, up to a limit.
_LONG_ANNEALING, _RESTART_SHARE, _RESTARTS = (0, 500), 0.3, (1000, 50)
# While the first polish or discrete descent still gains, it may use this share of what is left.
_FIRST_SHARE = 0.6
# With no budget, each annealing round is this many times as long as the run so far.
_GROWTH = 1.5
# Annealing has this many points for each variable, within limits. More only make a step cheaper.
_POINTS_PER_VARIABLE, _MIN_POINTS, _MAX_POINTS = 0.4, 2, 20
# Of the descents before annealing, or on discrete variables, every third starts at random.
_FRESH_EVERY = 3


@dataclass
class AutoPlan(Plan):
    """The plan of a run: rounds of a search and a polish."""

    opening: Opening | None = field(default_factory=Opening)  # until it hands over
    start: int = 0  # the count of evaluations at which this round began
    descents: int = 0  # since the last annealing round
    annealed: int = 0  # the length of that round
    polished: Value = math.nan  # the best value when a polish last came to its own end
    average: Average | None = None  # under noise, the best one of the rounds that have ended

    @classmethod
    def suits(cls, run: Run) -> bool:
        return isinstance(run.settings, AutoSettings)

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        settings, ended = run.settings, None if outcome is None else outcome.phase
        assert isinstance(settings, AutoSettings)
        if self.opening is not None:
            if phase := self.opening.next_phase(run, outcome):
                return phase
            self.opening, self.descents = None, 1
            ended = None if _anneals_first(run) else ended
        if isinstance(ended, Polish) and ended.end is not None and run.nfev < ended.end:
            self.polished = run.best.value
        self.average = self._best_average(run, ended)
        if isinstance(ended, Annealing | Descent) and (
            polish := self._polish(run, settings, ended)
        ):
            return polish
        self.start = run.nfev
        length = self._annealing_length(run, settings)
        if length is None:
            return self._descent(run, settings)
        return self._search(run, settings, length)

    def recommended(self, run: Run, phase: Phase) -> Floats | None:
        """Return the unit coordinates that are a better bet than the best seen, if any."""
        average = self._best_average(run, phase)
        return phase.recommended(run) if average is None else average.u

    def _best_average(self, run: Run, phase: Phase | None) -> Average | None:
        """Of those that are not plainly worse than the best seen, the one that spans the most."""
        averages = [self.average]
        # An average of points on both sides of a constraint might break it.
        if isinstance(phase, Annealing) and phase.weight is None and phase.progress > 0.5:
            averages.append(phase.average)
        usable = (a for a in averages if a is not None and a.could_beat(run.best.value))
        return max(usable, key=lambda average: average.count, default=None)

    def _polish(
        self, run: Run, settings: AutoSettings, ended: Annealing | Descent
    ) -> Polish | None:
        """Polish the best point, or if that is done, the round's own best."""
        start, variables = ended.best, run.variables
        if run.best.value != self.polished:
            start = run.best if run.best.u is not None else start
        elif start.value == self.polished:
            return None
        if not _may_polish(run, settings) or start.u is None or start.value >= HUGE:
            return None
        if isinstance(settings.polish, float):
            length = math.ceil((run.nfev - self.start) * settings.polish / (1 - settings.polish))
        elif variables.any_discrete and run.left() is None:
            length = run.nfev  # the discrete variables wait for it
        else:
            length = self._allowance(run)
        step, end = np.full(variables.n_free, _STEP), run.nfev + length
        return Polish(
            start.u.copy(), step, end=end, least_move=_LEAST_MOVE, stage=NoiseTest(start.value)
        )

    def _allowance(self, run: Run) -> int:
        """How long a local phase may last if it keeps gaining."""
        left = run.left()
        if left is None:
            return max(run.nfev, _length(run, _FREE_POLISH))
        if self.annealed or left < _length(run, _ROOM_FOR_BOTH):
            return left
        return math.ceil(_FIRST_SHARE * left)

    def _annealing_length(self, run: Run, settings: AutoSettings) -> int | None:
        """The evaluations of the annealing round that is due, or None if a descent is."""
        left, shortest = run.left(), _length(run, _SHORTEST_ANNEALING)
        if (settings.n_points or 1) == 1 and not (run.noisy and run.nfev > 0):
            no_room = run.nfev < shortest if left is None else left < max(shortest, self.annealed)
            descent_is_due = self.descents == 0 and (self.annealed or not _anneals_first(run))
            if no_room or descent_is_due or settings.n_points == 1:
                return None
        if left is None:
            return max(int(_GROWTH * run.nfev), shortest)
        if run.noisy:
            return left
        if isinstance(settings.polish, float):
            return math.ceil(left * (1 - settings.polish))
        polish = max(min(_length(run, _LAST_POLISH), left / 4), _LAST_POLISH_SHARE * left)
        excess = left - _length(run, _LONG_ANNEALING)
        return math.ceil(left - max(polish, min(_RESTART_SHARE * excess, _length(run, _RESTARTS))))

    def _search(self, run: Run, settings: AutoSettings, length: int) -> Annealing:
        variables, u, radius = run.variables, run.incumbent(), settings.radius
        if self.average is not None:
            u = self.average.u
        if run.noisy and run.nfev > 0 and length < _length(run, _SHORTEST_WIDE_ROUND):
            radius = radius or _NARROW_RADIUS
        elif run.nfev > 0 and radius is None:
            # Wide probes forget their start, and the centre is nearest to wherever they end.
            u = np.where(variables.open | variables.unordered, u, 0.5)
        self.descents, self.annealed = 0, length
        count = min(max(round(_POINTS_PER_VARIABLE * len(u)), _MIN_POINTS), _MAX_POINTS)
        return Annealing.begin(run, u, settings.n_points or count, length, radius)

    def _descent(self, run: Run, settings: AutoSettings) -> Descent:
        variables, left = run.variables, run.left()
        u, best = run.incumbent(), run.best
        self.descents += 1
        refined = self.annealed and _may_polish(run, settings) and not variables.any_discrete
        if refined or self.descents % _FRESH_EVERY == 0:
            u, best = moves.anywhere(variables, u, run.random(PLAN)), Best()
        length = _length(run, _DESCENT)
        if left is not None and left < length + _length(run, _SHORTEST_POLISH):
            length = left
        # Where no polish can finish the work, the descent goes on for as long as it gains.
        longest = length if variables.n_continuous else max(length, self._allowance(run))
        radius = settings.radius or descent.FIRST_RADIUS
        return Descent(run.nfev + length, length, run.nfev + longest, radius, u, u.copy(), best)


def _length(run: Run, rule: tuple[int, int]) -> int:
    return rule[0] + rule[1] * run.variables.n_free


def _anneals_first(run: Run) -> bool:
    """Whether to leave out the first descent, which a warm start or another kind of space needs."""
    variables, left = run.variables, run.left()
    if left is None or left >= _length(run, _ROOM_FOR_BOTH) or variables.n_free < _MANY_VARIABLES:
        return False
    return not (variables.any_discrete or variables.any_open) and run.x0 is None


def _may_polish(run: Run, settings: AutoSettings) -> bool:
    return settings.polish not in (False, 0) and not run.noisy and run.variables.n_continuous > 0
