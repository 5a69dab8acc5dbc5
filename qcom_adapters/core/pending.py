"""The candidates that were asked and not yet told, by id."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from qcom_adapters._arrays import Floats, Ints

# Candidates of one generation: the generation, their slots, their rows, and where they stand in
# the caller's list of ids. It is a bare tuple because one is made for every call of ask.
Group: TypeAlias = tuple[int, Ints, Floats, Ints | slice]

_ALL = slice(None)


class Pending:
    """Ids count up from 0.

    The latest batch stays one array until something other than that whole batch is told, so
    the usual ask-then-tell loop does no work per candidate.
    """

    def __init__(self, next_id: int = 0) -> None:
        self.next_id = next_id
        self._singles: dict[int, tuple[int, int, Floats]] = {}
        self._latest: tuple[int, int, Floats] | None = None  # generation, first slot, rows
        self._latest_ids: list[int] = []

    def __len__(self) -> int:
        return len(self._singles) + len(self._latest_ids)

    def add(self, generation: int, first_slot: int, x: Floats) -> Ints:
        """Keep the rows ``x``, which fill the slots from ``first_slot`` on; return their ids."""
        if self._latest is not None:
            self._split_latest()
        n, first = len(x), self.next_id
        self._latest = (generation, first_slot, x)
        ids = np.arange(first, first + n)
        self._latest_ids = ids.tolist()
        self.next_id = first + n
        return ids

    def _split_latest(self) -> None:
        if self._latest is not None:
            generation, first_slot, x = self._latest
            for i, key in enumerate(self._latest_ids):
                self._singles[key] = (generation, first_slot + i, x[i].copy())
            self._latest, self._latest_ids = None, []

    def take_latest_if(
        self, ids: list[int], accepts: Callable[[int, int, float], bool], value: float
    ) -> bool:
        """Remove the latest batch if it is ``ids`` and ``accepts(generation, slot, value)``."""
        latest = self._latest
        if latest is None or ids != self._latest_ids or not accepts(latest[0], latest[1], value):
            return False
        self._latest, self._latest_ids = None, []
        return True

    def take(self, ids: list[int]) -> list[Group]:
        """Remove ``ids`` and return them by generation, oldest first. All or nothing."""
        if self._latest is not None and ids == self._latest_ids:
            (generation, first_slot, x), self._latest, self._latest_ids = self._latest, None, []
            return [(generation, np.arange(first_slot, first_slot + len(x)), x, _ALL)]
        self._split_latest()
        if len(ids) == 1 and ids[0] in self._singles:  # the usual case with parallel workers
            generation, slot, row = self._singles.pop(ids[0])
            return [(generation, np.array([slot]), row[None], _ALL)]
        self._check(ids)
        by_generation: dict[int, list[tuple[int, Floats, int]]] = {}
        for position, key in enumerate(ids):
            generation, slot, row = self._singles.pop(key)
            by_generation.setdefault(generation, []).append((slot, row, position))
        groups: list[Group] = []
        for generation in sorted(by_generation):
            slots, rows, positions = zip(*by_generation[generation], strict=True)
            groups.append((generation, np.array(slots), np.array(rows), np.array(positions)))
        return groups

    def _check(self, ids: list[int]) -> None:
        for key in ids:
            if key not in self._singles:
                fault = "was told already" if 0 <= key < self.next_id else "is unknown"
                raise ValueError(
                    f"ids holds {key}, which {fault}: tell each id from ask() once, "
                    "and pass points from elsewhere to observe()."
                )
        if len(set(ids)) < len(ids):
            key = Counter(ids).most_common(1)[0][0]
            raise ValueError(f"ids holds {key} more than once: tell each id once.")

    def table(self, n_variables: int) -> dict[str, np.ndarray]:
        """Return the columns id, generation, slot and x, in the order asked."""
        self._split_latest()
        entries = self._singles.values()
        return {
            "id": np.array(list(self._singles), dtype=np.int64),
            "generation": np.array([entry[0] for entry in entries], dtype=np.int64),
            "slot": np.array([entry[1] for entry in entries], dtype=np.int64),
            "x": np.array([entry[2] for entry in entries]).reshape(-1, n_variables),
        }

    @classmethod
    def from_table(cls, table: dict[str, np.ndarray], next_id: int) -> Pending:
        """Undo ``table``."""
        ids = table["id"].tolist()
        if len(set(ids)) < len(ids) or not all(0 <= key < next_id for key in ids):
            raise ValueError("its pending ids are not ones that it gave out")
        pending = cls(next_id)
        entries = zip(table["generation"].tolist(), table["slot"].tolist(), table["x"], strict=True)
        pending._singles = dict(zip(ids, entries, strict=True))
        return pending
