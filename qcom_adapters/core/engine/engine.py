"""The state machine under ``QCOMStrategy``: it hands out slots, and closes generations."""

from __future__ import annotations

import bisect
import contextlib
import math
import zlib
from dataclasses import dataclass, field

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.core.engine import blas
from qcom_adapters.core.engine.ledger import FREE, Arrival, is_charged
from qcom_adapters.core.engine.phase import Phase, Reason
from qcom_adapters.core.engine.plan import Answer, Outcome, Plan, plan_for
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.standing import Standing
from qcom_adapters.core.engine.streams import REPEATS
from qcom_adapters.core.history.curves import Curve
from qcom_adapters.core.history.journal import Journal
from qcom_adapters.core.history.results import HUGE, OBSERVED, Best, Results, Scale
from qcom_adapters.core.settings import AutoSettings

# A candidate counts as lost, and no longer as in flight, once this many rounds of all that is in
# flight have gone out after it.
_LOST_AFTER = 8
# One objective is scaled if its best value is this large, or this small. Phases clip at 1e150.
_EXTREME = 1e100
# A constraint's first size may rest on one result. Up to this many results, it is measured anew
# between two phases. Later ones gather near an optimum, and are no fair sample.
_EARLY_RESULTS = 256
# An observed point may replicate one of the archive, or of so many calls in the open generation.
_COMPARED_ARRIVALS = 64


@dataclass
class Search:
    """The plan, its present phase, and how far that has come."""

    plan: Plan
    phase: Phase
    #: The generation and the count of evaluations at which the phase began.
    first_generation: int
    first_nfev: int
    #: The run's best at that time, and the best of the phase's own results.
    before: Best
    best: Best = field(default_factory=Best)
    #: One past the highest slot of this generation that has gone out.
    issued: int = 0
    #: The most candidates in flight during this generation, and the pending ones that seem lost.
    peak: int = 0
    lost: int = 0


