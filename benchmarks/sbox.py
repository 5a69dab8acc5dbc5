"""SBOX-COST through Optuna studies: N = 5 with 100 trials, and N = 20 with 300.

SBOX-COST is BBOB with hard bounds and with optima that may lie close to them. No sampler is told
the number of trials.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

from benchmarks._cases import IOH_GROUPS, Case, ioh_cases
from benchmarks._optimizers import OURS
from benchmarks._optuna import TPE_CENTRE, Dimension, run_study
from benchmarks._report import errors_by_run, pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds

OPTIMIZERS = (OURS, "random", "tpe", TPE_CENTRE, "cmaes")
# Instances of each function, by N. A TPE study costs twelve times as much at the larger size.
RUNS = {2: 1, 5: 5, 20: 2}


def cases(split: Split = "report") -> list[Case]:
    """The 24 functions at each size. Tuning uses other instances of them."""
    if split == "quick":
        return ioh_cases("SBOX", 2, 12)
    return ioh_cases("SBOX", 5, 100) + ioh_cases("SBOX", 20, 300)


def measure(case: Case, optimizer: str, seed: int) -> Record:
    """Run one study on one instance."""
    meter = case.meter(optimizer, seed)
    space = [Dimension(f"x{i:02}", "float", *side) for i, side in enumerate(meter.bounds.tolist())]
    centre = {d.name: (d.low + d.high) / 2 for d in space} if optimizer == TPE_CENTRE else None
    run_study(optimizer, seed, space, lambda p: meter.one(list(p.values())), case.budget, centre)
    return {"error": meter.error, "used": meter.used}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(case.name, optimizer, seed, partial(measure, case, optimizer, seed))
        for case in cases(split)
        for optimizer in OPTIMIZERS
        for seed in seeds(split, RUNS[case.n])
    )


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)
    names = present(OPTIMIZERS, records)

    def logs(n: int, group: str, optimizer: str) -> list[list[float]]:
        by_function = (errors[f"f{function}/{n}", optimizer] for function in IOH_GROUPS[group])
        return [list(map(math.log10, by_seed.values())) for by_seed in by_function]

    rows = []
    for n, trials in sorted({(case.n, case.budget) for case in cases(split)}):
        rows += [
            [n, trials, group, *(pooled_and_error(logs(n, group, o), 2) for o in names)]
            for group in IOH_GROUPS
        ]
    legend = "log₁₀ of the final error: mean ± standard error (runs). Lower is better."
    return "\n\n".join([legend, table(["N", "trials", "functions", *names], rows)])


if __name__ == "__main__":
    Suite("sbox", __doc__, OPTIMIZERS, runs, report).main()
