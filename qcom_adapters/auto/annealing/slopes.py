"""What a generation's triples say about the slope, though some came back late or failed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.core.engine import triples
from qcom_adapters.core.history.results import HUGE, Results

# Probes that wait for their mate. With more workers than this, the oldest are given up.
_MAX_WAITING = 256
# An outlier is this many times as far above the median as the lowest value is below it.
_OUTLIER = 100.0


class Slopes(NamedTuple):
    """The complete pairs of a generation, and its centres."""

    rise: Floats  # f₊ − f₋ of each pair
    span: Floats  # x₊ − x₋ of each pair
    owner: Ints  # the point of each pair
    swing: float  # S, the mean of |f₊ − f₋|
    bend: float  # Q, the mean of |f₊ + f₋ − 2f₀|
    centres: Floats  # the values of the centres that have one
    leader: Floats | None  # cbest, the best of these centres


def without_outliers(values: Floats) -> Floats:
    """Return ``values``, or a copy in which those far above the rest count as failed.

    A diverged model would otherwise hide the slopes of its whole generation.
    """
    ordered = np.sort(values).tolist()
    while ordered and math.isnan(ordered[-1]):  # failures sort last
        ordered.pop()
    if not ordered:
        return values
    median = ordered[len(ordered) // 2]
    limit = median + _OUTLIER * (median - ordered[0])
    return np.where(values > limit, np.nan, values) if median < limit < ordered[-1] else values


def read(results: Results, count: int, weight: float) -> tuple[Slopes, Results | None]:
    """Read any results for ``count`` points. Also return the probes whose mate is still out.

    Violations are added to the values, with ``weight`` times the spread that the values have.
    """
    pair, is_centre, plus, minus, centre, single = triples.pairing(
        results.generation, results.slot, count
    )
    violation, known = results.violation, results.value < HUGE
    merit = np.where(known, results.value, np.nan)
    if results.constraints.size and violation[known].any():
        spread = np.ptp(violation[known]) or 1.0
        merit -= merit[known].min()  # else a constant such as 1e20 would swallow the violations
        merit += weight * (np.ptp(merit[known]) or 1.0) * np.minimum(violation / spread, HUGE)

    rows = (known & is_centre).nonzero()[0]
    centres, up, down = merit[rows], merit[plus], merit[minus]
    # The points lie close together, so the other centres stand in for one that is missing.
    middle = np.where((centre >= 0) & known[centre], merit[centre], _mean(centres.tolist()))
    rise, bends = up - down, up + down - middle - middle
    swing = _mean(np.abs(rise).tolist())
    bend = _mean(np.abs(bends).tolist()) if rows.size else swing
    if (unknown := np.isnan(rise)).any():
        # A probe with no value counts as worse than its mate, by as much as probes usually differ.
        swing, fault = swing or bend or 1.0, ~known * (1 + violation)
        rise = np.where(unknown, swing * np.sign(fault[plus] - fault[minus]), rise)
    leader = results.u[rows[centres.argmin()]] if rows.size else None
    span = results.u[plus] - results.u[minus]
    slopes = Slopes(rise, span, pair[plus] % count, swing, bend, centres, leader)
    return slopes, results[single[-_MAX_WAITING:]] if single.size else None


def _mean(numbers: list[float]) -> float:
    """The mean of those that are not NaN, or 0 if there are none."""
    known = [number for number in numbers if number == number]
    return sum(known) / max(len(known), 1)
