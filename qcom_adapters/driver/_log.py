"""The log: a record of every evaluation, in a list or in a file of JSON Lines."""

from __future__ import annotations

import contextlib
import json
import math
import os
import shutil
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qcom_adapters.driver._notes import warn
from qcom_adapters.driver._objective import Evaluations

_VERSION = 1
# How every line begins. It tells one that a kill cut short from text that is not ours.
_OPENING = b'{"version":'

Record = dict[str, Any]


def records(nfev: int, points: Any, outcome: Evaluations) -> Iterator[Record]:
    """Describe the evaluations that follow the first ``nfev`` of a run."""
    for row, value in enumerate(outcome.values):
        columns = outcome.columns[row] if outcome.columns else None
        violations = [] if columns is None else columns.tolist()
        is_valid = np.isfinite(value).all() and not any(map(math.isnan, violations))
        status, error = outcome.failures.get(row, ("ok" if is_valid else "failed", None))
        yield {
            "nfev": nfev + row + 1,
            "x": points[row].copy(),
            "fun": np.where(is_valid, value, math.nan).tolist(),
            "violations": violations,
            "feasible": status == "ok" and max(violations, default=0) <= 0,
            "seconds": outcome.seconds[row],
            "status": status,
            "error": error,
        }


class Records(list[Record]):
    """``result.log``: a list that does not flood the screen when the result is printed."""

    def __repr__(self) -> str:
        return f"[{self[0]!r}, ... {len(self) - 1} more]" if len(self) > 1 else super().__repr__()


class LogFile:
    """Appends the records of one run. Each is with the system at once, so a kill loses none."""

    def __init__(self, path: str | os.PathLike[str], run: str, nfev: int) -> None:
        """Drop what the run had logged past its ``nfev`` evaluations: it will do those again."""
        self._name, self._run = os.fspath(path), run
        self._unwritten = bytearray()
        self._has_warned = False
        try:
            if os.path.isfile(path):
                self._trim(os.path.realpath(path), nfev)
            self._file = open(path, "ab", buffering=0)  # noqa: SIM115  It lasts for the run.
        except OSError as error:
            fix = "create its folder" if isinstance(error, FileNotFoundError) else "mend that"
            raise type(error)(f"{self._fault(error)}: {fix}, or choose another path.") from error

    def _fault(self, error: OSError) -> str:
        return f"The log {self._name!r} cannot be written ({error.strerror})"

    def _trim(self, path: str, nfev: int) -> None:
        with open(path, "rb") as file:
            dropped = {i for i, line in enumerate(file) if self._is_surplus(i, line, nfev)}
        if dropped:
            # Through a copy, so that a kill at this moment leaves a whole file too.
            scratch = f"{path}.{self._run}.tmp"
            with open(path, "rb") as old, open(scratch, "wb") as new:
                new.writelines(line for i, line in enumerate(old) if i not in dropped)
                new.flush()
                os.fsync(new.fileno())
            shutil.copymode(path, scratch)
            os.replace(scratch, path)
        with open(path, "rb+") as file:
            if file.seek(0, os.SEEK_END):
                file.seek(-1, os.SEEK_END)
                file.write(b"" if file.read(1) == b"\n" else b"\n")

    def _is_surplus(self, i: int, line: bytes, nfev: int) -> bool:
        fault = "is no record of qcom_adapters: choose another path"
        try:
            record = json.loads(line)
            if record["version"] <= _VERSION:
                return bool(record["run"] == self._run and record["nfev"] > nfev)
            fault = (
                f"has version {record['version']}: upgrade qcom_adapters, or choose another path"
            )
        except (ValueError, LookupError, TypeError, RecursionError):
            is_cut_short = not line.endswith(b"\n") and line.startswith(_OPENING[: len(line)])
            if is_cut_short or line.isspace():
                return True
        raise ValueError(f"Line {i + 1} of the log {self._name!r} {fault}.")

    def extend(self, new: Iterator[Record]) -> None:
        """Write records. A full disk is no reason to give up the run: they are kept for later."""
        for record in new:
            line = _plain({"version": _VERSION, "run": self._run, **record})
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


def _plain(value: Any) -> Any:
    """Return ``value`` as strict JSON can hold it. A category that it cannot hold becomes text."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        value = value.astype(float).tolist() if value.dtype.kind == "f" else value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    name = getattr(value, "__name__", None)
    return name if isinstance(name, str) and name.isidentifier() else repr(value)
