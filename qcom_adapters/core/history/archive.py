"""The ledger's archive: the best and the latest results, within a fixed size."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcom_adapters.core.history.results import Results, ranking, widen

# Rows of each kind: all of a tuning study, and more than a model can be fitted to.
_MOST_ROWS, _FEWEST_ROWS = 256, 8
# With many variables there are fewer rows, so that a checkpoint stays small.
_CELLS = 2**14
# Rows pile up to this many times that number before they are sorted out, which spreads the cost.
_SLACK = 6
# The columns that the others follow from.
_COLUMNS = ("generation", "slot", "x", "objectives", "constraints")


class Archive:
    """What it returns depends on the results alone, and not on when it was last read."""

    def __init__(self, first: Results) -> None:
        #: How many of the latest rows it keeps, and of the best.
        self.n_latest = min(max(_CELLS // first.x.shape[1], _FEWEST_ROWS), _MOST_ROWS)
        self._room, self._count = _SLACK * self.n_latest, 0
        like = {name: vars(first)[name] for name in _COLUMNS}
        self._columns = {n: np.zeros((self._room, *c.shape[1:]), c.dtype) for n, c in like.items()}
        self.add(first)

    def add(self, results: Results) -> None:
        """Take rows that are later than all before."""
        columns, new = self._columns, vars(results).copy()
        width = max(columns["constraints"].shape[1], results.constraints.shape[1])
        for table in (columns, new):
            table["constraints"] = widen(table["constraints"], width)
        done, total = 0, len(results)
        while done < total:
            if self._count == self._room:
                self._sort_out()
            count = min(total - done, self._room - self._count)
            for name, column in columns.items():
                column[self._count : self._count + count] = new[name][done : done + count]
            done, self._count = done + count, self._count + count

    def columns(self) -> dict[str, NDArray[Any]]:
        """Return the rows, oldest first. With several objectives the front stands for the best."""
        self._sort_out()
        return {name: column[: self._count].copy() for name, column in self._columns.items()}

    def _sort_out(self) -> None:
        objectives = self._columns["objectives"][: self._count]
        age = np.arange(self._count)[::-1]
        if objectives.shape[1] > 1:
            kept = age < 2 * self.n_latest
        else:
            kept = age < self.n_latest
            # Constraints have units of their own, so of the infeasible rows those count as the best
            # that break the fewest, and then the latest.
            broken = (self._columns["constraints"][: self._count] > 0).sum(axis=1).astype(float)
            value = np.where((broken > 0) & ~np.isnan(objectives[:, 0]), age, objectives[:, 0])
            kept[ranking(value, broken)[: self.n_latest]] = True
        rows = kept.nonzero()[0]
        self._count = len(rows)
        for column in self._columns.values():
            column[: self._count] = column[rows]
