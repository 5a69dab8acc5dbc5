"""When to stop a training early: once it is behind the best, and its own trend cannot catch up.

A rank among other trainings would not do. The first values mostly measure the learning rate, so the
settings that end best start last. A training is judged each time that its work has doubled, as in
the successive halving of Li, Jamieson and others. Curves are read by their lowest value so far,
which neither noise nor a restart for the next fold can raise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from qcom_adapters.core.history.curves import Curve

# Growth is the gain of one doubling over that of the one before: 2 on a straight line, ½ on 1/t.
_LEAST_GROWTH, _MOST_GROWTH = 0.5, 2.0
# Curves flatten, so a training is credited with this share of the gain that its trend promises.
_CREDIT = 0.5
# Under a schedule of learning rates much of the gain comes late, and most to those behind. So a
# training is also credited with this many times what the best one gained beyond its own trend.
_UNFORESEEN = 2.0
# No trend foretells the end of a plateau. So one training in so many is spared its first judgement,
# one in so many of those its second, and so on.
_SPARED = 4
# Past this share of the work, stopping saves too little.
_NEARLY_DONE = 0.75
# Under early stopping, a slower training may outlast all before it. So unless several have
# finished, all at one step, a trend counts for so many doublings beyond the longest.
_OPEN_DOUBLINGS = 3
# A smaller share of the work counts as this one, which keeps the trend finite.
_LEAST_SHARE = 1e-12


class Pruning:
    """Judges learning curves by those of the finished trainings, which come best first."""

    def __init__(self, finished: Sequence[Curve]) -> None:
        self._finished, self._leader = finished, finished[0] if finished else None
        self.has_leader = self._leader is not None
        ends = {curve.steps.item(-1) for curve in finished}
        self._last_step = max(ends, default=0.0)
        is_fixed = len(ends) == 1 < len(finished)
        self._further_doublings = 0 if is_fixed else _OPEN_DOUBLINGS

    def should_prune(self, curve: Curve, number: int) -> bool:
        """Whether the training with this curve and running number should stop."""
        if self._leader is None or not len(curve.steps):
            return False
        # It is judged where it reached its latest rung, so that noise gets few chances to stop it.
        rungs = curve.rungs()
        rung, at = int(rungs[-1]), int(rungs.searchsorted(rungs[-1]))
        step, done = curve.steps.item(at), self.share_done(curve, at)
        if curve.lowest_by(step) <= self._leader.lowest_by(step):
            return False
        if rung == 0 or done >= _NEARLY_DONE or number % _SPARED**rung == 0:
            return False
        if curve.has_failed:
            return True
        doublings, best = self._further_doublings - math.log2(done), self._leader.values.item(-1)
        unforeseen = max(_end_by_trend(self._leader, step, doublings) - best, 0.0)
        unforeseen += _misranking(self._finished)
        return _end_by_trend(curve, step, doublings) - _UNFORESEEN * unforeseen > best

    def gap(self, curve: Curve) -> float:
        """Return how far behind the best a training would probably end. With no best, its value.

        That is its present gap, unless it is too slow to follow: then it is what remains if each
        further doubling gains as much as the last.
        """
        if self._leader is None or curve.has_failed:
            return float(curve.values.min())
        value, gain, _ = _last_doublings(curve, curve.steps.item(-1))
        present = value - self._leader.lowest_by(curve.steps.item(-1))
        if len(curve.steps) == 1:
            return present
        end = value - gain * -math.log2(self.share_done(curve))
        return max(present, end - self._leader.values.item(-1))

    def share_done(self, curve: Curve, at: int = -1) -> float:
        """Return the share of a whole training's work that is done at one of the curve's steps."""
        left = max(self._last_step - curve.steps.item(at), 0.0) / curve.stride
        return max(curve.work.item(at) / (curve.work.item(at) + left), _LEAST_SHARE)


def _misranking(finished: Sequence[Curve]) -> float:
    """How far the best training's curve lies behind another's, at its end and at its lowest.

    It is 0 if the objective returns one of those two. Otherwise it returns something else, such as
    the loss plus a charge for size, and a curve that is behind may still win.
    """
    ends = [(curve.values.item(-1), min(curve.values.tolist())) for curve in finished]
    return float(min(column[0] - min(column) for column in zip(*ends, strict=True)))


def _end_by_trend(curve: Curve, step: float, doublings: float) -> float:
    """The value that the curve up to a step promises, after so many more doublings of work."""
    value, gain, gain_before = _last_doublings(curve, step)
    growth = gain / gain_before if gain_before > 0 else _MOST_GROWTH
    growth = min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
    return value - _CREDIT * gain * _geometric_sum(growth, terms=doublings)


def _last_doublings(curve: Curve, step: float) -> tuple[float, float, float]:
    """The lowest value by a step, and the gains of the last doubling of work and the one before."""
    work = np.interp(step, curve.steps, curve.work)
    steps = np.interp(work / np.array([1, 2, 4]), curve.work, curve.steps)
    now, half, quarter = map(curve.lowest_by, steps)
    return now, half - now, quarter - half


def _geometric_sum(ratio: float, terms: float) -> float:
    """ratio + ratio² + …, for a number of terms that need not be whole."""
    if math.isclose(ratio, 1):
        return terms
    return ratio * (math.pow(ratio, terms) - 1) / (ratio - 1)
