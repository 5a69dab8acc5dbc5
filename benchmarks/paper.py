"""The paper's seven problems at N = 100, and its Rastrigin at N = 300 and 500, with no tuning.

The budgets are the paper's. Every run has its own instance, and succeeds with an error under 1e-4.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from benchmarks._cases import Case, measure
from benchmarks._optimizers import OURS
from benchmarks._report import errors_by_run, mean_and_deviation, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters.problems import PROBLEMS

# The paper's criterion.
SUCCESS = 1e-4
# The evaluations that the paper allows its peers at N = 100, and that M-QCOM used at 300 and 500.
BUDGETS = {100: 151_500, 300: 155_245, 500: 159_335}
# Runs of each case. The peers cost up to a minute a run.
RUNS = {OURS: 20, "cma-ipop": 3, "cma-diagonal": 3, "jso": 3, "dual-annealing": 3}
# Only these are fast enough above N = 100.
SCALABLE = (OURS, "cma-diagonal", "jso")
# Nevergrad takes over two minutes a run, so its optimizers get Rastrigin alone, and few runs.
NEVERGRAD_RUNS = 2
OPTIMIZERS = (*RUNS, "ng-twopointsde", "ng-pso", "ng-spsa")


def cases(split: Split = "report") -> list[Case]:
    """The problems at each size. Tuning uses other instances of them."""
    if split == "quick":
        return [Case(name, 5, 200, make) for name, make in PROBLEMS.items()]
    return [
        Case(name, n, budget, make)
        for n, budget in BUDGETS.items()
        for name, make in PROBLEMS.items()
        if n == 100 or name == "rastrigin"
    ]


def runs(split: Split) -> Iterator[Run]:
    for case in cases(split):
        for optimizer in SCALABLE if case.n > 100 else OPTIMIZERS:
            count = RUNS.get(optimizer, NEVERGRAD_RUNS)
            if optimizer in RUNS or case.function == "rastrigin":
                for seed in seeds(split, count):
                    task = partial(measure, case, optimizer, seed, curve=True)
                    yield Run(case.name, optimizer, seed, task)


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)
    rows = []
    for case in cases(split):
        for optimizer in present(OPTIMIZERS, (r for r in records if r["case"] == case.name)):
            found = list(errors[case.name, optimizer].values())
            successes = f"{sum(error < SUCCESS for error in found)} of {len(found)}"
            rows.append([case.function, case.n, optimizer, mean_and_deviation(found), successes])
    header = ["problem", "N", "optimizer", "error", "successes"]
    legend = "Final error: mean ± standard deviation (runs). A run stops at 1e-08."
    return f"{legend}\n\n{table(header, rows)}"


if __name__ == "__main__":
    Suite("paper", __doc__, OPTIMIZERS, runs, report).main()
