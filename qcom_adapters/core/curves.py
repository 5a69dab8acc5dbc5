"""Learning curves and costs: what is known of a point beside its result.

They are kept by the point's hash and apart from the results, which most searches need alone.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.storage.fields import ANY, Range, Shape

#: A curve keeps its first value on each rung, and its last. Each rung is this many times as far
#: into the training as the one before, so a thousand steps leave a dozen values.
RUNG_RATIO = 2.0
#: Every fold's score is kept. This is room for leave-one-out on any table that is tuned that way.
MAX_FOLDS = 10_000
# The latest points that are remembered, beside those that a caller names.
_LATEST = 256


@dataclass(frozen=True, eq=False)
class Curve:
    """One evaluation's partial results, in the order of their steps. +inf is a failed one."""

    steps: Annotated[Floats, Shape("s", within=Range(0, 1e300))] = field(
        default_factory=lambda: np.empty(0)
    )
    values: Annotated[Floats, Shape("s", within=ANY)] = field(default_factory=lambda: np.empty(0))
    state: Literal["running", "pruned", "finished"] = "running"
    #: The time that it took; NaN if that is unknown.
    seconds: Annotated[float, Range(0, nan=True)] = math.nan

    def extended(self, reports: Mapping[Any, float]) -> Curve:
        """Return the curve with further values, by their steps."""
        known = dict(zip(self.steps.tolist(), self.values.tolist(), strict=True)) | dict(reports)
        if not known:
            return self
        steps, values = np.array(sorted(known.items()), float).T
        kept = np.diff(rungs(steps), prepend=-1) > 0
        kept[-1] = True
        values = np.where(np.isfinite(values), values, np.inf)
        return replace(self, steps=steps[kept], values=values[kept])

    def at(self, step: float) -> float:
        """Return the value at a step that the curve has reached, between its own if need be."""
        return float(np.interp(step, self.steps, self.values.clip(max=np.finfo(float).max / 4)))


def rungs(steps: Floats) -> Floats:
    """Return the rung of each of some ascending steps, which may count from 0 or from 1."""
    work = steps + (steps[0] == 0)
    rung: Floats = np.floor(np.log(work / work[0]) / math.log(RUNG_RATIO) + 1e-9)
    return rung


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
