"""Finds the candidate that a result belongs to, where a host gives no id with it.

A point often comes back rounded, from a file or a command line. Were it taken for a point from
elsewhere, the search would wait for its own for ever, and take no step that builds on them.
"""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core import QCOMStrategy

# How far rounding may have moved each variable, as a share of its range: one decimal in [0, 1].
# A point from elsewhere that is as near does no harm, since the search is told what was run.
_ROUNDING = 0.05 + 1e-9


def match_pending(strategy: QCOMStrategy, x: Floats) -> int | None:
    """Return the id of the pending candidate that `x` is, or is a rounding of, and amend it."""
    pending, variables = strategy.pending, strategy.variables
    if not len(pending):
        return None
    u, out = variables.encode(x[None]), variables.encode(pending.x)
    gaps = np.where(np.isnan(u) & np.isnan(out), 0.0, np.abs(out - u))  # NaN marks the inactive
    is_other_level = (np.abs(pending.x - x) > 0.5) & (variables.step > 0)
    (near,) = np.nonzero((gaps <= _ROUNDING).all(axis=1) & ~is_other_level.any(axis=1))
    if not len(near):
        return None
    nearest = near[gaps[near].sum(axis=1).argmin()]
    strategy.amend(pending.ids[[nearest]], x[None], warn=False)
    return int(pending.ids[nearest])
