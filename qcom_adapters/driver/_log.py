"""The log file: a line of JSON for every evaluation, written before the search hears of it.

So the log is the record of what a run has paid for, and the checkpoint only says how much of that
the search has taken in. A resumed run takes the rest from here.
"""

from __future__ import annotations

import contextlib
import json
import os
from collections.abc import Iterator
from typing import Any

from qcom_adapters.driver._notes import warn
from qcom_adapters.driver._objective import Evaluations, Objective
from qcom_adapters.driver._records import Points, Record, as_written, outcome_of

_VERSION = 1
# How every line begins. It tells one that a kill cut short from text that is not ours.
_OPENING = b'{"version":'


class LogFile:
    """Appends the records of one run. Each is with the system at once, so a kill loses none."""

    def __init__(self, path: str | os.PathLike[str], run: str, nfev: int, points: Points) -> None:
        """Open the log of a run whose checkpoint holds ``nfev`` evaluations."""
        self._name, self._run, self._nfev, self.points = os.fspath(path), run, nfev, points
        self._unsaved: dict[int, Record] = {}  # the run's records past the checkpoint, by nfev
        self._unwritten = bytearray()
        self._has_warned = False
        try:
            if os.path.isfile(path):
                self._read()
            self._file = open(path, "ab", buffering=0)  # noqa: SIM115  It lasts for the run.
        except OSError as error:
            fix = "create its folder" if isinstance(error, FileNotFoundError) else "mend that"
            raise type(error)(f"{self._fault(error)}: {fix}, or choose another path.") from error

    def _fault(self, error: OSError) -> str:
        return f"The log {self._name!r} cannot be written ({error.strerror})"

    def _read(self) -> None:
        """Take in the lines, and leave the file ending with a whole one."""
        with open(self._name, "rb+") as file:
            end, last = 0, b"\n"
            for number, line in enumerate(file, 1):
                if self._take(number, line):
                    end, last = end + len(line), line
            if file.tell() > end:
                file.truncate(file.seek(end))
            if not last.endswith(b"\n"):
                file.write(b"\n")

    def _take(self, number: int, line: bytes) -> bool:
        """Return whether a line stays. Only the last can have been cut short."""
        fault = "is no record of qcom_adapters: choose another path"
        try:
            record = json.loads(line)
            if record["version"] <= _VERSION:
                if record["run"] == self._run and record["nfev"] > self._nfev:
                    self._unsaved[record["nfev"]] = record
                return True
            fault = (
                f"has version {record['version']}: upgrade qcom_adapters, or choose another path"
            )
        except (ValueError, LookupError, TypeError, RecursionError):
            if line.isspace():
                return True
            # After a power cut, a file system may give zeros for what it had not yet written.
            begun = line.rstrip(b"\0")[: len(_OPENING)]
            if not line.endswith(b"\n") and _OPENING.startswith(begun) and (begun or number > 1):
                return False
        raise ValueError(f"Line {number} of the log {self._name!r} {fault}.")

    def unsaved(self, objective: Objective) -> Iterator[tuple[Any, Evaluations]]:
        """Yield the point and the result of each evaluation that follows the checkpoint's."""
        while record := self._unsaved.pop(self._nfev + 1, None):
            self._nfev += 1
            try:
                x = self.points.read(record)
                outcome = outcome_of(record, x, objective)
            except (ValueError, LookupError, TypeError) as error:
                raise ValueError(
                    f"The line with nfev={self._nfev} in the log {self._name!r} does not fit this "
                    "run: pass the run's own arguments, or delete that line and those after it."
                ) from error
            yield x, outcome

    def extend(self, new: Iterator[Record]) -> None:
        """Write records. A full disk is no reason to give up the run: they are kept for later."""
        for record in new:
            line = {"version": _VERSION, "run": self._run, **as_written(record, self.points)}
            self._unwritten += f"{json.dumps(line, separators=(',', ':'))}\n".encode()
        try:
            while self._unwritten:
                del self._unwritten[: self._file.write(self._unwritten)]
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                warn(f"{self._fault(error)}. The run goes on, and tries again later.")

    def sync(self) -> None:
        """Put the lines on the disk, so that after a power cut no checkpoint is ahead of them."""
        with contextlib.suppress(OSError):  # it may be a pipe
            os.fsync(self._file.fileno())

    def close(self) -> None:
        """Try once more what is unwritten, and close the file."""
        with self._file:
            self.extend(iter(()))
