"""An evaluation as a record of the log, and back."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qcom_adapters.driver._objective import Evaluations, Objective
from qcom_adapters.space import Categorical

# How the file holds an infinite violation. As null, it would lose its sign.
_INFINITE = 1e300

Record = dict[str, Any]


def records(nfev: int, points: Any, outcome: Evaluations) -> Iterator[Record]:
    """Describe the evaluations that follow the first ``nfev`` of a run."""
    for row, value in enumerate(outcome.values):
        columns = outcome.columns[row] if outcome.columns else None
        violations = [] if columns is None else columns.tolist()
        is_valid = np.isfinite(value).all() and not any(map(math.isnan, violations))
        status, error = outcome.failures.get(row, ("ok" if is_valid else "failed", None))
        record = {
            "nfev": nfev + row + 1,
            "x": points[row].copy(),
            "fun": np.where(is_valid, value, math.nan).tolist(),
            "violations": violations,
            "feasible": status == "ok" and max(violations, default=0) <= 0,
            "seconds": outcome.seconds[row],
            "status": status,
            "error": error,
        }
        yield record | {"residuals": outcome.vectors[row]} if row in outcome.vectors else record


def as_written(record: Record, points: Points) -> Record:
    """Return a record as strict JSON can hold it."""
    violations = [math.copysign(_INFINITE, v) if math.isinf(v) else v for v in record["violations"]]
    written: Record = _plain(record | {"violations": violations} | points.indices(record["x"]))
    return written


def outcome_of(record: Record, x: Any, objective: Objective) -> Evaluations:
    """Undo ``records`` and ``as_written`` for a line of the file, whose point is ``x``."""
    outcome = objective.failure(1, record["seconds"], record["status"], record["error"])
    if record["error"] is None:
        outcome.failures = {}
    columns = np.array(record["violations"], float)
    columns[np.abs(columns) == _INFINITE] *= np.inf
    if record["status"] == "ok":
        outcome.values = [
            np.array(record["fun"], float).reshape(np.shape(outcome.values[0])).tolist()
        ]
        # Release 0.3.0 wrote an infinite violation as null.
        columns[np.isnan(columns)] = -np.inf if record["feasible"] else np.inf
    if objective.n_residuals is not None and record["status"] == "ok":
        outcome.values = []
        outcome.values = objective.sums(outcome, [np.array(record["residuals"], float)])
    if columns.size:
        objective.add_known_columns(outcome, x, columns, has_worked=record["status"] == "ok")
    return outcome


class Records(list[Record]):
    """``result.log``: a list that does not flood the screen when the result is printed."""

    def __repr__(self) -> str:
        return f"[{self[0]!r}, ... {len(self) - 1} more]" if len(self) > 1 else super().__repr__()


class Points:
    """Points as the file holds them.

    A category that JSON cannot hold is written as text, which may not tell it from the others. So
    its index is written too.
    """

    def __init__(self, bounds: Any, n_variables: int) -> None:
        self._is_named, self._n_variables = isinstance(bounds, Mapping), n_variables
        dimensions = bounds.items() if self._is_named else ()
        self._choices = {name: d.choices for name, d in dimensions if isinstance(d, Categorical)}
        self._by_text = {
            name: {_text(choice): choice for choice in choices}
            for name, choices in self._choices.items()
        }
        self._indices = {
            name: {id(choice): i for i, choice in enumerate(choices)}
            for name, choices in self._choices.items()
            if any(type(c) is not type(_plain(c)) or isinstance(c, list | dict) for c in choices)
        }

    def indices(self, x: Any) -> dict[str, dict[str, int]]:
        """Return the further key that the line of ``x`` needs, if any."""
        found = {name: places[id(x[name])] for name, places in self._indices.items()}
        return {"indices": found} if found else {}

    def key(self, x: Any) -> str:
        """Return a text that is equal for equal points."""
        return _text([x, self.indices(x)])

    def read(self, record: Record) -> Any:
        """Return the point of a line."""
        if not self._is_named:
            return np.array(record["x"], float).reshape(self._n_variables)
        x, indices = dict(record["x"]), record.get("indices", {})
        for name, choices in self._choices.items():
            x[name] = (
                choices[indices[name]] if name in indices else self._by_text[name][_text(x[name])]
            )
        return x


def _text(value: Any) -> str:
    return json.dumps(_plain(value), sort_keys=True)


def _plain(value: Any) -> Any:
    """Return ``value`` as strict JSON can hold it. A category that it cannot hold becomes text."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        value = value.astype(float).tolist() if value.dtype.kind == "f" else value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    name = getattr(value, "__name__", None)
    return name if isinstance(name, str) and name.isidentifier() else repr(value)
