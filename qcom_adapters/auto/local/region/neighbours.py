"""The results around the centre: what the models are fitted to, and where they leave a gap."""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.auto.local.region.frame import Frame
from qcom_adapters.auto.local.region.readings import is_telling, penalty_level, readings
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import HUGE, Results

# The fit's time grows with the cube of its points.
_MOST_POINTS = 120
# Distances are in radii. A point at distance d covers its direction with the weight
#     min(d / _NEAR, 1, (_FAR / d)²),
# and the fit takes the points with the least max(d, inner / d).
_NEAR, _FAR = 0.01, 4.0
# Outside these, a point's rise is lost in rounding, or the powers of its distance overflow.
_NEAREST, _FURTHEST = 1e-7, 1e12
# A direction is unexplored if the points' squared cosines with it add up to less than this.
_UNEXPLORED = 0.05


class Neighbours:
    """The centre is the result that is nearest to ``u``. One of ``rows`` must be telling.

    If it has no value, only the constraints that it reports count, and all else reads as 0.
    Results that differ only in ``idle`` variables count as results at one point.
    The fit takes ``count`` points, and by default as many as a quadratic needs.
    """

    def __init__(
        self,
        run: Run,
        rows: Results,
        u: Floats,
        radius: float,
        shape: Floats,
        idle: Mask,
        count: int | None = None,
        inner: float = _NEAR / 10,
    ) -> None:
        order = np.lexsort((rows.slot, rows.generation))  # the order of tells must not matter
        rows = rows[order]
        self._penalty = penalty_level(rows.value, rows.violation)
        table = readings(rows, self._penalty)
        gaps = np.fmax(np.abs(rows.u - u), 0.0).max(axis=1)
        # Of two results at one point, the later may have more constraints.
        row = len(rows) - 1 - np.where(is_telling(table), gaps, np.inf)[::-1].argmin()
        self.is_inactive = inactive = np.isnan(rows.u[row])
        centre = np.where(inactive, u, rows.u[row])
        self.frame = frame = Frame(run.variables, centre, inactive | idle, radius, shape)
        self.has_value = not np.isnan(table[row, 0])
        self._is_ignored = np.isnan(table[row]) & (not self.has_value)
        here = np.clip(np.append(rows.value[row], rows.constraints[row]), -HUGE, HUGE)
        #: The centre's value and constraints.
        self.here: Floats = np.where(self._is_ignored, 0.0, here)

        differs = np.abs(rows.u - centre)[:, ~(frame.moves | idle)] > 0
        is_comparable = (np.isnan(rows.u) == inactive).all(axis=1) & ~differs.any(axis=1)
        offsets = frame.offsets(rows.u[is_comparable])
        table = self.read(rows[is_comparable])
        has_value = ~np.isnan(table[:, 0])
        distance = np.linalg.norm(offsets, axis=1)
        is_usable = (distance > _NEAREST) & (distance < _FURTHEST) & ~np.isnan(table).all(axis=1)
        usable = np.flatnonzero(is_usable)
        remoteness = np.maximum(distance[usable], inner / distance[usable])
        n_terms = (frame.size + 1) * (frame.size + 2) // 2
        count = count or min(n_terms + frame.size, _MOST_POINTS)
        chosen = usable[remoteness.argsort(kind="stable")[:count]]
        # A new point that is further away than this would not enter the fit.
        self._horizon = np.sort(remoteness)[count - 1] if len(usable) >= count else np.inf
        #: The points to fit, the most telling first.
        self.offsets: Floats = offsets[chosen]
        self.readings: Floats = table[chosen]
        #: Those of them that have a value, and the nearby points that have none.
        self.measured: Floats = offsets[chosen[has_value[chosen]]]
        #: The numbers in ``rows`` of the centre, and of the measured points.
        self.row = int(order[row])
        self.measured_rows: list[int] = order[is_comparable][chosen[has_value[chosen]]].tolist()
        is_failed = ~has_value & (frame.lengths(offsets) < _FAR)
        self.failed: Floats = offsets[is_failed]
        #: The failures that no broken constraint explains.
        self.unexplained: Floats = offsets[is_failed & ~is_telling(table)]
        pending = frame.offsets(run.pending)
        self._pending = pending[frame.lengths(pending) < _FURTHEST]

    def read(self, rows: Results) -> Floats:
        """Return the readings of results, as they compare with ``here``."""
        table = readings(rows, self._penalty)
        if self.has_value or table.shape[1] != len(self._is_ignored):
            return table
        return np.where(self._is_ignored & is_telling(table)[:, None], 0.0, table)

    def is_new(self, offset: Floats) -> bool:
        """Whether an offset is neither the centre's nor that of a point nearby."""
        known = np.concatenate([self.offsets, self.failed, [0 * offset]])
        lengths = self.frame.lengths
        return bool(lengths(known - offset).min() > _NEAR / 10 * lengths(offset))

    def least_explored(self, rng: np.random.Generator) -> tuple[Floats, bool]:
        """Return the point on the region's edge that adds most, and whether it fills a gap."""
        frame = self.frame
        known = np.concatenate([self.measured, self._pending]) / frame.reach
        length = np.maximum(np.linalg.norm(known, axis=1, keepdims=True), _NEAREST)
        weight = np.minimum(np.minimum(length / _NEAR, (_FAR / length) ** 2), 1.0)
        ways = known / length * weight
        coverage, axes = np.linalg.eigh(ways.T @ ways)

        # Walls and levels change a direction, so several are tried and judged as they end up.
        tries = np.concatenate([axes.T, np.eye(frame.size)])
        tries = np.concatenate([tries, -tries])
        points = frame.points(tries[rng.permutation(len(tries))] * frame.reach)
        ends = frame.offsets(points) / frame.reach
        ways = ends / np.maximum(np.linalg.norm(ends, axis=1, keepdims=True), 1 / 2)
        leverage = (ways @ axes) ** 2 @ (1 / (coverage + _UNEXPLORED / 10))
        if len(self.failed):
            clearance = np.linalg.norm(ends[:, None] - self.failed / frame.reach, axis=2)
            leverage *= np.minimum(clearance.min(axis=1), 1.0) ** 2
        best = leverage.argmax()
        would_enter = np.linalg.norm(ends[best] * frame.reach) < self._horizon
        return points[best], bool(leverage[best] > 1 / _UNEXPLORED and would_enter)
