"""The trials that a model learns from: the archive, and the trainings that have no final value."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.auto.guided.process import squared_distances
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.curves import Curve
from qcom_adapters.core.history.front import undominated
from qcom_adapters.core.history.results import HUGE, Results, ranking
from qcom_adapters.core.stopping.rivals import rivals, stopping_rule

#: A model needs so many values.
FEWEST_VALUES = 3
# A model takes this many trials, half the best and half the latest. Noise needs more to average.
_MODEL_ROWS = {False: 80, True: 140}
# In a wide view, points this close in the unit cube count as one.
_WIDE_VIEW = 0.01


@dataclass
class Sample:
    """A row for each trial."""

    u: Floats
    #: A column for each objective, or a forecast from partial results. NaN if there is neither.
    values: Floats
    constraints: Floats
    #: The share of its training that was done.
    done: Floats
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
        if np.count_nonzero(rows.value < HUGE) < FEWEST_VALUES:
            # Failures that broke a constraint tie with the worst value, so that there is a model
            # and that of the constraints leads.
            worst = np.nan_to_num(np.fmax.reduce(values, axis=0, initial=np.nan))
            values[np.isnan(rows.objectives[:, 0]) & (rows.violation > 0)] = worst
        done, seconds = np.ones(len(rows)), np.full(len(rows), np.nan)
        sample = cls(rows.u, values, rows.constraints, done, seconds, is_rejected)
        return sample._with_curves(run, rows) if run.curves.shown else sample

    def _with_curves(self, run: Run, rows: Results) -> Sample:
        """Give pruned trials their forecasts, and add the running ones that have reported."""
        keys, none = run.ledger.seen.keys(np.concatenate([rows.x, run.ledger.out])), Curve()
        curves = [run.curves.shown.get(key, none) for key in keys]
        is_out = np.arange(len(curves)) >= len(rows)
        padding = (0, len(run.ledger.out)), (0, 0)
        sample = Sample(
            np.concatenate([self.u, run.pending]),
            np.pad(self.values, padding, constant_values=np.nan),
            np.pad(self.constraints, padding, constant_values=np.nan),
            np.ones(len(curves)),
            np.array([curve.seconds for curve in curves]),
            np.pad(self.is_rejected, padding[0]),
        )
        partial = [
            row
            for row, curve in enumerate(curves)
            if len(curve.steps) and (is_out[row] or curve.state == "pruned")
        ]
        if partial:
            finished, best = rivals(run, rows, run.curves.shown)
            rule = stopping_rule(run.folds, finished)
            # A forecast never beats a result.
            least = 0.0 if rule.has_leader else -np.inf
            forecasts = [[best + max(rule.gap(curves[row]), least)] for row in partial]
            values = run.scale.values(np.array(forecasts))
            sample.values[partial, 0] = np.where(values < HUGE, values, np.nan)
            sample.done[partial] = [rule.share_done(curves[row]) for row in partial]
        return sample[~is_out | sample.has_value]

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
