"""Going on from a checkpoint, if it holds the run that this call describes."""

from __future__ import annotations

import hashlib
import numbers
import os
import secrets
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core import QCOMStrategy
from qcom_adapters.driver._objective import Evaluations, Objective

# Another machine may round a constraint differently, by this share or this amount.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 1e-6, 1e-12
# The strategy keeps an infinite violation as a huge one.
_AS_GOOD_AS_INFINITE = 1e100


def predates_repair(
    path: str | os.PathLike[str], plain: QCOMStrategy, objective: Objective
) -> bool:
    """Whether ``path`` holds a run that took these linear constraints for ordinary ones.

    Releases up to 0.2.0 did. Such a run goes on as it began, since its results have their columns.
    ``plain`` is the strategy without them.
    """
    try:
        saved = plain.resume(path)
    except ValueError:
        return False
    return _has_digest(saved, objective)


def resumed(
    path: str | os.PathLike[str], fresh: QCOMStrategy, seed: Any, objective: Objective
) -> QCOMStrategy:
    """Return the run saved at ``path``, if it is the one that ``fresh`` would begin."""
    saved = fresh.resume(path)
    name = f"The checkpoint {os.fspath(path)!r}"
    texts = [saved.notes.get(key, "0") for key in ("run", "constraints")]
    budget = saved.notes.pop("budget", saved.budget)  # the user's, if a kill ended a timed run
    is_count = budget is None or (type(budget) is int and budget > 0)
    if not (
        is_count
        and _has_sound_counts(saved.notes)
        and all(isinstance(text, str) and text.isalnum() for text in texts)
    ):
        raise ValueError(f"{name} is damaged in its notes: restore it from a copy.")
    # A file that `QCOMStrategy.save` wrote has no such note, and its violations may be fun's.
    count = saved.notes.get("n_constraints", min(saved.n_constraints, objective.n_constraints))
    if isinstance(seed, numbers.Real) and saved.seed != fresh.seed:
        difference: str | None = f"seed={saved.seed}, not {fresh.seed}"
    elif saved.nfev > saved.nfail and count != objective.n_constraints:
        difference = f"n_constraints={count}, not {objective.n_constraints}"
    else:
        difference = _other_constraints(saved, objective)
    if difference is not None:
        raise ValueError(
            f"{name} holds a run with {difference}: "
            "pass that run's arguments to resume it, or choose another path to start afresh."
        )
    if fresh.budget is None and budget != saved.budget:
        saved.budget = budget
    return saved


def _has_sound_counts(notes: dict[str, Any]) -> bool:
    """Whether the notes of ``Outages`` and ``Equalities`` have their shapes."""
    try:
        calls = np.array(notes.get("calls", [0, 0, 0]))
        latest, learned = (np.array(a, float) for a in notes.get("equalities", [[[0]], [[0]] * 3]))
        is_sound = calls.shape == (3,) and calls.dtype.kind == "i" and calls.min() >= 0
        return bool(is_sound and latest.ndim == 2 and learned.shape == (3, latest.shape[1]))
    except (TypeError, ValueError):
        return False


def label(strategy: QCOMStrategy, objective: Objective) -> None:
    """Note in ``strategy`` what a later call needs to know that it resumes this run."""
    strategy.notes.setdefault("run", secrets.token_hex(4))  # names its lines in a log
    strategy.notes["constraints"] = _digest(objective, strategy.names)
    strategy.notes["n_constraints"] = objective.n_constraints


def _has_digest(saved: QCOMStrategy, objective: Objective) -> bool:
    digest = _digest(objective, saved.names)
    return bool(saved.notes.get("constraints", digest) == digest)


def _digest(objective: Objective, names: list[str] | None) -> str:
    digest = hashlib.sha256()
    for constraint in objective.constraints:
        digest.update(constraint.fingerprint(names))
    return digest.hexdigest()[:16]


def _other_constraints(saved: QCOMStrategy, objective: Objective) -> str | None:
    """Describe how the saved results contradict these constraints, if they do.

    Functions cannot be compared, so they are tried on the points that the result would report.
    """
    result = saved.result()
    if result.x is None:
        return None
    if not _has_digest(saved, objective):
        return "other constraints"
    points = result.get("pareto_x", [result.x])
    for x, told in zip(points, result.get("pareto_constraints", [result.constraints]), strict=True):
        before = np.maximum(told[objective.n_constraints :], 0).sum()
        try:
            violation = np.maximum(_columns(objective, x, told), 0).sum()
            now, then = np.minimum([violation, before], _AS_GOOD_AS_INFINITE)
            if np.isclose(now, then, _RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING):
                continue
            is_noisy = not np.array_equal(
                _columns(objective, x, told), _columns(objective, x, told), True
            )
        except Exception:
            return None  # perhaps they run only in the workers; if not, the run will say so
        if not is_noisy:
            return (
                f"other constraints (its best point broke those by {before:.3g}, "
                f"and breaks these by {violation:.3g})"
            )
    return None


def _columns(objective: Objective, x: Any, told: Floats) -> Floats:
    """The columns that need no call of ``fun``, with the tolerances in ``told``."""
    outcome = Evaluations()
    objective.add_columns(outcome, x)
    if (columns := outcome.told_columns(0)) is None:
        return np.array([np.nan])
    if len(columns) == len(told):
        sides = outcome.layouts[0].of_told().sides
        columns[sides] += told[sides].mean(axis=0)  # (−h − tolerance + h − tolerance) / 2
    return columns[objective.n_constraints :]
