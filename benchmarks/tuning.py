"""26 live tuning tasks of 60 trials through Optuna studies, and two wide ones of 200 and 300.

The default was tuned on half of the 26, with other seeds. A seed picks the split of the data, so
the runs of two samplers pair up by task and seed. Short studies measure what the guided search
gains by exploring late, a mechanism of `ablation`.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, product

from benchmarks._mechanisms import measure_rival
from benchmarks._optimizers import OURS
from benchmarks._optuna import run_study
from benchmarks._report import errors_by_run, paired_wins, pooled_and_error, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks._tasks import HELD_OUT, TUNED, WIDE, WIDE_FOR_TUNING, Task

OPTIMIZERS = (OURS, "tpe")
NO_LATE_EXPLORING = "no-late-exploring"
RUNS = 16
SHORT_TRIALS = 20


def groups(split: Split) -> dict[str, list[Task]]:
    """The tasks, by the group that they are reported in."""
    if split == "quick":
        return {"tuned on": [replace(task, trials=4) for task in TUNED]}
    if split == "tune":
        return {"tuned on": TUNED, "wide": WIDE_FOR_TUNING}
    return {"tuned on": TUNED, "held out": HELD_OUT, "wide": WIDE}


def shortened(task: Task) -> Task:
    return replace(task, name=f"short/{task.name}", trials=min(task.trials, SHORT_TRIALS))


def measure(task: Task, optimizer: str, seed: int) -> Record:
    """Run one study."""
    study = run_study(optimizer, seed, task.space, partial(task.loss, seed=seed), task.trials)
    return {"error": study.best_value}


def runs(split: Split) -> Iterator[Run]:
    tasks = list(chain(*groups(split).values()))
    studies = chain(
        product(tasks, OPTIMIZERS), product(map(shortened, tasks), (OURS, NO_LATE_EXPLORING))
    )
    for task, optimizer in studies:
        for seed in seeds(split, RUNS):
            work = partial(measure_rival, partial(measure, task), optimizer, seed)
            yield Run(task.name, optimizer, seed, work)


def report(split: Split, records: list[Record]) -> str:
    errors, totals, rows = errors_by_run(records), [], []

    def won(tasks: Iterable[Task], rival: str = "tpe") -> str:
        pairs = [paired_wins(errors[t.name, OURS], errors[t.name, rival]) for t in tasks]
        return pooled_and_error(pairs, 2)

    def total(label: str, tasks: list[Task]) -> list[str]:
        return [label, won(tasks), won(map(shortened, tasks), NO_LATE_EXPLORING)]

    for group, tasks in groups(split).items():
        totals.append(total(group, tasks))
        for task in tasks:
            cells = (pooled_and_error([[*errors[task.name, o].values()]], 4) for o in OPTIMIZERS)
            rows.append([group, task.name, task.metric, len(task.space), *cells, won([task])])
    if split == "report":
        totals.insert(2, total("both halves", TUNED + HELD_OUT))
    header = ["group", "task", "metric", "parameters", *OPTIMIZERS, "won"]
    return "\n\n".join(
        [
            "Paired runs won: share ± standard error (pairs). A tie counts as half.",
            table(["tasks", "against TPE", f"{NO_LATE_EXPLORING}, {SHORT_TRIALS} trials"], totals),
            "Best held-out loss: mean ± standard error (runs). Lower is better.",
            table(header, rows),
        ]
    )


if __name__ == "__main__":
    Suite("tuning", __doc__, (*OPTIMIZERS, NO_LATE_EXPLORING), runs, report).main()
