"""Rotated Rastrigin on a few hundred evaluations per variable: the default, and annealing alone.

This is the paper's own kind of problem. It shows what the default pays for finding that out.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from benchmarks._cases import Case
from benchmarks._optimizers import OURS, qcom
from benchmarks._report import errors_by_run, pooled_and_error, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import AutoSettings
from qcom_adapters.problems import rastrigin

SETTINGS = {OURS: AutoSettings(), "annealing": AutoSettings(search="annealing", polish=True)}
RUNS = 10


def cases(split: Split) -> list[Case]:
    sizes = (
        [(3, 10)] if split == "quick" else [(n, k) for n in (10, 20, 40) for k in (150, 300, 600)]
    )
    return [Case(f"{k} per variable", n, k * n, rastrigin) for n, k in sizes]


def measure(case: Case, optimizer: str, seed: int) -> Record:
    meter = case.meter(OURS, seed)
    qcom(meter, seed, SETTINGS[optimizer])
    return {"error": meter.error}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(case.name, optimizer, seed, partial(measure, case, optimizer, seed))
        for case in cases(split)
        for optimizer in SETTINGS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)
    rows = (
        [c.n, c.budget, *(pooled_and_error([[*errors[c.name, o].values()]], 1) for o in SETTINGS)]
        for c in cases(split)
    )
    legend = "Final error: mean ± standard error (runs)."
    return f"{legend}\n\n{table(['N', 'evaluations', *SETTINGS], rows)}"


if __name__ == "__main__":
    Suite("funnel", __doc__, list(SETTINGS), runs, report).main()
