"""One try of the user's program, in a worker process of ``minimize``.

``minimize`` ends each worker's whole session when the run ends, however it does. Within that
session each try has a process group, so that it can be ended alone.
"""

from __future__ import annotations

import contextlib
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from qcom_adapters._checks import shown
from qcom_adapters.cli.run import printed
from qcom_adapters.space import cells


@dataclass
class Try:
    """What one start of the program gave."""

    seconds: float
    #: The file with its standard output.
    output_name: str = ""
    #: The finite numbers that it printed, by name.
    numbers: dict[str, float] = field(default_factory=dict)
    #: Why it failed, if it did.
    failure: str = ""


def try_once(
    arguments: list[str], output: Path, timeout: float | None, needed: Collection[str]
) -> Try:
    """Run the program. Its standard output goes to ``output``, and its errors beside that."""
    errors, start = output.with_suffix(".err"), time.monotonic()
    status = _run(arguments, output, errors, timeout)
    result = Try(round(time.monotonic() - start, 3), output.name)
    found = printed.read_printed(output, needed)
    for name, value in found.items():
        if (number := printed.number(value)) is not None and math.isfinite(number):
            result.numbers[name] = number
    if status is None:
        result.failure = f"timed out after {timeout:g} s"
    elif status:
        result.failure = f"exit status {status}" if status > 0 else f"killed by signal {-status}"
    elif name := next((name for name in needed if name not in result.numbers), ""):
        result.failure = _without_number(name, found, needed)
    if result.failure and (line := printed.last_line(errors) or printed.last_line(output)):
        result.failure += f"; last line: {line}"
    return result


def _without_number(name: str, found: dict[str, Any], needed: Collection[str]) -> str:
    if name in found:
        return f"printed {shown(found[name])} for {name}, which is no finite number"
    similar = cells.nearest(name, [other for other in found if other not in needed])
    hint = f", but {similar}" if similar else ""
    return f"printed no line {name}=NUMBER on its standard output{hint}"


def _run(arguments: list[str], output: Path, errors: Path, timeout: float | None) -> int | None:
    """Return the program's status, or None if it timed out. What it has started is ended too."""
    with output.open("wb") as out, errors.open("wb") as err:
        try:
            process = subprocess.Popen(
                arguments,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                preexec_fn=None if sys.platform == "win32" else os.setpgrp,
            )
        except OSError as error:
            raise ValueError(
                f"{arguments[0]!r} cannot be started ({error.strerror}): check its name, "
                "and give a script after its interpreter, as in -- python train.py"
            ) from None
    try:
        return process.wait(timeout)
    except subprocess.TimeoutExpired:
        with contextlib.suppress(psutil.Error):
            for member in psutil.Process(process.pid).children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    member.kill()
        process.kill()
        process.wait()
        return None
    finally:
        if sys.platform != "win32":
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
