"""The state machine under ``QCOMStrategy``: generations whose candidates are known by slot."""

from __future__ import annotations

import dataclasses
import math
import reprlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters.core import results as outcomes
from qcom_adapters.core.arrays import Floats, Ints, Mask
from qcom_adapters.core.checks import float_array, whole_number
from qcom_adapters.core.descent import Descent
from qcom_adapters.core.family import SEARCHES, GradientSearch
from qcom_adapters.core.phase import Phase, Run, Status
from qcom_adapters.core.plain import from_plain, to_plain
from qcom_adapters.core.polish import Polish
from qcom_adapters.core.repeats import Memory
from qcom_adapters.core.results import HUGE, Best, Results
from qcom_adapters.core.rounds import Rounds
from qcom_adapters.core.search import Search
from qcom_adapters.core.settings import AutoSettings, PaperSettings, Settings, checked
from qcom_adapters.core.streams import resolve_seed
from qcom_adapters.core.variables import Variables

# The version of the state's lasting part: the problem, the best and the counts.
STATE_VERSION = 1
# Raise this with any change to the phases' fields. State of another revision begins a new round.
SEARCH_REVISION = 1

_CLASSES = {
    cls.__name__: cls
    for cls in (AutoSettings, PaperSettings, Best, Results, Rounds, Descent, Search, Polish)
} | {cls.__name__: cls for cls in SEARCHES.values()}
# Points times variables: a generation of this size takes gigabytes.
_MAX_CELLS = 10**8


class _Arrival(NamedTuple):
    """The arguments of one call of ``record``, kept until the generation closes."""

    generation: int
    slots: Ints
    x: Floats
    values: Floats
    constraints: Floats | None


