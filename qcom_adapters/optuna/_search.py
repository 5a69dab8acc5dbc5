"""The search of one study: the core's engine, and what ties it to trials.

`Search.learn` depends on nothing but the state and the finished trial, so every process that takes
the same trials in the same order from one snapshot gets the same search.
"""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from qcom_adapters.core import AutoSettings, PaperSettings
from qcom_adapters.core.engine import Engine
from qcom_adapters.optuna import _outcome
from qcom_adapters.optuna._codec import Codec
from qcom_adapters.optuna._format import Tag, from_runs, to_runs
from qcom_adapters.optuna._union import UnionSpace

# A result from further back than this many generations counts only as a point seen.
REMEMBERED_GENERATIONS = 32
# The latest trials that a new engine is told not to repeat; all of them would slow each restart.
PAST_POINTS = 1000
# Low bits left out of a generation's checksum, so that machines which round differently agree.
IGNORED_BITS = np.uint64(28)


@dataclasses.dataclass
class Progress:
    """The part of a search's state that is plain numbers and names."""

    seed: int
    sign: float  # -1 for a study that maximizes
    n_trials: int | None = None
    step: int = 0  # generations so far, counted across restarts
    cursor: int = 0  # every trial below it is learnt or skipped
    best: int | None = None  # the number of the study's best trial
    incumbent: int | None = None  # and of the best one that the current engine knows
    constraints: list[str] = dataclasses.field(default_factory=list)


