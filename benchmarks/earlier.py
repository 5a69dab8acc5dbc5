"""Earlier studies as hints, on YAHPO Gym: three of 50 random trials each, on other instances.

The first argument is a clone of slds-lmu/yahpo_data at v1.0.2. Upside down, their values are
negated, so that they mislead as much as they can.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks._optimizers import OURS
from benchmarks._optuna import run_study
from benchmarks._report import pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks._yahpo import Instance, folder_argument, instances

# The sign of the earlier studies' values; 0 for none.
STARTS = {"cold": 0, "earlier": 1, "upside down": -1}
RUNS, STUDIES, TRIALS = 3, 3, 50


def measure(instance: Instance, others: list[Instance], start: str, seed: int) -> Record:
    seed += 1000 * int(instance.task)
    rng, earlier = np.random.default_rng(seed), []
    for i in rng.permutation(len(others))[: STUDIES * abs(STARTS[start])]:
        points = [*map(instance.configuration, rng.random((TRIALS, len(instance.space))).tolist())]
        earlier.append((points, STARTS[start] * others[i].predict(points)[:, 0]))
    study = run_study(OURS, seed, instance.space, instance.regret, TRIALS, earlier=earlier)
    return {"curve": np.minimum.accumulate([t.value for t in study.trials]).round(4).tolist()}


def runs(folder: Path, split: Split) -> Iterator[Run]:
    known = instances(folder, "report" if split == "report" else "tune")
    for instance in instances(folder, split):
        others = [o for o in known if o.scenario == instance.scenario and o != instance]
        for start in STARTS:
            for seed in seeds(split, RUNS):
                yield Run(
                    instance.name, start, seed, partial(measure, instance, others, start, seed)
                )


def report(split: Split, records: list[Record]) -> str:
    names = present(STARTS, records)

    def cell(name: str, trials: int) -> str:
        regrets = [r["curve"][trials - 1] for r in records if r["optimizer"] == name]
        return pooled_and_error([regrets], 3)

    rows = [[trials, *(cell(name, trials) for name in names)] for trials in (5, 10, 25, 50)]
    legend = "Regret: mean ± standard error over all runs (runs). Lower is better."
    return "\n\n".join([legend, table(["trials", *names], rows)])


if __name__ == "__main__":
    suite = Suite("earlier", __doc__, list(STARTS), partial(runs, folder_argument()), report)
    suite.main(sys.argv[2:])
