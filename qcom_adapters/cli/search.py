"""Tells a table's runs to a new ``QCOMStrategy``."""

from __future__ import annotations

import re
import warnings
from typing import Literal

import numpy as np

from qcom_adapters.cli.problem import Problem
from qcom_adapters.cli.table.runs import Runs
from qcom_adapters.core import AutoSettings, QCOMStrategy


def search_after(
    problem: Problem,
    runs: Runs,
    seed: int,
    budget: int | None = None,
    search: Literal["guided"] | None = None,
) -> QCOMStrategy:
    """Return a search that knows the finished runs.

    A run that lacks a constraint's result may not be feasible, so it only serves as a hint.
    """
    told = runs.complete | runs.failed
    unchecked, values = ~(told | runs.pending), problem.values(runs.results)
    hints = runs.points_at(unchecked), values[unchecked]
    try:
        strategy = QCOMStrategy(
            problem.variables,
            budget,
            seed=seed,
            settings=AutoSettings(search=search, noisy=problem.noisy),
            n_objectives=len(problem.objectives),
            constraints=problem.linear_constraints(),
            earlier=[hints] if unchecked.any() else None,
        )
    except ValueError as error:
        raise ValueError(in_own_words(str(error), problem)) from None
    if not told.any():
        return strategy
    violations = problem.violations(runs.results[told])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        strategy.observe(
            runs.points_at(told), values[told], violations if violations.size else None
        )
    for warning in caught:
        text = re.sub(
            r"(?<= in row )\d+",
            lambda match: str(runs.rows[np.flatnonzero(told)[int(match[0])]]),
            str(warning.message),
        )
        warnings.warn(in_own_words(text, problem), stacklevel=1)
    return strategy


def in_own_words(message: str, problem: Problem) -> str:
    """Return a message of the strategy with the problem file's names for its constraints."""
    keys = list(problem.sums)
    message = re.sub(
        r"row 0 of constraints(?:\[(\d+)\])?",
        lambda match: f"the constraint {keys[int(match[1] or 0)]!r}",
        message,
    )
    return message.replace("LinearConstraint", "constraint")
