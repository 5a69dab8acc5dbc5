"""Writes samples/fit_v4.json: a fit with measured variances, a result in its inbox, and one out."""

from pathlib import Path

import numpy as np

from qcom_adapters import QCOMStrategy


def misfit(x):
    return x[0] + x[1] * np.arange(4) - [1, 3, 4, 7]


strategy = QCOMStrategy([(-5, 5)] * 2, 60, x0=[0, 0], seed=0, residuals=True)
while strategy.nfev < 24:
    batch = strategy.ask(1)
    strategy.tell(batch.ids, misfit(batch.x[0]))
batch = strategy.ask(2)
strategy.tell(batch.ids[0], misfit(batch.x[0]))
strategy.save(Path(__file__).parent / "samples/fit_v4.json")
