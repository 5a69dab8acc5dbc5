"""Learning curves and costs: what is known of a point beside its result.

They are kept by the point's hash and apart from the results, which most searches need alone.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.storage.fields import ANY, Range, Shape

#: Every fold's score is kept. This is room for leave-one-out on any table that is tuned that way.
MAX_FOLDS = 10_000
# The latest points that are remembered, beside those that a caller names.
_LATEST = 256
# Stands for a failed value where values are interpolated, which infinity cannot be.
_FAILED = np.finfo(float).max / 4


@dataclass(frozen=True, eq=False)
class Curve:
    """One evaluation's partial results, in the order of their steps. +inf is a failed one.

    Of a learning curve only about a dozen are kept: the lowest value so far on reaching each rung,
    the lowest of all, and the last as it was reported. Of a cross-validation, every fold is.
    """

    steps: Annotated[Floats, Shape("s", within=Range(0, 1e300))] = field(
        default_factory=lambda: np.empty(0)
    )
    values: Annotated[Floats, Shape("s", within=ANY)] = field(default_factory=lambda: np.empty(0))
    state: Literal["running", "pruned", "finished"] = "running"
    #: The time that it took; NaN if that is unknown.
    seconds: Annotated[float, Range(0, nan=True)] = math.nan

    def extended(self, reports: Mapping[Any, float], folds: int | None = None) -> Curve:
        """Return the curve with further values, by their steps or their folds' numbers."""
        known = dict(zip(self.steps.tolist(), self.values.tolist(), strict=True)) | dict(reports)
        if not known:
            return self
        steps, values = np.array(sorted(known.items()), float).T
        values = np.where(np.isfinite(values), values, np.inf)
        if folds is not None:
            return replace(self, steps=steps, values=values)
        kept = np.diff(replace(self, steps=steps).rungs(), prepend=-1) > 0
        kept[values.argmin()] = kept[-1] = True
        values[:-1] = np.minimum.accumulate(values[:-1])
        return replace(self, steps=steps[kept], values=values[kept])

    @property
    def has_failed(self) -> bool:
        """Whether it has no finite value."""
        return not np.isfinite(self.values).any()

    @property
    def stride(self) -> float:
        """The steps from the first report to the second."""
        return float(self.steps[1] - self.steps[0]) if len(self.steps) > 1 else 1.0

    @functools.cached_property
    def work(self) -> Floats:
        """The training done at each step. The first counts as 1, whatever its number is."""
        with np.errstate(over="ignore"):
            work: Floats = np.minimum(1 + (self.steps - self.steps[0]) / self.stride, _FAILED)
        return work

    def rungs(self) -> Floats:
        """Return how often the work has doubled by each step."""
        rungs: Floats = np.floor(np.log2(self.work) + 1e-9)
        return rungs

    def lowest_by(self, step: float) -> float:
        """Return the lowest value up to a step, interpolated between the curve's own."""
        return float(np.interp(step, self.steps, self._lows))

    @functools.cached_property
    def _lows(self) -> Floats:
        return np.minimum.accumulate(self.values.clip(-_FAILED, _FAILED))


@dataclass
class SavedCurves:
    """The content of ``Curves``."""

    shown: list[tuple[int, Curve]]
    news: list[tuple[int, Curve]]


class Curves:
    """Phases read ``shown``, which stands still while a generation's candidates go out."""

    def __init__(self, saved: SavedCurves | None = None) -> None:
        self.shown: dict[int, Curve] = {} if saved is None else dict(saved.shown)
        self.news: dict[int, Curve] = {} if saved is None else dict(saved.news)

    def saved(self) -> SavedCurves:
        """Return the content."""
        return SavedCurves(list(self.shown.items()), list(self.news.items()))

    def latest(self) -> dict[int, Curve]:
        """Return the curves as they are now, by their points' hashes."""
        return self.shown | self.news

    @property
    def prunes(self) -> bool:
        """Whether trainings are being stopped early."""
        return any(curve.state == "pruned" and len(curve.steps) for curve in self.shown.values())

    @property
    def share_finished(self) -> float:
        """The share of the trainings that were not stopped early."""
        stopped = sum(curve.state == "pruned" for curve in self.shown.values())
        return 1 - stopped / max(len(self.shown), 1)

    @property
    def is_full(self) -> bool:
        """Whether it is time to ``keep`` only some."""
        return len(self.shown) > 4 * _LATEST

    def show(self) -> None:
        """Let phases see the news."""
        self.shown.update(self.news)
        self.news = {}

    def keep(self, keys: list[int]) -> None:
        """Forget all but the latest and these."""
        kept = {*keys, *list(self.shown)[-_LATEST:]}
        self.shown = {key: curve for key, curve in self.shown.items() if key in kept}
