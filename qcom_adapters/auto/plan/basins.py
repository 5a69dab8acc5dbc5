"""Where the trust region has been, and where it starts next.

One run of it finds one local minimum. Its models rest on all results, so a further run is cheap,
and it gives up a basin as soon as that is seen to be shallower than the best.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region import TrustRegion
from qcom_adapters.core.phase import Reason
from qcom_adapters.core.plan import Outcome
from qcom_adapters.core.results import HUGE, ranking
from qcom_adapters.core.run import Run
from qcom_adapters.core.streams import PLAN
from qcom_adapters.space import moves
from qcom_adapters.storage.fields import Point

# A point is in a known basin if its mean distance from a visited point is less than this.
_APART = 0.15
# So many of the latest points are remembered.
_MEMORY = 24


@dataclass
class Basins:
    """What the opening has learnt from its trust regions."""

    #: The points at which they began and ended.
    visited: list[Point] = field(default_factory=list)
    #: Why the last one ended.
    verdict: Reason | None = None
    #: The evaluations of the stretch that has just ended, or 0 if a trust region came after it.
    last_stretch: int = 0

    def note(self, run: Run, outcome: Outcome) -> None:
        """Take in how a phase of the opening has ended."""
        self.last_stretch = outcome.evaluations
        if isinstance(outcome.phase, TrustRegion):
            self.visited = [*self.visited, outcome.phase.centre][-_MEMORY:]
            self.verdict, self.last_stretch = outcome.reason, 0

    def next_start(self, run: Run) -> Floats:
        """Return the last stretch's best point outside the known basins, or else a random one."""
        rows = run.archive
        rows = rows[np.lexsort((rows.slot, rows.generation))[-self.last_stretch :]]
        u = np.where(np.isnan(rows.u), run.incumbent(), rows.u)
        gaps = np.abs(u[:, None] - np.reshape(self.visited, (-1, u.shape[1]))).mean(axis=2)
        is_open = (gaps > _APART).all(axis=1) & (rows.value < HUGE)
        # Each constraint counts in units of its own largest size, so its scale does not matter.
        constraints = np.nan_to_num(rows.constraints)
        sizes = np.abs(constraints).max(axis=0, initial=0.0)
        violation = (np.maximum(constraints, 0.0) / np.where(sizes > 0, sizes, 1.0)).sum(axis=1)
        anywhere = moves.anywhere(run.variables, run.incumbent()[None], run.random(PLAN))
        starts = np.concatenate(
            [u[is_open][ranking(rows.value[is_open], violation[is_open])], anywhere]
        )
        self.visited.append(starts[0])
        return self.visited[-1]
