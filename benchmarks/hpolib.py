"""HPOLib's four tables of real training runs, through Optuna studies.

Each trial gets the validation loss of a random one of the network's four seeds. True regret is that
of the mean over the seeds: 0 for the best network, and 1 at the best hundredth of them. It is taken
at `recommend(study)` for ours, and at the best trial for the others.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks._hpolib import HELD_OUT, TUNED, table
from benchmarks._optimizers import OURS
from benchmarks._optuna import new_study, suggest_all
from benchmarks._report import pooled_and_error
from benchmarks._report import table as markdown
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds

OPTIMIZERS = (OURS, "tpe")
RUNS = 20
STOPS = {"report": (50, 100), "tune": (50, 100), "quick": (4, 12)}


def measure(name: str, stops: tuple[int, ...], optimizer: str, seed: int) -> Record:
    """Run one study, and read it at each stop."""
    runs, rng, study = table(name), np.random.default_rng(seed), new_study(optimizer, seed)
    regrets = []
    for count in np.diff(stops, prepend=0):
        study.optimize(lambda trial: rng.choice(runs.seeds(suggest_all(trial, runs.space))), count)
        chosen = study.sampler.recommend(study) if optimizer == OURS else study.best_params
        regrets.append(round(runs.regret(chosen), 4))
    return {"regrets": regrets}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(name, optimizer, seed, partial(measure, name, STOPS[split], optimizer, seed))
        for name in (TUNED + HELD_OUT if split == "report" else TUNED)
        for optimizer in OPTIMIZERS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    def cell(names: tuple[str, ...], optimizer: str, stop: int) -> str:
        own = [r for r in records if r["optimizer"] == optimizer]
        regrets = [[r["regrets"][stop] for r in own if r["case"] == name] for name in names]
        return pooled_and_error(regrets, 2)

    rows = [
        [half, trials, *(cell(names, optimizer, stop) for optimizer in OPTIMIZERS)]
        for half, names in (("tuned on", TUNED), ("held out", HELD_OUT))
        for stop, trials in enumerate(STOPS[split])
    ]
    legend = "True regret: mean ± standard error (runs). Lower is better."
    return "\n\n".join([legend, markdown(["tables", "trials", *OPTIMIZERS], rows)])


if __name__ == "__main__":
    Suite("hpolib", __doc__, OPTIMIZERS, runs, report).main()
