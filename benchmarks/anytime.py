"""What it costs not to know the budget: BBOB at N = 10, stopped at several points.

One run is told nothing and is read at each stop. It is held against runs that were told each stop.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks._cases import IOH_GROUPS, ioh_problem
from benchmarks._meter import SOLVED
from benchmarks._optimizers import OURS
from benchmarks._report import pooled, pooled_and_error, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks.bbob import share
from qcom_adapters import QCOMStrategy
from qcom_adapters.problems import Problem

N = 10
RUNS = 3
STOPS = (100, 300, 1000, 3000, 10_000, 30_000)
GROUPS = {"all": IOH_GROUPS["all"], "multimodal": range(15, 25)}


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


def measure(function: int, seed: int, counts: tuple[int, ...]) -> Record:
    problem = ioh_problem("BBOB", function, N, seed)
    make = partial(QCOMStrategy, problem.bounds, seed=seed)
    free = make()
    return {
        "free": [error_at(stop, free, problem) for stop in counts],
        "told": [error_at(stop, make(stop), problem) for stop in counts],
    }


def runs(split: Split) -> Iterator[Run]:
    for function in GROUPS["all"]:
        for seed in seeds(split, RUNS):
            yield Run(str(function), OURS, seed, partial(measure, function, seed, stops(split)))


def report(split: Split, records: list[Record]) -> str:
    def shares(group: str, kind: str, i: int) -> list[list[float]]:
        by_function = ([r for r in records if r["case"] == str(f)] for f in GROUPS[group])
        return [[share(record[kind][i]) for record in found] for found in by_function]

    rows = []
    for i, stop in enumerate(stops(split)):
        row: list[str] = [f"{stop:,}"]
        for group in GROUPS:
            free, told = shares(group, "free", i), shares(group, "told", i)
            ratio = np.divide(pooled(free), pooled(told))
            row += [pooled_and_error(free, 1), pooled_and_error(told, 1), f"{ratio:.2f}"]
        rows.append(row)
    columns = [f"{g}: {c}" for g in GROUPS for c in ("no budget", "told", "ratio")]
    legend = "Targets reached, in percent: mean ± standard error (runs). Higher is better."
    return f"{legend}\n\n{table(['evaluations', *columns], rows)}"


if __name__ == "__main__":
    Suite("anytime", __doc__, (OURS,), runs, report).main()
