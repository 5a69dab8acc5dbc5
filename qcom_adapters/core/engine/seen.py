"""The ledger's guard against repeats: which points have gone out, and new ones in their place."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.space import Variables, moves
from qcom_adapters.storage.fields import Shape

# A discrete search comes back to old points for as long as it runs, so it remembers many. A
# continuous one only repeats the corners that its probes are clipped to.
_DISCRETE_CAPACITY, _CONTINUOUS_CAPACITY = 8192, 512
# With more continuous variables not even a corner is hit twice, so the guard rests until a host
# reports a point of its own. Linear constraints make corners that are.
_MAX_CONTINUOUS = 16
# The branches of a conditional space that are told apart, each by the variables it leaves unused.
_MAX_BRANCHES = 64
# A repeat is replaced by the first new point among neighbours at these growing distances.
_RADII = np.concatenate([np.geomspace(1e-3, 1.0, 48), np.ones(16)]).reshape(-1, 16)
# If none is new, a grid of up to this many points is listed in full, and a larger one is sampled.
_LISTED_POINTS, _SAMPLED_POINTS = 16_384, 256
# A grid with an open side never runs out of points. It is sampled over ever more windows.
_WINDOWS, _POINTS_PER_WIDTH = 2.0 ** np.arange(1, 21), 16


@dataclass
class SavedSeen:
    """The content of ``Seen``."""

    recent: Annotated[NDArray[np.uint32], Shape("a", kind="u")]
    older: Annotated[NDArray[np.uint32], Shape("b", kind="u")]
    branches: list[Annotated[Mask, Shape("X", kind="b")]] = field(default_factory=list)


class Seen:
    """32-bit hashes of the latest points, as the user gets them. A collision only costs a point."""

    def __init__(self, variables: Variables, saved: SavedSeen | None = None) -> None:
        self._variables = variables
        self._recent: set[int] = set() if saved is None else set(saved.recent.tolist())
        self._older: set[int] = set() if saved is None else set(saved.older.tolist())
        self._branches = {b.tobytes(): b for b in ([] if saved is None else saved.branches)}
        self._weights = np.random.Philox(0).random_raw(2 * variables.size)
        self._capacity = _DISCRETE_CAPACITY if variables.any_discrete else _CONTINUOUS_CAPACITY
        self._exhausted = False  # nothing new was found, and nothing has been forgotten since

    def saved(self) -> SavedSeen:
        """Return the content."""
        recent, older = (np.array(sorted(keys), np.uint32) for keys in (self._recent, self._older))
        return SavedSeen(recent, older, list(self._branches.values()))

    def keys(self, x: Floats) -> list[int]:
        """Return the hash of each row of the user's coordinates."""
        words = np.ascontiguousarray(self._variables.canonical(x), "<f8").view("<u4")
        hashes: list[int] = ((words @ self._weights) >> np.uint64(32)).tolist()
        return hashes

    def add(self, keys: list[int]) -> None:
        """Remember hashes. Each time the capacity is reached, those from before are forgotten."""
        self._recent.update(itertools.filterfalse(self._older.__contains__, keys))
        if len(self._recent) >= self._capacity:
            self._recent, self._older, self._exhausted = set(), self._recent, False

    def add_used(self, x: Floats) -> None:
        """Remember points as they were used: NaN marks the variables that were inactive."""
        if self._variables.any_discrete:  # a point between levels must not stand for the nearer one
            x = x[self._variables.on_grid(x)]
        inactive = np.isnan(x)
        for branch in inactive[inactive.any(axis=1)]:
            self._branches.pop(branch.tobytes(), None)
            self._branches[branch.tobytes()] = branch
            if len(self._branches) > _MAX_BRANCHES:
                del self._branches[next(iter(self._branches))]
                self._exhausted = False
        self.add(self.keys(np.where(inactive, np.nan, x)))  # one NaN, whatever bits it came with

    def without_repeats(
        self, x: Floats, guarded: range, random: Callable[[int], np.random.Generator]
    ) -> tuple[Floats, list[int]]:
        """Return ``x`` with new points for the ``guarded`` rows that repeat one, and its hashes.

        A row repeats one that was seen, or an earlier row. ``random`` gives each row's generator.
        """
        is_roomy = self._variables.n_continuous > _MAX_CONTINUOUS and self._variables.linear is None
        if is_roomy and not (self._recent or self._older):
            return x, []
        keys = self.keys(x)
        repeats, taken = self._repeats(x, keys, by_branch=True), set[int]()
        if not repeats and len(set(keys)) == len(keys):
            return x, keys
        for row in range(len(x)):
            if row in guarded and (row in repeats or keys[row] in taken):
                x[row] = self._new_point(x[row], taken, random(row))
                keys[row] = self.keys(x[row : row + 1])[0]
            taken.add(keys[row])
        return x, keys

    def _repeats(self, x: Floats, keys: list[int], by_branch: bool) -> set[int]:
        """The rows that were seen: whole, or but for the variables that were inactive then."""
        forms = [keys]
        if by_branch:
            forms += [self.keys(np.where(branch, np.nan, x)) for branch in self._branches.values()]
        rows: set[int] = set()
        for form in forms:
            if known := self._recent.intersection(form) | self._older.intersection(form):
                rows.update(row for row, key in enumerate(form) if key in known)
        return rows

    def _new_point(self, x: Floats, taken: set[int], rng: np.random.Generator) -> Floats:
        """The nearest point to ``x`` that is new, or ``x`` itself if none is left."""
        if self._exhausted:
            return x
        # The first choice is a point that differs from the old ones in a variable that was active.
        # But a variable may have become active since, so any new point is the second choice.
        choices = (True, False) if self._branches else (True,)
        for by_branch in choices:
            for rows in self._ever_further(x, rng):
                rows = rows[self._variables.allows(rows)]
                keys = self.keys(rows)
                repeats = self._repeats(rows, keys, by_branch)
                for row, key in enumerate(keys):
                    if row not in repeats and key not in taken:
                        found: Floats = rows[row]
                        return found
        self._exhausted |= not taken and self._variables.n_points() <= _LISTED_POINTS
        return x

    def _ever_further(self, x: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Batches of points: neighbours of ``x``, all of each branch, and further windows."""
        variables = self._variables
        u = variables.encode(x[None])
        for radii in _RADII:
            near = moves.scatter(variables, u.repeat(len(radii), 0), radii, rng)
            yield variables.decode(near, exact=False)
        whole = np.zeros(variables.size, bool)
        listed = variables.n_points() <= _LISTED_POINTS
        for inactive in [whole] if listed else [*self._branches.values(), whole]:
            if variables.n_points(~inactive) <= _LISTED_POINTS:
                rows = variables.grid_through(x, ~inactive)
                yield rows[np.abs(variables.encode(rows) - u).sum(axis=1).argsort(kind="stable")]
            else:
                far = moves.anywhere(variables, u.repeat(_SAMPLED_POINTS, 0), rng)
                yield variables.decode(far, exact=False)
        for windows in _WINDOWS if variables.any_open else ():
            far = moves.anywhere(variables, u.repeat(_POINTS_PER_WIDTH, 0), rng, windows)
            yield variables.decode(far, exact=False)
