"""Eight LightGBM and XGBoost tasks that report after every tree, for 20 trainings' worth of trees.

A trial's set-up counts as 5 trees. A seed picks the split of the data, so runs pair up by seed. The
warm median rule waits for an eighth of the trees. The pruner was tuned on half of the tasks, with
other seeds.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from benchmarks._boosted import HELD_OUT, TUNED
from benchmarks._curves import Training
from benchmarks._optuna import pruned_study
from benchmarks._report import pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds

PAIRINGS = ("qcom+qcom", "qcom", "tpe", "tpe+hyperband", "tpe+warm-median")
HALVES = {"tuned on": TUNED, "held out": HELD_OUT, "both halves": TUNED + HELD_OUT}
RUNS, TRAININGS = 12, 20


def measure(training: Training, trainings: int, pairing: str, seed: int) -> Record:
    study = pruned_study(pairing, seed, training.steps)
    bests = [float(f"{best:.5g}") for best in training.run(study, seed, trainings)]
    return {"curve": bests, "trials": len(study.trials)}


def runs(split: Split) -> Iterator[Run]:
    trainings = 2 if split == "quick" else TRAININGS
    return (
        Run(training.name, pairing, seed, partial(measure, training, trainings, pairing, seed))
        for training in HALVES["both halves" if split == "report" else "tuned on"]
        for pairing in PAIRINGS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    curves = {(r["case"], r["optimizer"], r["seed"]): r["curve"] for r in records}

    def excess(training: Training, pairing: str, share: float) -> list[float]:
        return [
            100 * (curve[round(share * len(curve)) - 1] / curves[case, "tpe", seed][-1] - 1)
            for (case, name, seed), curve in curves.items()
            if (case, name) == (training.name, pairing) and (case, "tpe", seed) in curves
        ]

    names = present(PAIRINGS, records)
    rows = [
        [half, round(share * TRAININGS)]
        + [pooled_and_error([excess(t, name, share) for t in trainings], 1) for name in names]
        for half, trainings in HALVES.items()
        for share in (0.5, 1)
    ]
    legend = (
        f"Best held-out loss, in % above that of TPE with no pruner after {TRAININGS} trainings: "
        "mean ± standard error (runs). Lower is better."
    )
    return "\n\n".join([legend, table(["tasks", "trainings' worth", *names], rows)])


if __name__ == "__main__":
    Suite("boosted", __doc__, PAIRINGS, runs, report).main()
