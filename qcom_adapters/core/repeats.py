"""A fixed-size memory of the points asked, and fresh points in place of repeats."""

from __future__ import annotations

import itertools

import numpy as np
from numpy.typing import NDArray

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.space import Variables
from qcom_adapters.space.moves import scatter

# A discrete search comes back to old points for as long as it runs.
_DISCRETE_CAPACITY = 8192
# A continuous one only repeats the corners that its probes are clipped to.
_CONTINUOUS_CAPACITY = 256
# The branches of a conditional space that are told apart, each by the variables it leaves unused.
_MAX_PATTERNS = 8
# With more continuous variables than this, even a corner is not hit twice.
_MAX_CONTINUOUS = 16
# A repeat is replaced by the first new point among neighbours at these growing distances.
_RADII = np.concatenate([np.geomspace(1e-3, 1.0, 48), np.ones(16)]).reshape(-1, 16)


class Memory:
    """32-bit hashes of the latest points. A collision only turns one new point away."""

    def __init__(
        self,
        variables: Variables,
        hashes: NDArray[np.uint32] | None = None,
        patterns: list[Mask] | None = None,
    ) -> None:
        self._variables = variables
        self.patterns = patterns or []
        self.active = variables.n_continuous <= _MAX_CONTINUOUS
        self.capacity = _CONTINUOUS_CAPACITY if variables.n_continuous else _DISCRETE_CAPACITY
        self._seen = dict.fromkeys([] if hashes is None else hashes.tolist())
        self._weights = np.random.Philox(0).random_raw(2 * variables.size if self.active else 0)

    def hashes(self) -> NDArray[np.uint32]:
        """Return the memory's content, oldest first."""
        return np.fromiter(self._seen, np.uint32, len(self._seen))

    def keys(self, x: Floats) -> list[int]:
        """Return the hash of each row of values."""
        words = np.ascontiguousarray(x + 0.0, "<f8").view("<u4")  # adding 0 turns -0.0 into 0.0
        hashes: list[int] = ((words @ self._weights) >> np.uint64(32)).tolist()
        return hashes

    def add(self, x: Floats) -> None:
        """Remember rows of values, and forget the oldest beyond the capacity."""
        missing = np.isnan(x)
        for pattern in missing[missing.any(axis=1)]:
            if not any(np.array_equal(pattern, known) for known in self.patterns):
                self.patterns = [*self.patterns, pattern][-_MAX_PATTERNS:]
        self._seen.update(dict.fromkeys(self.keys(x)))
        surplus = max(len(self._seen) - self.capacity, 0)
        for old in list(itertools.islice(self._seen, surplus)):
            del self._seen[old]

    def _remembers(self, x: Floats, hashes: list[int]) -> list[bool]:
        """Whether each row was seen, whole or but for variables that were inactive then."""
        seen = [key in self._seen for key in hashes]
        for pattern in self.patterns:
            keys = self.keys(np.where(pattern, np.nan, x))
            seen = [known or key in self._seen for known, key in zip(seen, keys, strict=True)]
        return seen

    def replace_repeats(self, x: Floats, taken: set[int], rng: np.random.Generator) -> None:
        """Change in place the rows of ``x`` that are remembered or ``taken``; then take them."""
        hashes = self.keys(x)
        for row, (key, seen) in enumerate(zip(hashes, self._remembers(x, hashes), strict=True)):
            if seen or key in taken:
                x[row], key = self._fresh_neighbour(x[row], taken, rng) or (x[row], key)
            taken.add(key)

    def _fresh_neighbour(
        self, x: Floats, taken: set[int], rng: np.random.Generator
    ) -> tuple[Floats, int] | None:
        variables = self._variables
        around = np.repeat(variables.encode(x[None]), _RADII.shape[1], axis=0)
        for radii in _RADII:
            rows = variables.decode(scatter(variables, around, radii, rng))
            hashes = self.keys(rows)
            for row, key, seen in zip(rows, hashes, self._remembers(rows, hashes), strict=True):
                if not seen and key not in taken:
                    return row, key
        return None
