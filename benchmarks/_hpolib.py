"""HPOLib's four tables of real training runs (Klein and Hutter, arXiv:1905.04970).

They come with the package simple-hpo-bench. Each of 62,208 networks was trained with four seeds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from benchmarks._optuna import Dimension, Parameters

TUNED = ("naval_propulsion", "protein_structure")
HELD_OUT = ("parkinsons_telemonitoring", "slice_localization")


@dataclass(frozen=True)
class Table:
    """A number is searched by the index of its level, and a name as a category."""

    space: list[Dimension]
    #: The validation loss of each network and seed.
    losses: dict[str, Any]
    best: float
    #: The loss that the best hundredth of the networks reach.
    good: float

    def seeds(self, parameters: Parameters) -> np.ndarray:
        return self.losses["".join(str(parameters[d.name]) for d in self.space)]

    def regret(self, parameters: Parameters) -> float:
        """Of the mean over the seeds: 0 for the best network, and 1 at the best hundredth."""
        return float(self.seeds(parameters).mean() - self.best) / (self.good - self.best)


@cache
def table(name: str) -> Table:
    from hpo_benchmarks import HPOLib

    benchmark = HPOLib(name)
    space = [
        Dimension(key, "categorical", choices=tuple(range(len(levels))))
        if isinstance(levels[0], str)
        else Dimension(key, "int", 0, len(levels) - 1)
        for key, levels in benchmark.search_space.items()
    ]
    losses = np.array([row["val_loss"] for row in benchmark._dataset.values()])
    means = losses.mean(axis=1)
    by_key = dict(zip(benchmark._dataset, losses, strict=True))
    return Table(space, by_key, means.min(), float(np.quantile(means, 0.01)))
