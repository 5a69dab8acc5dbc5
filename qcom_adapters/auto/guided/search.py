"""The guided search: candidates that a model of the history places.

It keeps nothing of its own. Each candidate follows from the archive and the points in flight, so a
run that is rebuilt from its results goes on as well as an unbroken one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.guided import design, idle, walls
from qcom_adapters.auto.guided.acquisition import Acquisition
from qcom_adapters.auto.guided.proposals import Proposals
from qcom_adapters.auto.guided.sample import Sample
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Results
from qcom_adapters.space import moves

# This share of the models take a wide view, and the others see the finest steps.
_WIDE_SHARE = 0.5
# A candidate that a cheap constraint rejects costs far less than a model. So after this many in a
# row, random moves take over until one is allowed.
_REJECTIONS = 3
# Under a pruner a bad trial costs little. So this share goes on filling the space, as in Falkner,
# Klein and Hutter's BOHB. The model alone can mistake the best spot of a plateau for the optimum.
# Over folds it does not pay: a bad trial still costs a whole fit.
_EXPLORING_SHARE = 0.25
# After so many trials in a row with no value and no violation, the model has nothing to go by.
_DROUGHT, _SHARE_IN_A_DROUGHT = 10, 0.5


@dataclass
class Guided(Phase):
    """Ends once ``end`` results are known, or when the budget is no longer ``budget``."""

    end: int | None = None
    budget: int | None = None

    eager = True
    model_based = True

    def __post_init__(self) -> None:
        self._generation: _Generation | None = None

    def size(self, run: Run) -> int:
        return 3 if run.in_triples else 1

    def candidates(self, run: Run, block: int) -> Floats:
        if block == 0 or self._generation is None:
            self._generation = _Generation(run)
        return self._generation.next_block(run.random(block))

    def avoids_repeats(self, block: int) -> bool:
        return self._generation is None or not self._generation.averages

    def advance(self, run: Run, results: Results) -> Reason | None:
        self._generation = None
        if self.end is not None and run.known >= self.end:
            return Reason.OUT_OF_TIME
        return Reason.CHANGED if self.end is not None and run.budget != self.budget else None

    def adopt(self, run: Run) -> None:
        """The archive has it already."""

    def status(self, run: Run) -> Status:
        latest = run.archive.u[-3:]
        reach = np.nan_to_num(latest - latest[:1]) if len(latest) > 1 else np.full(1, 0.5)
        return Status("guided", float(np.abs(reach).max()), 0.0, 0.0)


def best_with(run: Run, given: Floats, block: int) -> Floats | None:
    """Return the best unit row with the values of ``given``, or None if it is too early to tell."""
    sample, rng = Sample.of(run), run.random(block)
    if design.is_wanted(run, sample, 0):
        return None
    acquisition = Acquisition(run, sample, True, rng)
    acquisition.restrict_to(given)
    return Proposals(run.variables, acquisition, rng).point(given)


class _Generation:
    """Builds one generation's blocks in turn, each aware of those before it."""

    def __init__(self, run: Run) -> None:
        self._run, self._sample = run, Sample.of(run)
        self._built = self._sample.u[:0]
        self._acquisition: Acquisition | None = None

    @property
    def averages(self) -> bool:
        """Whether a point may be asked again, to average noise where no point is near another."""
        run = self._run
        return run.noisy and run.variables.n_continuous == 0 and self._acquisition is not None

    def next_block(self, rng: np.random.Generator) -> Floats:
        """Return one candidate, or a triple."""
        run = self._run
        explores = rng.random() < self._exploring_share()
        if explores or design.is_wanted(run, self._sample, len(run.ledger.out) + len(self._built)):
            block = self._first_points(rng)
        elif self._sample.is_rejected[-_REJECTIONS:].all() and run.best.violation == 0:
            block = self._near_best(rng)
        else:
            block = self._proposed(rng)
        self._built = np.concatenate([self._built, block])
        return block

    def _exploring_share(self) -> float:
        """The chance that a candidate fills the space, whatever the model says."""
        latest = self._sample[np.arange(len(self._sample))[-_DROUGHT:]]
        if len(latest) == _DROUGHT and not (
            latest.has_value.any() or (latest.constraints > 0).any()
        ):
            return _SHARE_IN_A_DROUGHT
        return _EXPLORING_SHARE * (self._run.curves.prunes and self._run.folds is None)

    def _first_points(self, rng: np.random.Generator) -> Floats:
        """The start or a new point, and in a triple a wide pair that is mirrored at the start."""
        run, start = self._run, self._run.incumbent()
        before = np.concatenate([self._sample.u, run.pending, self._built])
        is_first = not len(before) or (run.x0_is_due and not len(self._built))
        block = (start if is_first else design.next_point(run, before, rng))[None]
        if run.in_triples:
            choice = run.variables.choice[run.variables.free]
            for _ in range(2):
                point = design.next_point(run, np.concatenate([before, block]), rng)
                block = np.concatenate([block, [point]])
            block[2] = np.where(choice, block[2], 2 * run.start() - block[1])
        return block

    def _near_best(self, rng: np.random.Generator) -> Floats:
        """Random neighbours of the best point, at any distance; in a triple, two are mirrored."""
        run, best = self._run, self._run.incumbent()
        rows = moves.scatter(run.variables, np.array([best, best]), 1e-3 ** rng.random(2), rng)
        return np.array([*rows, 2 * best - rows[1]]) if run.in_triples else rows[:1]

    def _proposed(self, rng: np.random.Generator) -> Floats:
        run = self._run
        if self._acquisition is None:
            self._acquisition = Acquisition(run, self._sample, rng.random() < _WIDE_SHARE, rng)
            self._acquisition.assume(self._built)
        else:
            self._acquisition.assume(self._built[-2 if run.in_triples else -1 :])
        proposals = Proposals(run.variables, self._acquisition, rng)
        tried = np.concatenate([self._sample.u, run.pending, self._built])
        if (point := walls.untested(run, self._acquisition.ranked, tried)) is None:
            point = idle.varied(run, self._acquisition, proposals.point(), rng)
        return proposals.triple(point[None]) if run.in_triples else point[None]
