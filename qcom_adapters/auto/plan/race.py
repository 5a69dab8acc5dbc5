"""The stages after the opening. Each method starts a stage's search, or returns None to skip it.

A race is one pass through them. If evaluations are left after it, or there is no budget, another
follows. To add a global search, start it from a function in ``rounds`` and list that in
``ENTRANTS``.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from qcom_adapters.auto.plan import rounds
from qcom_adapters.auto.plan.ripples import RippleTest
from qcom_adapters.auto.sizing import evaluations, is_crowded
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.results import HUGE, Best
from qcom_adapters.core.run import Run

#: The searches that get a heat, in this order. A tie goes to the earlier.
ENTRANTS = (rounds.annealing, rounds.cloud, rounds.swarm)
# A heat tells nothing unless it is this long, and has so many results for each candidate in flight.
_SHORTEST_HEAT, _HEAT_PER_WORKER = (100, 8), 20
# With very many workers, annealing gets this share to find the basin. The cloud narrows it down.
_CROWDED_ANNEALING = 0.2


@dataclass
class Race:
    """What this race has found out."""

    has_ripples: bool = True
    #: The best point of each heat so far, in the order of ``ENTRANTS``.
    heats: list[Best] = field(default_factory=list)
    #: The count of evaluations at which the race ends, if there is no budget to go by.
    end: int = 0

    def left(self, run: Run) -> int:
        """Return the evaluations that the race has left."""
        return run.left() or max(self.end - run.nfev, 0)

    def ripple_test(self, run: Run, length: float) -> Phase | None:
        """Begin a race: is f a bowl around the best point? Discrete variables count as rippled."""
        self.has_ripples, self.heats, self.end = True, [], run.nfev + rounds.horizon(run)
        can_tell = run.best.value < HUGE and run.variables.n_continuous > 0
        return RippleTest(run.incumbent(), run.best.value) if can_tell else None

    def retest(self, run: Run, length: float) -> Phase | None:
        """A steep slope can hide ripples, so a bowl is tested again at its bottom."""
        return None if self.has_ripples else RippleTest(run.incumbent(), run.best.value)

    def heat(self, run: Run, length: float) -> Phase | None:
        """Each entrant has a short trial from a fresh start, if there is time for a telling one."""
        shortest = max(evaluations(run, _SHORTEST_HEAT), _HEAT_PER_WORKER * run.in_flight)
        is_too_short = length < shortest and not self.heats
        if is_too_short or len(self.heats) >= len(ENTRANTS) or run.noisy:
            return None
        self.heats.append(Best())
        return ENTRANTS[len(self.heats) - 1](run, length)

    def enter(self, found: Best) -> None:
        """Credit the running heat with what its search found, or the local search after it."""
        if self.heats and found.beats(self.heats[-1]):
            self.heats[-1] = found

    def valley(self, run: Run, length: float) -> Phase | None:
        """In a bowl where no heat did better, the cloud goes on where the local search stalled."""
        if self.has_ripples or not self.heats or not all(map(run.best.beats, self.heats)):
            return None
        return rounds.near_best(run, length)

    def winner(self, run: Run, length: float) -> Phase | None:
        """The search with the best heat has a long round from a fresh start.

        Without heats the ripple test decides, and its choice gets all that is left.
        """
        search, left = self._leader(), self.left(run)
        if search is rounds.swarm or not left:  # the swarm's own stage is next
            return None
        length = min(max(length, evaluations(run, rounds.FULL_ROUND)), left) if self.heats else left
        if search is rounds.annealing and is_crowded(run) and not self.heats:
            length *= _CROWDED_ANNEALING
        return search(run, rounds.before_local(run, length))

    def swarm(self, run: Run, length: float) -> Phase | None:
        """The swarm goes on from the best point, even if it lost its heat.

        It starts slowest and gains most from a long round, so its heat understates it.
        """
        if not self.heats or length < evaluations(run, _SHORTEST_HEAT):
            return None
        return rounds.swarm(run, rounds.before_local(run, length), [run.best])

    def remainder(self, run: Run, length: float) -> Phase | None:
        """What the searches have left over goes to the cloud, near the best point."""
        return rounds.near_best(run, rounds.before_local(run, length)) if length else None

    def averaging(self, run: Run, length: float) -> Phase:
        """Under noise no heat can be judged. Annealing runs, since it averages."""
        return rounds.under_noise(run)

    def _leader(self) -> rounds.Starter:
        if not self.heats:
            return rounds.annealing if self.has_ripples else rounds.cloud
        entries = zip(ENTRANTS, self.heats, strict=False)
        return min(entries, key=lambda entry: (entry[1].violation, entry[1].value))[0]
