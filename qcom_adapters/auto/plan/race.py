"""Which search gets the budget: each has a short heat, and the best two share the rest.

docs/method.md has the outline, and the constants below give the reasons.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal

from qcom_adapters.auto.annealing.search import Annealing
from qcom_adapters.auto.local.descent import Descent
from qcom_adapters.auto.local.polish.phase import NO_SLOPE, Polish
from qcom_adapters.auto.pace import Pace
from qcom_adapters.auto.plan import rounds
from qcom_adapters.auto.plan.ripples import RippleTest
from qcom_adapters.auto.population.cloud import Cloud
from qcom_adapters.auto.sizing import evaluations, settings_of
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.plan import Outcome
from qcom_adapters.core.results import HUGE, Best
from qcom_adapters.core.run import Run
from qcom_adapters.storage.fields import Share, Value

SearchName = Literal["descent", "annealing", "cloud", "swarm", "near cloud", "shaped annealing"]
#: A search, and its share of the evaluations that are left when it starts.
Turn = tuple[SearchName, Share]

# A heat's share. It tells nothing unless it has so many evaluations (a fixed number, plus so many
# for each variable), and so many for each candidate in flight.
_HEAT, _SHORTEST_HEAT, _HEAT_PER_WORKER = 0.06, (100, 8), 20
_HEATS: tuple[SearchName, ...] = ("descent", "annealing", "cloud", "swarm")
# The winner's share of the rest. A heat is short, so the runner-up may yet be the better search.
_WINNER = 0.5
# A winning annealing gets at least this, since it gains from every evaluation.
_LONG_ANNEALING = (0, 1000)
# Without ripples it leaves this share to the polish, which has a whole valley to go down.
_VALLEY_POLISH = 0.1
# A cloud that is out of time goes on, until it gains less than this share of what it first did.
_FADED = 0.05
# Less than this share of the evaluations so far is too little to start afresh.
_REMNANT = 0.25
# With very many workers, annealing gets this share to find the basin, and a cloud narrows it down.
_CROWDED_ANNEALING = 0.2
# A polish stalls at a kink, so a cloud of this radius gets this share to go on from there.
_NEAR_RADIUS, _NEAR_SHARE = 0.05, 0.25
# Where a descent has won in a bowl, there may be deeper bowls. Fresh descents get this share.
_RESTART_SHARE = 0.2


@dataclass
class Race:
    """One race after another, each over the evaluations that are left."""

    #: What the ripple test found. None while a test is due.
    has_ripples: bool | None = None
    ripple_tests: int = 0
    #: False if the last polish found no slope to follow.
    polish_works: bool = True
    #: The best value that a polish has had its go at.
    polished: Value = math.nan
    #: The counts of evaluations at which the turn ends, and a race that has no budget to go by.
    turn_end: int = 0
    end: int = 0
    #: What the running cloud gained in its first stretch.
    first_gain: Value = 0.0
    running: SearchName = "descent"
    turns: list[Turn] = field(default_factory=list)
    #: Each search's result, the best first. None unless the heats are on.
    places: list[tuple[SearchName, Best]] | None = None

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        """Return the phase that follows an outcome. The first is the opening's, if there is one."""
        if self.has_ripples is None:
            phase = self._after_opening(run, outcome)
        else:
            phase = None if outcome is None else self._go_on(run, outcome)
        return phase or self._between_turns(run) or self._next_turn(run)

    def _after_opening(self, run: Run, outcome: Outcome | None) -> Phase | None:
        """Test for ripples, and polish. The opening counts as the descent's first heat."""
        if outcome is not None and isinstance(outcome.phase, RippleTest):
            self.has_ripples, self.ripple_tests = outcome.reason == "ripples", self.ripple_tests + 1
        elif run.best.value < HUGE and run.variables.n_continuous:
            return RippleTest(run.incumbent(), run.best.value)
        else:
            self.has_ripples = True
        self._lay_out(run)
        if self.places is not None:
            self.turns.pop(0)
            self._place(run.best)
        if self.ripple_tests > 1:
            return None
        if not (self.has_ripples or _is_crowded(run)):
            # In a smooth bowl nothing is faster. Along kinks it crawls, which takes a large budget.
            if (polish := self._polish(run, 1.0)) and self.places is None:
                polish.kinks = 0
            return polish
        # With no heat to win, the polish only runs its test for noise and plateaus.
        return self._polish(run, 0.0 if self.places is None else _HEAT / 2)

    def _go_on(self, run: Run, outcome: Outcome) -> Phase | None:
        """Return what else belongs to this turn, if anything."""
        ended, in_heats, phase = outcome.phase, self.places is not None, None
        is_cut, has_gained = outcome.reason == "out of time", outcome.best.beats(outcome.before)
        left, turn_left = self._left(run), min(self.turn_end - run.nfev, self._left(run))
        self._place(outcome.best)
        if isinstance(ended, Polish):
            self.polish_works = outcome.reason not in NO_SLOPE
            if has_gained and is_cut and not in_heats and self._is_remnant(run) and left > 0:
                ended.end = run.nfev + left
                return ended
            if has_gained:
                self.polished = math.nan if is_cut and in_heats else outcome.best.value
            # With no heats all rests on the ripple test, and it is surest at a minimum.
            is_unsure = self.ripple_tests == 1 and not (self.has_ripples or in_heats)
            if is_unsure and outcome.reason == "converged" and self.turns and not self.turn_end:
                self.has_ripples = None
                return RippleTest(run.incumbent(), run.best.value)
        elif isinstance(ended, Cloud):
            more = min(left - rounds.reserve(run, left), outcome.evaluations)
            self.first_gain = self.first_gain or outcome.gain
            gains = outcome.gain > _FADED * self.first_gain
            if is_cut and gains and self.turns and not in_heats and more > 0:
                ended.pace = Pace.of(run, more)
                return ended
        # These two cannot be judged until a polish has found the bottom of their basin.
        elif isinstance(ended, Descent) and not _is_crowded(run):
            phase = rounds.polish(run, outcome.best, turn_left)
        elif isinstance(ended, Annealing) and not _is_crowded(run) and (in_heats or not has_gained):
            length = max(rounds.reserve(run, 2 * outcome.evaluations), turn_left)
            phase = rounds.polish(run, outcome.best, length)
        if phase or self.running != "descent" or turn_left <= evaluations(run, rounds.BASIN):
            return phase
        return rounds.descent(run, turn_left, is_fresh=True)

    def _between_turns(self, run: Run) -> Polish | None:
        """End the heats if it is time. Outside them, polish a new best point."""
        if self.places is not None and (not self.turns or self._is_decided(run)):
            self.turns, self.places = self._finals(run, [search for search, _ in self.places]), None
        if self.places is not None or run.best.value == self.polished:
            return None
        if self.turns and _is_crowded(run):
            return None
        if self._left(run) <= 0:  # with no budget, the polish comes on top of the race
            self.end = run.nfev + evaluations(run, rounds.FREE_POLISH)
        if not (self.turns and self.has_ripples) or self._is_remnant(run):
            return self._polish(run, 1.0)
        # Among ripples the next turn may well find a deeper basin, so this polish is short.
        left = self._left(run)
        return self._polish(run, max(_HEAT / 2, rounds.reserve(run, left) / left))

    def _next_turn(self, run: Run) -> Phase:
        if self._is_remnant(run):
            last: SearchName = "near cloud" if run.variables.n_continuous else "descent"
            self.turns, self.places = [(last, 1.0)] if run.left() else [], None
        if not self.turns or self._left(run) <= 0:
            self._lay_out(run)
        self.running, share = self.turns.pop(0)
        length = share * self._left(run)
        self.turn_end, self.first_gain = run.nfev + math.ceil(length), 0.0
        return self._start(run, length)

    def _lay_out(self, run: Run) -> None:
        """Begin a race. Where heats would be too short, the ripple test decides."""
        length = rounds.horizon(run)
        self.end, self.places = run.nfev + length, None
        if _HEAT * length >= max(
            evaluations(run, _SHORTEST_HEAT), _HEAT_PER_WORKER * run.in_flight
        ):
            self.turns, self.places = [(search, _HEAT) for search in _HEATS], []
        elif not self.has_ripples:
            self.turns = [("descent" if run.variables.any_unordered else "cloud", 1.0)]
        elif _is_crowded(run) and run.variables.n_continuous:
            self.turns = [("annealing", _CROWDED_ANNEALING), ("near cloud", 1.0)]
        else:
            self.turns = [("annealing", 1.0)]

    def _is_decided(self, run: Run) -> bool:
        """Whether annealing leads among ripples, and has beaten the cloud or needs all the rest."""
        leads = self.has_ripples and self.places and self.places[0][0] == "annealing"
        is_short = self._left(run) < evaluations(run, rounds.FULL_ANNEALING)
        return bool(leads) and (self.running == "cloud" or is_short)

    def _finals(self, run: Run, order: list[SearchName]) -> list[Turn]:
        turns: list[Turn] = []
        if run.variables.n_continuous:
            if order[0] == "descent" and self.polish_works and not self.has_ripples:
                turns = [("near cloud", _NEAR_SHARE), ("descent", _RESTART_SHARE)]
            # A descent is quick, but unlike the others it gets no further with more time.
            order = [search for search in order if search != "descent"]
        first, second = [*order, "swarm", "swarm"][:2]
        if first == "swarm":  # it explores as it goes, and gains most from one long round
            return [*turns, ("swarm", 1.0)]
        share = _WINNER
        if first == "annealing":
            share = min(max(share, evaluations(run, _LONG_ANNEALING) / max(self._left(run), 1)), 1)
        if "swarm" not in order:
            second = "swarm"
        elif second == "annealing":  # round probes have lost to the cloud's
            second = "shaped annealing"
        return [*turns, (first, share), (second, 1.0)]

    def _start(self, run: Run, length: float) -> Phase:
        search, is_final = self.running, self.places is None
        if search == "descent":
            return rounds.descent(run, length, not is_final or length > _REMNANT * run.nfev)
        if is_final and not _is_crowded(run):
            reserve = rounds.reserve(run, length)
            if search == "annealing" and reserve and self.polish_works and not self.has_ripples:
                reserve = max(reserve, _VALLEY_POLISH * length)
            length -= reserve
        if search == "swarm":
            return rounds.swarm(run, length, [run.best] if is_final else [])
        if search == "near cloud":
            return rounds.cloud(run, length, run.incumbent(), _NEAR_RADIUS)
        u, radius = rounds.wide_start(run), settings_of(run).radius
        if search == "cloud":
            return rounds.cloud(run, length, u, radius)
        is_polished = self.polish_works and rounds.may_polish(run) and not _is_crowded(run)
        is_shaped = search == "shaped annealing"
        return rounds.annealing(run, length, u, radius, is_polished=is_polished, learns=is_shaped)

    def _polish(self, run: Run, share: float) -> Polish | None:
        """Polish the run's best, for a share of what is left unless the settings name their own."""
        if share and isinstance(given := settings_of(run).polish, float):
            share = given
        self.polished = run.best.value
        return rounds.polish(run, run.best, max(share * self._left(run), 1))

    def _place(self, best: Best) -> None:
        """Enter a result of the running search, if this is a heat. A tie goes to the earlier."""
        if self.places is not None:
            others = [place for place in self.places if place[0] != self.running]
            if all(best.beats(own) for search, own in self.places if search == self.running):
                others.insert(sum(not best.beats(b) for _, b in others), (self.running, best))
                self.places = others

    def _is_remnant(self, run: Run) -> bool:
        return self._left(run) < _REMNANT * run.nfev

    def _left(self, run: Run) -> int:
        return run.left() or self.end - run.nfev


def _is_crowded(run: Run) -> bool:
    """Whether so many are in flight that a polish would leave most of them idle."""
    return run.in_flight > 2 * run.variables.n_free + 8
