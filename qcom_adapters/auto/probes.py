"""Mirrored pairs of probes that suit each kind of variable."""

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.engine import triples
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import LEVELS
from qcom_adapters.space import moves


def probes(run: Run, x: Floats, offsets: Floats, anchor: Floats, block: int) -> Floats:
    """Return a block's rows, in slot order, for pairs at ``x ± offsets``. Decoding clips them.

    On an open side the window grows with the distance from ``anchor``, so a far optimum is reached.
    """
    variables = run.variables
    if variables.any_open:
        distance = np.abs(x - anchor) * variables.open
        if run.noisy:  # no polish will fetch a variable that lags behind the others
            distance = distance.max(axis=1, keepdims=True) * variables.open
        offsets = offsets * np.maximum(1.0, 2 * distance)
    if variables.any_discrete:
        x, rng = variables.snap(x), run.random(LEVELS - block)
        offsets = np.copysign(moves.discrete_reach(variables, x, np.abs(offsets), rng), offsets)
    rows = triples.lay_out(x, offsets, block)
    return moves.rotate(variables, rows) if variables.any_unordered else rows
