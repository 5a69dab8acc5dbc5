"""Twelve rugged functions from outside the paper, rotated and shifted, at 1,500·N evaluations."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from benchmarks._cases import Case, ioh_problem, measure
from benchmarks._optimizers import OURS
from benchmarks._report import errors_by_run, median_and_range, present, table
from benchmarks._rugged_functions import FUNCTIONS, rugged_problem
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds

OPTIMIZERS = (OURS, "cma-ipop", "cma-diagonal", "jso")
RUNS = 3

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
    rows = (
        [c.function, c.n, *(median_and_range([*errors[c.name, o].values()]) for o in names)]
        for c in cases(split)
    )
    legend = "Final error: median [lowest, highest] (runs). A run stops at 1e-08."
    return f"{legend}\n\n{table(['function', 'N', *names], rows)}"


if __name__ == "__main__":
    Suite("rugged", __doc__, OPTIMIZERS, runs, report).main()
