"""Tests a variable that rests on a wall: the best point, with that one variable a little inside.

A model that has seen the values fall towards a wall expects nothing beside it. And a proposal that
does step inside moves other variables too, whose effects hide that of the step.
"""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.engine.run import Run

# A variable rests on a wall once so many of the best trials lie on it.
_LEADERS = 5
# The test lies this share of the range inside. It gains if the optimum is half as far in, or more.
_INSIDE = 0.01
# A host may keep its values this far inside.
_ON_WALL = 1e-9


def untested(run: Run, ranked: Floats, tried: Floats) -> Floats | None:
    """Return the unit row of a test that is not among the rows ``tried``, or None.

    ``ranked`` has the trials with a value, the best first. Each wall is tested once.
    """
    variables, best = run.variables, np.where(np.isnan(ranked[0]), run.incumbent(), ranked[0])
    if run.noisy or run.n_objectives > 1:  # one trial would not tell
        return None
    rests = (variables.room(ranked[:_LEADERS]) < _ON_WALL).all(axis=0) & ~variables.discrete
    inside = best + np.where(best - variables.lower < variables.upper - best, _INSIDE, -_INSIDE)
    is_due = rests & ~np.isclose(tried, inside).any(axis=0)
    return np.where(np.arange(len(best)) == is_due.argmax(), inside, best) if is_due.any() else None
