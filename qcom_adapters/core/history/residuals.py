"""The residuals of a fit: those of the latest results, and of the ones nearest to the best."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Annotated, TypeAlias

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.core.history.results import Results
from qcom_adapters.storage.fields import Point, Range, Shape, Value

#: The limits of a fit: its free variables, its residuals, and their product.
MAX_VARIABLES, MAX_RESIDUALS, MAX_SLOPES = 100, 10**6, 2 * 10**7
# Of each kind so many results are kept. With many residuals it is as many as fill _CELLS numbers,
# but at least _FEWEST_PER_VARIABLE · (N + 1), which a model needs.
_MOST_ROWS, _CELLS, _FEWEST_PER_VARIABLE = 128, 2**21, 3

Vector: TypeAlias = Annotated[Floats, Shape("R", within=Range(-1e155, 1e155))]


@dataclass
class Variances:
    """(JᵀJ)⁻¹ in unit coordinates, for the Jacobian J at a point with this sum of squares."""

    u: Point
    squares: Value
    matrix: Annotated[Floats, Shape("N", "N", within=Range(nan=True))]
    #: How many combinations of the variables the residuals depend on.
    rank: int


@dataclass
class Estimate:
    """Where the models put the optimum of a noisy fit, and the sum of squares to expect there."""

    u: Point
    squares: float
    error: float
    #: A result below this is no mere luck: it belongs to a better point.
    floor: float


@dataclass
class Residuals:
    """Results with their vectors, oldest first. One that failed has None."""

    rows: Results
    vectors: list[Vector | None] = field(default_factory=list)
    #: The length of every vector, or 0 until one has come.
    count: Annotated[int, Range(0, MAX_RESIDUALS)] = 0
    #: What was measured at the end of the best fit.
    variances: Variances | None = None
    estimate: Estimate | None = None

    def __post_init__(self) -> None:
        lengths = [0 if vector is None else len(vector) for vector in self.vectors]
        if lengths != (self.count * np.isfinite(self.rows.objectives[:, 0])).tolist():
            raise ValueError("its residuals do not fit its results")

    def with_rows(self, rows: Results, vectors: list[Floats | None], kept: Mask) -> Residuals:
        """Return these with the ``kept`` rows, but for forecasts, which have no vector."""
        has_value = np.isfinite(rows.objectives[:, 0])
        has_vector = np.array([vector is not None for vector in vectors], bool)
        new = np.flatnonzero(kept & (has_vector | ~has_value))
        return replace(
            self,
            rows=Results.join([self.rows, rows[new]]),
            vectors=self.vectors + [vectors[i] if has_value[i] else None for i in new],
        )

    def trim(self, best: Results, reported: Results) -> None:
        """Keep the latest, the one row of each front, and those nearest to the reported one."""
        rows = self.rows
        share = min(_CELLS // max(self.count, 1), _MOST_ROWS)
        share = max(share, _FEWEST_PER_VARIABLE * (rows.u.shape[1] + 1))
        if len(rows) <= 2 * share:
            return
        kept = np.arange(len(rows))[::-1] < share
        for front in filter(len, (best, reported)):
            kept[np.flatnonzero(self.is_at(front))[:1]] = True
        if len(reported):
            distances = np.linalg.norm(np.nan_to_num(rows.u - reported.u), axis=1)
            kept[distances.argsort(kind="stable")[: share - 2]] = True
        self.rows, self.vectors = rows[kept], [self.vectors[i] for i in np.flatnonzero(kept)]

    def bet(self, squares: float) -> Estimate | None:
        """Return the estimate, unless a result with this sum of squares is plainly better."""
        return None if self.estimate is None or squares < self.estimate.floor else self.estimate

    def since(self, generation: int) -> Residuals:
        """Return those that were asked in this generation or later."""
        rows = np.flatnonzero(self.rows.generation >= generation)
        return replace(self, rows=self.rows[rows], vectors=[self.vectors[i] for i in rows])

    def is_at(self, front: Results) -> Mask:
        """Which rows are the one result of ``front``."""
        is_same = (self.rows.x == front.x) | (np.isnan(self.rows.x) & np.isnan(front.x))
        mask: Mask = is_same.all(axis=1) & (self.rows.objectives == front.objectives)[:, 0]
        return mask

    def table(self, rows: list[int]) -> Floats:
        """Return the vectors of rows that have one."""
        return np.array([self.vectors[i] for i in rows]).reshape(len(rows), self.count)
