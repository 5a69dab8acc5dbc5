"""The search of one study: a strategy of the core, and what ties it to trials.

`StudySearch.advance` depends on nothing but the state and the trials, so every process that takes
the same steps from one snapshot gets the same search.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, json_to_distribution
from optuna.trial import FrozenTrial, TrialState

from qcom_adapters._arrays import Floats
from qcom_adapters.core import AutoSettings, Curve, EarlierStudy, QCOMStrategy, Settings
from qcom_adapters.optuna import _outcome
from qcom_adapters.optuna._codec import Codec
from qcom_adapters.optuna._format import Tag, checksum, from_runs, to_json, to_runs
from qcom_adapters.optuna._index import TrialIndex
from qcom_adapters.optuna._storage import ENQUEUED_ATTR

# The latest trials that a reloaded strategy is given, as all of them would slow a long study down.
# Of the earlier ones, it is given up to the second number of those that it could hit again.
_HISTORY, _RECURRING = 1024, 8192
# So many of them bring their curves and costs.
_CURVES = 256
# Each change of the space waits this many times longer than the last, so that a space that never
# settles costs about 20 new strategies in 1,000 trials, and no study has this many.
_PATIENCE_GROWTH, _MAX_STARTS = 1.3, 100
# Room for the generations of one strategy between two offsets, which stay exact in any JSON reader.
_GENERATIONS = 2**20
# The fields of `Progress` that are stored as runs.
_RUNS = ("skipped", "slots", "inbox")


@dataclasses.dataclass
class Progress:
    """The part of a search's state that is plain numbers and names."""

    seed: int
    n_trials: int | None = None
    declared: bool = False  # whether the user gave the space
    starts: int = 0  # how many strategies there have been
    started_at: int = 0  # the cursor when the last one began
    cursor: int = 0  # the search has learnt from every trial below it...
    skipped: list[int] = dataclasses.field(default_factory=list)  # ...but these
    best: int | None = None  # the best trial that the strategy knows
    constraints: list[str] = dataclasses.field(default_factory=list)
    #: What tags add to the strategy's count of generations, to tell it from other strategies.
    offset: int = 0
    #: Whether a sampler has had earlier studies. They are not stored.
    had_earlier: bool = False
    #: The trials in flight, as (number, the strategy's id, how many parameters it had then).
    pending: list[tuple[int, int, int]] = dataclasses.field(default_factory=list)
    #: This generation's slots that were claimed, and the trials whose results came in during it.
    slots: list[int] = dataclasses.field(default_factory=list)
    inbox: list[int] = dataclasses.field(default_factory=list)

    def check(self, n_trials: int) -> None:
        """Raise if a stored number is of no use in a study of this length."""
        counts = [self.seed, self.starts, self.offset, *itertools.chain(*self.pending)]
        counts.append(1 if self.n_trials is None else self.n_trials)
        numbers = [self.cursor, self.started_at, 0 if self.best is None else self.best + 1]
        numbers += [n + 1 for n in [*self.skipped, *(number for number, _, _ in self.pending)]]
        if any(type(n) is not int or n < 0 for n in counts + numbers) or max(numbers) > n_trials:
            raise ValueError("the search does not fit the study")
        if type(self.constraints) is not list or self.starts > _MAX_STARTS:
            raise ValueError("the search holds a field of another kind")


@dataclasses.dataclass
class Extras:
    """What a process gives its searches beside the trials' results. None of it is stored."""

    earlier: Sequence[EarlierStudy]
    #: None if the intermediate values are no learning curves.
    curves: _outcome.StudyCurves | None

    @property
    def folds(self) -> int | None:
        """The number of folds, if the intermediate values are their scores."""
        return None if self.curves is None else self.curves.folds

    def hints(self, codec: Codec) -> list[tuple[Floats, Floats]]:
        """The rows and values of the earlier studies that share a parameter with the space."""
        pairs = [(codec.earlier_rows(study), study.values) for study in self.earlier]
        return [(rows, values) for rows, values in pairs if not np.isnan(rows).all()]