class Search:
    """Feeds finished trials to an engine, and starts a new engine when the space changes."""

    def __init__(
        self,
        trials: Sequence[FrozenTrial],
        progress: Progress,
        settings: AutoSettings | PaperSettings,
        space: UnionSpace,
    ) -> None:
        self.progress = progress
        self.settings = settings
        self.space = space
        self.generation = 0  # a checksum of the current candidates
        self._trials = trials
        self._skipped: set[int] = set()  # trials below the cursor that were not finished
        self._running: tuple[Engine, Codec] | None = None
        self._generations: dict[int, int] = {}  # checksum -> the engine's own number
        self._candidates: NDArray[np.float64] = np.empty((0, 0))

    @property
    def started(self) -> bool:
        """Whether there is an engine for the space as it is now."""
        return self._running is not None

    @property
    def learnt(self) -> int:
        """How many trials the search has learnt from."""
        return self.progress.cursor - len(self._skipped)

    def unlearnt(self) -> list[FrozenTrial]:
        """The finished trials that are still to be learnt from."""
        numbers = [*sorted(self._skipped), *range(self.progress.cursor, len(self._trials))]
        return [self._trials[n] for n in numbers if self._trials[n].state.is_finished()]

    def learn(self, trial: FrozenTrial, tag: Tag | None) -> None:
        """Take in a finished trial."""
        progress = self.progress
        self._skipped.update(range(progress.cursor, trial.number))
        self._skipped.discard(trial.number)
        progress.cursor = max(progress.cursor, trial.number + 1)

        progress.constraints += sorted(_outcome.constraints_of(trial).keys() - progress.constraints)
        if self.space.learn(trial.distributions):
            self.stop()
        if self._running is not None:
            self._tell(*self._running, trial, tag)
        progress.best = self._better(progress.best, trial)
        progress.incumbent = self._better(progress.incumbent, trial)

    def hand_out(self, count: int) -> bool:
        """Tell the engine that so many slots are taken, so that it does not ask for them again.

        Returns whether that is news.
        """
        if self._running is None or count <= self._running[0].issued:
            return False
        self._running[0].issued = count
        return True

    def stop(self) -> None:
        """Drop the engine. `start` makes the next one."""
        self._running = None

    def start(self) -> None:
        """Make an engine for the space and the remaining trials, starting from the best trial."""
        progress = self.progress
        codec = Codec(self.space.distributions)
        low, high = codec.variables.low, codec.variables.high
        x0, known = None, None
        # The value of a point outside the ranges can't be reached again, so it is not passed on.
        for number in (progress.best, progress.incumbent):
            if number is not None:
                x = codec.encode(self._trials[number].params)
                x0 = np.clip(x, low, high)
                if np.array_equal(x, x0, equal_nan=True):
                    known = self._trials[number]
                    break
        engine = Engine(
            codec.variables,
            self.settings,
            budget=self._budget(told=int(known is not None)),
            x0=x0,
            seed=progress.seed + progress.step,
        )
        self._running, self._generations = (engine, codec), {}
        self._show_past_points(engine, codec)
        progress.incumbent = None if known is None else known.number
        if known is not None:
            self._tell(engine, codec, known, None)
        if not self._generations:
            self._open_generation(engine)

    def set_n_trials(self, n_trials: int) -> None:
        """Change the study's total."""
        self.progress.n_trials = n_trials
        if self._running is not None:
            engine = self._running[0]
            if (budget := self._budget(told=engine.nfev)) is not None:
                engine.budget = budget
            self._read_generation(engine)

    def params(self, slot: int) -> dict[str, Any]:
        """The parameters of a slot of the current generation."""
        assert self._running is not None
        engine, codec = self._running
        if slot < len(self._candidates):
            return codec.decode(self._candidates[slot])
        return codec.decode(_peek(engine, slot, slot + 1)[0])

    def to_state(self) -> dict[str, Any]:
        """A started search as JSON-ready data."""
        assert self._running is not None
        return {
            "progress": dataclasses.asdict(self.progress),
            "skipped": to_runs(sorted(self._skipped)),
            "generations": list(self._generations.items()),
            "space": self.space.to_state(),
            "engine": self._running[0].to_state(),
        }

    @classmethod
    def from_state(
        cls,
        state: dict[str, Any],
        trials: Sequence[FrozenTrial],
        find: Callable[[str], BaseDistribution],
    ) -> Search:
        """The reverse of `to_state`; see `UnionSpace.from_state` for `find`."""
        engine = Engine.from_state(state["engine"])
        space = UnionSpace.from_state(state["space"], find)
        search = cls(trials, Progress(**state["progress"]), engine.settings, space)
        search._skipped = set(from_runs(state["skipped"]))
        search._generations = dict(state["generations"])
        search._running = engine, Codec(space.distributions)
        search._read_generation(engine)
        return search

    def _tell(self, engine: Engine, codec: Codec, trial: FrozenTrial, tag: Tag | None) -> None:
        progress = self.progress
        best = None if progress.incumbent is None else self._trials[progress.incumbent]
        x = codec.encode(trial.params)[np.newaxis]
        values = np.array([_outcome.loss(trial, best, progress.sign)])
        violations = None
        if progress.constraints:
            violations = np.array([_outcome.violations(trial, best, progress.constraints)])
        before = engine.generation
        if tag is not None and not tag.steered and tag.generation in self._generations:
            generation = self._generations[tag.generation]
            if generation == before:
                self.hand_out(tag.slot + 1)
            engine.record(generation, np.array([tag.slot]), x, values, violations)
        else:
            engine.observe(x, values, violations)
        if engine.generation != before:
            self._open_generation(engine)

    def _show_past_points(self, engine: Engine, codec: Codec) -> None:
        """Let a new engine know where trials have been, so that it does not repeat them."""
        rows = [
            codec.encode(trial.params)
            for trial in self._trials[-PAST_POINTS:]
            if trial.params.keys() >= self.space.distributions.keys()
        ]
        if rows:
            engine.observe(np.array(rows), np.full(len(rows), np.nan), charge=False)

    def _open_generation(self, engine: Engine) -> None:
        self.progress.step += 1
        self._read_generation(engine)

    def _read_generation(self, engine: Engine) -> None:
        self._candidates = _peek(engine, 0, engine.size)
        leading_bits = self._candidates.view(np.uint64) >> IGNORED_BITS
        self.generation = zlib.crc32(leading_bits.tobytes(), engine.generation)
        self._generations[self.generation] = engine.generation
        if len(self._generations) > REMEMBERED_GENERATIONS:
            del self._generations[next(iter(self._generations))]

    def _budget(self, told: int) -> int | None:
        """The budget of an engine that has been told so many results; None if none is left."""
        n_trials = self.progress.n_trials
        if n_trials is None or n_trials <= self.learnt:
            return None
        return told + n_trials - self.learnt

    def _better(self, number: int | None, trial: FrozenTrial) -> int | None:
        sign = self.progress.sign
        new = _outcome.standing(trial, sign)
        old = None if number is None else _outcome.standing(self._trials[number], sign)
        return trial.number if new is not None and (old is None or new < old) else number


def _peek(engine: Engine, start: int, stop: int) -> NDArray[np.float64]:
    """Candidates, not counted as handed out: one process's looking must not change the state."""
    issued = engine.issued
    x = engine.candidates(start, stop)
    engine.issued = issued
    return x
