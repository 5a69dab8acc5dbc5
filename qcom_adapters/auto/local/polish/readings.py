"""How the stages of the polish read results."""

from typing import Annotated, TypeAlias

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.history.results import HUGE, Results, widen
from qcom_adapters.space import Variables
from qcom_adapters.storage.fields import Range, Shape

#: f and then each of the m constraints, at one point.
Reading: TypeAlias = Annotated[Floats, Shape(("m", 1), within=Range(-HUGE, HUGE))]

#: A point that was asked this often without an answer is given up.
MAX_ATTEMPTS = 12
#: Points closer than this, as a share of the box, were not moved apart on purpose.
SAME = 1e-9


def readings(results: Results, width: int = 0) -> Floats:
    """Return a ``Reading`` for each row, at least ``width`` long. It is NaN if f has no value."""
    rows = np.concatenate([results.value[:, None], results.constraints], axis=1)
    rows = widen(rows, max(width, rows.shape[1]))
    rows[~(results.value < HUGE)] = np.nan
    return rows


def offsets(variables: Variables, told: Floats, u: Floats) -> Floats:
    """How far rows that were told lie from ``u``. A host may round a grid's levels its own way."""
    moved = told - variables.snap(u)
    moved[~(np.abs(moved) >= SAME * variables.discrete)] = 0.0  # NaN too
    return moved
