"""The ledger's archive: the best and the latest results, within a fixed size."""

from __future__ import annotations

import numpy as np

from qcom_adapters.core.results import Results, ranking

# Rows of each kind: all of a tuning study, and more than a model can be fitted to.
_MOST_ROWS, _FEWEST_ROWS = 256, 8
# With many variables there are fewer rows, so that a checkpoint stays under a megabyte.
_CELLS = 2**15
# Rows pile up to this many times that number before they are sorted out, which spreads the cost.
_SLACK = 8


class Archive:
    """What it returns depends on the results alone, and not on when it was last read."""

    def __init__(self, first: Results) -> None:
        self._share = min(max(_CELLS // first.x.shape[1], _FEWEST_ROWS), _MOST_ROWS)
        self._parts, self._count = [first], len(first)

    def add(self, results: Results) -> None:
        """Take rows that are later than all before."""
        self._parts.append(results)
        self._count += len(results)
        if self._count > _SLACK * self._share:
            self.results()

    def results(self) -> Results:
        """Return the rows, oldest first. With several objectives the front stands for the best."""
        rows = Results.join(self._parts)
        age = np.arange(len(rows))[::-1]
        if rows.objectives.shape[1] > 1:
            kept = age < 2 * self._share
        else:
            kept = age < self._share
            kept[ranking(rows.objectives[:, 0], rows.violation)[: self._share]] = True
        rows = rows[kept]
        self._parts, self._count = [rows], len(rows)
        return rows
