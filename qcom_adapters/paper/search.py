"""The search phase of ``PaperSettings``: Eq. 23 in the user's coordinates.

``PaperSearch`` is the update that all of the paper's methods share. Its subclasses say where the
slope comes from: two probes in ``probes``, the exact and the difference gradient in ``gradients``.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats, Ints, Mask
from qcom_adapters.core.engine import triples
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import PLAN
from qcom_adapters.core.history.results import Results, beats, ranking
from qcom_adapters.core.settings import PaperSettings
from qcom_adapters.paper import equations
from qcom_adapters.storage.fields import Range, Shape, Values

# The step of every forward difference in the paper (Eq. 7).
DIFFERENCE_STEP = 1e-6
# β − γ of Eq. 25: just over the 0.5 that convergence needs (Eq. 23m).
_BETA_MARGIN = 0.501
# The periods of the coupling in one run (Eq. 25).
_PERIODS = 10

_UserPoints = Annotated[Floats, Shape("P", "N", within=Range(-1.8e308, 1.8e308))]


@dataclass
class PaperSearch(Phase):
    """P coupled points, from generation 0 to ``k_max``, which evaluates the centres only."""

    settings: PaperSettings
    start: int  # the evaluations told before generation 0
    x: _UserPoints
    pbest: _UserPoints
    pbest_value: Values  # infinite, as is the violation, until the point's first success
    pbest_violation: Values
    k: int = 0

    @classmethod
    def begin(cls, run: Run, settings: PaperSettings) -> PaperSearch:
        """Start uniformly in the box, with point 0 at x0 or at the best point so far."""
        variables, count = run.variables, settings.n_points
        u = run.random(PLAN).random((count, variables.n_free))
        if run.best.u is not None:
            u[-1 if run.x0_is_due else 0] = run.incumbent()
        if run.x0_is_due:
            u[0] = run.start()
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
    def _take(self, run: Run, results: Results) -> None:
        """Work out the slopes from this generation's results, and ``_update``."""

    @abstractmethod
    def _radius(self, run: Run) -> float:
        """How far from its centre a point measures its slope."""

    @property
    def _is_last(self) -> bool:
        return self.k >= self.settings.k_max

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
        with np.errstate(over="ignore"):  # a probe may lie any number of widths away
            u /= run.variables.width
        return u

    def advance(self, run: Run, results: Results) -> Reason | None:
        if self._is_last:
            return Reason.FINISHED
        # As published, a step uses its own generation's values alone.
        results = results[results.generation == run.generation]
        # A huge slope may overflow. The clip deals with that, or else the point stays.
        with np.errstate(over="ignore", invalid="ignore"):
            self._take(run, results)
        return None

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
        self.k = min(max(run.nfev - self.start, 0) // cost, settings.k_max)

    def _inactive(self, results: Results, owner: Ints) -> Mask | None:
        """The coordinates that had no effect on any of their point's results; None if none.

        ``owner`` holds each row's point.
        """
        missing = np.isnan(results.u)
        if not missing.any():
            return None
        count = len(self.x)
        rows = np.bincount(owner, minlength=count)[:, None]
        inactive: Mask = (triples.sum_by_point(missing * 1.0, owner, count) == rows) & (rows > 0)
        return inactive

    def adopt(self, run: Run) -> None:
        self._replace(
            int(ranking(self.pbest_value, self.pbest_violation)[-1]),
            run.variables.origin + run.incumbent() * run.variables.width,
            run.best.value,
            run.best.violation,
        )

    def _replace(self, point: int, x: Floats, value: float, violation: float) -> None:
        self.x[point] = self.pbest[point] = x
        self.pbest_value[point], self.pbest_violation[point] = value, violation

    def status(self, run: Run) -> Status:
        width = run.variables.width
        # Scaled first, since squares of the user's coordinates can overflow.
        spread = float(((self.x - run.variables.origin) / width).std(axis=0).mean())
        return Status("paper", self._radius(run) / float(width.max()), self._gain(), spread)


def contrast(value: Floats, violation: Floats) -> tuple[Floats, Floats]:
    """Return the two sides of each difference, from the two rows of each argument.

    The paper has no constraints. Where either side breaks one, the slope is the violation's.
    """
    sides = np.where(violation.any(axis=0), violation, value) if violation.any() else value
    return sides[0], sides[1]


def by_point(results: Results, centre_of: Ints, count: int) -> tuple[Floats, Floats]:
    """Return each point's value and violation. A centre that did not come back has failed.

    ``centre_of`` holds for each row the point whose centre it is, or −1.
    """
    value, violation = np.full(count + 1, np.nan), np.zeros(count + 1)
    value[centre_of], violation[centre_of] = results.value, results.violation
    return value[:count], violation[:count]
