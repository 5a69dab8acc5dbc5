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

from qcom_adapters.cli.run.command import Command
from qcom_adapters.cli.run.program import try_once
from qcom_adapters.cli.run.recording import Recorder

# A program is taken to be broken if so many runs, the first to start, all fail. One that fails
# in half of the space does that once in a thousand times. The first runs to *end* would be no
# fair sample, as a crash is often much quicker than a result.
_FIRST_RUNS = 10
# A signal for the whole job may end the program just before it ends qcom. That is no failure of
# the settings, so a failure is recorded only if qcom is still there after these seconds.
_LAST_MOMENT = 0.1


class Failed(Exception):
    """A run gave no result. ``minimize`` counts that, and goes on."""

    def __repr__(self) -> str:
        return str(self)  # which is what the log of `minimize` keeps


@dataclass
class Objective:
    command: Command
    recorder: Recorder
    timeout: float | None
    retries: int
    #: An empty folder that the workers share.
    scratch: Path
    #: Runs are numbered in the order of their start, after those of earlier commands.
    first_number: int
    _numbers_taken: int = 0
    _parent: int = field(default_factory=os.getpid)

    def __call__(self, point: dict[str, Any]) -> Any:
        problem, number = self.recorder.problem, self._take_number()
        for retry in range(self.retries + 1):
            stem = self.recorder.folder / (f"{number}-retry{retry}" if retry else str(number))
            output = stem.with_suffix(".out")
            result = try_once(self.command.filled(point), output, self.timeout, problem.results)
            if not result.failure:
                break
            time.sleep(_LAST_MOMENT)
            if sys.platform != "win32" and os.getppid() != self._parent:
                raise Failed("qcom was killed")
        self.recorder.add(point, result)
        if result.failure:
            failure = f"{result.failure} (see {output} and .err)"
            if number < self.first_number + _FIRST_RUNS:
                (self.scratch / f"{number}.failed").touch()
                if len(list(self.scratch.glob("*.failed"))) == _FIRST_RUNS:
                    raise ValueError(always_fails(self.recorder.table, failure))
            raise Failed(failure)
        results = np.array([[result.numbers[name] for name in problem.results]])
        values, violations = problem.values(results)[0], problem.violations(results)[0]
        return (values, violations) if violations.size else values

    def _take_number(self) -> int:
        """Take the next free number, by creating its output file."""
        while True:
            number = self.first_number + self._numbers_taken
            self._numbers_taken += 1
            with contextlib.suppress(FileExistsError):  # another worker has it
                (self.recorder.folder / f"{number}.out").touch(exist_ok=False)
                return number


def always_fails(table: Path, failure: str) -> str:
    return (
        f"The program has failed every time. If the settings are not to blame, mend it and delete "
        f"those rows from {table}. The last failure: {failure}"
    )
