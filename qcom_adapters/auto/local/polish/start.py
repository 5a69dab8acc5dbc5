"""The polish's first stage: f and the constraints at its starting point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.polish.readings import readings
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.results import Results

# Each attempt moves the point inward by this much more, so that no host takes it for a repeat.
_SHIFT = 1e-14
# A host may round the point. A result further away than this is some other candidate's.
_NEAR = 2e-4


@dataclass
class Start:
    """Asks the starting point until it has a value."""

    attempts: int = 0

    def rows(self, run: Run, u: Floats) -> Floats:
        inward = np.where(u < 0.5, 1.0, -1.0) * ~run.variables.discrete
        rows: Floats = u[None] + inward * (_SHIFT * (1 + self.attempts))
        return rows

    def take(self, results: Results, u: Floats) -> tuple[Floats, Floats] | None:
        """Return the point as it was used and its reading, or None if no answer has come."""
        values = readings(results)
        distance = np.nan_to_num(np.abs(results.u - u)).max(axis=1)
        is_near = distance < _NEAR * np.abs(u).max(initial=1.0)
        rows = np.flatnonzero(is_near & (results.slot == 0) & ~np.isnan(values[:, 0]))
        if rows.size:
            return results.u[rows[0]], values[rows[0]]
        self.attempts += 1
        return None
