"""The public function: it checks its arguments and puts the parts together."""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
import os
import reprlib
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qcom_adapters._checks import flag, float_array, shown, whole_number
from qcom_adapters.core import AutoSettings, QCOMStrategy, Settings
from qcom_adapters.driver import _parallel, _resume, _sequential
from qcom_adapters.driver._checkpoints import Checkpoints
from qcom_adapters.driver._constraints import linear_among, read_constraints
from qcom_adapters.driver._executors import Borrowed
from qcom_adapters.driver._gradients import read_jac
from qcom_adapters.driver._jobs import Workers
from qcom_adapters.driver._log import LogFile
from qcom_adapters.driver._objective import Objective, checked_callable, checked_catch
from qcom_adapters.driver._progress import wants_bar
from qcom_adapters.driver._records import Points, Records
from qcom_adapters.driver._screen import Screen
from qcom_adapters.driver._stopping import Rules, seconds
from qcom_adapters.driver._supervisor import Supervisor

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The usual allowance in comparisons of black-box optimizers, and enough for rugged problems.
_DEFAULT_BUDGET_PER_VARIABLE = 1000
# More processes than any one machine has cores: such a count is a slip, perhaps for the budget.
_MAX_PROCESSES = 4096
# The archive keeps each constraint's value for some 1,500 results: over a gigabyte at this count.
_MAX_CONSTRAINTS = 100_000


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    budget: int | None = None,
    x0: ArrayLike | Mapping[str, Any] | None = None,
    integrality: ArrayLike | None = None,
    constraints: Any = (),
    seed: Any = None,
    settings: Settings | None = None,
    vectorized: bool = False,
    workers: Any = 1,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    callback: Callable[..., Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    jac: Callable[..., Any] | None = None,
    n_objectives: int = 1,
    n_constraints: int = 0,
    target: float | None = None,
    patience: int | None = None,
    max_time: float | None = None,
    timeout: float | None = None,
    log: bool | str | os.PathLike[str] | None = None,
    earlier: Any = None,
    residuals: bool = False,
) -> OptimizeResult:
    """Minimize ``fun`` over a box, or over a space of named dimensions.

    Args:
        fun: ``fun(x, *args)`` returns one number. NaN and ±inf mean that the evaluation failed.
        bounds: (low, high) pairs, or a ``scipy.optimize.Bounds``. ``low == high`` fixes a variable.
            Or a dict from names to ``Real``, ``Integer``, ``Categorical`` or pairs: then a point
            is a dict wherever one goes in or out.
        args: Further arguments of ``fun``.
        budget: The most points to evaluate. By default 1,000 per variable; ``PaperSettings`` run
            to their own end, a resumed run keeps its budget, and ``max_time`` needs none.
        x0: The first point to try; by default the centre of the box.
        integrality: For each variable, whether it is an integer.
        constraints: SciPy's ``NonlinearConstraint``, ``LinearConstraint``, ``Bounds`` or
            dicts, one or a list. Every candidate meets a ``LinearConstraint``, and with
            ``keep_feasible=True`` any other inequality. Other equalities are met within 1e-8
            of their own size, or up to 1e-4 in a run that finds no such point.
        seed: An int, or a NumPy generator to draw one from. With one worker it fixes the run.
        settings: ``AutoSettings`` (the default) or ``PaperSettings``.
        vectorized: If true, ``fun`` gets an (n, N) array, or a list of dicts, and returns one
            value per point.
        workers: A number of processes (-1 for one per core), a Dask client, or any executor
            with ``submit``.
        catch: The exception classes that count as a failed evaluation. Any other ends the run.
        callback: Called with the result so far after each generation. It stops the run by
            returning a true value or raising ``StopIteration``.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        checkpoint: A file that the run is saved to as it goes, and resumed from if it exists.
        jac: ``jac(x, *args)`` returns the gradient, for the paper's M-COM and DGCM alone. It runs
            in the calling process and does not count against the budget.
        n_objectives: How many numbers ``fun`` returns. With several, the result has the front as
            ``pareto_x`` and ``pareto_fun``.
        n_constraints: With this many, ``fun`` returns a pair of its value and their violations,
            each at most 0 where it is met. The result has them first in ``constraints``.
        target: Stop at a feasible value that is this low.
        patience: Stop after this many evaluations that improve neither the best nor the front.
        max_time: Seconds after which no evaluation is started. The search is paced to fit them,
            and prefers points that are quick to evaluate.
        timeout: Seconds after which one call of ``fun`` fails. Its process is killed, so even with
            ``workers=1`` it runs in another one. On an executor the job is only given up.
        log: True keeps a record of every evaluation in ``result.log``. A path has them appended
            as JSON Lines, and a resumed run takes from it what the checkpoint lacks.
        earlier: Studies of related problems: results that have their log, Optuna studies, or pairs
            of points and values. They are hints, and never results.
        residuals: If true, ``fun`` returns an array of residuals, whose sum of squares is
            minimized. The result then has ``residuals`` and ``covariance``.

    Returns:
        SciPy's ``OptimizeResult``, as from ``QCOMStrategy.result``. An exception that ends the
        run, Ctrl-C included, carries the result so far as its attribute ``qcom_result``.

    Example:
        >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 4, budget=400, seed=0)
        >>> result.x.round(3)
        array([1., 1., 1., 1.])
    """
    begin = functools.partial(
        QCOMStrategy,
        _stretched(list(bounds) if isinstance(bounds, Iterator) else bounds, x0),
        budget,
        x0=x0,
        integrality=integrality,
        settings=settings,
        n_objectives=n_objectives,
        earlier=list(earlier) if isinstance(earlier, Iterator) else earlier,
        residuals=residuals,
    )
    strategy = begin(seed=seed)
    rules = Rules(target, patience, max_time, strategy.n_objectives)
    timeout = seconds("timeout", timeout)
    objective = Objective(
        checked_callable("fun", fun),
        read_constraints(constraints, strategy.n_variables, bounds),
        checked_catch(catch),
        flag("vectorized", vectorized),
        strategy.n_objectives,
        whole_number("n_constraints", n_constraints, 0, _MAX_CONSTRAINTS),
    )
    args = args if isinstance(args, tuple) else (args,)  # as in SciPy
    callback = None if callback is None else checked_callable("callback", callback)
    gradients = read_jac(jac, bounds, strategy.settings, objective, args)
    bar = wants_bar(progress)
    log_path = None if log is None or isinstance(log, bool | np.bool_) else log
    _check_paths(checkpoint, log_path)

    saved = checkpoint if checkpoint is not None and os.path.exists(checkpoint) else None
    is_auto = isinstance(strategy.settings, AutoSettings)
    linear = linear_among(objective.constraints, strategy.n_variables) if is_auto else None
    if linear and not (saved and _resume.predates_repair(saved, strategy, objective)):
        strategy = begin(seed=strategy.seed, constraints=linear)
        for constraint in objective.constraints:
            constraint.is_met = constraint.name in linear
    if saved is not None:
        strategy = _resume.resumed(saved, strategy, seed, objective)
    _resume.label(strategy, objective)
    objective.n_residuals, objective.n_free = strategy.n_residuals, strategy.variables.n_free
    if not log:  # which alone has the columns of those that the strategy meets
        objective.constraints = [c for c in objective.constraints if not c.is_met]
    pool = _choose_workers(workers, objective, args, bounds, timeout)
    is_screened = any(constraint.is_screened for constraint in objective.constraints)
    if rules.max_time < math.inf:
        strategy.budget = budget
    elif strategy.budget is None and is_auto:
        strategy.budget = _DEFAULT_BUDGET_PER_VARIABLE * strategy.n_variables

    with contextlib.ExitStack() as stack:
        file = None
        if log_path is not None:
            points = Points(bounds, strategy.n_variables)
            file = LogFile(log_path, strategy.notes["run"], strategy.nfev, points)
            stack.callback(file.close)
        supervisor = Supervisor(
            strategy,
            objective,
            rules,
            callback=callback,
            checkpoints=None if checkpoint is None else Checkpoints(checkpoint, strategy, file),
            log=file or (Records() if log else None),
            bar=bar,
            gradients=gradients,
            screen=Screen(strategy, objective, bounds) if is_screened else None,
        )
        with supervisor:
            if file is not None:
                supervisor.recover(file, None if pool is None else 1)
            if pool is None:
                _sequential.run(supervisor, objective, args)
            else:
                _parallel.run(supervisor, pool, objective, timeout)
    return supervisor.result()


