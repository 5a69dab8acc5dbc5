"""The problem as the user states it: laid out as a new run, or compared with a saved one."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from qcom_adapters._checks import flag, whole_number
from qcom_adapters.core.door import inputs, vectors
from qcom_adapters.core.earlier import hints
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import resolve_seed
from qcom_adapters.core.history.residuals import Residuals
from qcom_adapters.core.settings import MAX_OBJECTIVES, AutoSettings, Settings, check_fit, checked
from qcom_adapters.space import Variables
from qcom_adapters.space import constraints as linear
from qcom_adapters.space.named import NamedSpace


def new_run(
    bounds: Any,
    budget: int | None,
    x0: Any,
    integrality: Any,
    seed: Any,
    settings: Settings | None,
    n_objectives: int,
    constraints: Any,
    earlier: Any,
    residuals: bool,
) -> tuple[Run, NamedSpace | None]:
    """Check the arguments of ``QCOMStrategy``. Return the run, and its space if that has names."""
    is_laid_out = isinstance(bounds, Variables)  # by an adapter
    space = NamedSpace(bounds, integrality) if isinstance(bounds, Mapping) else None
    if space is not None:
        variables = space.variables
        x0 = None if x0 is None else space.start(x0)
    else:
        variables = bounds if is_laid_out else Variables.from_bounds(bounds, integrality)
    start = None if x0 is None else inputs.checked_start(x0, variables, is_laid_out)
    settings, constraints = checked(settings), linear.listed(constraints)
    if isinstance(settings, AutoSettings):
        variables = linear.constrained(variables.around(start), constraints, names(space))
    elif constraints:
        raise ValueError(
            "constraints has no effect with PaperSettings, whose points are never moved: "
            "leave it out and tell the violations, as minimize does."
        )
    n_objectives = whole_number("n_objectives", n_objectives, 1, MAX_OBJECTIVES)
    check_fit(settings, variables, n_objectives)
    run = Run(variables, settings, resolve_seed(seed), checked_budget(budget), n_objectives, start)
    if flag("residuals", residuals):
        vectors.check_problem(run)
        run.residuals = Residuals(run.front)
    run.x0_is_due = start is not None
    run.noisy = isinstance(settings, AutoSettings) and bool(settings.noisy)
    run.hints = hints(earlier, variables, space)
    run.hints_are_due = bool(run.hints)
    if run.hints and not isinstance(settings, AutoSettings):
        raise ValueError(
            "earlier has no effect with PaperSettings, which uses no model: "
            "leave it out, or use the default settings."
        )
    return run, space


def checked_budget(budget: int | None) -> int | None:
    return None if budget is None else whole_number("budget", budget, 1)


def names(space: NamedSpace | None) -> list[str] | None:
    return None if space is None else list(space.dimensions)


def difference(
    old: Run, old_space: NamedSpace | None, new: Run, new_space: NamedSpace | None
) -> str | None:
    """Say in what the old run's problem first differs from the new one's, if it does."""
    if old_space is None and new_space is None:
        found = old.variables.difference(new.variables)
    else:
        found = NamedSpace.difference(old_space, new_space)
    for name in ("n_objectives", "settings", "folds"):
        if found is None and getattr(old, name) != getattr(new, name):
            found = f"{name}={getattr(old, name)}, not {getattr(new, name)}"
    if found is None and (old.residuals is None) != (new.residuals is None):
        found = f"residuals={old.residuals is not None}, not {new.residuals is not None}"
    return found or linear.difference(
        old.variables, new.variables, names(old_space), names(new_space)
    )
