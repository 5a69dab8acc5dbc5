"""Four live models with learning curves, for 20 full trainings' worth of steps.

A pairing is a sampler and a pruner. A seed picks the split of the data, so runs pair up by seed.
The default was tuned on the network and the factorization, with other seeds.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks._curves import BOOSTING, FACTORIZATION, NETWORK, RANDOM_FEATURES, Training
from benchmarks._optuna import pruned_study
from benchmarks._report import errors_by_run, paired_wins, pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds

OURS, TPE_PAIRINGS = "qcom+qcom", ("tpe", "tpe+median", "tpe+hyperband")
PAIRINGS = (OURS, "qcom", "qcom+hyperband", *TPE_PAIRINGS, "tpe+qcom")
HALVES = {"tuned on": (NETWORK, FACTORIZATION), "held out": (BOOSTING, RANDOM_FEATURES)}
RUNS, TRAININGS = 16, 20
# With no pruner, a few runs on the network never learn and decide the mean. So those have more.
UNPRUNED, UNPRUNED_RUNS = ("qcom", "tpe"), 64


def cases(split: Split) -> tuple[Training, ...]:
    return HALVES["tuned on"] + (HALVES["held out"] if split == "report" else ())


def measure(training: Training, trainings: int, pairing: str, seed: int) -> Record:
    study = pruned_study(pairing, seed, training.steps)
    return {"error": training.run(study, seed, trainings)[-1], "trials": len(study.trials)}


def runs(split: Split) -> Iterator[Run]:
    trainings = 2 if split == "quick" else TRAININGS
    return (
        Run(training.name, pairing, seed, partial(measure, training, trainings, pairing, seed))
        for training in cases(split)
        for pairing in PAIRINGS
        if training is NETWORK or pairing not in ("qcom", "qcom+hyperband")
        for seed in seeds(
            split, UNPRUNED_RUNS if training is NETWORK and pairing in UNPRUNED else RUNS
        )
    )


def report(split: Split, records: list[Record]) -> str:
    errors, names = errors_by_run(records), present(PAIRINGS, records)

    def wins(training: Training) -> list[float]:
        """Against the pairing of TPE's that we beat least often."""
        ours = errors[training.name, OURS]
        found = [paired_wins(ours, errors[training.name, name]) for name in TPE_PAIRINGS]
        return min(filter(None, found), key=np.mean, default=[])

    losses = [
        [name, *(pooled_and_error([[*errors[t.name, name].values()]], 3) for t in cases(split))]
        for name in names
    ]
    losses.append(["**won**", *(pooled_and_error([wins(t)], 2) for t in cases(split))])
    halves = {**HALVES, "both halves": cases("report")}
    totals = [[half, pooled_and_error([*map(wins, each)], 2)] for half, each in halves.items()]
    unpruned = paired_wins(*(errors[NETWORK.name, name] for name in UNPRUNED))
    totals.append(["the network, both with no pruner", pooled_and_error([unpruned], 2)])
    legend = (
        "Best held-out loss of a finished training: mean ± standard error (runs). Lower is better. "
        f"The last row is the share of paired runs that {OURS} wins against TPE's strongest "
        "pairing with one of Optuna's pruners or none."
    )
    header = ["pairing", *(training.name for training in cases(split))]
    return "\n\n".join([legend, table(header, losses), table(["models", "won"], totals)])


if __name__ == "__main__":
    Suite("curves", __doc__, PAIRINGS, runs, report).main()
