"""``qcom run``: ``minimize`` on a program, going on from a table.

command.py     the user's command, with a place for each variable
objective.py   what a worker does with a point: try the program, and add the row
program.py     one try
printed.py     the numbers in its output
recording.py   its row in the table
progress.py    the bar
"""

from __future__ import annotations

import contextlib
import functools
import os
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from qcom_adapters.cli.problem import Problem
from qcom_adapters.cli.run.command import Command
from qcom_adapters.cli.run.objective import Failed, Objective, always_fails
from qcom_adapters.cli.run.program import Try
from qcom_adapters.cli.run.progress import Log, showing
from qcom_adapters.cli.run.recording import Recorder
from qcom_adapters.cli.search import search_after
from qcom_adapters.cli.table.runs import Runs, read_runs
from qcom_adapters.cli.table.sheets import MOST_ROWS, is_workbook, read_sheet
from qcom_adapters.driver import minimize

# With any timeout, `minimize` evaluates in worker processes, even with one worker. It ends those
# and all that they have started, also if qcom is killed. The user's timeout is for each try.
_NEVER = 1e12
# The status of `minimize` when the best settings, which had worked, fail too.
_OUTAGE = 7


def run(
    problem: Problem,
    table: Path,
    arguments: Sequence[str],
    budget: int,
    workers: int,
    timeout: float | None,
    retries: int,
    seed: int,
) -> None:
    """Run the program until the table has ``budget`` runs."""
    _check(table, budget)
    command = Command(arguments, problem.variables)
    folder = Path(f"{table.resolve() if table.is_symlink() else table}.output")
    with _alone(table, folder) as scratch:
        runs = _read(problem, table)
        if runs.pending.any():
            warnings.warn(
                f"{table} has {runs.pending.sum():,} row(s) without a result, from row "
                f"{runs.rows[runs.pending][0]} on. They count as in progress, and are not run.",
                stacklevel=1,
            )
        if (left := budget - len(runs)) <= 0:
            warnings.warn(
                f"{table} has {len(runs):,} runs already: raise --budget for more.", stacklevel=1
            )
            return
        told = int((runs.complete | runs.failed).sum())
        strategy = search_after(problem, runs, seed, told + left)
        n_constraints = problem.violations(np.empty((0, len(problem.results)))).shape[1]
        # A checkpoint is how `minimize` takes past results. It lasts for this run only.
        strategy.save(checkpoint := scratch / "search.json")
        recorder = Recorder(problem, table, folder)
        log = Log(scratch / "log.jsonl", functools.partial(_add_lost, recorder))
        log.path.touch()
        last = max((int(p.stem) for p in folder.glob("*.out") if p.stem.isdecimal()), default=0)
        with showing(problem, strategy, log, len(runs), budget):
            result = minimize(
                Objective(command, recorder, timeout, retries, scratch, last + 1),
                problem.variables,
                settings=strategy.settings,
                n_objectives=len(problem.objectives),
                n_constraints=n_constraints,
                constraints=problem.linear_constraints(),
                workers=workers,
                timeout=_NEVER,
                catch=Failed,
                checkpoint=checkpoint,
                log=log.path,
                progress=False,
            )
    if result.x is None and not log.worked:
        raise ValueError(always_fails(table, log.last_failure))
    if result.status == _OUTAGE:
        raise ValueError(
            "The program has stopped working: it now fails with the best settings too. Mend it, "
            f"and delete the last failures from {table}. The last one: {log.last_failure}"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the summary gives them
        lost = len(runs) + log.worked + log.failed - len(_read(problem, table))
    if lost > 0:
        warnings.warn(
            f"{table} lacks {lost:,} of its runs. If an editor has saved an older version over it, "
            f"copy them from the end of {recorder.copy}.",
            stacklevel=1,
        )


def _add_lost(recorder: Recorder, record: dict[str, Any]) -> None:
    """Add the row of a run whose worker has died, from its record in the log of ``minimize``."""
    failure = "the worker process was killed, perhaps for lack of memory"
    try:
        recorder.add(record["x"], Try(round(record["seconds"], 3), failure=failure))
    except ValueError as error:  # in the thread of the bar; the next row will stop the run
        warnings.warn(str(error), stacklevel=1)


def _read(problem: Problem, table: Path) -> Runs:
    return read_runs(problem, read_sheet(table, problem.columns))


def _check(table: Path, budget: int) -> None:
    if is_workbook(table):
        raise ValueError(f"`qcom run` cannot add rows to a workbook: save {table} as CSV.")
    if not table.parent.is_dir():
        raise ValueError(f"The folder {table.parent} does not exist: create it.")
    if table.exists() and not os.access(table, os.W_OK):
        raise ValueError(f"{table} is read-only: allow writing, or use a copy.")
    if not os.access(folder := table.resolve().parent, os.W_OK):
        raise ValueError(f"The folder {folder} is read-only: allow writing, or move the table.")
    if budget > MOST_ROWS:
        raise ValueError(f"--budget {budget} is above a table's limit of {MOST_ROWS:,} rows.")


@contextlib.contextmanager
def _alone(table: Path, folder: Path) -> Iterator[Path]:
    """Keep other runs from the table, and yield an empty folder that lasts as long."""
    folder.mkdir(exist_ok=True)
    try:
        lock = filelock.FileLock(folder / ".run.lock").acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another `qcom run` is adding to {table}: wait for it, or stop it and use --workers."
        ) from None
    with lock:
        shutil.rmtree(scratch := folder / ".run", ignore_errors=True)  # a kill leaves it behind
        scratch.mkdir()
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
