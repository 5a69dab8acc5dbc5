"""Twelve live tuning tasks through Optuna studies: 3 to 60 parameters, 50 to 300 trials.

A seed picks the split of the data, so the runs of two samplers pair up by task and seed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from benchmarks._optimizers import OURS
from benchmarks._optuna import Dimension, Parameters, run_study
from benchmarks._report import NOT_RUN, errors_by_run, pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks._tasks import FOR_TUNING, REPORTED, Task

OPTIMIZERS = (OURS, "random", "tpe", "cmaes", "gp")
RUNS = 16
# GPSampler is slow, so it gets one run, and only on the shorter tasks.
GP_MAX_TRIALS = 60
# A trial is a near-repeat if it lies within this share of every range of an earlier one.
NEAR = 0.005
NEAR_TRIALS = 60


def cases(split: Split = "report") -> list[Task]:
    """The tasks. Tuning has ten others."""
    if split == "quick":
        return [replace(task, trials=4) for task in REPORTED]
    return REPORTED if split == "report" else FOR_TUNING


def near_repeats(space: Sequence[Dimension], trials: Sequence[Parameters]) -> float:
    """The share of trials that all but repeat an earlier one."""
    rows = np.array([[d.share(p[d.name]) if d.name in p else -1 for d in space] for p in trials])
    near = np.abs(rows[:, None] - rows).max(axis=2) <= NEAR
    return float(np.tril(near, -1).any(axis=1).mean())


def measure(task: Task, optimizer: str, seed: int) -> Record:
    """Run one study."""
    study = run_study(optimizer, seed, task.space, partial(task.loss, seed=seed), task.trials)
    first = [trial.params for trial in study.trials[:NEAR_TRIALS]]
    return {"error": study.best_value, "near": round(near_repeats(task.space, first), 4)}


def runs(split: Split) -> Iterator[Run]:
    for task in cases(split):
        for optimizer in OPTIMIZERS:
            count = RUNS if optimizer != "gp" else int(task.trials <= GP_MAX_TRIALS)
            for seed in seeds(split, count)[:count]:
                yield Run(task.name, optimizer, seed, partial(measure, task, optimizer, seed))


def wins(ours: dict[int, float], theirs: dict[int, float]) -> list[float]:
    """For each seed that both ran: 1 if our loss is lower, ½ for a tie, and else 0."""
    return [(1 + np.sign(theirs[seed] - ours[seed])) / 2 for seed in ours if seed in theirs]


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)
    names = present(OPTIMIZERS, records)
    rows = []
    for task in cases(split):
        cells = (pooled_and_error([list(errors[task.name, name].values())], 4) for name in names)
        won = wins(errors[task.name, OURS], errors[task.name, "tpe"])
        share = f"{np.mean(won):.2f}" if won else NOT_RUN
        rows.append([task.name, len(task.space), task.trials, *cells, share])

    def won_against(name: str) -> str:
        pairs = (wins(errors[t.name, OURS], errors[t.name, name]) for t in cases(split))
        return NOT_RUN if name == OURS else pooled_and_error([list(chain(*pairs))], 2)

    def near(name: str) -> str:
        return pooled_and_error([[r["near"] for r in records if r["optimizer"] == name]], 3)

    rows.append(["**pairs that we win**", "", "", *map(won_against, names), ""])
    rows.append(["**near-repeats**", "", "", *map(near, names), ""])
    legend = (
        "Best held-out loss: mean ± standard error (runs). Lower is better. A tied pair counts as "
        f"half a win. Near-repeats are the share of the first {NEAR_TRIALS} trials that lie within "
        f"{NEAR:.1%} of every range of an earlier trial."
    )
    header = ["task", "parameters", "trials", *names, "won against tpe"]
    return "\n\n".join([legend, table(header, rows)])


if __name__ == "__main__":
    Suite("tuning", __doc__, OPTIMIZERS, runs, report).main()
