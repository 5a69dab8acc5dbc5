"""The function that ``minimize`` calls in its workers: run the program, and add the row."""

from __future__ import annotations

import contextlib
import os
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from qcom_adapters.cli.problem import Problem
from qcom_adapters.cli.run.command import Command
from qcom_adapters.cli.run.program import Try, try_once
from qcom_adapters.cli.run.progress import Log
from qcom_adapters.cli.table import layout, writing
from qcom_adapters.space import cells

# A program that fails so often before it has worked once is taken to be broken. One that fails
# in half of the space does that once in a thousand runs.
_MOST_FAILURES = 10
# A signal for the whole job may end the program just before it ends qcom. That is no failure of
# the settings, so a failure is recorded only if qcom is still there after these seconds.
_LAST_MOMENT = 0.1
# Seconds between tries to write a table that Excel holds open.
_PAUSE = 1.0


class Failed(Exception):
    """A run gave no result. ``minimize`` counts that, and goes on."""

    def __repr__(self) -> str:
        return str(self)  # which is what the log of `minimize` keeps


@dataclass
class Objective:
    problem: Problem
    command: Command
    table: Path
    #: Where the program's output is kept.
    folder: Path
    timeout: float | None
    retries: int
    log: Log
    #: The number of the last output file that is known to be taken.
    number: int
    parent: int = field(default_factory=os.getpid)

    def __call__(self, point: dict[str, Any]) -> Any:
        problem = self.problem
        for _ in range(self.retries + 1):
            output = self._new_output()
            result = try_once(self.command.filled(point), output, self.timeout, problem.results)
            if not result.failure:
                break
            time.sleep(_LAST_MOMENT)
            if sys.platform != "win32" and os.getppid() != self.parent:
                raise Failed("qcom was killed")
        self._add_row(point, result, output)
        if result.failure:
            failure = f"{result.failure} (see {output.with_suffix('')}.out and .err)"
            self.log.news()
            if not self.log.worked and self.log.failed + 1 >= _MOST_FAILURES:
                raise ValueError(always_fails(self.table, failure))
            raise Failed(failure)
        results = np.array([[result.numbers[name] for name in problem.results]])
        values, violations = problem.values(results)[0], problem.violations(results)[0]
        return (values, violations) if violations.size else values

    def _new_output(self) -> Path:
        while True:
            self.number += 1
            with contextlib.suppress(FileExistsError):  # another worker has it
                (output := self.folder / f"{self.number}.out").touch(exist_ok=False)
                return output

    def _add_row(self, point: dict[str, Any], result: Try, output: Path) -> None:
        record = point | {
            name: layout.FAILED if result.failure else result.numbers[name]
            for name in self.problem.results
        }
        own = {
            layout.SECONDS: result.seconds,
            layout.FAILURE: result.failure,
            layout.OUTPUT: f"{self.folder.name}/{output.name}",
            layout.FORMAT: layout.VERSION,
        }
        taken = set(map(cells.folded, record | own))
        for name, value in result.numbers.items():
            if (form := cells.folded(name)) not in taken:
                record[name] = value
                taken.add(form)
        with FileLock(self.folder / ".row.lock"):
            writing.append(self.problem, copy_of_rows(self.folder), record | own)
            try:
                self._append(record | own)
            except (OSError, ValueError) as error:
                raise ValueError(
                    f"A finished run cannot be added to {self.table}, but is the last row of "
                    f"{copy_of_rows(self.folder)}. {error}"
                ) from None

    def _append(self, record: dict[str, Any]) -> None:
        """Add a row to the table, and wait while Excel on Windows holds that open."""
        has_told = False
        while True:
            try:
                return writing.append(self.problem, self.table, record)
            except PermissionError:
                if not has_told:
                    print(
                        f"\nWaiting to write {self.table}: close it.", file=sys.stderr, flush=True
                    )
                has_told = True
                time.sleep(_PAUSE)


def copy_of_rows(folder: Path) -> Path:
    """Return the file that gets each row too, in case an editor saves an old table over it."""
    return folder / "rows.csv"


def always_fails(table: Path, failure: str) -> str:
    return (
        f"The program has failed every time. If the settings are not to blame, mend it and delete "
        f"those rows from {table}. The last failure: {failure}"
    )
