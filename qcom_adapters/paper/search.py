"""The search phase of ``PaperSettings``: Eq. 23 in the user's coordinates.

``PaperSearch`` is the update that all of the paper's methods share. Its subclasses say where the
slope comes from: ``ProbeSearch`` here, the exact and the difference gradient in ``family``.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.core import triples
from qcom_adapters.core.phase import Phase, Run, Status
from qcom_adapters.core.results import Results, beats, ranking
from qcom_adapters.core.settings import PaperSettings
from qcom_adapters.core.streams import PLAN, random_signs
from qcom_adapters.paper import equations

# The step of every forward difference in the paper (Eq. 7).
DIFFERENCE_STEP = 1e-6
# β − γ of Eq. 25: just over the 0.5 that convergence needs (Eq. 23m).
_BETA_MARGIN = 0.501
# The periods of the coupling in one run (Eq. 25).
_PERIODS = 10


@dataclass
class PaperSearch(Phase):
    """P coupled points, from generation 0 to ``k_max``, which evaluates the centres only."""

    settings: PaperSettings
    start: int  # the evaluations told before generation 0
    x: Floats
    pbest: Floats
    pbest_value: Floats  # infinite, as is the violation, until the point's first success
    pbest_violation: Floats
    k: int = 0

    @classmethod
    def begin(cls, run: Run, settings: PaperSettings, first: Floats | None) -> PaperSearch:
        """Start uniformly in the box, with point 0 at the unit coordinates ``first`` if given."""
        variables, count = run.variables, settings.n_points
        u = run.random(PLAN).random((count, variables.n_free))
        if first is not None:
            u[0] = first
        x = variables.origin + u * variables.width
        unknown = np.full(count, np.inf)
        return cls(settings, run.nfev, x, x.copy(), unknown, unknown.copy())

    @abstractmethod
    def _size(self) -> int:
        """The base slots of any generation but the last."""

    @abstractmethod
    def _rows(self, run: Run, block: int) -> Floats:
        """A block of candidates, in the user's coordinates."""

    @abstractmethod
    def _take(self, run: Run, results: Results, in_order: bool) -> None:
        """Work out the slopes from this generation's results, and ``_update``."""

    @abstractmethod
    def _radius(self, run: Run) -> float:
        """How far from its centre a point measures its slope."""

    @property
    def _is_last(self) -> bool:
        return self.k == self.settings.k_max

    def _gain(self) -> float:
        settings = self.settings
        if settings.beta is not None:
            return equations.annealed(settings.t_max, settings.beta, self.k)
        if settings.slope == "probes":
            return equations.annealed(settings.t_max, settings.gamma + _BETA_MARGIN, self.k)
        return equations.cooled(settings.t_max, settings.k_max, self.k)

    def avoids_repeats(self, block: int) -> bool:
        return False

    def size(self, run: Run) -> int:
        return len(self.x) if self._is_last else self._size()

    def candidates(self, run: Run, block: int) -> Floats:
        rows = self.x if block == 0 and self._is_last else self._rows(run, block)
        u = rows - run.variables.origin
        u /= run.variables.width
        return u

    def advance(self, run: Run, results: Results, in_order: bool) -> bool:
        if self._is_last:
            return True
        if not in_order:
            # As published, a step uses its own generation's values alone.
            results = results[results.generation == run.generation]
        # A huge slope may overflow. The clip deals with that, or else the point stays.
        with np.errstate(over="ignore", invalid="ignore"):
            self._take(run, results, in_order)
        return False

    def _update(
        self, run: Run, value: Floats, violation: Floats, g: Floats, frozen: Mask | None, cost: int
    ) -> None:
        """Move every point by Eq. 23, given each centre's value and slope (NaN where unknown).

        The coordinates in ``frozen`` stay. ``cost`` is the evaluations of one full generation.
        """
        settings, x = self.settings, self.x
        better = beats(value, violation, self.pbest_value, self.pbest_violation)
        np.copyto(self.pbest_value, value, where=better)
        np.copyto(self.pbest_violation, violation, where=better)
        np.copyto(self.pbest, x, where=(better | np.isinf(self.pbest_value))[:, None])
        leader = ranking(value, violation)[0]
        if np.isnan(value[leader]):  # every centre failed, so the best one of old leads
            cbest = self.pbest[ranking(self.pbest_value, self.pbest_violation)[0]]
        else:
            cbest = x[leader]

        low = run.variables.origin
        high = low + run.variables.width
        if settings.brake:
            g = g * equations.brake(x, low, high)
        y = equations.free_move(x, g, self._gain(), settings.y_max)
        np.copyto(y, x, where=~np.isfinite(y))
        c = equations.coupling(settings.c_max, settings.period or settings.k_max / _PERIODS, self.k)
        self.x = equations.wrap(equations.pull(y, self.pbest, cbest, c), low, high)
        if frozen is not None:
            np.copyto(self.x, x, where=frozen)
        # The schedule counts results, so that late and surplus ones do not lengthen the run.
        self.k = min((run.nfev - self.start) // cost, settings.k_max)

    def _inactive(self, results: Results, owner: Ints | None = None) -> Mask | None:
        """The coordinates that had no effect on any of their point's results; None if none.

        ``owner`` holds each row's point. Without it, the rows are the points' in equal runs.
        """
        missing = np.isnan(results.u)
        if not missing.any():
            return None
        count = len(self.x)
        owner = np.arange(count).repeat(len(results) // count) if owner is None else owner
        rows = np.bincount(owner, minlength=count)[:, None]
        inactive: Mask = (triples.sum_by_point(missing * 1.0, owner, count) == rows) & (rows > 0)
        return inactive

    def adopt(self, run: Run, u: Floats, value: float, violation: float) -> None:
        self._replace(
            int(ranking(self.pbest_value, self.pbest_violation)[-1]),
            run.variables.origin + u * run.variables.width,
            value,
            violation,
        )

    def _replace(self, point: int, x: Floats, value: float, violation: float) -> None:
        self.x[point] = self.pbest[point] = x
        self.pbest_value[point], self.pbest_violation[point] = value, violation

    def status(self, run: Run) -> Status:
        width = run.variables.width
        # Scaled first, since squares of the user's coordinates can overflow.
        spread = float(((self.x - run.variables.origin) / width).std(axis=0).mean())
        return Status("search", self._radius(run) / float(width.max()), self._gain(), spread)


@dataclass
class ProbeSearch(PaperSearch):
    """M-QCOM, Q-COM and SPSA: the slope comes from two probes, at x + Δx·s and x − Δx·s."""

    def __post_init__(self) -> None:
        self._drawn = (-1, self.x)  # a generation and the offsets of its base slots; not state

    @property
    def stays_inside(self) -> bool:
        return self.settings.clip_probes or self._is_last

    def _size(self) -> int:
        return 3 * len(self.x)

    def _radius(self, run: Run) -> float:
        dx_max = self.settings.dx_max or float(run.variables.width.max())
        return equations.annealed(dx_max, self.settings.gamma, self.k)

    def _offsets(self, run: Run, block: int) -> Floats:
        """Δx·s for each pair of a block."""
        if block == 0 and self._drawn[0] == run.generation:
            return self._drawn[1]
        pairs = len(triples.owners(len(self.x), block)) if block else len(self.x)
        offsets = self._radius(run) * random_signs(run.random(block), (pairs, self.x.shape[1]))
        if block == 0:
            self._drawn = (run.generation, offsets)
        return offsets

    def _rows(self, run: Run, block: int) -> Floats:
        centres = self.x[triples.owners(len(self.x), block)] if block else self.x
        return triples.lay_out(centres, self._offsets(run, block), block)

    def _take(self, run: Run, results: Results, in_order: bool) -> None:
        count = len(self.x)
        if in_order:
            value, violation = results.value.reshape(-1, 3).T, results.violation.reshape(-1, 3).T
            g = equations.slope(*contrast(value[1:], violation[1:]), self._offsets(run, 0))
            self._update(run, value[0], violation[0], g, self._inactive(results), 3 * count)
            return
        pair, role = triples.locate(results.slot, count)
        centres = role == triples.CENTRE
        value, violation = by_point(results[centres], pair[centres], count)
        g = self._mean_slopes(run, results, pair, role)
        self._update(run, value, violation, g, self._inactive(results, pair % count), 3 * count)

    def _mean_slopes(self, run: Run, results: Results, pair: Ints, role: Ints) -> Floats:
        """Each point's slope, averaged over its pairs that came back whole; NaN if it has none."""
        count = len(self.x)
        rows = np.array(triples.match(results.generation, pair, role))
        plus, minus = contrast(results.value[rows], results.violation[rows])
        whole = ~np.isnan(plus - minus)
        pair, offsets = pair[rows[0, whole]], [self._offsets(run, 0)]
        while sum(map(len, offsets)) <= pair.max(initial=0):
            offsets.append(self._offsets(run, len(offsets)))
        g = equations.slope(plus[whole], minus[whole], np.concatenate(offsets)[pair])
        pairs_of_point = np.bincount(pair % count, minlength=count)
        return triples.sum_by_point(g, pair % count, count) / pairs_of_point[:, None]


def contrast(value: Floats, violation: Floats) -> tuple[Floats, Floats]:
    """Return the two sides of each difference, from the two rows of each argument.

    The paper has no constraints. Where either side breaks one, the slope is the violation's.
    """
    sides = np.where(violation.any(axis=0), violation, value) if violation.any() else value
    return sides[0], sides[1]


def by_point(centres: Results, owner: Ints, count: int) -> tuple[Floats, Floats]:
    """Return each point's value and violation. A centre that did not come back has failed."""
    value, violation = np.full(count, np.nan), np.zeros(count)
    value[owner], violation[owner] = centres.value, centres.violation
    return value, violation
