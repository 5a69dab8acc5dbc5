"""Sign vectors s that are at right angles to each other, so that no probe repeats another's news.

They are the rows of a Hadamard matrix whose columns are shuffled and flipped anew for each sweep.
"""

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.engine.streams import DIRECTIONS, random_signs


class Directions:
    """An endless table of signs, as a function of the seed and the row."""

    def __init__(self, n: int) -> None:
        self._n = n
        # Entry (i, j) of Sylvester's matrix is −1 to the number of bits that i and j share.
        self._parity = np.ones(1)
        while len(self._parity) < n:
            self._parity = np.concatenate([self._parity, -self._parity])
        self._sweep: tuple[tuple[int, int], Ints, Floats] | None = None

    def rows(self, run: Run, first: int, count: int) -> Floats:
        """Return ``count`` rows, from row ``first`` on. This moves the run's random stream."""
        size = len(self._parity)
        sweep, row = divmod(first, size)
        if self._sweep is None or self._sweep[0] != (run.salt, sweep):
            rng = run.random(DIRECTIONS, sweep)
            columns = rng.permutation(size)[: self._n]
            self._sweep = (run.salt, sweep), columns, random_signs(rng, (1, self._n))
        _, columns, flips = self._sweep
        # Rows past the sweep's end wrap round, which costs less than a second shuffle.
        signs: Floats = self._parity.take(np.arange(row, row + count)[:, None] & columns)
        signs *= flips
        return signs
