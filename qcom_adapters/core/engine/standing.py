"""What a generation's results add up to: the fronts, the counts and the history."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Ints, Mask
from qcom_adapters.core.engine.ledger import is_charged
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history import front
from qcom_adapters.core.history.journal import Journal
from qcom_adapters.core.history.results import Results


class Standing(NamedTuple):
    """``front`` and ``measured`` are as in the ledger. ``lows`` holds the journal's new rows."""

    front: Results
    measured: Results | None
    nfail: int
    last_gain: int
    lows: list[list[float]]

    @classmethod
    def of(cls, run: Run) -> Standing:
        """Return the standing after the last generation that closed."""
        return cls(run.ledger.front, run.ledger.measured, run.nfail, run.last_gain, [])

    @classmethod
    def after(
        cls, run: Run, journal: Journal, rows: Results, cost: Ints, eligible: Mask
    ) -> Standing:
        """Return the standing with these rows counted in. It changes nothing.

        The ``eligible`` ones are points of the space that may be the result, if they succeeded.
        """
        ledger, has_value = run.ledger, np.isfinite(rows.objectives[:, 0])
        measured = ledger.measured
        new_front, last = front.advanced(ledger.front, rows, eligible & has_value)
        if not eligible.all() and (off := ledger.is_measured(rows) & has_value & ~eligible).any():
            eligible, measured = eligible | off, ledger.front if measured is None else measured
        eligible = eligible & has_value
        if measured is not None:
            measured, last = front.advanced(measured, rows, eligible)
        charged = is_charged(cost)
        nfail = run.nfail + int(np.count_nonzero(np.isnan(rows.objectives[:, 0]) & charged))
        if last < 0:
            return cls(new_front, measured, nfail, run.last_gain, [])
        counts, feasible = run.nfev + charged.cumsum(), eligible & (rows.violation == 0)
        lows = journal.lows(counts[feasible], rows.objectives[feasible])
        return cls(new_front, measured, nfail, int(counts[last]), lows)

    @property
    def reported(self) -> Results:
        """The front that the user sees."""
        return self.front if self.measured is None else self.measured