def _stretched(bounds: Any, x0: Any) -> Any:
    """As in SciPy, a ``Bounds`` of two single numbers holds for every variable of ``x0``."""
    is_single = hasattr(bounds, "lb") and np.size(bounds.lb) == np.size(bounds.ub) == 1
    if is_single and x0 is not None:
        size = float_array("x0", x0, "pass one number for each variable").size
        return np.tile(np.append(bounds.lb, bounds.ub), (max(size, 1), 1))
    return bounds


def _check_paths(checkpoint: Any, log: Any) -> None:
    for name, path, fix in (
        ("checkpoint", checkpoint, "a path such as 'run.json'"),
        ("log", log, "True, or a path such as 'run.jsonl'"),
    ):
        if path is not None and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
            raise TypeError(f"{name}={shown(path)} is not usable: pass {fix}.")
    if checkpoint and log and os.path.realpath(checkpoint) == os.path.realpath(log):
        raise ValueError(f"log={log!r} is the checkpoint too: pass a path of its own.")


def _choose_workers(
    workers: Any, objective: Objective, args: tuple[Any, ...], bounds: Any, timeout: float
) -> Workers | None:
    """Return the workers that the user asks for, or None for the caller's own thread."""
    if hasattr(workers, "submit") and not isinstance(workers, type):
        return Borrowed(workers, objective, args, timed=timeout < math.inf)
    message = (
        f"workers={reprlib.repr(workers)} is not usable: pass a number of processes from 1 to "
        f"{_MAX_PROCESSES}, -1 for one per core, or an executor with a submit method."
    )
    if isinstance(workers, bool) or not isinstance(workers, numbers.Integral):
        raise TypeError(message)
    if workers != -1 and not 1 <= int(workers) <= _MAX_PROCESSES:
        raise ValueError(message)
    if workers == 1 and timeout == math.inf:
        return None
    from qcom_adapters.driver._processes import Processes

    return Processes(int(workers), objective, args, bounds if isinstance(bounds, Mapping) else None)
