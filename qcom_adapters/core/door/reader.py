"""Users' points and results -> the core's rows, and back. Every table comes in through here."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.door import inputs, training, vectors
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history import strays
from qcom_adapters.space import tables
from qcom_adapters.space.named import NamedSpace

# The arguments that may be left out by passing None.
_OPTIONAL = ("violations", "seconds", "gradients")


@dataclass(slots=True)
class Rows:
    """The arguments of one call, checked. Each has an entry for each row, if it was passed."""

    count: int = 0
    ids: list[int] = field(default_factory=list)
    #: The points as they were given, and with the blanks filled that a linear constraint weighs.
    given_x: Floats = field(init=False)
    x: Floats = field(init=False)
    objectives: Floats = field(init=False)
    constraints: Floats = field(init=False)
    seconds: Floats | None = None
    #: As numbers, but with a shape that is still to be checked.
    gradients: Any = None
    #: For a fit, the residuals behind the objectives, and their number.
    vectors: list[Floats | None] | None = None
    n_residuals: int = 0


@dataclass
class Reader:
    """Reads for one run, whose variables have names if it has a ``space``."""

    run: Run
    space: NamedSpace | None

    def points(self, x: Floats) -> Any:
        """Return rows of the space as the user's points: the same rows, or dicts."""
        return x if self.space is None else self.space.decode(x)

    def measured_points(self, x: Floats) -> Any:
        """As ``points``, for rows that may lie a little off the space."""
        return x if self.space is None else self.space.decode(x, as_measured=True)

    def read(self, partial: bool = False, **arguments: Any) -> Rows:
        """Read ``ids`` or ``x`` or both, and any of ``values``, ``violations`` and so on.

        Bad cells are named all at once. With ``partial``, a variable may be blank.
        """
        given = {k: v for k, v in arguments.items() if v is not None or k not in _OPTIONAL}
        row_numbers = None
        if any(map(tables.has_labels, given.values())):
            tables.check_order(given)
            given, row_numbers = tables.without_empty_rows(given)
        faults = tables.Faults(row_numbers)
        numbers = {
            name: self._numbers(name, cells, partial, faults) for name, cells in given.items()
        }
        faults.check()
        return self._shaped(numbers, partial)

    def _numbers(self, name: str, cells: Any, partial: bool, faults: tables.Faults) -> Any:
        if name == "x" and self.space is not None:
            return tables.read_points(cells, self.space.columns, name, partial, faults)
        if name == "ids":
            return tables.read_numbers(cells, name, faults, blanks=False)
        blanks = name != "x" or partial
        return tables.read_numbers(cells, name, faults, blanks, durations=name == "seconds")

    def _shaped(self, numbers: dict[str, Any], partial: bool) -> Rows:
        run, rows = self.run, Rows(gradients=numbers.get("gradients"))
        if "x" in numbers:
            rows.given_x = inputs.checked_points(numbers["x"], run.variables.size, partial)
            rows.x = strays.completed(run.variables, rows.given_x) if partial else rows.given_x
            rows.count = len(rows.x)
        if "ids" in numbers:
            rows.ids = inputs.checked_ids(numbers["ids"])
            if "x" in numbers and rows.count != len(rows.ids):
                raise ValueError(
                    f"x has {rows.count} points for {len(rows.ids)} ids: pass one for each."
                )
            rows.count = len(rows.ids)
        if "values" in numbers and run.residuals is not None:
            rows.vectors = vectors.checked_vectors("values", numbers["values"], rows.count)
            rows.n_residuals = vectors.checked_length(
                "values", rows.vectors, run.residuals.count, run.variables.n_free
            )
            rows.objectives = np.reshape(list(map(vectors.sum_of_squares, rows.vectors)), (-1, 1))
        elif "values" in numbers:
            rows.objectives = inputs.checked_values(numbers["values"], rows.count, run.n_objectives)
        else:
            rows.objectives = np.full((rows.count, run.n_objectives), np.nan)
        rows.constraints = inputs.checked_violations(numbers.get("violations"), rows.count)
        rows.seconds = training.checked_seconds(numbers.get("seconds"), rows.count)
        return rows
