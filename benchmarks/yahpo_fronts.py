"""Two objectives on YAHPO Gym through Optuna studies: error against the log of the training time.

The first argument is a clone of slds-lmu/yahpo_data at v1.0.2. Each objective is 0 at the best
value that a long search finds, and 1 at the median of random configurations. The hypervolume is
the area that a study's trials dominate, up to 1.1 in each.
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
from benchmarks._yahpo import SCENARIOS, Instance, folder_argument, instances
from benchmarks.fronts import REFERENCE, hypervolume

OPTIMIZERS = (OURS, "random", "tpe", "nsga2")
RUNS = 2
TRIALS = {"report": 100, "tune": 100, "quick": 16}


def measure(instance: Instance, trials: int, optimizer: str, seed: int) -> Record:
    """Run one study."""
    seed += 1000 * int(instance.task)
    study = run_study(optimizer, seed, instance.space, instance.regrets, trials, objectives=2)
    return {"volume": hypervolume(np.array([trial.values for trial in study.trials]), REFERENCE)}


def runs(folder: Path, split: Split) -> Iterator[Run]:
    return (
        Run(instance.name, name, seed, partial(measure, instance, TRIALS[split], name, seed))
        for instance in instances(folder, split)
        for name in OPTIMIZERS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    names = present(OPTIMIZERS, records)

    def cell(name: str, scenario: str) -> str:
        chosen = (r for r in records if r["optimizer"] == name and r["case"].startswith(scenario))
        return pooled_and_error([[r["volume"] for r in chosen]], 3)

    rows = [[s or "all", *(cell(name, s) for name in names)] for s in ("", *SCENARIOS)]
    legend = (
        f"Hypervolume after {TRIALS[split]} trials: mean ± standard error over all runs (runs). "
        "Higher is better."
    )
    return "\n\n".join([legend, table(["scenario", *names], rows)])


if __name__ == "__main__":
    suite = Suite("yahpo_fronts", __doc__, OPTIMIZERS, partial(runs, folder_argument()), report)
    suite.main(sys.argv[2:])