class Engine:
    """It trusts its one caller, ``QCOMStrategy``, to have checked the user's input."""

    def __init__(self, run: Run, journal: Journal, search: Search | None = None) -> None:
        self.run, self.ledger, self.journal = run, run.ledger, journal
        self.search = search or self._begin(plan_for(run))
        self._open()
        waiting, self.ledger.inbox = self.ledger.inbox, []
        for arrival in waiting:
            self._receive(arrival)

    def _begin(self, plan: Plan, outcome: Outcome | None = None) -> Search:
        run = self.run
        phase = plan.next_phase(run, outcome)
        if outcome is None and not run.has_begun:
            self.journal.samples.clear()
        self.journal.sample(run.nfev, lambda: phase.status(run))
        return Search(plan, phase, run.generation, run.nfev, run.best)

    def _open(self) -> None:
        #: The base slots of this generation.
        self.size = self.search.phase.size(self.run)
        #: The evaluations charged so far, the inbox included.
        self.nfev = self.run.nfev
        self._received = 0  # the results that count towards closing the generation
        self._blocks: list[Floats] = []
        self._block_ends: list[int] = []

    def reconsider(self) -> None:
        """Plan anew for changed facts, if nothing has gone out yet."""
        if not self.run.has_begun:
            self.search = self._begin(plan_for(self.run))
            self._open()

    # ---- candidates

    def set_in_triples(self, in_triples: bool) -> None:
        """Note how the caller asks. A model-based phase then needs a generation of another size."""
        if in_triples == self.run.in_triples:
            return
        if self.search.phase.model_based and (self.search.issued or self.ledger.inbox):
            self._close()
        self.run.in_triples = in_triples
        if self.search.phase.model_based:
            self._open()

    def attach(self, key: int, curve: Curve) -> None:
        """Keep a point's curve. The phase sees it at once if no slot has gone out yet."""
        self.run.curves.news[key] = curve
        if self.search.issued == 0:
            self.run.show_curves()
            self._blocks, self._block_ends = [], []

    def offer(self, start: int, stop: int) -> tuple[Floats, list[int]]:
        """Return these slots' points as they would go out now, and their hashes."""
        while not self._blocks or self._block_ends[-1] < stop:
            self._build()
        first = bisect.bisect(self._block_ends, start)
        skip = start - self._block_ends[first] + len(self._blocks[first])
        more = self._blocks[first + 1 : bisect.bisect_left(self._block_ends, stop) + 1]
        x = self._blocks[first][skip : skip + stop - start]
        x, phase = np.concatenate([x, *more])[: stop - start], self.search.phase
        free_slots = int(phase.repeats_first) if phase.avoids_repeats(0) else self.size
        guarded = range(free_slots - start, len(x) if phase.avoids_repeats(1) else 0)
        return self.ledger.seen.without_repeats(
            x, guarded, lambda row: self.run.random(REPEATS + start + row)
        )

    def peek(self, slot: int, fixed: Floats | None) -> Floats:
        """Return a slot's point as one row, with the values of ``fixed`` where that is not NaN."""
        variables, u = self.run.variables, None
        if fixed is not None:
            u = self.search.plan.completed(self.run, variables.encode(fixed)[0], slot)
        if u is None:
            x = self.offer(min(slot, self.search.issued), slot + 1)[0][-1:]
        else:
            x = variables.decode(u[None])
        return x if fixed is None else np.where(np.isnan(fixed), x, fixed)

    def _build(self) -> None:
        run, phase, block = self.run, self.search.phase, len(self._blocks)
        with blas.one_thread() if phase.model_based else contextlib.nullcontext():
            u = phase.candidates(run, block)
        x = run.variables.decode(u, clip=phase.stays_inside)
        if block == 0 and (run.x0_is_due or run.hints_are_due):
            # A model tries the earlier studies' best points by itself.
            first = run.first_points(with_hints=not phase.model_based)[: len(x)]
            x[: len(first)] = first
        self._blocks.append(x)
        self._block_ends.append(len(x) + (self._block_ends[-1] if block else 0))

    def rest_of_generation(self, budget: int | None) -> int:
        """Return the number of base slots that have not gone out, cut to the budget."""
        issued, out = self.search.issued, len(self.ledger.pending)
        n = self.size - issued if issued < self.size else self.size
        if budget is None:
            return n
        left = budget - self.nfev
        # If all that is left is already out, it may be lost, so replacements are offered.
        return min(n, left - out if left > out else left)

    def hand_out(self, n: int, by_choice: bool) -> tuple[Floats, Ints]:
        """Give out the next ``n`` slots. ``by_choice`` says that the caller named that number."""
        if not self.run.has_begun and by_choice and n != self.run.in_flight:
            self.run.in_flight = n
            self.reconsider()
        first = self.search.issued
        x, keys = self.offer(first, first + n)
        self._note_out(first + n, n if by_choice or self.ledger.pending else 1)
        self.ledger.seen.add(keys)
        return x, self.ledger.hand_out(self.run.generation, first, x)

    def claim(self, generation: int, slot: int, x: Floats) -> int:
        """Record that a slot went out as the one row of ``x``, and return its id."""
        run, ledger = self.run, self.ledger
        if (generation, slot) in zip(ledger.generations, ledger.slots, strict=True):
            slot = OBSERVED  # two processes took it at once
        self._note_out(slot + 1 if generation == run.generation else 0, 1)
        ledger.seen.add_used(x)
        key = int(ledger.hand_out(generation, slot, x)[0])
        if self.search.issued == 0 and not ledger.inbox:  # the generation can still make room
            self.search.lost = ledger.turn_page(self._oldest_in_flight())
            run.in_flight = max(run.in_flight, self.search.peak)
            self.reconsider()
            self._open()
        return key

    def _oldest_in_flight(self) -> int:
        return self.ledger.next_id - _LOST_AFTER * (self.run.in_flight + self.size)

    def _note_out(self, issued: int, count: int) -> None:
        search = self.search
        self.run.has_begun |= issued > 0
        search.issued = max(search.issued, issued)
        search.peak = max(search.peak, len(self.ledger.pending) + count - search.lost, 1)

    # ---- results

    def require_constraints(self, count: int) -> None:
        """Note that a result with ``count`` constraints is about to come.

        Results that lack some of them are not known to be feasible. They become hints, and the
        search begins again.
        """
        run = self.run
        if count > max(run.n_constraints, run.n_assumed_met) and self._has_values():
            self._close()
            run.set_results_aside(count)
            self.journal.improvements = []
            lost, self.search = self.search.lost, self._begin(plan_for(run))
            self.search.lost = lost
            self._open()
        run.n_constraints = max(run.n_constraints, count)

    def _has_values(self) -> bool:
        tables = self.ledger.front, self.run.archive, self._table(self.ledger.inbox)[0]
        return any(np.isfinite(rows.objectives).any() for rows in tables)

    def record(self, arrival: Arrival, gradients: Floats | None = None) -> None:
        """Take the results of candidates that went out, in this generation or an earlier one."""
        phase = self.search.phase
        if gradients is not None and phase.needs_gradients:
            generation, slot, _ = self.ledger.columns(arrival.entries)
            usable = (generation == self.run.generation) & np.isfinite(arrival.objectives[:, 0])
            phase.take_gradients(self.run, slot[usable], gradients[usable])
        if OBSERVED in map(self.ledger.slots.__getitem__, arrival.entries):
            self.observe(arrival)
            return
        self._receive(arrival)
        # While others are out the generation stays open, so that a batch that is told one by one
        # counts as a whole. The next ask closes it.
        if not self.ledger.pending:
            self.settle()

    def observe(self, arrival: Arrival) -> None:
        """Take points from elsewhere. The search hears of a new best at once."""
        rows = self._table([arrival])[0]
        self.ledger.seen.add_used(rows.x)
        rows = rows[self.ledger.is_instructive(rows)]
        is_news = len(rows) > 0 and self.run.best.improved_by(rows) is not None
        self._receive(arrival)
        latest = self._table(self.ledger.inbox[-_COMPARED_ARRIVALS:])[0]
        is_changed = self.search.plan.finds_noise(self.run, latest, len(arrival.entries))
        if is_news or is_changed or self.search.issued == 0:
            self._close(is_changed)
        elif not self.ledger.pending:
            self.settle()

    def _receive(self, arrival: Arrival) -> None:
        ledger, entries = self.ledger, arrival.entries
        ledger.inbox.append(arrival)
        self.nfev += len(entries) * is_charged(arrival.cost)
        if not self.search.phase.eager:
            generations, slots, now = ledger.generations, ledger.slots, self.run.generation
            entries = [i for i in entries if generations[i] == now and slots[i] != OBSERVED]
        self._received += len(entries)

    def settle(self) -> None:
        """Close the generation if as many results have come in as it has base slots."""
        if self._received >= self.size:
            self._close()

    def standing(self) -> Standing:
        """Return what the results add up to, as if the generation closed now."""
        run, ledger = self.run, self.ledger
        if not ledger.inbox:
            return Standing.of(run)
        rows, cost, _ = self._table(ledger.inbox)
        return self._count(rows, cost, ledger.is_reachable(rows))

    def answer(self, seen: Answer) -> Answer:
        """Return the point to use and what to expect there, given the best that was seen."""
        rows = self._table(self.ledger.inbox)[0]
        return self.search.plan.answer(self.run, rows[self.ledger.is_instructive(rows)], seen)

    def _table(self, arrivals: list[Arrival]) -> tuple[Results, Ints, Scale]:
        """Arrivals as one table, each row's cost, and the scale once they are counted in."""
        scale = self.run.scale
        rows, cost = self.ledger.table(arrivals, scale)
        if rows.constraints.size and self.search.plan.scale_free:
            scale = scale.sized(rows.constraints)
        if scale is not self.run.scale:
            rows = self.ledger.table(arrivals, scale)[0]
        return rows, cost, scale

    def _count(self, rows: Results, cost: Ints, reachable: Mask) -> Standing:
        eligible = reachable
        if not self.search.phase.stays_inside:
            is_probe = (rows.slot % 3 > 0) | (rows.slot >= self.size)
            eligible = reachable & ~(is_probe & self._is_own(rows))
        return Standing.after(self.run, self.journal, rows, cost, eligible)

    def _is_own(self, rows: Results) -> Mask:
        """Which rows the present phase asked for."""
        is_own: Mask = (rows.generation >= self.search.first_generation) & (rows.slot != OBSERVED)
        return is_own

    def _close(self, is_changed: bool = False) -> None:
        """Enter the inbox in the run, let the phase learn from it, and open the next generation.

        ``is_changed`` ends the phase, since it was chosen on facts that no longer hold.
        """
        run, ledger, search, before = self.run, self.ledger, self.search, self.run.best
        rows, cost, run.scale = self._table(ledger.inbox)
        reachable = ledger.is_reachable(rows)
        standing = self._count(rows, cost, reachable)
        new_front, ledger.measured, run.nfail, run.last_gain, lows = standing
        run.nfev, run.nfree = self.nfev, run.nfree + int(np.count_nonzero(cost == FREE))
        run.in_flight = search.peak or run.in_flight
        run.x0_is_due &= not run.has_begun
        run.hints_are_due &= not run.has_begun
        self.journal.add(lows)
        kept = reachable if reachable.all() else ledger.is_instructive(rows)
        ledger.archive.add(rows if kept.all() else rows[kept])
        if run.residuals is not None:
            run.residuals = run.residuals.with_rows(rows, ledger.vectors(), kept)
            run.residuals.trim(new_front, standing.reported)
        has_gained = new_front is not ledger.front
        if has_gained:
            ledger.front = new_front
            run.update_best()
        lost = ledger.turn_page(self._oldest_in_flight())
        run.show_curves()

        is_own = self._is_own(rows)
        own = rows if is_own.all() else rows[is_own]
        is_rescaled = run.best is not before and self._rescale(is_first=before.u is None)
        reason = self._advance(own) if len(own) and not is_rescaled else None
        reason = reason or (Reason.CHANGED if is_changed else None)
        if own is not rows:
            self._note_strays(rows[kept & ~reachable & (rows.value < HUGE)])
            self._note_observed(rows.x[rows.slot == OBSERVED])
        run.generation += 1
        is_between_phases = reason is not None or not run.has_begun
        if is_between_phases and run.known <= _EARLY_RESULTS and run.scale.sizes.size:
            run.measure_constraints()
        if is_rescaled or not run.has_begun:
            search = self._begin(plan_for(run))
        elif reason is not None:
            spent = run.nfev - search.first_nfev
            outcome = Outcome(search.phase, reason, spent, search.best, search.before)
            search = self._begin(search.plan, outcome)
        else:
            is_news = has_gained and (run.n_objectives > 1 or run.best.beats(search.best))
            if own is not rows and is_news:
                search.phase.adopt(run)
            self.journal.sample(run.nfev, lambda: search.phase.status(run))
        search.issued, search.peak, search.lost = 0, 0, lost
        self.search = search
        self._open()

    def _advance(self, own: Results) -> Reason | None:
        run, search = self.run, self.search
        if (row := search.best.improved_by(own)) is not None:
            search.best = Best.at(own, row, run.incumbent())
        return search.phase.advance(run, own)

    def _note_strays(self, strays: Results) -> None:
        """Keep the best. If it is the best of all, a run with no x0 begins next to it."""
        run = self.run
        if run.n_objectives > 1 or not isinstance(run.settings, AutoSettings):
            return
        if len(strays) and (row := run.stray.improved_by(strays)) is not None:
            run.stray = Best.at(strays, row, run.incumbent())
        if run.x0 is None and not run.has_begun:
            run.x0_is_due = run.stray.beats(run.best)

    def _note_observed(self, x: Floats) -> None:
        run = self.run
        run.salt = zlib.crc32(np.array(self.ledger.seen.keys(x), "<u4").tobytes(), run.salt)
        if run.x0_is_due and run.x0 is not None and (x == run.x0).all(axis=1).any():
            run.x0_is_due = False

    def _rescale(self, is_first: bool) -> bool:
        """Scale one objective by a power of two if the best value is extreme. Say if it was."""
        run = self.run
        if run.n_objectives > 1 or not self.search.plan.scale_free:
            return False
        size, factor = abs(self.ledger.front.objectives.item(0)), run.scale.factor.item(0)
        # A value that has become tiny by converging to 0 says nothing about the size of f.
        is_tiny = size > 0 and size * factor < 1 / _EXTREME and (is_first or factor < 1)
        if not (is_tiny or size * factor > _EXTREME):
            return False
        exponent = 0 if 1 / _EXTREME <= size <= _EXTREME else max(math.frexp(size)[1], -1023)
        run.rescale(Scale(np.zeros(1), np.array([2.0**-exponent])))
        return True
