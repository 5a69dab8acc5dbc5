"""What it costs not to know the budget: BBOB and Rastrigin, stopped at several points.

One run is told nothing and is read at each stop. It is held against runs that were told each stop.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks._cases import IOH_GROUPS, ioh_problem
from benchmarks._meter import SOLVED
from benchmarks._optimizers import OURS
from benchmarks._report import median_and_range, pooled, pooled_and_error, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks.bbob import share
from qcom_adapters import QCOMStrategy
from qcom_adapters.problems import Problem, rastrigin

N = 10
RUNS = 3
RASTRIGIN, RASTRIGIN_N, RASTRIGIN_RUNS = "rastrigin", 30, 9
STOPS = (100, 300, 1000, 3000, 10_000, 30_000)


def stops(split: Split) -> tuple[int, ...]:
    return STOPS[:1] if split == "quick" else STOPS


def error_at(stop: int, strategy: QCOMStrategy, problem: Problem) -> float:
    """Go on to exactly `stop` evaluations, or until the problem is solved."""
    error = strategy.result().fun - problem.f_opt
    while strategy.nfev < stop and error > SOLVED:
        batch = strategy.pending if len(strategy.pending) else strategy.ask()
        count = stop - strategy.nfev
        values = problem(batch.x[:count])
        strategy.tell(batch.ids[:count], values)
        error = min(error, values.min() - problem.f_opt)
    return max(float(error), SOLVED)


def measure(case: str, seed: int, counts: tuple[int, ...]) -> Record:
    if case == RASTRIGIN:
        problem = rastrigin(RASTRIGIN_N, seed)
    else:
        problem = ioh_problem("BBOB", int(case), N, seed)
    make = partial(QCOMStrategy, problem.bounds, seed=seed)
    free = make()
    return {
        "free": [error_at(stop, free, problem) for stop in counts],
        "told": [error_at(stop, make(stop), problem) for stop in counts],
    }


def runs(split: Split) -> Iterator[Run]:
    for case in (*map(str, IOH_GROUPS["all"]), RASTRIGIN):
        for seed in seeds(split, RASTRIGIN_RUNS if case == RASTRIGIN else RUNS):
            yield Run(case, OURS, seed, partial(measure, case, seed, stops(split)))


def report(split: Split, records: list[Record]) -> str:
    def errors(case: object, kind: str, i: int) -> list[float]:
        return [record[kind][i] for record in records if record["case"] == str(case)]

    rows = []
    for i, stop in enumerate(stops(split)):
        free, told = (
            [list(map(share, errors(function, kind, i))) for function in IOH_GROUPS["all"]]
            for kind in ("free", "told")
        )
        ratio = f"{np.divide(pooled(free), pooled(told)):.2f}"
        rugged = (median_and_range(errors(RASTRIGIN, kind, i)) for kind in ("free", "told"))
        rows.append([stop, pooled_and_error(free, 1), pooled_and_error(told, 1), ratio, *rugged])
    header = ["evaluations", "BBOB, no budget", "told", "ratio", "Rastrigin, no budget", "told"]
    legend = (
        f"BBOB, N = {N}: targets reached, in percent, as mean ± standard error (runs). "
        f"Rastrigin, N = {RASTRIGIN_N}: error, as median [lowest, highest] (runs)."
    )
    return f"{legend}\n\n{table(header, rows)}"


if __name__ == "__main__":
    Suite("anytime", __doc__, (OURS,), runs, report).main()
