"""A run as the user reads it: its best point, and the whole result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.engine import Engine
from qcom_adapters.core.front import compromise
from qcom_adapters.core.results import Results, beats
from qcom_adapters.core.run import Run

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

#: The message of a run that can go on. Whoever stops one early replaces it with the reason.
UNFINISHED = "The run is not finished."
_ONLY_STRAYS = (
    "No result so far is at a point of the space. recommended_x is the nearest to the best one."
)

#: Turns rows of numbers into the user's points: the same rows, or dicts.
ToPoints = Callable[[Floats], Any]


class BestPoint(NamedTuple):
    """The result's ``x``, ``fun`` and ``violation``."""

    x: Any
    fun: Any
    violation: float


def best_point(run: Run, front: Results, to_points: ToPoints) -> BestPoint:
    """Return the best point of a front, or with several objectives the compromise."""
    if not len(front):
        nothing = math.inf if run.n_objectives == 1 else np.full(run.n_objectives, math.inf)
        return BestPoint(None, nothing, math.inf)
    row = _best_row(front)
    fun = front.objectives.item(row) if run.n_objectives == 1 else front.objectives[row].copy()
    return BestPoint(to_points(_whole(run, front.x[[row]]))[0], fun, front.violation.item(row))


def _best_row(front: Results) -> int:
    return compromise(front.objectives) if len(front) > 1 else 0


def _whole(run: Run, x: Floats) -> Floats:
    """The rows, with some value in range for each variable that was inactive."""
    inactive = np.isnan(x)
    return (
        np.where(inactive, run.variables.decode(run.incumbent()[None]), x) if inactive.any() else x
    )


def result(engine: Engine, done: bool, to_points: ToPoints) -> OptimizeResult:
    """Return the run so far. docs/api.md lists the fields."""
    # SciPy takes half a second to import, which every worker process would pay.
    from scipy.optimize import OptimizeResult

    run, search = engine.run, engine.search
    front, nfail, _, lows = engine.standing()
    best = best_point(run, front, to_points)
    feasible = best.violation == 0
    bet = None
    if len(front):
        bet = search.phase.recommended(run) if run.average is None else run.average.u
    if bet is None and _rests_on_strays(run, front):
        bet = run.stray.u
    fields = OptimizeResult(
        x=best.x,
        fun=best.fun,
        nfev=engine.nfev,
        nfail=nfail,
        nit=run.generation,
        success=feasible,
        status=1 if not done else 0 if feasible else 2,
        message=_message(engine, done, nfail, best),
        feasible=feasible,
        violation=best.violation,
        constraints=front.constraints[_best_row(front)].copy() if len(front) else None,
        noisy=run.noisy,
        recommended_x=(
            best_point(run, front, to_points).x  # a copy of its own
            if bet is None
            else to_points(run.variables.decode(bet[None]))[0]
        ),
        history=engine.journal.history(lows, run.n_objectives),
        trace=engine.journal.trace(),
    )
    if run.n_objectives > 1:
        front = front[np.lexsort(front.objectives.T[::-1])]
        fields.update(
            pareto_x=to_points(_whole(run, front.x)),
            pareto_fun=front.objectives,
            pareto_constraints=front.constraints,
        )
    return fields


def _rests_on_strays(run: Run, front: Results) -> bool:
    """Whether the best result was measured off the space, and its nearest point is untried.

    A long run has forgotten some of what it tried. There most results must be off the space.
    """
    if not len(front):
        return True
    stray, rows, keys = run.stray, run.archive, run.ledger.seen.keys
    if stray.u is None or not beats(
        stray.value, stray.violation, front.value[0], front.violation[0]
    ):
        return False
    is_reachable = run.ledger.is_reachable(rows)
    if len(rows) < run.known:
        return bool(is_reachable.mean() <= 0.5)
    return keys(run.variables.decode(stray.u[None]))[0] not in keys(rows.x[is_reachable])


def _message(engine: Engine, done: bool, nfail: int, best: BestPoint) -> str:
    if best.x is None and nfail == engine.nfev and engine.run.stray.u is None:
        return f"All {nfail} evaluations failed." if nfail else "Nothing has been evaluated yet."
    if engine.search.plan.finished:
        message = "The run reached the end of its settings' schedule."
    elif (clock := engine.run.clock) is not None and clock.is_over:
        message = f"The max_time of {clock.max_time:g} s is spent."
    elif done:
        message = f"The budget of {engine.run.budget} evaluations is spent."
    else:
        message = UNFINISHED
    if best.x is None and engine.run.stray.u is not None:
        return f"{message} {_ONLY_STRAYS}"
    return message if best.violation == 0 else f"{message} No feasible point was found."
