"""Which phase comes next, and how much of the budget it gets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qcom_adapters.core.arrays import Floats
from qcom_adapters.core.family import SEARCHES
from qcom_adapters.core.paper import DIFFERENCE_STEP, PaperSearch
from qcom_adapters.core.phase import Phase, Run
from qcom_adapters.core.polish import Polish
from qcom_adapters.core.results import ranking
from qcom_adapters.core.search import Search
from qcom_adapters.core.settings import AutoSettings, PaperSettings
from qcom_adapters.core.streams import PLAN

# When the published polish stops.
_PAPER_TOLERANCE, _PAPER_UPDATES = 1e-8, 100


@dataclass
class Rounds:
    """The plan of a run: rounds of a search and a polish."""

    count: int = 0
    finished: bool = False  # only a run with PaperSettings ever ends by itself

    def next_phase(self, run: Run, ended: Phase | None) -> Phase:
        """Return the phase that follows ``ended``, or the first one."""
        if isinstance(run.settings, PaperSettings):
            return self._paper_phase(run, run.settings, ended)
        return self._auto_phase(run, run.settings, ended)

    def recommended(self, run: Run, phase: Phase) -> Floats | None:
        """Return the unit coordinates that are a better bet than the best seen, if any."""
        return None

    def _paper_phase(self, run: Run, settings: PaperSettings, ended: Phase | None) -> Phase:
        if isinstance(ended, PaperSearch) and settings.polish and run.best.x is not None:
            return Polish(
                _incumbent(run),
                DIFFERENCE_STEP / run.variables.width,
                max_updates=_PAPER_UPDATES,
                tolerance=_PAPER_TOLERANCE,
                rungs=1,
            )
        self.finished = ended is not None
        known = run.x0 is not None or run.best.x is not None
        return SEARCHES[settings.slope].begin(run, settings, _incumbent(run) if known else None)

    def _auto_phase(self, run: Run, settings: AutoSettings, ended: Phase | None) -> Phase:
        n = run.variables.n_free
        left = None if run.budget is None or run.budget <= run.nfev else run.budget - run.nfev
        if isinstance(ended, Search) and settings.polish not in (False, 0) and not run.noisy:
            i = ranking(ended.pbest_value, ended.pbest_violation)[0]
            end = run.nfev + (
                ended.length if left is None or self.count > 1 else max(left // 10, ended.length)
            )
            return Polish(
                ended.pbest[i].copy(),
                np.full(n, 1e-8),
                end=end,
                expected=float(ended.pbest_value[i]),
                noise_floor=1e-5 * ended.swing,
            )
        self.count += 1
        length = (40 + 10 * n) * 3 ** (self.count - 1)
        if left is not None and (self.count > 1 or length > left):
            length = max(int(0.9 * left), 3)
        count = settings.n_points or (1 if length < 200 * n else 10)
        x = run.random(PLAN).random((count, n))
        x[0] = first = _incumbent(run)
        if run.variables.any_open:
            x[1:] += (first - 0.5) * run.variables.open
        radii, gains = ([0.25, 0.03], [1.0, 1.0]) if count == 1 else ([0.5, 0.05], [0.5, 0.1])
        radii[0] = settings.radius or radii[0]
        unknown = np.full(count, np.inf)
        return Search(run.nfev, length, radii, gains, x, x.copy(), unknown, unknown.copy(), first)


def _incumbent(run: Run) -> Floats:
    """The unit coordinates of the best point, else of x0, else of the box's centre."""
    x = run.x0 if run.best.x is None else run.best.x
    if x is None:
        return np.full(run.variables.n_free, 0.5)
    return run.variables.clip(np.nan_to_num(run.variables.encode(x[None])[0], nan=0.5))
