"""The trials that a model learns from: the archive, and the trainings that have no final value."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.auto.guided.process import squared_distances
from qcom_adapters.core.curves import Curve
from qcom_adapters.core.front import undominated
from qcom_adapters.core.results import HUGE, ranking
from qcom_adapters.core.run import Run

# A model takes this many trials, half the best and half the latest. Noise needs more to average.
_MODEL_ROWS = {False: 80, True: 140}
# In a wide view, points this close in the unit cube count as one.
_WIDE_VIEW = 0.01


@dataclass
class Sample:
    """A row for each trial."""

    u: Floats
    #: A column for each objective, or the latest partial result. NaN if there is neither.
    values: Floats
    constraints: Floats
    #: How far its training came, on a log scale from −1 at the first step to 0 at the last.
    stage: Floats
    #: Its value at the first step, if it went on from there and other trainings did not.
    first: Floats
    #: What its training cost, if that is known.
    seconds: Floats
    #: Whether it broke a constraint and was not evaluated.
    is_rejected: Mask

    @classmethod
    def of(cls, run: Run) -> Sample:
        """Return the run's trials in the order asked, since that of the tells must not matter."""
        rows = run.archive
        rows = rows[np.lexsort((rows.slot, rows.generation))]
        values = rows.value[:, None] if run.n_objectives == 1 else rows.objectives.clip(-HUGE, HUGE)
        values = np.where(rows.value[:, None] < HUGE, values, np.nan)
        is_rejected = np.isposinf(rows.objectives[:, 0]) & (rows.violation > 0)
        first, seconds = np.full((2, len(rows)), np.nan)
        sample = cls(
            rows.u, values, rows.constraints, np.zeros(len(rows)), first, seconds, is_rejected
        )
        return sample._with_curves(run, rows.x) if run.curves.shown else sample

    def _with_curves(self, run: Run, x: Floats) -> Sample:
        """Give pruned trials their partial results, and add the running ones that have some."""
        keys, none = run.ledger.seen.keys(np.concatenate([x, run.ledger.out])), Curve()
        curves = [run.curves.shown.get(key, none) for key in keys]
        is_out = np.arange(len(curves)) >= len(x)
        padding = (0, len(run.ledger.out)), (0, 0)
        sample = Sample(
            np.concatenate([self.u, run.pending]),
            np.pad(self.values, padding, constant_values=np.nan),
            np.pad(self.constraints, padding, constant_values=np.nan),
            np.zeros(len(curves)),
            np.full(len(curves), np.nan),
            np.array([curve.seconds for curve in curves]),
            np.pad(self.is_rejected, padding[0]),
        )
        rows = np.flatnonzero([len(curve.steps) for curve in curves])
        is_partial = is_out[rows] | np.array([curves[i].state == "pruned" for i in rows], bool)
        if is_partial.any():
            sample._read_curves(run, rows, [curves[i] for i in rows], is_partial)
        return sample[~is_out | sample.has_value]

    def _read_curves(self, run: Run, rows: Ints, curves: list[Curve], is_partial: Mask) -> None:
        steps = np.array([curve.steps[[0, -1]] for curve in curves])
        ends = _scaled(run, np.array([curve.values[[0, -1]] for curve in curves]))
        finals = np.where(is_partial | np.isnan(ends[:, 1]), np.nan, self.values[rows, 0])
        if not np.isnan(finals).all():
            # Partial results may be another score than the final one, or better than it, as with
            # a model that overfits. They are shifted so that the best trial's end at its final
            # value, and never lie below it.
            best = curves[int(np.nanargmin(finals))]
            is_finite = np.isfinite(best.values)
            course = _scaled(run, best.values[is_finite])
            lowest = np.minimum(np.interp(steps, best.steps[is_finite], course), course[-1])
            ends += np.nanmin(finals) - lowest
        logs = np.log(steps + (steps.min() == 0))
        stage = (logs[:, 1] - logs.max()) / (np.ptp(logs) or math.inf)
        self.values[rows[is_partial], 0] = ends[is_partial, 1]
        self.stage[rows[is_partial]] = stage[is_partial]
        self.first[rows] = np.where(steps[:, 1] > steps.min(), ends[:, 0], np.nan)

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: Ints | Mask) -> Sample:
        return Sample(*[column[rows] for column in vars(self).values()])

    @property
    def has_value(self) -> Mask:
        """Which trials have a value, final or partial."""
        return ~np.isnan(self.values[:, 0])

    def for_model(
        self, violation: Floats, is_wide: bool, noisy: bool, rng: np.random.Generator
    ) -> Ints:
        """Return the row numbers of the best trials, the best first, and then of the latest.

        A wide view leaves out each trial that has a better one next to it. Without it, a crowd of
        fine steps would fill the model and hide the rest of the space.
        """
        order = ranking(self._standing(violation, rng), violation)
        if is_wide and not noisy:
            ranked = np.nan_to_num(self.u[order], nan=-1.0)
            is_near = squared_distances(ranked, ranked) < _WIDE_VIEW**2
            np.fill_diagonal(is_near, True)
            order = order[is_near.argmax(axis=1) == np.arange(len(order))]
        half = _MODEL_ROWS[noisy] // 2
        return np.concatenate([order[:half], np.sort(order[half:])[-half:]])

    def _standing(self, violation: Floats, rng: np.random.Generator) -> Floats:
        """Lower for a better trial, and NaN if it has no value. A front comes in random order."""
        if self.values.shape[1] == 1:
            return self.values[:, 0]
        standing = np.where(self.has_value, 1 + rng.random(len(self)), np.nan)
        rivals = np.flatnonzero(self.has_value & (violation == 0))
        standing[rivals[undominated(self.values[rivals])]] -= 1
        return standing


def _scaled(run: Run, reported: Floats) -> Floats:
    """Partial results on the scale of the values. One that is not finite becomes NaN."""
    values = run.scale.values(reported.reshape(-1, 1)).reshape(reported.shape)
    return np.where(np.isfinite(reported), values, np.nan)
