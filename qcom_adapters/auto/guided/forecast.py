"""What the history says about points that have not been tried: the promise of each."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.auto.guided.branches import ABSENT, Branches
from qcom_adapters.auto.guided.surrogate import Surrogate, squared_distances
from qcom_adapters.core.results import HUGE, Results, Scale, ranking
from qcom_adapters.core.run import Run

#: Points this close in the unit cube are all but the same, as far as tuning goes.
NEAR = 0.01
# A model takes this many rows, half the best and half the latest. Noise needs more to average.
_MODEL_ROWS = {False: 90, True: 180}
# The model's variance counts between these many times. On a smooth f the best basin is soon used
# up, so it looks further. On a rough one, each new point in a good region is a new chance.
_DOUBTS = (0.5, 3.0)
# It is halfway between them at this share of unexplained variance. Known noise gives no chances.
_ROUGH, _NOISY_DOUBT = 0.015, 2.0
# Of the points that have no value, so many are shown to the model. The rest are only kept clear of.
_MOST_ASSUMED = 48
# Heights are the log of the gap to the best value plus this quantile of the gaps. So the best
# values spread out, a diverged one is harmless, and the unit of f does not matter.
_WARP_QUANTILE = 0.3
# No height is more than this above the log of that quantile, or the worst values would set the fit.
_CAP = 4.0


class Forecast:
    """Models of the value and of feasibility. Some row of ``rows`` must have a value."""

    def __init__(self, run: Run, rows: Results, values: Floats) -> None:
        self._variables, self._noisy = run.variables, run.noisy
        self._branches = Branches(run.variables, rows.u)
        self._taken, self._assumed = np.nan_to_num(rows.u, nan=ABSENT), 0
        # How far a new point must be from all others. Small moves add up over many variables.
        self._near = NEAR * max(np.sqrt(run.variables.n_free) / 2, 1.0)
        kept = np.arange(len(rows))
        if not run.noisy:
            order = ranking(values, rows.violation)
            kept = np.sort(order[_are_apart(self._taken[order])])
        kept = kept[_best_and_latest(values[kept], rows.violation[kept], _MODEL_ROWS[run.noisy])]
        rows, values = rows[kept], values[kept]
        has_value = values < HUGE
        feasible = has_value & (rows.violation == 0)
        self._risk = None
        if feasible.any() and not feasible.all():
            margins = _margins(rows.constraints, feasible)
            self._risk = Surrogate(run.variables, rows.u, margins - margins.mean(), noisy=False)
            self._limit = -margins.mean()
        #: The rows that have a value. Until one is feasible, the violation is modelled instead.
        self.u = rows.u[has_value]
        heights = _warped((values if feasible.any() else rows.violation)[has_value])
        self.model = Surrogate(run.variables, self.u, heights, run.noisy)
        doubt = _DOUBTS[0] + (_DOUBTS[1] - _DOUBTS[0]) / (1 + self.model.noise / _ROUGH)
        self._doubt = _NOISY_DOUBT if run.noisy else doubt
        heights = self.model.smoothed if run.noisy else heights
        #: The height to beat at each of these rows, and their numbers from the best to the worst.
        self.heights, self.order = heights, ranking(heights, rows.violation[has_value])
        self.take(np.concatenate([rows.u[~has_value][: _MOST_ASSUMED // 2], run.pending[::-1]]))

    def take(self, u: Floats) -> None:
        """Note points that have no value to learn from, so that others promise more."""
        if len(u):
            u = self._branches.as_used(u)
            self._taken = np.concatenate([self._taken, np.nan_to_num(u, nan=ABSENT)])
            if self._assumed < _MOST_ASSUMED:
                self.model.assume(u[: _MOST_ASSUMED - self._assumed])
                self._assumed += len(u)

    def promise(self, u: Floats, height: float) -> Floats:
        """Return each row's expected gain on ``height``, or −1 if it all but repeats a point."""
        u = self._branches.as_used(u)
        mean, variance = self.model.predict(u)
        spread = np.sqrt(self._doubt * variance)
        lead = np.maximum((height - mean) / spread, -30.0)  # beyond that, the gain underflows
        gain: Floats = spread * (lead * ndtr(lead) + np.exp(-(lead**2) / 2) / np.sqrt(2 * np.pi))
        if self._risk is not None:
            mean, variance = self._risk.predict(u)
            gain *= ndtr((self._limit - mean) / np.sqrt(variance + self._risk.noise))
        if not self._noisy:
            u[np.isnan(u)] = ABSENT
            gain[squared_distances(u, self._taken).min(axis=1) < self._near**2] = -1.0
        return gain

    def are_alike(self, a: Floats, b: Floats) -> Mask:
        """Return which rows of ``a`` all but repeat the same row of ``b``."""
        gaps = self._branches.as_used(a) - self._branches.as_used(b)
        alike: Mask = np.nansum(gaps**2, axis=1) < self._near**2
        return alike


def weighted_values(run: Run, rows: Results, rng: np.random.Generator) -> Floats:
    """Return the values to lower. Several objectives get a random weighting."""
    scale = random_weighting(rows, rng) if run.n_objectives > 1 else None
    return rows.value if scale is None else scale.values(rows.objectives)


def random_weighting(rows: Results, rng: np.random.Generator) -> Scale | None:
    """Weigh the objectives as Knowles's ParEGO does, if any row has them."""
    usable = np.isfinite(rows.objectives[:, 0])
    if not usable.any():
        return None
    objectives = rows.objectives.clip(-HUGE, HUGE)
    low, high = np.quantile(objectives[usable], [0, 0.75], axis=0)
    spans = np.where(high > low, high - low, np.ptp(objectives[usable], axis=0)).clip(1 / HUGE)
    return Scale(low, rng.dirichlet(np.ones(len(low))) / spans)


def _are_apart(ranked: Floats) -> Mask:
    """Which rows have no better one near them. A polish's crowd of points would fill the model."""
    is_near = squared_distances(ranked, ranked) < NEAR**2
    np.fill_diagonal(is_near, True)
    is_first: Mask = is_near.argmax(axis=1) == np.arange(len(ranked))
    return is_first


def _best_and_latest(values: Floats, violation: Floats, count: int) -> Ints:
    order = ranking(np.where(values < HUGE, values, np.nan), violation)
    return np.concatenate([order[: count // 2], np.sort(order[count // 2 :])[::-1][: count // 2]])


def _warped(values: Floats) -> Floats:
    gaps: Floats = values - values.min()
    if not gaps.any():
        return gaps
    usual = np.sort(gaps[gaps > 0])
    unit = usual[int(_WARP_QUANTILE * len(usual))]
    heights = np.minimum(np.log(gaps + unit), np.log(unit) + _CAP)
    standard: Floats = (heights - heights.mean()) / (heights.std() or 1.0)
    return standard


def _margins(constraints: Floats, feasible: Mask) -> Floats:
    """The worst constraint of each row on a tame scale: above 0 if it is broken, or if f failed."""
    margins = np.zeros(len(feasible))
    if constraints.size:
        constraints = np.nan_to_num(constraints)
        sizes = [np.median(c[c > 0]) if c.any() else 1.0 for c in np.abs(constraints.T)]
        with np.errstate(over="ignore"):
            margins = np.arcsinh((constraints / sizes).max(axis=1).clip(-30, 30))
    # Where the margin says nothing, as with a yes or no, the row lies well on its side.
    return np.where(np.where(feasible, margins < 0, margins > 0), margins, 1.0 - 2 * feasible)
