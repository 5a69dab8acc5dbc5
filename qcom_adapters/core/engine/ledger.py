"""The ledger knows every candidate: pending, told, failed, rejected or observed.

A result takes one path. It waits in the inbox as it came, becomes a row of one table when its
generation closes, and from there enters the front and the archive.
"""

from __future__ import annotations

import bisect
import itertools
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.core.engine.seen import Seen
from qcom_adapters.core.history import strays
from qcom_adapters.core.history.archive import Archive
from qcom_adapters.core.history.results import (
    OBSERVED,
    Results,
    Scale,
    mark_failures,
    stack_constraints,
)
from qcom_adapters.space import Variables

#: What an arrival costs: evaluations of the budget, evaluations paid for elsewhere, or none at all.
#: One that is pruned with no forecast is charged too. Like a rejected one, it is no failure.
CHARGED, FREE, REJECTED, PRUNED = 0, 1, 2, 3

# Of more candidates in flight than this, phases see the latest.
_MAX_SHOWN = 1024


def is_charged(cost: Ints | int) -> Any:
    """Whether a cost counts against the budget, or for an array of costs, which do."""
    return (cost == CHARGED) | (cost == PRUNED)


class Arrival(NamedTuple):
    """The results of one call, checked but otherwise as they came, and the entries they are for."""

    entries: list[int]
    objectives: Floats
    constraints: Floats
    cost: int
    #: For a fit, each entry's residuals, or None where it failed.
    vectors: list[Floats | None] | None = None


