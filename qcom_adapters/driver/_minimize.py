"""The public function: it checks its arguments and puts the parts together."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from qcom_adapters._checks import flag
from qcom_adapters.core import AutoSettings, QCOMStrategy, Settings
from qcom_adapters.driver import _parallel, _sequential
from qcom_adapters.driver._checkpoints import Checkpoints, resumed
from qcom_adapters.driver._constraints import read_constraints
from qcom_adapters.driver._gradients import read_jac
from qcom_adapters.driver._objective import Objective, checked_callable, checked_catch
from qcom_adapters.driver._progress import wants_bar
from qcom_adapters.driver._supervisor import Supervisor
from qcom_adapters.driver._workers import choose_workers

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# The usual allowance in comparisons of black-box optimizers, and enough for rugged problems.
_DEFAULT_BUDGET_PER_VARIABLE = 1000


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    *,
    args: tuple[Any, ...] = (),
    budget: int | None = None,
    x0: ArrayLike | None = None,
    integrality: ArrayLike | None = None,
    constraints: Any = (),
    seed: Any = None,
    settings: Settings | None = None,
    vectorized: bool = False,
    workers: Any = 1,
    catch: type[Exception] | tuple[type[Exception], ...] = (),
    callback: Callable[[OptimizeResult], Any] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    jac: Callable[..., Any] | None = None,
) -> OptimizeResult:
    """Minimize ``fun`` over a box.

    Args:
        fun: ``fun(x, *args)`` returns one number. NaN and ±inf mean that the evaluation failed.
        bounds: (low, high) pairs, or a ``scipy.optimize.Bounds``. ``low == high`` fixes a variable.
        args: Further arguments of ``fun``.
        budget: The most points to evaluate. By default 1,000 per variable; ``PaperSettings`` run
            to their own end, and a resumed run keeps its budget.
        x0: The first point to try; by default the centre of the box.
        integrality: For each variable, whether it is an integer.
        constraints: SciPy's ``NonlinearConstraint``, ``LinearConstraint``, ``Bounds`` or
            dicts, one or a list. An equality is met within 1e-4.
        seed: An int, or a NumPy generator to draw one from. With one worker it fixes the run.
        settings: ``AutoSettings`` (the default) or ``PaperSettings``.
        vectorized: If true, ``fun`` gets an (n, N) array and returns one number per row.
        workers: A number of processes (-1 for one per core), a Dask client, or any executor
            with ``submit``.
        catch: The exception classes that count as a failed evaluation. Any other ends the run.
        callback: Called with the result so far after each generation. It stops the run by
            returning a true value or raising ``StopIteration``.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        checkpoint: A file that the run is saved to as it goes, and resumed from if it exists.
        jac: ``jac(x, *args)`` returns the gradient, for the paper's M-COM and DGCM alone. It runs
            in the calling process and does not count against the budget.

    Returns:
        SciPy's ``OptimizeResult``, as from ``QCOMStrategy.result``. An exception that ends the
        run, Ctrl-C included, carries the result so far as its attribute ``qcom_result``.

    Example:
        >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 4, budget=400, seed=0)
        >>> result.x.round(3)
        array([1., 1., 1., 1.])
    """
    strategy = QCOMStrategy(
        bounds, budget, x0=x0, integrality=integrality, seed=seed, settings=settings
    )
    objective = Objective(
        checked_callable("fun", fun),
        read_constraints(constraints, strategy.n_variables),
        checked_catch(catch),
        flag("vectorized", vectorized),
    )
    args = args if isinstance(args, tuple) else (args,)  # as in SciPy
    callback = None if callback is None else checked_callable("callback", callback)
    gradients = read_jac(jac, strategy.settings, objective, args)
    bar = wants_bar(progress)
    pool = choose_workers(workers, objective, args)

    if checkpoint is not None:
        strategy = resumed(checkpoint, strategy, seed)
    if strategy.budget is None and isinstance(strategy.settings, AutoSettings):
        strategy.budget = _DEFAULT_BUDGET_PER_VARIABLE * strategy.n_variables
    checkpoints = None if checkpoint is None else Checkpoints(checkpoint, strategy)

    supervisor = Supervisor(strategy, callback, checkpoints, bar, gradients)
    with supervisor:
        if pool is None:
            _sequential.run(supervisor, objective, args)
        else:
            _parallel.run(supervisor, pool, objective.vectorized)
    return supervisor.result()
