"""The 26 live tuning tasks, scored by five-fold cross-validation. Work is counted in fits.

Each is compared with TPE's 300 fits, which are 60 trials, in cross-validation and on rows that the
study never saw. A seed picks the split of the data, so runs pair up by seed. The race was tuned on
half of the tasks, with other seeds.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from optuna.trial import TrialState

from benchmarks._optuna import pruned_study, suggest_all
from benchmarks._report import paired_wins, pooled_and_error, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks._tasks import FOLDS, HELD_OUT, TUNED, Task

OURS, WILCOXON = "qcom+racing", "tpe+wilcoxon"
# The counts of fits at which each pairing is read.
STOPS = {OURS: (50, 100), WILCOXON: (50, 100), "tpe": (50, 100, 300)}
HALVES = {"tuned on": TUNED, "held out": HELD_OUT, "both halves": TUNED + HELD_OUT}
RUNS = 6


def measure(task: Task, stops: tuple[int, ...], pairing: str, seed: int) -> Record:
    """At each stop: the best finished trial's mean loss, and its loss on the unseen rows."""
    study, fits, finished = pruned_study(pairing, seed, FOLDS), 0, []
    while fits < stops[-1]:
        trial = study.ask()
        parameters, losses = suggest_all(trial, task.space), []
        for fold in range(FOLDS):
            losses.append(task.loss(parameters, seed, fold))
            trial.report(losses[-1], fold)
            if fold < FOLDS - 1 and trial.should_prune():
                break
        fits += len(losses)
        if len(losses) == FOLDS:
            finished.append((np.mean(losses), fits, parameters))
        # WilcoxonPruner's manual advises to return the mean so far, so that TPE learns from it.
        is_told = len(losses) == FOLDS or pairing == WILCOXON
        study.tell(trial, *([np.mean(losses)] if is_told else [None, TrialState.PRUNED]))
    bests = [min(trial for trial in finished if trial[1] <= stop) for stop in stops]
    return {
        "cross-validation": [float(f"{mean:.8g}") for mean, _, _ in bests],
        "unseen rows": [float(f"{task.loss(best, seed):.8g}") for _, _, best in bests],
        "trials": len(study.trials),
    }


def runs(split: Split) -> Iterator[Run]:
    for task in HALVES["both halves" if split == "report" else "tuned on"]:
        for pairing, stops in STOPS.items():
            stops = (FOLDS,) * len(stops) if split == "quick" else stops
            for seed in seeds(split, RUNS):
                yield Run(task.name, pairing, seed, partial(measure, task, stops, pairing, seed))


def report(split: Split, records: list[Record]) -> str:
    def losses(task: Task, score: str, pairing: str, fits: int) -> dict[int, float]:
        own = [r for r in records if (r["case"], r["optimizer"]) == (task.name, pairing)]
        return {r["seed"]: r[score][STOPS[pairing].index(fits)] for r in own}

    def won(tasks: list[Task], score: str, *sides: tuple[str, int]) -> str:
        pairs = [paired_wins(*(losses(task, score, *side) for side in sides)) for task in tasks]
        return pooled_and_error(pairs, 2)

    matches = [
        ((OURS, 100), ("tpe", 300)),
        ((OURS, 100), (WILCOXON, 100)),
        ((OURS, 50), (WILCOXON, 50)),
        ((WILCOXON, 100), ("tpe", 300)),
    ]
    rows = [
        [*(f"{name}, {fits} fits" for name, fits in sides), score]
        + [won(tasks, score, *sides) for tasks in HALVES.values()]
        for sides in matches
        for score in ("cross-validation", "unseen rows")
    ]
    legend = "Paired runs won: share ± standard error (pairs). A tie counts as half."
    return "\n\n".join([legend, table(["", "against", "on", *HALVES], rows)])


if __name__ == "__main__":
    Suite("folds", __doc__, list(STOPS), runs, report).main()
