"""Twelve rugged functions that are not in the paper, rotated and shifted, at 1,500·N evaluations.

We count as level with the better CMA-ES when our median error is at most 1.1 times its median, or
is under 1e-6. The functions, their sizes and this rule were fixed before ours was first run.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks._cases import Case, ioh_problem, measure
from benchmarks._optimizers import OURS
from benchmarks._report import errors_by_run, median_and_range, present, table, verdict
from benchmarks._rugged_functions import FUNCTIONS, rugged_problem
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds

CMA_FORMS = ("cma-ipop", "cma-diagonal")
OPTIMIZERS = (OURS, *CMA_FORMS, "jso")
RUNS = 3
# The rule for "level", as above.
LEVEL_RATIO = 1.1
LEVEL_ERROR = 1e-6

MAKERS = {name: partial(rugged_problem, name) for name in FUNCTIONS}
# Lunacek's two funnels must both lie in the box, as they do in BBOB's function 24.
MAKERS["lunacek"] = partial(ioh_problem, "BBOB", 24)
# One CMA-ES run takes minutes at N = 200, so the larger sizes have fewer functions.
SIZES = {
    30: sorted(MAKERS),
    100: ["ackley", "schaffer_f7", "stepped_ellipsoid", "styblinski_tang", "weierstrass"],
    200: ["stepped_rastrigin"],
}


def cases(split: Split = "report") -> list[Case]:
    """The functions at each size. Tuning uses other instances of them."""
    if split == "quick":
        return [Case(name, 5, 200, make) for name, make in MAKERS.items()]
    return [Case(name, n, 1500 * n, MAKERS[name]) for n in SIZES for name in SIZES[n]]


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(case.name, optimizer, seed, partial(measure, case, optimizer, seed, curve=True))
        for case in cases(split)
        for optimizer in OPTIMIZERS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)
    names = present(OPTIMIZERS, records)
    rows, level, medians = [], 0, []
    for case in cases(split):
        found = {o: list(errors[case.name, o].values()) for o in OPTIMIZERS}
        ours, *cma = (np.median(found[o] or math.nan) for o in (OURS, *CMA_FORMS))
        medians += [ours, *cma]
        is_level = bool(ours <= LEVEL_RATIO * min(cma) or ours < LEVEL_ERROR)
        level += is_level
        mark = "?" if np.isnan([ours, *cma]).any() else ("yes" if is_level else "no")
        rows.append([case.function, case.n, *(median_and_range(found[o]) for o in names), mark])
    target = f"level with the better CMA-ES, or ahead, on two thirds (ours: {level} of {len(rows)})"
    return "\n\n".join(
        [
            "Final error: median [lowest, highest] (runs). A run stops at 1e-08.",
            table(["function", "N", *names, "level or ahead"], rows),
            verdict(target, 3 * level >= 2 * len(rows), *medians),
        ]
    )


if __name__ == "__main__":
    Suite("rugged", __doc__, OPTIMIZERS, runs, report).main()
