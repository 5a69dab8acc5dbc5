"""The slope from two probes (Eq. 23d): M-QCOM, Q-COM and SPSA."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.engine import triples
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import random_signs
from qcom_adapters.core.history.results import Results
from qcom_adapters.paper import equations
from qcom_adapters.paper.search import PaperSearch, by_point, contrast


@dataclass
class ProbeSearch(PaperSearch):
    """M-QCOM, Q-COM and SPSA: the slope comes from two probes, at x + Δx·s and x − Δx·s."""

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
        pairs = len(triples.owners(len(self.x), block))
        return self._radius(run) * random_signs(run.random(block), (pairs, self.x.shape[1]))

    def _rows(self, run: Run, block: int) -> Floats:
        centres = self.x[triples.owners(len(self.x), block)]
        return triples.lay_out(centres, self._offsets(run, block), block)

    def _take(self, run: Run, results: Results) -> None:
        count = len(self.x)
        pairing = triples.pairing(results.generation, results.slot, count)
        pair = pairing.pair
        value, violation = by_point(results, np.where(pairing.is_centre, pair, -1), count)
        g = self._mean_slopes(run, results, pairing)
        self._update(run, value, violation, g, self._inactive(results, pair % count), 3 * count)

    def _mean_slopes(self, run: Run, results: Results, pairing: triples.Pairing) -> Floats:
        """Each point's slope, averaged over its pairs that came back whole; NaN if it has none."""
        count = len(self.x)
        rows = np.array([pairing.plus, pairing.minus])
        plus, minus = contrast(results.value[rows], results.violation[rows])
        whole = ~np.isnan(plus - minus)
        pair, offsets = pairing.pair[pairing.plus[whole]], [self._offsets(run, 0)]
        while sum(map(len, offsets)) <= pair.max(initial=0):
            offsets.append(self._offsets(run, len(offsets)))
        g = equations.slope(plus[whole], minus[whole], np.concatenate(offsets)[pair])
        pairs_of_point = np.bincount(pair % count, minlength=count)
        return triples.sum_by_point(g, pair % count, count) / pairs_of_point[:, None]
