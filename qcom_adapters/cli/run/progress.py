"""Follows the log of ``minimize``, whose own bar would show a maximized result negated."""

from __future__ import annotations

import contextlib
import json
import math
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qcom_adapters.cli.problem import Problem
from qcom_adapters.core import QCOMStrategy

# Seconds between looks at the log.
_TICK = 0.2


@dataclass
class Log:
    """Reads the records that ``minimize`` appends to a file."""

    path: Path
    #: Is given the record of each run whose worker process has died.
    on_lost: Callable[[dict[str, Any]], None]
    #: The bytes that have been read, and what they told.
    position: int = 0
    worked: int = 0
    failed: int = 0
    last_failure: str = ""

    def news(self) -> list[dict[str, Any]]:
        """Return the records that have come since the last call."""
        with self.path.open("rb") as file:
            file.seek(self.position)
            lines = [line for line in file if line.endswith(b"\n")]
        self.position += sum(map(len, lines))
        records = list(map(json.loads, lines))
        for record in records:
            if record["status"] == "ok":
                self.worked += 1
            else:
                self.failed, self.last_failure = self.failed + 1, record["error"]
            if record["status"] == "lost":
                self.on_lost(record)
        return records


@contextlib.contextmanager
def showing(
    problem: Problem, strategy: QCOMStrategy, log: Log, done: int, total: int
) -> Iterator[None]:
    """Show each failure, and a bar. Outside a terminal, each run gets a line instead of a bar."""
    from tqdm import tqdm

    bar = tqdm(total=total, initial=done, unit="run", disable=None)
    best, ended = strategy.best, threading.Event()
    (name, sign), *others = problem.objectives.items()
    least = best.fun if not others and best.violation == 0 else math.inf

    def update() -> None:
        nonlocal least, done
        for record in log.news():
            done += 1
            if not others and record["feasible"]:
                least = min(least, record["fun"])
            state = [f"best {name}={least * sign:.6g}"] if least < math.inf else []
            state += [f"failed={log.failed}"] if log.failed else []
            if record["status"] != "ok":
                bar.write(f"Run {done} of {total} failed: {record['error']}", sys.stderr)
            elif bar.disable:
                bar.write(", ".join([f"Run {done} of {total} is done", *state]), sys.stderr)
            bar.set_postfix_str(", ".join(state), refresh=False)
            bar.update()
        bar.refresh()

    def follow() -> None:
        with contextlib.suppress(OSError):  # nobody may be reading any more
            while not ended.wait(_TICK):
                update()

    thread = threading.Thread(target=follow, daemon=True)
    thread.start()
    with bar:
        try:
            yield
        finally:
            ended.set()
            thread.join()
        # This is skipped after a signal, which may have ended the workers too. That is no failure.
        with contextlib.suppress(OSError):
            update()
