"""YAHPO Gym through Optuna studies: 30 tuning problems with 5 to 14 parameters.

The first argument is a clone of slds-lmu/yahpo_data at v1.0.2. Regret is 0 at the best error that a
long search finds, and 1 at the median of random configurations. The columns that begin with "no"
are ours without a mechanism of `ablation` that is there for tuning.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks._mechanisms import WITHOUT, measure_rival
from benchmarks._optimizers import OURS
from benchmarks._optuna import run_study
from benchmarks._report import pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks._yahpo import SCENARIOS, Instance, folder_argument, instances

OPTIMIZERS = (OURS, "random", "tpe", "cmaes", "gp", *WITHOUT)
RUNS = 3
TRIALS = 100
AT_ONCE = 8
# The deviation of the noise, in units of regret.
NOISE = 0.1
MODES = ("sequential", "parallel", "noisy")


def measure(instance: Instance, mode: str, trials: int, optimizer: str, seed: int) -> Record:
    """Run one study. Under noise the error is the true regret of what the study recommends."""
    rng = np.random.default_rng([seed, int(instance.task)])
    noise = NOISE if mode == "noisy" else 0
    study = run_study(
        optimizer,
        1000 * int(instance.task) + seed,
        instance.space,
        lambda parameters: instance.regret(parameters) + noise * rng.standard_normal(),
        trials - trials % AT_ONCE if mode == "parallel" else trials,
        at_once=AT_ONCE if mode == "parallel" else 1,
    )
    if mode == "noisy":
        chosen = study.sampler.recommend(study) if optimizer == OURS else study.best_params
        return {"error": instance.regret(chosen)}
    record = {"error": study.best_value}
    if mode == "sequential":
        curve = np.minimum.accumulate([trial.value for trial in study.trials])
        record["curve"] = curve.round(4).tolist()
    return record


def _trials(split: Split) -> int:
    return 16 if split == "quick" else TRIALS


def runs(folder: Path, split: Split) -> Iterator[Run]:
    for mode in MODES:
        for instance in instances(folder, split):
            on_instance = partial(measure, instance, mode, _trials(split))
            for optimizer in OPTIMIZERS:
                # GPSampler takes thirty times as long as TPE, so it gets one sequential run.
                count = RUNS if optimizer != "gp" else int(mode == "sequential")
                count *= mode == "sequential" or optimizer not in WITHOUT
                for seed in seeds(split, count)[:count]:
                    work = partial(measure_rival, on_instance, optimizer, seed)
                    yield Run(f"{mode}/{instance.name}", optimizer, seed, work)


def report(split: Split, records: list[Record]) -> str:
    names = present(OPTIMIZERS, records)
    trials = _trials(split)

    def row(label: str, cases: str, after: int | None = None) -> list[str]:
        cells = []
        for name in names:
            chosen = [r for r in records if r["optimizer"] == name and r["case"].startswith(cases)]
            regrets = [r["curve"][after - 1] if after else r["error"] for r in chosen]
            cells.append(pooled_and_error([regrets], 3))
        return [label, *cells]

    rows = [
        *(row(f"{n} trials", "sequential", n) for n in (trials // 4, trials // 2, trials)),
        *(row(f"{trials} trials, {name}", f"sequential/{name}") for name in SCENARIOS),
        row(f"{trials - trials % AT_ONCE} trials, {AT_ONCE} at a time", "parallel"),
        row(f"{trials} trials, noise of {NOISE}", "noisy"),
    ]
    legend = (
        "Regret: mean ± standard error over all runs (runs). Lower is better. Under noise it is "
        "the true regret of `recommend(study)` for ours, and of the best trial for the others."
    )
    return "\n\n".join([legend, table(["study", *names], rows)])


if __name__ == "__main__":
    suite = Suite("yahpo", __doc__, OPTIMIZERS, partial(runs, folder_argument()), report)
    suite.main(sys.argv[2:])
