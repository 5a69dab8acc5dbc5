"""The linear algebra of a projection: for each of many points, some rows A of one matrix.

Dense rows are solved as a stack of small systems. A long chain, such as an ordering, would make
that cubic in its length, so sparse rows are solved as one sparse, block-diagonal system.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from qcom_adapters._arrays import Floats, Ints


class System(Protocol):
    """Every argument and every result has a row for each point."""

    def times(self, x: Floats) -> Floats:
        """Return A x."""

    def transposed_times(self, y: Floats) -> Floats:
        """Return Aᵀ y."""

    def solve(self, weights: Floats, diagonal: Floats, residual: Floats) -> Floats:
        """Return the y for which (A diag(weights) Aᵀ + diag(diagonal)) y = residual."""

    def terms(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return for each constraint the sum of A² · weights, and its least positive term, or 1."""

    def sizes(self, x: Floats) -> Floats:
        """Return |A| |x|."""


class Dense:
    """``chosen`` holds the numbers of each point's rows."""

    def __init__(self, matrix: Floats, chosen: Ints) -> None:
        self._rows = matrix[chosen]

    def times(self, x: Floats) -> Floats:
        # NumPy sums in pairs, so the rounding stays within the margin for any number of terms.
        return (self._rows * x[:, None]).sum(axis=2)  # type: ignore[no-any-return]

    def transposed_times(self, y: Floats) -> Floats:
        return np.einsum("pij,pi->pj", self._rows, y)  # type: ignore[no-any-return]

    def solve(self, weights: Floats, diagonal: Floats, residual: Floats) -> Floats:
        hessian = (self._rows * weights[:, None]) @ self._rows.transpose(0, 2, 1)
        np.einsum("pii->pi", hessian)[:] += diagonal
        return np.linalg.solve(hessian, residual[:, :, None])[:, :, 0].astype(float)

    def terms(self, weights: Floats) -> tuple[Floats, Floats]:
        terms = self._rows**2 * weights[:, None]
        return terms.sum(axis=2), np.where(terms > 0, terms, 1.0).min(axis=2)

    def sizes(self, x: Floats) -> Floats:
        return np.einsum("pij,pj->pi", np.abs(self._rows), np.abs(x))  # type: ignore[no-any-return]


class Sparse:
    """As ``Dense``, for a matrix in SciPy's CSR format."""

    def __init__(self, matrix: Any, chosen: Ints) -> None:
        from scipy.sparse import csr_array  # here, since worker processes start without SciPy

        (self._count, k), n, rows = chosen.shape, matrix.shape[1], matrix[chosen.ravel()]
        self._row = np.arange(chosen.size).repeat(np.diff(rows.indptr))  # of each entry
        columns = rows.indices + self._row // k * n
        self._blocks = csr_array((rows.data, columns, rows.indptr), (chosen.size, self._count * n))

    def _by_point(self, flat: Floats) -> Floats:
        return flat.reshape(self._count, -1)

    def times(self, x: Floats) -> Floats:
        return self._by_point(self._blocks @ x.ravel())

    def transposed_times(self, y: Floats) -> Floats:
        return self._by_point(self._blocks.T @ y.ravel())

    def solve(self, weights: Floats, diagonal: Floats, residual: Floats) -> Floats:
        from scipy.sparse import csc_matrix, diags
        from scipy.sparse.linalg import splu

        hessian = self._blocks @ diags(weights.ravel()) @ self._blocks.T + diags(diagonal.ravel())
        # It is positive definite and needs no pivots, which would fill it in. Passing through COO
        # gives it the 32-bit indices that SuperLU wants.
        entries = hessian.tocoo()
        hessian = csc_matrix((entries.data, (entries.row, entries.col)), entries.shape)
        return self._by_point(splu(hessian, diag_pivot_thresh=0.0).solve(residual.ravel()))

    def terms(self, weights: Floats) -> tuple[Floats, Floats]:
        terms = self._blocks.data**2 * weights.ravel()[self._blocks.indices]
        least = np.ones(self._blocks.shape[0])
        np.minimum.at(least, self._row, np.where(terms > 0, terms, 1.0))
        sums = np.bincount(self._row, terms, len(least)).astype(float)
        return self._by_point(sums), self._by_point(least)

    def sizes(self, x: Floats) -> Floats:
        return self._by_point(abs(self._blocks) @ np.abs(x).ravel())
