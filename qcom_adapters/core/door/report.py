"""A run as the user reads it: its best point, and the whole result."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.engine import blas
from qcom_adapters.core.engine.engine import Engine
from qcom_adapters.core.engine.plan import Answer
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.standing import Standing
from qcom_adapters.core.history.covariance import covariance
from qcom_adapters.core.history.front import compromise
from qcom_adapters.core.history.residuals import Residuals
from qcom_adapters.core.history.results import Results, total_violation, widen

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

#: The message of a run that can go on. Whoever stops one early replaces it with the reason.
UNFINISHED = "The run is not finished."
_ONLY_STRAYS = (
    "No result so far is at a point of the space. recommended_x is the nearest to the best one."
)

#: Turns rows of numbers, as they were measured, into the user's points: the same rows, or dicts.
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
    violation = total_violation(front.constraints[[row]]).item()  # in the user's units
    return BestPoint(to_points(_whole(run, front.x[[row]]))[0], _fun(run, front), violation)


def _fun(run: Run, front: Results) -> Any:
    row = _best_row(front)
    return front.objectives.item(row) if run.n_objectives == 1 else front.objectives[row].copy()


def _best_row(front: Results) -> int:
    return compromise(front.objectives) if len(front) > 1 else 0


def _whole(run: Run, x: Floats) -> Floats:
    """The rows, with some value in range for each variable that was inactive."""
    if not np.isnan(x).any():
        return x
    return run.variables.completed(x, run.variables.decode(run.incumbent()[None])[0])


def _constraints(run: Run, front: Results) -> Floats:
    """The columns that were told with results, without those that only a rejection had."""
    told = front.constraints[:, : max(run.n_constraints, run.n_assumed_met)]
    return widen(told, max(run.n_constraints, told.shape[1])).copy()


def result(engine: Engine, done: bool, to_points: ToPoints) -> OptimizeResult:
    """Return the run so far. docs/api.md lists the fields."""
    # SciPy takes half a second to import, which every worker process would pay.
    from scipy.optimize import OptimizeResult

    run, standing = engine.run, engine.standing()
    front, nfail = standing.reported, standing.nfail
    best = best_point(run, front, to_points)
    answer, feasible = _recommended(engine, standing, best), best.violation == 0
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
        constraints=_constraints(run, front)[_best_row(front)] if len(front) else None,
        noisy=run.noisy,
        recommended_x=None if answer is None else to_points(answer.x[None])[0],
        recommended_fun=best.fun if answer is None else answer.value,
        standard_error=best.fun * math.nan if answer is None else answer.error,
        history=engine.journal.history(standing.lows, run.n_objectives),
        trace=engine.journal.trace(),
    )
    if run.n_objectives > 1:
        front = front[np.lexsort(front.objectives.T[::-1])]
        fields.update(
            pareto_x=to_points(_whole(run, front.x)),
            pareto_fun=front.objectives,
            pareto_constraints=_constraints(run, front),
        )
    if run.residuals is not None:
        fields.residuals, fields.covariance = _of_a_fit(run, run.residuals, front)
    return fields


def _of_a_fit(run: Run, known: Residuals, front: Results) -> tuple[Floats | None, Floats | None]:
    """The best point's residuals, and the covariance there."""
    rows = run.ledger.table(run.ledger.inbox, run.scale)[0]
    known = known.with_rows(rows, run.ledger.vectors(), run.ledger.is_instructive(rows))
    if not (len(front) and (is_best := known.is_at(front)).any()):
        return None, None
    with blas.one_thread():
        matrix = covariance(run.variables, known, front)
    return known.table([int(is_best.argmax())])[0], matrix


def _recommended(engine: Engine, standing: Standing, best: BestPoint) -> Answer | None:
    """The point to use, which lies in the space, and what to expect there."""
    run, front, reported = engine.run, standing.front, standing.reported
    unknown = best.fun * math.nan
    if not len(reported):
        u = run.stray.u
        return None if u is None else Answer(run.variables.decode(u[None])[0], unknown, unknown)
    row = reported[np.array([_best_row(reported)])]
    x, fun = _whole(run, row.x), best.fun
    if standing.measured is not None and not run.ledger.is_reachable(row)[0]:
        x = run.variables.nearest(x)
        if len(front) and _was_run(engine, x):  # so it is known, and is no better than the front
            x, fun = _whole(run, front.x[[_best_row(front)]]), _fun(run, front)
        elif not run.noisy:
            return Answer(x[0], fun, unknown)
    return engine.answer(Answer(x[0], fun, unknown))


def _was_run(engine: Engine, x: Floats) -> bool:
    """Whether a point of the space has a result.

    A long run has forgotten some. It is taken to have tried the point if it mostly keeps to the
    space, since then it does not rest on measurements.
    """
    run, ledger = engine.run, engine.ledger
    archive, keys = run.archive, ledger.seen.keys
    rows = Results.join([archive, ledger.table(ledger.inbox, run.scale)[0]])
    is_reachable = ledger.is_reachable(rows)
    if len(archive) < run.known and is_reachable.mean() > 0.5:
        return True
    return keys(x)[0] in keys(rows.x[is_reachable])


def _message(engine: Engine, done: bool, nfail: int, best: BestPoint) -> str:
    if best.x is None and nfail == engine.nfev and engine.run.stray.u is None:
        return f"All {nfail} evaluations failed." if nfail else "Nothing has been evaluated yet."
    if engine.search.plan.finished:
        message = "The run reached the end of its settings' schedule."
    elif (clock := engine.run.clock) is not None and clock.is_over:
        message = f"The max_time of {clock.max_time:g} s is spent."
    elif done and engine.nfev > (engine.run.budget or 0):
        message = f"{engine.nfev} evaluations are spent, and the budget is {engine.run.budget}."
    elif done:
        message = f"The budget of {engine.run.budget} evaluations is spent."
    else:
        message = UNFINISHED
    if best.x is None and engine.run.stray.u is not None:
        return f"{message} {_ONLY_STRAYS}"
    return message if best.violation == 0 else f"{message} No feasible point was found."
