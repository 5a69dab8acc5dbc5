"""What a generation's triples say about the slope, though some came back late or failed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.core import triples
from qcom_adapters.core.results import HUGE, Results

# Probes that wait for their mate. With more workers than this, the oldest are given up.
_MAX_WAITING = 256
# An outlier is this many times as far above the median as the lowest value is below it.
_OUTLIER = 100.0


class Slopes(NamedTuple):
    """The complete pairs of a generation, and its centres."""

    rise: Floats  # f₊ − f₋ of each pair
    span: Floats  # x₊ − x₋ of each pair
    owner: Ints | None  # the point of each pair; None if pair p is point p's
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


def of_whole_triples(results: Results) -> Slopes:
    """Read exactly the base slots, in order, with no failure and no constraint."""
    value, u = results.value, results.u
    centres, plus, minus = value[::3], value[1::3], value[2::3]
    rise = plus - minus
    # Python's sums are faster than NumPy's for so few numbers.
    swing = sum(map(abs, rise.tolist())) / len(rise)
    bend = sum(map(abs, (plus + minus - centres - centres).tolist())) / len(rise)
    return Slopes(rise, u[1::3] - u[2::3], None, swing, bend, centres, u[3 * centres.argmin()])


def of_any_results(results: Results, count: int, weight: float) -> tuple[Slopes, Results | None]:
    """Read any results for ``count`` points. Also return the probes whose mate is still out.

    Violations are added to the values, with ``weight`` times the spread that the values have.
    """
    pair, role = triples.locate(results.slot, count)
    plus, minus = triples.match(results.generation, pair, role)
    single = role != triples.CENTRE
    single[plus] = single[minus] = False

    violation = results.violation
    known = results.value < HUGE
    merit = np.where(known, results.value, np.nan)
    if violation[known].any():
        spread = np.ptp(violation[known]) or 1.0
        merit += weight * (np.ptp(merit[known]) or 1.0) * np.minimum(violation / spread, HUGE)

    rows = np.flatnonzero(known & (role == triples.CENTRE))
    centres = merit[rows]
    rise = merit[plus] - merit[minus]
    whole = ~np.isnan(rise)
    swing = bend = float(np.abs(rise[whole]).mean()) if whole.any() else 0.0
    if whole.any() and rows.size:
        bend = float(np.abs((merit[plus] + merit[minus])[whole] - 2 * centres.mean()).mean())
    if not whole.all():
        # A probe with no value counts as worse than its mate, by as much as probes usually differ.
        swing, fault = swing or bend or 1.0, ~known * (1 + violation)
        rise = np.where(whole, rise, swing * np.sign(fault[plus] - fault[minus]))
    leader = results.u[rows[centres.argmin()]] if rows.size else None
    span = results.u[plus] - results.u[minus]
    slopes = Slopes(rise, span, pair[plus] % count, swing, bend, centres, leader)
    return slopes, results[single][-_MAX_WAITING:] if single.any() else None