@dataclasses.dataclass
class StudySearch:
    """Feeds a study's trials to a strategy, for as long as the space stays the same."""

    index: TrialIndex
    signs: list[float]  # -1 for each objective that is maximized
    codec: Codec
    progress: Progress
    extras: Extras
    strategy: QCOMStrategy = dataclasses.field(init=False)

    def start(self, settings: Settings, max_time: float | None) -> None:
        """Begin a strategy that knows every finished trial, and plans for the trials left."""
        progress, variables = self.progress, self.codec.variables
        finished = self._take_in(self.unlearnt())
        told = [trial for trial in finished if self.codec.row(trial) is not None]
        best = min(finished, key=lambda t: _outcome.standing(t, self.signs), default=None)
        x0 = None
        if best is not None and best.state == TrialState.COMPLETE:
            x0 = np.clip(self.codec.encode(best.params), variables.low, variables.high)
            if isinstance(settings, AutoSettings):  # huge ranges get their scale from it
                variables = variables.around(x0)
            x0 = x0 if self._is_start(x0, best, told) else None
        self.strategy = QCOMStrategy(
            variables,
            self._budget(len(told)),
            x0=x0,
            seed=progress.seed + progress.starts,
            settings=settings,
            n_objectives=len(self.signs),
            earlier=self.extras.hints(self.codec),
            max_time=max_time,
            folds=self.extras.folds,
        )
        self.strategy.assume_met()  # in Optuna, a constraint that a trial left unset is met
        progress.starts, progress.started_at = progress.starts + 1, progress.cursor
        self._observe(told)
        self._attach(told[-_CURVES:])
        self.rename()

    @property
    def has_shown_noise(self) -> bool:
        """Whether noise was found, and not between trials that differ outside the search."""
        if not self.strategy.noisy:
            return False
        others: dict[bytes, dict[str, Hashable]] = {}
        for trial in self._history():
            keys = self.index.paths[trial.number].keys
            if others.setdefault(self._rows([trial]).tobytes(), keys) != keys:
                return False
        return True

    def rename(self) -> None:
        """Name the generations by what the strategy began with, which no rounding can change."""
        progress = self.progress
        origin = self.strategy.seed, progress.cursor, progress.skipped, [*self.codec.free]
        progress.offset = _GENERATIONS * checksum(*origin, self.codec.fixed, self.codec.checked)

    def _is_start(self, x: Floats, best: FrozenTrial, told: list[FrozenTrial]) -> bool:
        """Whether `x`, the point nearest to the best trial, is the user's own start or is new."""
        if len(told) == 1 and ENQUEUED_ATTR in best.system_attrs and not np.isnan(x).any():
            return True
        is_tried = any(np.array_equal(x, row, equal_nan=True) for row in self._rows(told))
        return not is_tried and len(self.signs) == 1

    @property
    def generation(self) -> int:
        """The current generation, as tags name it."""
        return self.progress.offset + self.strategy.generation

    @property
    def may_change_space(self) -> bool:
        """Whether the space was not declared, and has been searched for long enough."""
        progress = self.progress
        age = len(self.index.trials) - progress.started_at
        return not progress.declared and age >= _PATIENCE_GROWTH**progress.starts

    def unlearnt(self) -> list[int]:
        """The finished trials that are still to be learnt from."""
        paths, progress = self.index.paths, self.progress
        numbers = [*progress.skipped, *range(progress.cursor, len(paths))]
        return [number for number in numbers if not paths[number].is_running]

    def unclaimed(self) -> list[int]:
        """The running trials that the strategy does not know of, or not with all their values."""
        known, index = {n: count for n, _, count in self.progress.pending}, self.index
        return [
            n
            for n in index.unfinished
            if known.get(n, -1) < len(index.paths[n].keys)
            and (self.codec.row(index.trials[n]) is not None or self._is_guessable(n, known))
        ]

    def advance(self, finished: list[int], running: list[int]) -> None:
        """Learn of some results and some points in flight, and then settle the generation."""
        strategy, progress, before = self.strategy, self.progress, self.strategy.generation
        pending = {number: (key, count) for number, key, count in progress.pending}
        trials = self._take_in(finished)
        for number in sorted([*finished, *running]):
            self._claim(self.index.trials[number], pending, is_running=number in running)
        claimed = [trial for trial in trials if trial.number in pending]
        foreign = [t for t in trials if t.number not in pending and self.codec.row(t) is not None]
        if claimed:
            self._note_best(claimed)
            ids = [pending.pop(trial.number)[0] for trial in claimed]
            self._attach(claimed, as_running=True)  # a test for noise reads them as they are told
            strategy.tell(ids, *self._results(claimed), seconds=self._seconds(claimed))
        self._observe(foreign)
        self._attach([*claimed, *foreign[-_CURVES:], *(self.index.trials[n] for n in pending)])
        strategy.settle()
        progress.pending = [(number, *claim) for number, claim in pending.items()]
        progress.inbox += finished
        if strategy.generation != before:
            progress.slots, progress.inbox = [], []

    def set_n_trials(self, n_trials: int) -> None:
        """Change the study's total."""
        self.progress.n_trials = n_trials
        self.strategy.budget = self._budget(self.strategy.nfev)

    def to_state(self) -> dict[str, Any]:
        """The search as JSON values, without what the trials hold."""
        progress = dataclasses.asdict(self.progress)
        return {
            "progress": progress | {name: to_runs(progress[name]) for name in _RUNS},
            "distributions": [[name, to_json(d)] for name, d in self.codec.distributions.items()],
            "fixed": self.codec.fixed,
            "checked": self.codec.checked,
            "strategy": self.strategy.to_state(history=False),
        }

    @classmethod
    def from_state(
        cls,
        state: dict[str, Any],
        index: TrialIndex,
        signs: list[float],
        find: Callable[[str], BaseDistribution],
        codec: Codec | None,
        extras: Extras,
    ) -> StudySearch:
        """Undo `to_state`. `find` gives what JSON could not hold; `codec` is kept if it fits."""
        space = {
            name: find(name) if text is None else json_to_distribution(text)
            for name, text in state["distributions"]
        }
        problem = space, state["fixed"], state["checked"]
        if codec is None or codec.problem != problem or [*codec.distributions] != [*space]:
            codec = Codec(*problem)
        stored, count = state["progress"], len(index.trials)
        lists = {name: from_runs(stored[name], 2 * count + 1) for name in _RUNS}
        search = cls(index, signs, codec, Progress(**stored | lists), extras)
        search.progress.check(count)
        told = search._history()
        history = search._rows(told), *search._results(told)
        search.strategy = QCOMStrategy.from_state(state["strategy"], history, extras.hints(codec))
        search.strategy.assume_met()  # a snapshot before format 4 does not say so
        search._attach(told[-_CURVES:])
        if {key for _, key, _ in search.progress.pending} != {*search.strategy.pending.ids}:
            raise ValueError("the strategy has other trials in flight")
        if search.strategy.to_state(history=False)["revision"] != state["strategy"].get("revision"):
            # A new plan has taken over, so the tags that follow name slots that it never offered.
            search.progress.offset += _GENERATIONS
        return search

    def _history(self) -> list[FrozenTrial]:
        """The trials of the generations that have closed."""
        progress, left_out = self.progress, {*self.progress.skipped, *self.progress.inbox}
        first = max(progress.cursor - _HISTORY, 0)
        older = sorted(n for n in self.index.recurring.numbers if n < first)[-_RECURRING:]
        if progress.best is not None and progress.best < first:
            older = sorted({*older, progress.best})
        numbers = itertools.chain(older, range(first, progress.cursor))
        trials = self._finished(n for n in numbers if n not in left_out)
        return [trial for trial in trials if self.codec.row(trial) is not None]

    def _finished(self, numbers: Iterable[int]) -> list[FrozenTrial]:
        trials = [self.index.trials[number] for number in numbers]
        if not all(trial.state.is_finished() for trial in trials):
            raise LookupError("the search has learnt from a trial that is not finished")
        return trials

    def _take_in(self, numbers: list[int]) -> list[FrozenTrial]:
        """Mark finished trials as learnt from, and return them."""
        progress, trials = self.progress, self._finished(numbers)
        cursor = max(progress.cursor, max(numbers, default=-1) + 1)
        progress.skipped = sorted({*progress.skipped, *range(progress.cursor, cursor)} - {*numbers})
        progress.cursor = cursor
        names = {name for trial in trials for name in _outcome.constraints_of(trial)}
        progress.constraints += sorted(names.difference(progress.constraints))
        return trials

    def _holds_slot(self, tag: Tag) -> bool:
        """Whether the tag is for a slot of this strategy. Of two that raced for one, the first."""
        is_taken = tag.generation == self.generation and tag.slot in self.progress.slots
        is_ours = self.progress.offset <= tag.generation <= self.generation
        return is_ours and not tag.steered and not is_taken

    def _is_guessable(self, number: int, claimed: Iterable[int]) -> bool:
        """Whether the candidate in the trial's slot can stand in for the values that it lacks."""
        tag = self.index.tags.get(number)
        is_current = tag is not None and self._holds_slot(tag) and tag.generation == self.generation
        return is_current and number not in claimed

    def _claim(
        self, trial: FrozenTrial, pending: dict[int, tuple[int, int]], is_running: bool
    ) -> None:
        """Tell the strategy where a trial went, and note its id in `pending`."""
        number, tag = trial.number, self.index.tags.get(trial.number)
        x = self.codec.row(trial, as_running=is_running)
        if x is None and tag is not None and self._is_guessable(number, pending):
            known = self.codec.encode(trial.params)
            x = np.where(np.isnan(known), self.strategy.peek(tag.slot), known)
        if x is None:
            return
        count = len(self.index.paths[number].keys)
        if number in pending:
            self.strategy.amend(pending[number][0], x, warn=False)
            pending[number] = pending[number][0], count
        elif tag is not None and self._holds_slot(tag):
            generation = tag.generation - self.progress.offset
            pending[number] = self.strategy.claim(tag.slot, x, generation), count
            self.progress.slots += [tag.slot] if tag.generation == self.generation else []
        elif is_running:
            pending[number] = self.strategy.claim(None, x), count

    def _observe(self, trials: list[FrozenTrial]) -> None:
        if trials:
            self._note_best(trials)
            results = self._rows(trials), *self._results(trials)
            self.strategy.observe(*results, partial=True, warn=False, seconds=self._seconds(trials))

    def _seconds(self, trials: list[FrozenTrial]) -> list[float] | None:
        return None if self.strategy.max_time is None else list(map(_outcome.seconds, trials))

    def _attach(self, trials: list[FrozenTrial], as_running: bool = False) -> None:
        """Give the strategy the trials' learning curves, and with `max_time` their costs."""
        is_timed = self.strategy.max_time is not None
        # A search that was stored under another pruner is about to be replaced.
        curves = self.extras.curves if self.extras.folds == self.strategy.folds else None
        for trial in trials if as_running else map(self._or_complete_twin, trials):
            has_curve = curves is not None and trial.intermediate_values
            x = self.codec.row(trial) if has_curve or is_timed else None
            if x is not None and trial.state != TrialState.FAIL:
                curve = Curve(state="finished") if curves is None else curves.of(trial)
                reports = dict(zip(curve.steps.tolist(), curve.values.tolist(), strict=True))
                state = "running" if as_running else curve.state
                seconds = _outcome.seconds(trial) if is_timed and state != "running" else None
                self.strategy.attach(x, reports, state, seconds)

    def _or_complete_twin(self, trial: FrozenTrial) -> FrozenTrial:
        """A point that was trained to the end keeps that curve, though its repeat was pruned."""
        twins = self._twins_of_pruned(trial)
        return next((twin for twin in twins if twin.state == TrialState.COMPLETE), trial)

    def _twins_of_pruned(self, trial: FrozenTrial) -> list[FrozenTrial]:
        """If the trial was pruned, the others with its parameters that have been learnt from."""
        index, progress = self.index, self.progress
        twins = index.recurring.twins(trial) if trial.state == TrialState.PRUNED else []
        return [index.trials[n] for n in twins if n < progress.cursor and n not in progress.skipped]

    def _note_best(self, trials: list[FrozenTrial]) -> None:
        """Keep track of the best trial within the ranges, which pruned trials are measured by."""
        progress = self.progress
        rivals = [] if progress.best is None else [self.index.trials[progress.best]]
        rivals += filter(self.codec.holds, trials)
        standings = [_outcome.standing(trial, self.signs) for trial in rivals]
        progress.best = min((s for s in standings if s[1] < math.inf), default=[None])[-1]

    def _rows(self, trials: list[FrozenTrial]) -> Floats:
        return np.array(list(map(self.codec.row, trials))).reshape(-1, self.codec.variables.size)

    def _results(self, trials: list[FrozenTrial]) -> tuple[Floats, Floats | None]:
        names, number = self.progress.constraints, self.progress.best
        best = None if number is None else self.index.trials[number]
        curves = self.extras.curves
        values = np.array([_outcome.losses(trial, best, self.signs, curves) for trial in trials])
        # A forecast beside another value at its point would pass for noise.
        values[[bool(self._twins_of_pruned(trial)) for trial in trials]] = np.nan
        rows = [_outcome.violations(trial, best, names) for trial in trials] if names else None
        return values.reshape(-1, len(self.signs)), np.array(rows) if rows else None

    def _budget(self, told: int) -> int | None:
        """The budget of a strategy that has been told so many results; None if none is left."""
        progress = self.progress
        left = (progress.n_trials or 0) - progress.cursor + len(progress.skipped)
        return told + left if left > 0 else None
