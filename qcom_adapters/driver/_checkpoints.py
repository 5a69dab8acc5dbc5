"""Choosing when to write the checkpoint."""

from __future__ import annotations

import os
import time

from qcom_adapters.core import QCOMStrategy
from qcom_adapters.driver._log import LogFile
from qcom_adapters.driver._notes import warn

# Seconds of work that a crash may cost: about what it takes to start Python again.
_SHORTEST_PAUSE = 1.0
# A large state or a slow disk stretches the pause, so that writing takes at most 2% of the time.
_PAUSE_PER_WRITE = 50


class Checkpoints:
    """Writes a strategy to one path. The first write is at once, so a bad path fails early."""

    def __init__(
        self, path: str | os.PathLike[str], strategy: QCOMStrategy, log: LogFile | None
    ) -> None:
        # The objective may change the working directory.
        self.path = os.path.abspath(path)
        self._strategy, self._log = strategy, log
        self._write()

    def _write(self) -> None:
        start = time.monotonic()
        if self._log is not None:
            self._log.sync()
        self._strategy.save(self.path)
        end = time.monotonic()
        self.saved_nfev = self._strategy.nfev
        self._due = end + max(_SHORTEST_PAUSE, _PAUSE_PER_WRITE * (end - start))

    def save(self) -> None:
        """Write the state. A full disk is no reason to give up the run or its result."""
        try:
            self._write()
        except OSError as error:
            self._due = time.monotonic() + _SHORTEST_PAUSE
            warn(f"{error} The run goes on, and tries again later.")

    def save_if_due(self) -> None:
        """Write, unless nothing is new or the last write was too recent."""
        if self._strategy.nfev != self.saved_nfev and time.monotonic() >= self._due:
            self.save()