class Engine:
    """Builds any slot of the current generation, takes results, and moves on.

    It trusts its callers: ``QCOMStrategy`` and the adapters check users' results first.
    """

    def __init__(
        self,
        variables: Variables,
        settings: Settings | None = None,
        *,
        budget: int | None = None,
        x0: ArrayLike | None = None,
        seed: Any = None,
    ) -> None:
        settings = checked(settings)
        _check_fit(variables, settings)
        start = None if x0 is None else _checked_start(variables, x0)
        self._run = Run(variables, settings, resolve_seed(seed), None, start, Best())
        self._run.noisy = isinstance(settings, AutoSettings) and bool(settings.noisy)
        self.budget = budget
        self._memory = Memory(variables)
        self._begin()

    def _begin(self) -> None:
        self._rounds = Rounds()
        self._phase: Phase = self._rounds.next_phase(self._run, None)
        self._phase_start = self._run.generation
        self._open()

    def _open(self) -> None:
        self.size = self._phase.size(self._run)  #: the base slots of this generation
        self.issued = 0  #: one past the highest slot handed out
        self.received = 0  #: the results that have come in for it
        self._inbox: list[_Arrival] = []
        self._plain: list[float] = []  # the latest values received, not yet in the inbox
        #: Whether the search now follows gradients that come with the values, as M-COM does.
        self.wants_gradients = isinstance(self._phase, GradientSearch)
        self._foreign: Floats | None = None
        self._blocks: list[Floats] = []
        self._taken: set[int] = set()

    @property
    def variables(self) -> Variables:
        return self._run.variables

    @property
    def settings(self) -> Settings:
        return self._run.settings

    @property
    def seed(self) -> int:
        return self._run.seed

    @property
    def generation(self) -> int:
        return self._run.generation

    @property
    def nfev(self) -> int:
        return self._run.nfev

    @property
    def nfail(self) -> int:
        return self._run.nfail

    @property
    def noisy(self) -> bool:
        return self._run.noisy

    @property
    def best(self) -> Best:
        return self._run.best

    @property
    def budget(self) -> int | None:
        """The evaluations that the rounds are planned for. The search goes on past it."""
        return self._run.budget

    @budget.setter
    def budget(self, budget: int | None) -> None:
        self._run.budget = None if budget is None else whole_number("budget", budget, 1)

    @property
    def finished(self) -> bool:
        """Whether the method has come to its own end, as only ``PaperSettings`` does."""
        return self._rounds.finished

    @property
    def recommended_x(self) -> Floats | None:
        """The best point, or under noise the one that averaging makes a better bet."""
        if self.best.x is None:
            return None
        u = self._rounds.recommended(self._run, self._phase)
        return self.best.x.copy() if u is None else self.variables.decode(u[None])[0]

    def status(self) -> Status:
        """Describe the current phase."""
        return self._phase.status(self._run)

    def candidates(self, start: int, stop: int) -> Floats:
        """Return the slots from ``start`` up to ``stop`` of this generation, as read-only rows."""
        if stop > self.issued:
            self.issued = stop
        if not self._blocks:
            self._blocks.append(self._build(0))
        if stop <= self.size:
            return self._blocks[0][start:stop]
        while self._built() < stop:
            self._blocks.append(self._build(len(self._blocks)))
        if start < self.size:
            return np.concatenate(self._blocks)[start:stop]
        first, skip = divmod(start - self.size, len(self._blocks[1]))
        return np.concatenate(self._blocks[1 + first :])[skip : skip + stop - start]

    def _built(self) -> int:
        """The slots built so far. All blocks but the first have one size."""
        return self.size + (len(self._blocks) - 1) * len(self._blocks[-1])

    def _build(self, block: int) -> Floats:
        run, phase = self._run, self._phase
        x = run.variables.decode(phase.candidates(run, block), clip=phase.stays_inside)
        if run.x0 is not None and run.generation == block == 0:
            # The trip through the unit cube may change x0's last digit.
            exact = ~np.isnan(run.x0) & (run.variables.step == 0)
            x[0, exact] = run.x0[exact]
        if phase.avoids_repeats and self._memory.active:
            self._memory.replace_repeats(x, self._taken, run.random(block))
        x.flags.writeable = False
        return x

    def record(
        self,
        generation: int,
        slots: Ints,
        x: Floats,
        values: Floats,
        violations: Floats | None = None,
        gradients: Floats | None = None,
        *,
        more: bool = False,
    ) -> list[tuple[int, float]]:
        """Take results for slots of this or an earlier generation.

        NaN in ``x`` marks a variable that had no effect on the result: it is left where it is.
        With ``more``, a full generation stays open for further results until ``settle`` is called.
        Returns the improvements of the best feasible value, as (evaluations, value).
        """
        phase, counted = self._phase, None
        on_time = generation == self._run.generation
        if gradients is not None and on_time and isinstance(phase, GradientSearch):
            phase.take_gradients(self._run, slots, values, gradients)
        unsafe = not phase.stays_inside or generation < self._phase_start
        if unsafe and (violations is not None or not self._nothing_new(values)):
            counted = self._may_count(generation, slots, x)
        before = self._run.best
        improvements = self._count(x, values, violations, counted)
        self._receive(_Arrival(generation, slots, x, values, violations))
        if phase.greedy and not on_time and not unsafe and self._run.best is not before:
            self._next_generation()
        elif not more:
            self.settle()
        return improvements

    def settle(self) -> None:
        """Close the generation if as many results have come in as it has base slots."""
        if self.received >= self.size:
            self._next_generation()

    def _next_generation(self) -> None:
        self._close()
        self._open()

    def record_plain(self, generation: int, slot: int, value: float) -> bool:
        """A fast ``record`` for the usual single result: the next in order, and no news.

        It leaves ``settle`` to the caller. For any other result it does nothing and returns False.
        """
        run = self._run
        in_order = generation == run.generation and slot == self.received < self.size
        no_news = run.best.violation == 0 and run.best.value <= value < HUGE
        if not (in_order and no_news) or self.wants_gradients or not self._blocks:
            return False
        self._plain.append(value)
        run.nfev += 1
        self.received += 1
        return True

    def _file_plain(self) -> None:
        """Move what ``record_plain`` took into the inbox."""
        if self._plain:
            slots = np.arange(self.received - len(self._plain), self.received)
            x, values = self._blocks[0][slots], np.array(self._plain)
            self._inbox.append(_Arrival(self.generation, slots, x, values, None))
            self._plain = []

    def reject(self, generation: int, slots: Ints, x: Floats, violations: Floats) -> None:
        """Take slots that broke a constraint and were not evaluated. They cost no budget."""
        self._receive(_Arrival(generation, slots, x, np.full(len(x), HUGE), violations))
        self.settle()

    def observe(
        self, x: Floats, values: Floats, violations: Floats | None = None, *, charge: bool = True
    ) -> list[tuple[int, float]]:
        """Take points from elsewhere, as ``record`` does. A new best becomes a centre at once.

        With ``charge=False`` they do not count against the budget.
        """
        run = self._run
        before, nfev, nfail = run.best, run.nfev, run.nfail
        improvements = self._count(x, values, violations, None)
        if not charge:
            run.nfev, run.nfail = nfev, nfail
        if self._memory.active:
            seen = x if self._foreign is None else np.concatenate([self._foreign, x])
            self._foreign = seen[-self._memory.capacity :]
        if run.best is not before and run.best.x is not None:
            self._close()
            u = run.variables.clip(run.variables.encode(run.best.x[None])[0])
            self._phase.adopt(
                run, u, float(np.clip(run.best.value, -HUGE, HUGE)), run.best.violation
            )
            self._open()
        return improvements

    def _nothing_new(self, values: Floats) -> bool:
        """The common case, at Python speed: no failure among ``values``, and no new best."""
        best, listed = self._run.best, values.tolist()
        return best.violation == 0 and best.value <= min(listed, default=0.0) and sum(listed) < HUGE

    def _may_count(self, generation: int, slots: Ints, x: Floats) -> Mask:
        """Which rows may be the result: where the paper's probes go unclipped, no probe."""
        variables = self.variables
        counted: Mask = np.count_nonzero((x < variables.low) | (x > variables.high), axis=1) == 0
        if not self._phase.stays_inside and generation >= self._phase_start:
            counted &= (slots % 3 == 0) & (slots < self.size)
        return counted

    def _count(
        self, x: Floats, values: Floats, violations: Floats | None, counted: Mask | None
    ) -> list[tuple[int, float]]:
        """Count results, and keep the best of those that are ``counted``."""
        run = self._run
        before, best = run.nfev, run.best
        run.nfev += len(values)
        if violations is None and counted is None:
            if self._nothing_new(values):
                return []
            if best.violation == 0 and math.isfinite(sum(values.tolist())):
                top = int(values.argmin())
                if values[top] < best.value:
                    run.best = self._as_best(x[top], float(values[top]), 0.0)
                return _new_lows(before, np.flatnonzero(values < best.value), values)
        constraints = np.empty((len(values), 0)) if violations is None else violations
        values = outcomes.mark_failures(values, constraints)
        run.nfail += int(np.count_nonzero(np.isnan(values)))
        violation = outcomes.total_violation(constraints)
        better = outcomes.beats(values, violation, best.value, best.violation)
        rows = np.flatnonzero(better if counted is None else better & counted)
        if not rows.size:
            return []
        top = rows[outcomes.ranking(values[rows], violation[rows])[0]]
        run.best = self._as_best(x[top], float(values[top]), float(violation[top]))
        return _new_lows(before, rows[violation[rows] == 0], values)

    def _as_best(self, x: Floats, value: float, violation: float) -> Best:
        """Its inactive variables come from the best point before it, or from a centre."""
        if not math.isnan(x.min()):
            return Best(x.copy(), value, violation)
        issued, known = self.issued, self.best.x
        known = self.candidates(0, 1)[0] if known is None else known
        self.issued = issued
        inactive = np.isnan(x)[self.variables.free]
        x = np.where(np.isnan(x), known, x)
        return Best(x, value, violation, inactive if inactive.any() else None)

    def _receive(self, arrival: _Arrival) -> None:
        self._file_plain()
        self._inbox.append(arrival)
        if arrival.generation == self._run.generation:
            self.received += len(arrival.slots)

    def _close(self) -> None:
        """Hand the inbox to the phase, and go to the next generation."""
        run = self._run
        self._file_plain()
        if self._memory.active:
            rows = [arrival.x for arrival in self._inbox]
            rows += [] if self._foreign is None else [self._foreign]
            rows += [self.candidates(0, self.issued)] if self.issued > self.received else []
            if rows:
                self._memory.add(np.concatenate(rows))
        ours = [arrival for arrival in self._inbox if arrival.generation >= self._phase_start]
        ended = False
        if ours:
            results = self._gather(ours)
            in_order = len(results) == self.received == self.size
            in_order = in_order and results.slot.tolist() == list(range(self.size))
            ended = self._phase.advance(run, results, in_order)
        run.generation += 1
        if ended:
            self._phase = self._rounds.next_phase(run, self._phase)
            self._phase_start = run.generation

    def _gather(self, arrivals: list[_Arrival]) -> Results:
        if len(arrivals) == 1:
            one = arrivals[0]
            if one.constraints is None and sum(map(abs, one.values.tolist())) < HUGE:
                u, count = self.variables.encode(one.x), len(one.x)
                generation = np.array([one.generation]).repeat(count)
                return Results(generation, one.slots, u, one.values, np.empty((count, 0)))
        generations, slots, x, values, parts = zip(*arrivals, strict=True)
        generation = np.array(generations).repeat([len(part) for part in slots])
        value = np.concatenate(values)
        width = max(0 if part is None else part.shape[1] for part in parts)
        constraints = np.empty((len(value), 0))
        if width:
            constraints = np.concatenate(
                [
                    np.zeros((len(rows), width)) if part is None else outcomes.widen(part, width)
                    for rows, part in zip(slots, parts, strict=True)
                ]
            ).clip(-HUGE, HUGE)
        if width or not np.abs(value).max() < HUGE:
            value = outcomes.mark_failures(value, constraints).clip(-HUGE, HUGE)
        u = self.variables.encode(x[0] if len(x) == 1 else np.concatenate(x))
        return Results(generation, np.concatenate(slots), u, value, constraints)

    def to_state(self) -> dict[str, Any]:
        """Return everything as strict JSON values."""
        run = self._run
        self._file_plain()
        state = {field.name: getattr(run, field.name) for field in dataclasses.fields(run)}
        state["variables"] = run.variables.arguments()
        state["search"] = {
            "revision": SEARCH_REVISION,
            "rounds": self._rounds,
            "phase": self._phase,
            "phase_start": self._phase_start,
            "issued": self.issued,
            "inbox": self._inbox,
            "foreign": self._foreign,
            "memory": self._memory.hashes(),
            "patterns": self._memory.patterns,
        }
        return {"version": STATE_VERSION, **to_plain(state)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Engine:
        """Undo ``to_state``. Raises ValueError for state that is damaged or too new."""
        with reading("The search state"):
            state = dict(state)
            check_version(state.pop("version"), STATE_VERSION)
            search = state.pop("search")
            fields = from_plain(state, _CLASSES)
            variables = Variables(**fields.pop("variables"))
            _check_fit(variables, fields["settings"])
            engine = cls.__new__(cls)
            engine._run = Run(variables, **fields)
            if search["revision"] == SEARCH_REVISION:
                engine._resume(from_plain(search, _CLASSES))
            else:
                engine._memory = Memory(variables)
                engine._run.generation += 1
                engine._begin()
            return engine

    def _resume(self, search: dict[str, Any]) -> None:
        self._memory = Memory(self.variables, search["memory"], search["patterns"])
        self._rounds, self._phase = search["rounds"], search["phase"]
        self._phase_start = search["phase_start"]
        self._open()
        self.issued = whole_number("issued", search["issued"], 0, _MAX_CELLS)
        self._foreign = search["foreign"]
        self._inbox = [_Arrival(*arrival) for arrival in search["inbox"]]
        self.received = sum(len(a.slots) for a in self._inbox if a.generation == self.generation)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_state, (self.to_state(),)


def _new_lows(nfev: int, rows: Ints, values: Floats) -> list[tuple[int, float]]:
    """(evaluations, value) for each of ``rows`` that is lower than all before it."""
    if len(rows) > 1:
        lows = np.minimum.accumulate(values[rows])
        rows = rows[np.concatenate([[True], lows[1:] < lows[:-1]])]
    return list(zip((nfev + 1 + rows).tolist(), values[rows].tolist(), strict=True))


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Turn whatever damaged data raises into one ValueError that names ``what`` was read."""
    try:
        yield
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError) as error:
        cause = error.__cause__ or error
        reason = f"it lacks {cause}" if isinstance(cause, KeyError) else str(cause).rstrip(".")
        raise ValueError(f"{what} cannot be read: {reason}.") from cause


def check_version(found: Any, known: int) -> None:
    """Refuse a format version that this release does not know."""
    if found != known:
        raise ValueError(
            f"it has format version {found!r} and this release reads version {known}; "
            "upgrade qcom_adapters to open a newer one"
        )


def _check_fit(variables: Variables, settings: Settings) -> None:
    if isinstance(settings, PaperSettings) and variables.any_open:
        raise ValueError(
            "PaperSettings needs finite bounds, and a variable has an open side: "
            "bound every variable, or use the default settings."
        )
    if (settings.n_points or 1) * variables.size > _MAX_CELLS:
        raise ValueError(
            f"n_points={settings.n_points} with {variables.size:,} variables is too large: "
            f"keep their product under {_MAX_CELLS:,}."
        )


def _checked_start(variables: Variables, x0: ArrayLike) -> Floats:
    fix = f"pass one number for each of the {variables.size} variables"
    start = np.atleast_1d(float_array("x0", x0, fix))
    if start.shape != (variables.size,):
        raise ValueError(f"x0={reprlib.repr(x0)} has shape {start.shape}: {fix}.")
    outside = (start < variables.low) | (start > variables.high) | np.isinf(start)
    if outside.any():
        i = int(outside.argmax())
        raise ValueError(
            f"x0[{i}]={start[i]} is outside its bounds ({variables.low[i]}, {variables.high[i]}): "
            "move it inside, or widen the bounds."
        )
    return start
