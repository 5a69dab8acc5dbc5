"""A finished run -> its row in the table. Any process of ``qcom run`` may add one."""

from __future__ import annotations

import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from qcom_adapters.cli.problem import Problem
from qcom_adapters.cli.run.program import Try
from qcom_adapters.cli.table import layout, writing
from qcom_adapters.space import cells

# Seconds between tries to write a table that Excel holds open.
_PAUSE = 1.0


@dataclass
class Recorder:
    problem: Problem
    table: Path
    #: Where the program's output is kept.
    folder: Path

    @property
    def copy(self) -> Path:
        """The file that gets each row too, in case an editor saves an old table over it."""
        return self.folder / "rows.csv"

    def add(self, point: dict[str, Any], result: Try) -> None:
        record = self._record(point, result)
        with FileLock(self.folder / ".row.lock"):
            # The table comes first, so that a kill between the two loses no run.
            try:
                self._append_when_closed(record)
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"A finished run cannot be added to {self.table}, but is the last row of "
                    f"{self.copy}. {error}"
                ) from None
            finally:
                writing.append(self.problem, self.copy, record)

    def _record(self, point: dict[str, Any], result: Try) -> dict[str, Any]:
        """Return the settings, the results, further numbers and qcom's own cells, in that order."""
        record = point | {
            name: layout.FAILED if result.failure else result.numbers[name]
            for name in self.problem.results
        }
        own = {
            layout.SECONDS: result.seconds,
            layout.FAILURE: result.failure,
            layout.OUTPUT: f"{self.folder.name}/{result.output_name}",
            layout.FORMAT: layout.VERSION,
        }
        taken = set(map(cells.folded, record | own))
        for name, value in result.numbers.items():
            if (form := cells.folded(name)) not in taken:
                record[name] = value
                taken.add(form)
        return record | own

    def _append_when_closed(self, record: dict[str, Any]) -> None:
        """Add a row to the table, and wait while Excel on Windows holds that open."""
        has_told = False
        while True:
            try:
                return writing.append(self.problem, self.table, record)
            except PermissionError:
                if not has_told:
                    message = f"\nWaiting to write {self.table}: close it, or allow writing."
                    print(message, file=sys.stderr, flush=True)
                has_told = True
                time.sleep(_PAUSE)
