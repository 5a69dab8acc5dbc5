"""The plan of every published method: its search, the polish, and the end."""

from __future__ import annotations

from dataclasses import dataclass

from qcom_adapters.auto.local.polish import Polish
from qcom_adapters.core.engine.phase import Phase
from qcom_adapters.core.engine.plan import Outcome, Plan
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.settings import PaperSettings
from qcom_adapters.paper.gradients import DifferenceSearch, GradientSearch
from qcom_adapters.paper.probes import ProbeSearch
from qcom_adapters.paper.search import DIFFERENCE_STEP, PaperSearch
from qcom_adapters.storage.migrations import PAPER_REVISION

# When the published polish stops.
_TOLERANCE, _MAX_UPDATES = 1e-8, 100
# The search for each value of ``PaperSettings.slope``.
_SEARCHES: dict[str, type[PaperSearch]] = {
    "probes": ProbeSearch,
    "gradient": GradientSearch,
    "differences": DifferenceSearch,
}


@dataclass
class PaperPlan(Plan):
    """A host may ask past the end, so a finished run begins its search again."""

    finished: bool = False

    scale_free = False  # the gain T has the units of f
    revision = PAPER_REVISION

    @classmethod
    def suits(cls, run: Run) -> bool:
        return isinstance(run.settings, PaperSettings)

    def next_phase(self, run: Run, outcome: Outcome | None) -> Phase:
        settings = run.settings
        assert isinstance(settings, PaperSettings)
        has_searched = outcome is not None and isinstance(outcome.phase, PaperSearch)
        if has_searched and settings.polish and run.best.u is not None:
            step = DIFFERENCE_STEP / run.variables.width
            return Polish(run.incumbent(), step, None, _MAX_UPDATES, _TOLERANCE, rungs=1)
        self.finished = outcome is not None
        return _SEARCHES[settings.slope].begin(run, settings)
