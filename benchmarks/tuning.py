"""Eight scikit-learn tuning tasks through Optuna studies: 3 to 60 parameters, 50 to 300 trials.

Samplers are ranked by their best held-out loss, on each task and seed; ties share their ranks.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from scipy.stats import rankdata

from benchmarks._optimizers import OURS
from benchmarks._optuna import run_study
from benchmarks._report import errors_by_run, pooled, pooled_and_error, present, table, verdict
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks._tasks import FOR_TUNING, REPORTED, Task

OPTIMIZERS = (OURS, "random", "tpe", "cmaes")
RUNS = 16


def cases(split: Split = "report") -> list[Task]:
    """The tasks. Tuning has seven others."""
    if split == "quick":
        return [replace(task, trials=4) for task in REPORTED]
    return REPORTED if split == "report" else FOR_TUNING


def measure(task: Task, optimizer: str, seed: int) -> Record:
    """Run one study."""
    losses = run_study(optimizer, seed, task.space, task.loss, task.trials)
    return {"error": min(losses), "used": len(losses)}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(task.name, optimizer, seed, partial(measure, task, optimizer, seed))
        for task in cases(split)
        for optimizer in OPTIMIZERS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)
    names = present(OPTIMIZERS, records)
    ranks: dict[str, list[list[float]]] = {name: [] for name in OPTIMIZERS}
    rows, leads = [], []
    for task in cases(split):
        losses = {name: errors[task.name, name] for name in OPTIMIZERS}
        shared = [s for s in seeds(split, RUNS) if all(s in losses[name] for name in names)]
        places = [
            dict(zip(names, rankdata([losses[o][s] for o in names]), strict=True)) for s in shared
        ]
        for name in OPTIMIZERS:
            ranks[name].append([place[name] for place in places if name in place])
        found = {name: [list(losses[name].values())] for name in OPTIMIZERS}
        cells = (pooled_and_error(found[name], 4) for name in names)
        rows.append([task.name, task.data, len(task.space), task.trials, *cells])
        leads.append(pooled(found["random"]) - pooled(found[OURS]))
    rows.append(["**rank**", "", "", "", *(pooled_and_error(ranks[name], 2) for name in names)])
    ours, *peers = (pooled(ranks[name]) for name in OPTIMIZERS)
    return "\n\n".join(
        [
            "Best held-out loss, and rank: mean ± standard error (runs). Lower is better.",
            table(["task", "data", "parameters", "trials", *names], rows),
            verdict("the best mean rank", ours < min(peers), ours, *peers),
            verdict("a mean loss above random's on no task", min(leads) >= 0, *leads),
        ]
    )


if __name__ == "__main__":
    Suite("tuning", __doc__, OPTIMIZERS, runs, report).main()
