"""The stages after the opening. Each method starts a stage's search, or returns None to skip it.

A race is one pass through them. If evaluations are left after it, or there is no budget, another
follows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from qcom_adapters.auto.plan import rounds
from qcom_adapters.auto.plan.basins import Basins
from qcom_adapters.auto.plan.ripples import RippleTest
from qcom_adapters.auto.sizing import evaluations, is_crowded
from qcom_adapters.core.phase import Phase
from qcom_adapters.core.results import HUGE, Best
from qcom_adapters.core.run import Run

#: The searches that get a heat, in this order, with the swarm last. A tie goes to the earlier.
ENTRANTS = (rounds.annealing, rounds.cloud, rounds.swarm)
# No heat, and no round of the swarm, is started for fewer evaluations than this. A heat also needs
# so many results for each candidate in flight.
_SHORTEST_ROUND, _HEAT_PER_WORKER = (100, 8), 20
# The swarm's largest share of what the heats leave. It is multiplied by the gain of the swarm's
# heat over the gain of the best heat.
_SWARM_SHARE = 0.75
# The winner keeps at least this much, whatever the swarm's share.
_SHORTEST_WINNER = (0, 300)
# With very many workers, annealing gets this share to find the basin. The cloud narrows it down.
_CROWDED_ANNEALING = 0.2


@dataclass
class Race:
    """What the stages have found out so far, the opening included."""

    has_ripples: bool = True
    #: The best point of each heat so far, in the order of ``ENTRANTS``.
    heats: list[Best] = field(default_factory=list)
    #: The best point of the opening, from which the heats' gains are measured.
    baseline: Best = field(default_factory=Best)
    #: The count of evaluations at which the race ends, if there is no budget to go by.
    end: int = 0
    #: The opening's notes on its trust regions.
    basins: Basins = field(default_factory=Basins)

    def left(self, run: Run) -> int:
        """Return the evaluations that the race has left."""
        return run.left() or max(self.end - run.nfev, 0)

    def ripple_test(self, run: Run, length: float) -> Phase | None:
        """Begin a race: is f a bowl around the best point? If all are discrete, it is not."""
        self.has_ripples, self.heats, self.end = True, [], run.nfev + rounds.horizon(run)
        self.baseline = run.best if self.baseline.u is None else self.baseline
        can_tell = run.best.value < HUGE and run.variables.n_continuous > 0
        return RippleTest(run.incumbent(), run.best.value) if can_tell else None

    def heat(self, run: Run, length: float) -> Phase | None:
        """Each entrant has a short trial from a fresh start, if there is time for a telling one."""
        shortest = max(evaluations(run, _SHORTEST_ROUND), _HEAT_PER_WORKER * run.in_flight)
        is_too_short = length < shortest and not self.heats
        if is_too_short or len(self.heats) >= len(ENTRANTS) or run.noisy:
            return None
        self.heats.append(Best())
        return ENTRANTS[len(self.heats) - 1](run, length)

    def enter(self, found: Best) -> None:
        """Credit the running heat with what its search found, or the local search after it."""
        if self.heats and found.beats(self.heats[-1]):
            self.heats[-1] = found

    def winner(self, run: Run, length: float) -> Phase | None:
        """The search with the best heat has a long round from a fresh start.

        It leaves the swarm its share. Without heats it takes all, and the ripple test chooses it:
        annealing for ripples, and the cloud for a bowl.
        """
        search = self._leader()
        if search is rounds.swarm or not length:  # the swarm's own stage is next
            return None
        if self.heats:
            least = min(evaluations(run, _SHORTEST_WINNER), length)
            length = max(length * (1 - _SWARM_SHARE * self._swarm_progress()), least)
        elif search is rounds.annealing and is_crowded(run):
            length *= _CROWDED_ANNEALING
        return search(run, rounds.before_local(run, length))

    def swarm(self, run: Run, length: float) -> Phase | None:
        """The swarm has what is left. It starts afresh, or the best point would draw it in."""
        if not self.heats or length < evaluations(run, _SHORTEST_ROUND):
            return None
        return rounds.swarm(run, rounds.before_local(run, length))

    def remainder(self, run: Run, length: float) -> Phase | None:
        """What the searches have left over goes to the cloud, near the best point."""
        return rounds.near_best(run, rounds.before_local(run, length)) if length else None

    def averaging(self, run: Run, length: float) -> Phase:
        """Under noise no heat can be judged. Annealing runs, since it averages."""
        return rounds.under_noise(run)

    def _swarm_progress(self) -> float:
        """How much of the best heat's gain the swarm's heat made, from 0 to 1.

        The swarm starts slowest and gains most from a long round. So if it has come most of the way
        in a heat, it is heading past the winner. If it found no more than the opening, it is not.
        """
        gains = [heat.gain_over(self.baseline) for heat in self.heats]
        return gains[-1] / max(gains) if 0 < max(gains) < math.inf else 1.0

    def _leader(self) -> rounds.Starter:
        if not self.heats:
            return rounds.annealing if self.has_ripples else rounds.cloud
        entries = zip(ENTRANTS, self.heats, strict=False)
        return min(entries, key=lambda entry: (entry[1].violation, entry[1].value))[0]
