"""A fixed-size memory of the points asked, and fresh points in place of repeats."""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import NDArray

from qcom_adapters.core.arrays import Floats
from qcom_adapters.core.moves import scatter
from qcom_adapters.core.variables import Variables

# A discrete search comes back to old points for as long as it runs.
_DISCRETE_CAPACITY = 8192
# A continuous one only repeats the corners that its probes are clipped to.
_CONTINUOUS_CAPACITY = 128
# With more continuous variables than this, even a corner is not hit twice.
_MAX_CONTINUOUS = 16
# A repeat is replaced by the first new point among neighbours at these growing distances.
_RADII = np.concatenate([np.geomspace(1e-3, 1.0, 48), np.ones(16)])


class Memory:
    """32-bit hashes of the latest points. A collision only turns one new point away."""

    def __init__(self, variables: Variables, hashes: NDArray[np.uint32] | None = None) -> None:
        self._variables = variables
        self.active = variables.n_continuous <= _MAX_CONTINUOUS
        self.capacity = _CONTINUOUS_CAPACITY if variables.n_continuous else _DISCRETE_CAPACITY
        self._seen = dict.fromkeys([] if hashes is None else hashes.tolist())
        self._weights = np.random.Philox(0).random_raw(2 * variables.size if self.active else 0)

    def hashes(self) -> NDArray[np.uint32]:
        """Return the memory's content, oldest first."""
        return np.fromiter(self._seen, np.uint32, len(self._seen))

    def _hash(self, x: Floats) -> list[int]:
        words = np.ascontiguousarray(x + 0.0, "<f8").view("<u4")  # adding 0 turns -0.0 into 0.0
        hashes: list[int] = ((words @ self._weights) >> np.uint64(32)).tolist()
        return hashes

    def add(self, x: Floats) -> None:
        """Remember rows of values, and forget the oldest beyond the capacity."""
        self._seen.update(dict.fromkeys(self._hash(x)))
        surplus = max(len(self._seen) - self.capacity, 0)
        for old in list(itertools.islice(self._seen, surplus)):
            del self._seen[old]

    def replace_repeats(self, x: Floats, taken: set[int], rng: np.random.Generator) -> None:
        """Change in place the rows of ``x`` that are remembered or ``taken``; then take them."""
        variables = self._variables
        hashes = self._hash(x)
        if len(set(hashes) - taken) == len(x) and self._seen.keys().isdisjoint(hashes):
            taken.update(hashes)
            return
        for row, key in enumerate(hashes):
            if key in self._seen or key in taken:
                around = np.repeat(variables.encode(x[row : row + 1]), len(_RADII), axis=0)
                neighbours = variables.decode(scatter(variables, around, _RADII, rng))
                for neighbour, new_key in zip(neighbours, self._hash(neighbours), strict=True):
                    if new_key not in self._seen and new_key not in taken:
                        x[row], key = neighbour, new_key
                        break
            taken.add(key)
