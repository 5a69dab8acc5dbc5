"""The noise of a simulator, from points that were evaluated twice. One pair has many residuals."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto import repeats
from qcom_adapters.core.engine.phase import Phase, Reason, Status
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.residuals import Residuals
from qcom_adapters.core.history.results import Results
from qcom_adapters.space import moves

# The noise may depend on the place, so only this many of the latest pairs count.
_PAIRS = 4
# A change is no noise below these shares of the best sum of squares, and of a high one.
_NEGLIGIBLE, _ROUNDING = 1e-12, 1e-20


def residuals_of(run: Run) -> Residuals:
    assert run.residuals is not None
    return run.residuals


def noise_of(run: Run) -> float:
    """Return the expected sum of squares of one vector's noise, or 0 if the run is not noisy."""
    changes = pairs(residuals_of(run))[0] if run.noisy else np.empty(0)
    return float(np.mean(changes)) / 2 if len(changes) else 0.0


def pairs(known: Residuals) -> tuple[Floats, Floats]:
    """Return for each of the latest pairs the vector's squared change, and the value's change."""
    rows = np.flatnonzero(np.isfinite(known.rows.objectives[:, 0]))
    first, again = (rows[twins[-_PAIRS:]] for twins in repeats.twins(known.rows.x[rows]))
    changes = known.table(again.tolist()) - known.table(first.tolist())
    values = known.rows.objectives[:, 0]
    return np.square(changes).sum(axis=1), values[again] - values[first]


@dataclass
class Repeat(Phase):
    """Asks the best point again. Further slots look anywhere."""

    model_based = True
    repeats_first = True

    def size(self, run: Run) -> int:
        return 3 if run.in_triples else 1

    def candidates(self, run: Run, block: int) -> Floats:
        best = np.tile(repeats.exactly(run, run.front.x[0]), (self.size(run), 1))
        rows = moves.anywhere(run.variables, best, run.random(block))
        return rows if block else np.vstack([best[:1], rows[1:]])

    def advance(self, run: Run, results: Results) -> Reason | None:
        return Reason.FINISHED

    def adopt(self, run: Run) -> None:
        """Its point is as good as any to judge the noise by."""

    def status(self, run: Run) -> Status:
        return Status("noise test", math.nan, math.nan, math.nan)


def judge(run: Run) -> None:
    """Tell the run whether a repeat has changed by more than rounding, if there is one."""
    known = residuals_of(run)
    if not run.noisy and len(changes := pairs(known)[0]):
        squares = known.rows.objectives[np.isfinite(known.rows.objectives)]
        run.repeatable = True
        if changes.max() > max(_NEGLIGIBLE * squares.min(), _ROUNDING * np.quantile(squares, 0.75)):
            run.found_noise()
