"""Resuming from a checkpoint, and choosing when to write it."""

from __future__ import annotations

import numbers
import os
import time
from typing import Any

from qcom_adapters.core import QCOMStrategy
from qcom_adapters.driver._notes import warn

# Seconds of work that a crash may cost: about what it takes to start Python again.
_SHORTEST_PAUSE = 1.0
# A large state or a slow disk stretches the pause, so that writing takes at most 2% of the time.
_PAUSE_PER_WRITE = 50


def resumed(path: str | os.PathLike[str], fresh: QCOMStrategy, seed: Any) -> QCOMStrategy:
    """Return the run saved at ``path``, if it is the one that ``fresh`` would begin."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"checkpoint={path!r} is not usable: pass a path such as 'run.json'.")
    if not os.path.exists(path):
        return fresh
    saved = fresh.resume(path)
    if isinstance(seed, numbers.Real) and saved.seed != fresh.seed:
        raise ValueError(
            f"The checkpoint {os.fspath(path)!r} holds a run with seed={saved.seed}, "
            f"not {fresh.seed}: "
            "pass that run's arguments to resume it, or choose another path to start afresh."
        )
    return saved


class Checkpoints:
    """Writes a strategy to one path. The first write is at once, so a bad path fails early."""

    def __init__(self, path: str | os.PathLike[str], strategy: QCOMStrategy) -> None:
        # The objective may change the working directory.
        self.path = os.path.abspath(path)
        self._strategy = strategy
        self._write()

    def _write(self) -> None:
        start = time.monotonic()
        self._strategy.save(self.path)
        end = time.monotonic()
        self.saved_nfev = self._strategy.nfev
        self._due = end + max(_SHORTEST_PAUSE, _PAUSE_PER_WRITE * (end - start))

    def save(self) -> None:
        """Write what is new. A full disk is no reason to give up the run or its result."""
        if self._strategy.nfev == self.saved_nfev:
            return
        try:
            self._write()
        except OSError as error:
            self._due = time.monotonic() + _SHORTEST_PAUSE
            warn(f"{error} The run goes on, and tries again later.")

    def save_if_due(self) -> None:
        """Write, unless the last write was too recent."""
        if time.monotonic() >= self._due:
            self.save()
