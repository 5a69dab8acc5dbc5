"""26 live tuning tasks of 60 trials through Optuna studies, and two wide ones of 200 and 300.

The default was tuned on half of the 26, with other seeds. A seed picks the split of the data, so
the runs of two samplers pair up by task and seed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

from benchmarks._optimizers import OURS
from benchmarks._optuna import run_study
from benchmarks._report import errors_by_run, paired_wins, pooled_and_error, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks._tasks import HELD_OUT, TUNED, WIDE, WIDE_FOR_TUNING, Task

OPTIMIZERS = (OURS, "tpe")
RUNS = 16


def groups(split: Split) -> dict[str, list[Task]]:
    """The tasks, by the group that they are reported in."""
    if split == "quick":
        return {"tuned on": [replace(task, trials=4) for task in TUNED]}
    if split == "tune":
        return {"tuned on": TUNED, "wide": WIDE_FOR_TUNING}
    return {"tuned on": TUNED, "held out": HELD_OUT, "wide": WIDE}


def measure(task: Task, optimizer: str, seed: int) -> Record:
    """Run one study."""
    study = run_study(optimizer, seed, task.space, partial(task.loss, seed=seed), task.trials)
    return {"error": study.best_value}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(task.name, optimizer, seed, partial(measure, task, optimizer, seed))
        for task in chain(*groups(split).values())
        for optimizer in OPTIMIZERS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors, totals, rows = errors_by_run(records), [], []

    def won(tasks: list[Task]) -> str:
        pairs = [paired_wins(errors[t.name, OURS], errors[t.name, "tpe"]) for t in tasks]
        return pooled_and_error(pairs, 2)

    for group, tasks in groups(split).items():
        totals.append([group, won(tasks)])
        for task in tasks:
            cells = (pooled_and_error([[*errors[task.name, o].values()]], 4) for o in OPTIMIZERS)
            rows.append([group, task.name, task.metric, len(task.space), *cells, won([task])])
    if split == "report":
        totals.insert(2, ["both halves", won(TUNED + HELD_OUT)])
    header = ["group", "task", "metric", "parameters", *OPTIMIZERS, "won"]
    return "\n\n".join(
        [
            "Paired runs won against TPE: share ± standard error (pairs). A tie counts as half.",
            table(["tasks", "won"], totals),
            "Best held-out loss: mean ± standard error (runs). Lower is better.",
            table(header, rows),
        ]
    )


if __name__ == "__main__":
    Suite("tuning", __doc__, OPTIMIZERS, runs, report).main()
