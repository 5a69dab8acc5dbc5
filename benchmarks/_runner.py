"""The resumable runner: one record for each (case, optimizer, seed), one JSON line each."""

from __future__ import annotations

import json
import multiprocessing
import os
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

RESULTS = Path(__file__).parent / "results"
# Stored in every record as "v".
FORMAT_VERSION = 1
# Each worker has one core, so more threads would only fight.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

Record = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """One optimizer on one case with one seed. `measure` must pickle; it returns the figures."""

    case: str
    optimizer: str
    seed: int
    measure: Callable[[], Mapping[str, Any]]

    @property
    def key(self) -> tuple[str, str, int]:
        return self.case, self.optimizer, self.seed


def load(path: Path) -> list[Record]:
    """Read a results file. A missing file has no records."""
    lines = path.read_text().splitlines() if path.exists() else []
    records: list[Record] = [json.loads(line) for line in lines]
    for number, record in enumerate(records, 1):
        if record.get("v") != FORMAT_VERSION:
            raise ValueError(
                f"{path}, line {number}, has format version {record.get('v')!r}, and this runner "
                f"reads {FORMAT_VERSION}: delete the file to compute it again"
            )
    return records


def run_all(
    runs: Iterable[Run], path: Path | None = None, *, jobs: int = 1, rerun: Collection[str] = ()
) -> list[Record]:
    """Compute the runs that `path` lacks, appending each as it ends, and return all its records.

    The optimizers named in `rerun` lose their records first. With no path, nothing is stored.
    """
    records = load(path) if path else []
    if path and rerun:
        records = [record for record in records if record["optimizer"] not in rerun]
        path.write_text("".join(map(_line, records)))
    present = {(record["case"], record["optimizer"], record["seed"]) for record in records}
    # Seed by seed, so that an interrupted suite has covered the cases evenly.
    missing = sorted((run for run in runs if run.key not in present), key=lambda run: run.seed)
    for record in tqdm(_compute(missing, jobs), total=len(missing), unit="run", disable=None):
        records.append(record)
        if path:
            with path.open("a") as file:
                file.write(_line(record))
    return records


def _compute(runs: list[Run], jobs: int) -> Iterator[Record]:
    if not runs:
        return
    os.environ.update(ONE_THREAD)  # read by the workers as they start
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        yield from pool.imap_unordered(_record, runs)


def _record(run: Run) -> Record:
    start = time.process_time()
    try:
        figures = run.measure()
    except Exception as error:
        raise RuntimeError(f"{run.optimizer} failed on {run.case}, seed {run.seed}") from error
    return {
        "v": FORMAT_VERSION,
        "case": run.case,
        "optimizer": run.optimizer,
        "seed": run.seed,
        "cpu": round(time.process_time() - start, 2),
        **figures,
    }


def _line(record: Record) -> str:
    return json.dumps(record, separators=(",", ":")) + "\n"