class Ledger:
    """Ids count up from 0. Memory grows with the pending candidates, and with nothing else."""

    def __init__(self, variables: Variables, n_objectives: int) -> None:
        self._variables, self._n_objectives = variables, n_objectives
        #: An entry for each candidate that is pending or in the inbox: its generation and its slot.
        self.generations: list[int] = []
        self.slots: list[int] = []
        self._x = np.empty((0, variables.size))  # the entries' points, and spare rows
        self.next_id = 0
        #: The entry of each pending id, in the order asked.
        self.pending: dict[int, int] = {}
        self.inbox: list[Arrival] = []
        #: The points that were in flight when this generation opened.
        self.out = self._x
        self.seen = Seen(variables)
        #: The best results up to the last generation that closed.
        self.front = self.table([], Scale(np.zeros(n_objectives), np.ones(n_objectives)))[0]
        #: The front that is reported, if results were measured a little off the space. They count
        #: here, and not in ``front``, whose points a search must be able to ask again.
        self.measured: Results | None = None
        self.archive = Archive(self.front)

    def enter(self, generations: Iterable[int], slots: Iterable[int], x: Floats) -> range:
        """Make an entry for each row of ``x``."""
        first, stop = len(self.slots), len(self.slots) + len(x)
        if stop > len(self._x):
            self._x = np.concatenate([self._x[:first], np.empty((stop, x.shape[1]))])
        self._x[first:stop] = x
        self.generations += generations
        self.slots += slots
        return range(first, stop)

    def columns(self, entries: list[int]) -> tuple[Ints, Ints, Floats]:
        """Return the generation, the slot and the point of each entry."""
        table = [[self.generations[i] for i in entries], [self.slots[i] for i in entries], entries]
        generation, slot, rows = np.array(table, np.int64)
        return generation, slot, self._x.take(rows, axis=0)

    def hand_out(self, generation: int, first_slot: int, x: Floats) -> Ints:
        """Record that the rows of ``x`` went out in a row of slots, and return their ids."""
        first, self.next_id = self.next_id, self.next_id + len(x)
        entries = self.enter([generation] * len(x), range(first_slot, first_slot + len(x)), x)
        self.pending.update(zip(itertools.count(first), entries))
        return np.arange(first, self.next_id)

    def entries(self, ids: list[int]) -> list[int]:
        """Return the entries of ids. Refuse those that are not pending, or not distinct."""
        try:
            entries = list(map(self.pending.__getitem__, ids))
        except KeyError as error:
            (key,) = error.args
            fault = "was told already" if 0 <= key < self.next_id else "is unknown"
            raise ValueError(
                f"ids holds {key}, which {fault}: tell each id from ask() once, "
                "and pass points from elsewhere to observe()."
            ) from None
        if len(set(ids)) < len(ids):
            key = Counter(ids).most_common(1)[0][0]
            raise ValueError(f"ids holds {key} more than once: tell each id once.")
        return entries

    def take(self, ids: list[int]) -> list[int]:
        """Return the entries of ids, which are then no longer pending. All or nothing."""
        entries = self.entries(ids)
        for key in ids:
            del self.pending[key]
        return entries

    def amend(self, ids: list[int], x: Floats) -> None:
        """Replace the points of pending candidates by what really went out.

        One that has left the space is no longer the search's own, and will count as observed.
        """
        entries, variables = self.entries(ids), self._variables
        was_in, is_in = (
            variables.contains(rows) & variables.on_grid(rows) & variables.allows(rows)
            for rows in (self._x[entries], x)
        )
        for entry in itertools.compress(entries, was_in & ~is_in):
            self.slots[entry] = OBSERVED
        self._x[entries] = x
        self.seen.add_used(x)

    def table(self, arrivals: list[Arrival], scale: Scale) -> tuple[Results, Ints]:
        """Return arrivals as one table, and the cost of each row."""
        arrivals = arrivals or [Arrival([], np.empty((0, self._n_objectives)), np.empty((0, 0)), 0)]
        entries, told, parts, costs, _ = zip(*arrivals, strict=True)
        cost = np.array(costs).repeat(list(map(len, entries)))
        constraints = stack_constraints(parts)
        objectives = mark_failures(np.concatenate(told), constraints)
        if max(costs) >= REJECTED:
            objectives[cost >= REJECTED] = np.inf
        columns = self.columns(list(itertools.chain.from_iterable(entries)))
        return Results.of(self._variables, scale, *columns, objectives, constraints), cost

    def vectors(self) -> list[Floats | None]:
        """Return the residuals of each row of the inbox."""
        return [vector for a in self.inbox for vector in a.vectors or [None] * len(a.entries)]

    def is_reachable(self, results: Results) -> Mask:
        """Which rows are points of the space. One from elsewhere may be outside, or off a grid."""
        inside = self._variables.contains(results.x)
        if self._variables.any_discrete:
            inside &= (results.slot != OBSERVED) | self._variables.on_grid(results.x)
        if self._variables.linear is not None:
            inside &= self._variables.allows(results.x)
        return inside

    def is_instructive(self, results: Results) -> Mask:
        """Which rows the archive keeps: those in the box, and observed ones that are near it."""
        inside = self._variables.contains(results.x)
        if inside.all():
            return inside
        is_observed: Mask = results.slot == OBSERVED
        return inside | (is_observed & strays.is_near(self._variables, results.x))

    def is_measured(self, results: Results) -> Mask:
        """Which rows came from elsewhere, and lie close enough to the space to be the result."""
        is_observed: Mask = results.slot == OBSERVED
        return is_observed & strays.is_close(self._variables, results.x)

    def restart(self, kept: Results) -> None:
        """Forget the results of the closed generations, but for these, which have no value."""
        self.front, self.measured, self.archive = kept[:0], None, Archive(kept)
        self.seen = Seen(self._variables)
        self.seen.add_used(np.concatenate([kept.x, self._x[: len(self.slots)]]))

    def turn_page(self, oldest_id: int) -> int:
        """Empty the inbox for a new generation, and note what is in flight.

        Returns the number of pending candidates before ``oldest_id``, which count as lost.
        """
        kept = list(self.pending.values())
        x, lost = self._x.take(kept, axis=0), bisect.bisect_left(list(self.pending), oldest_id)
        self._x[: len(kept)], self.out, self.inbox = x, x[lost:][-_MAX_SHOWN:], []
        self.generations = [self.generations[entry] for entry in kept]
        self.slots = [self.slots[entry] for entry in kept]
        self.pending = dict(zip(self.pending, itertools.count()))
        return lost
