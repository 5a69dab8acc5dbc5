"""The ledger knows every candidate: pending, told, failed, rejected or observed.

A result takes one path. It waits in the inbox as it came, becomes a row of one table when its
generation closes, and from there enters the front and the archive.
"""

from __future__ import annotations

import itertools
from collections import Counter
from typing import NamedTuple, TypeAlias

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.core.archive import Archive
from qcom_adapters.core.results import (
    HUGE,
    OBSERVED,
    Results,
    Scale,
    mark_failures,
    stack_constraints,
    total_violation,
)
from qcom_adapters.core.seen import Seen
from qcom_adapters.space import Variables

#: A generation, a slot, and the point in the user's coordinates. It is a bare tuple, since one is
#: made for every evaluation.
Candidate: TypeAlias = tuple[int, int, Floats]

#: What an arrival costs: evaluations of the budget, evaluations paid for elsewhere, or none at all.
CHARGED, FREE, REJECTED = 0, 1, 2

# Of more candidates in flight than this, phases see the latest.
_MAX_SHOWN = 1024


class Arrival(NamedTuple):
    """The results of one call, checked but otherwise as they came."""

    candidates: list[Candidate]
    objectives: Floats
    constraints: Floats
    cost: int


class Ledger:
    """Ids count up from 0. Memory grows with the pending candidates, and with nothing else."""

    def __init__(self, variables: Variables, n_objectives: int) -> None:
        self._variables, self._n_objectives = variables, n_objectives
        self.next_id = 0
        self.pending: dict[int, Candidate] = {}
        #: The points that were in flight when this generation opened.
        self.out: list[Floats] = []
        self.inbox: list[Arrival] = []
        self.seen = Seen(variables)
        #: The best results up to the last generation that closed.
        self.front = self.table([], Scale(np.zeros(n_objectives), np.ones(n_objectives)))[0]
        self.archive = Archive(self.front)

    def hand_out(self, generation: int, first_slot: int, x: Floats, keys: list[int]) -> Ints:
        """Record that the rows ``x``, with these hashes, went out in a row of slots."""
        first, self.next_id = self.next_id, self.next_id + len(x)
        candidates = zip(itertools.repeat(generation), itertools.count(first_slot), x)
        self.pending.update(zip(itertools.count(first), candidates))
        self.seen.add(keys)
        return np.arange(first, self.next_id)

    def check(self, ids: list[int]) -> None:
        """Refuse ids that are not pending, or not distinct."""
        for key in itertools.filterfalse(self.pending.__contains__, ids):
            fault = "was told already" if 0 <= key < self.next_id else "is unknown"
            raise ValueError(
                f"ids holds {key}, which {fault}: tell each id from ask() once, "
                "and pass points from elsewhere to observe()."
            )
        if len(set(ids)) < len(ids):
            key = Counter(ids).most_common(1)[0][0]
            raise ValueError(f"ids holds {key} more than once: tell each id once.")

    def amend(self, ids: list[int], x: Floats) -> None:
        """Replace the points of pending candidates by what really went out."""
        self.check(ids)
        for key, row in zip(ids, x, strict=True):
            self.pending[key] = (*self.pending[key][:2], row)
        self.seen.add_used(x)

    def take(self, ids: list[int]) -> list[Candidate]:
        """Remove pending candidates and return them. All or nothing."""
        self.check(ids)
        return list(map(self.pending.pop, ids))

    def note_out(self, oldest_id: int) -> int:
        """Note what is in flight as a generation opens. Return how many are older, and so lost."""
        recent = [x for key, (_, _, x) in self.pending.items() if key >= oldest_id]
        self.out = recent[-_MAX_SHOWN:]
        return len(self.pending) - len(recent)

    def table(self, arrivals: list[Arrival], scale: Scale) -> tuple[Results, Ints]:
        """Return arrivals as one table, and the cost of each row."""
        if not arrivals:
            none = np.empty(0, np.int64)
            x, objectives = np.empty((0, self._variables.size)), np.empty((0, self._n_objectives))
            return self.rows(none, none, x, objectives, np.empty((0, 0)), scale), none
        candidates, told, parts, costs = zip(*arrivals, strict=True)
        generation, slot, points = zip(*itertools.chain.from_iterable(candidates), strict=True)
        cost = np.array(costs).repeat(list(map(len, candidates)))
        constraints = stack_constraints(parts)
        objectives = mark_failures(np.concatenate(told), constraints)
        if REJECTED in costs:
            objectives[cost == REJECTED] = np.inf
        x = np.concatenate(points).reshape(len(points), -1)
        return self.rows(
            np.array(generation), np.array(slot), x, objectives, constraints, scale
        ), cost

    def rows(
        self,
        generation: Ints,
        slot: Ints,
        x: Floats,
        objectives: Floats,
        constraints: Floats,
        scale: Scale,
    ) -> Results:
        """Return a table from the columns that the others follow from."""
        constraints = np.minimum(np.maximum(constraints, -HUGE), HUGE)
        u, value = self._variables.encode(x), scale.values(objectives)
        violation = total_violation(constraints)
        return Results(generation, slot, x, u, objectives, value, constraints, violation)

    def is_reachable(self, results: Results) -> Mask:
        """Which rows are points of the space. One from elsewhere may be outside, or off a grid."""
        inside = self._variables.contains(results.x)
        if self._variables.any_discrete:
            inside &= (results.slot != OBSERVED) | self._variables.on_grid(results.x)
        return inside
