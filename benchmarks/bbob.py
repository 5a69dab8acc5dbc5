"""BBOB at N = 10 and 40 with 1,000·N evaluations: the share of COCO's 51 targets reached."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks._cases import IOH_GROUPS, Case, ioh_cases, measure
from benchmarks._meter import SOLVED
from benchmarks._optimizers import OURS
from benchmarks._report import errors_by_run, pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds

OPTIMIZERS = (OURS, "cma-ipop", "jso", "l-bfgs-b")
# Instances of each function, by N. One CMA-ES run takes seconds at N = 40.
RUNS = {2: 1, 10: 5, 40: 3}
# COCO's targets: five to a decade.
TARGETS = np.geomspace(1e2, SOLVED, 51)


def cases(split: Split = "report") -> list[Case]:
    """The 24 functions at each size. Tuning uses other instances of them."""
    if split == "quick":
        return ioh_cases("BBOB", 2, 100)
    return [case for n in (10, 40) for case in ioh_cases("BBOB", n, 1000 * n)]


def runs(split: Split) -> Iterator[Run]:
    for case in cases(split):
        for optimizer in OPTIMIZERS:
            for seed in seeds(split, RUNS[case.n]):
                yield Run(case.name, optimizer, seed, partial(measure, case, optimizer, seed))


def share(error: float) -> float:
    """The percentage of the targets that a run with this final error reached."""
    return 100 * float(np.mean(error <= TARGETS))


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)
    names = present(OPTIMIZERS, records)

    def shares(n: int, group: str, optimizer: str) -> list[list[float]]:
        return [
            [share(error) for error in errors[f"f{function}/{n}", optimizer].values()]
            for function in IOH_GROUPS[group]
        ]

    rows = []
    for n in sorted({case.n for case in cases(split)}):
        for group in IOH_GROUPS:
            rows.append([n, group, *(pooled_and_error(shares(n, group, o), 1) for o in names)])
    legend = "Targets reached, in percent: mean ± standard error (runs). Higher is better."
    return "\n\n".join([legend, table(["N", "functions", *names], rows)])


if __name__ == "__main__":
    Suite("bbob", __doc__, OPTIMIZERS, runs, report).main()
