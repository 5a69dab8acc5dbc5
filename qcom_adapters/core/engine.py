"""The state machine under ``QCOMStrategy``: generations whose candidates are known by slot."""

from __future__ import annotations

import dataclasses
import reprlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters._checks import float_array, whole_number
from qcom_adapters.auto.annealing import Search
from qcom_adapters.auto.average import Average
from qcom_adapters.auto.descent import Descent
from qcom_adapters.auto.plan import Rounds
from qcom_adapters.auto.polish.phase import Polish
from qcom_adapters.core import tally
from qcom_adapters.core.inbox import Arrival, gather
from qcom_adapters.core.phase import Phase, Run, Status
from qcom_adapters.core.repeats import Memory
from qcom_adapters.core.results import HUGE, Best, Results
from qcom_adapters.core.settings import AutoSettings, PaperSettings, Settings, checked
from qcom_adapters.core.streams import resolve_seed
from qcom_adapters.paper.family import SEARCHES, GradientSearch
from qcom_adapters.space import Variables
from qcom_adapters.storage.plain import check_version, from_plain, reading, to_plain

# The version of the state's lasting part: the problem, the best and the counts.
STATE_VERSION = 1
# Raise this with any change to the phases' fields. State of another revision begins a new round.
SEARCH_REVISION = 2

_CLASSES = {
    cls.__name__: cls
    for cls in (
        AutoSettings,
        PaperSettings,
        Best,
        Results,
        Rounds,
        Average,
        Descent,
        Search,
        Polish,
    )
} | {cls.__name__: cls for cls in SEARCHES.values()}
# Points times variables: a generation of this size takes gigabytes.
_MAX_CELLS = 10**8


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
        self._inbox: list[Arrival] = []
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
        if self._memory.active and phase.avoids_repeats(block):
            if block == 1 and not phase.avoids_repeats(0):  # the base slots are not taken yet
                self._taken.update(self._memory.keys(self._blocks[0]))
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
        if unsafe and (violations is not None or not tally.nothing_new(self._run.best, values)):
            counted = self._may_count(generation, slots, x)
        before = self._run.best
        improvements = tally.count(self._run, x, values, violations, counted)
        self._receive(Arrival(generation, slots, x, values, violations))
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
            self._inbox.append(Arrival(self.generation, slots, x, values, None))
            self._plain = []

    def reject(self, generation: int, slots: Ints, x: Floats, violations: Floats) -> None:
        """Take slots that broke a constraint and were not evaluated. They cost no budget."""
        self._receive(Arrival(generation, slots, x, np.full(len(x), HUGE), violations))
        self.settle()

    def observe(
        self, x: Floats, values: Floats, violations: Floats | None = None, *, charge: bool = True
    ) -> list[tuple[int, float]]:
        """Take points from elsewhere, as ``record`` does. A new best becomes a centre at once.

        With ``charge=False`` they do not count against the budget.
        """
        run = self._run
        before, nfev, nfail = run.best, run.nfev, run.nfail
        improvements = tally.count(run, x, values, violations)
        if not charge:
            run.nfev, run.nfail = nfev, nfail
        if self._memory.active:
            seen = x if self._foreign is None else np.concatenate([self._foreign, x])
            self._foreign = seen[-self._memory.capacity :]
        if run.best is not before and run.best.x is not None:
            self._close()
            value = min(max(run.best.value, -HUGE), HUGE)
            self._phase.adopt(run, run.incumbent(), value, run.best.violation)
            self._open()
        return improvements

    def _may_count(self, generation: int, slots: Ints, x: Floats) -> Mask:
        """Which rows may be the result: where the paper's probes go unclipped, no probe."""
        variables = self.variables
        counted: Mask = np.count_nonzero((x < variables.low) | (x > variables.high), axis=1) == 0
        if not self._phase.stays_inside and generation >= self._phase_start:
            counted &= (slots % 3 == 0) & (slots < self.size)
        return counted

    def _receive(self, arrival: Arrival) -> None:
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
            results = gather(run.variables, ours)
            in_order = len(results) == self.received == self.size
            in_order = in_order and results.slot.tolist() == list(range(self.size))
            ended = self._phase.advance(run, results, in_order)
        run.generation += 1
        if ended:
            self._phase = self._rounds.next_phase(run, self._phase)
            self._phase_start = run.generation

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
        self._inbox = [Arrival(*arrival) for arrival in search["inbox"]]
        self.received = sum(len(a.slots) for a in self._inbox if a.generation == self.generation)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_state, (self.to_state(),)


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
