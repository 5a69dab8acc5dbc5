"""How a search that follows one value serves several objectives."""

import numpy as np

from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import PLAN
from qcom_adapters.core.history.results import HUGE, Scale


def weigh_anew(run: Run) -> None:
    """Make one value of several objectives by random weights, as Knowles's ParEGO does."""
    if len(run.front):
        objectives = run.front.objectives.clip(-HUGE, HUGE)
        low, high = np.quantile(objectives, [0, 0.75], axis=0)
        spans = np.where(high > low, high - low, np.ptp(objectives, axis=0)).clip(1 / HUGE)
        run.rescale(Scale(low, run.random(PLAN).dirichlet(np.ones(len(low))) / spans))
