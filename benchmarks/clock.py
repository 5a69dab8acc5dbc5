"""Tuning by the clock on YAHPO Gym: `lcbench` by epoch, and `rbv2_xgboost` by training size.

The first argument is a clone of slds-lmu/yahpo_data at v1.0.2. Time is simulated from the predicted
runtimes, in units of the mean full training of random configurations. Regret is that of the best
finished training, and at most 1. A run ends at time 30, or after 400 trials. Our sampler is given
`max_time`. DEHB needs NumPy 1, and so a virtualenv of its own.
"""

from __future__ import annotations

import sys
import tempfile
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks._optuna import Parameters, pruned_study, suggest_all
from benchmarks._report import pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from benchmarks._yahpo import Instance, folder_argument, instances

OURS = "qcom+qcom"
OPTIMIZERS = (OURS, "tpe+hyperband", "tpe+median", "dehb")
# The parameter that counts the work, and its value at each step.
FIDELITIES = {
    "lcbench": ("epoch", np.arange(1, 53)),
    "rbv2_xgboost": ("trainsize", np.arange(1, 28) / 27),
}
RUNS, MOST_TRIALS = 2, 400
TIMES = np.arange(1, 31)


@cache
def _unit(instance: Instance) -> float:
    """The mean seconds of a full training."""
    shares = np.random.default_rng(0).random((2000, len(instance.space))).tolist()
    return float(np.exp(instance.predict([*map(instance.configuration, shares)])[:, 1]).mean())


class Simulation:
    """One run's time so far, and the best finished regret at each of `TIMES`."""

    def __init__(self, instance: Instance, end: float) -> None:
        self.instance, self.end, self.now, self.trials = instance, end, 0.0, 0
        self.regrets = np.ones(len(TIMES))
        self.name, self.levels = FIDELITIES[instance.scenario]

    @property
    def is_over(self) -> bool:
        return self.now >= self.end or self.trials >= MOST_TRIALS

    def curve(self, parameters: Parameters) -> tuple[list[float], list[float]]:
        """The error at each step, and the time that it takes to get there."""
        rows = [{**parameters, self.name: level} for level in self.levels]
        errors, logs = self.instance.predict(rows).T
        return errors.tolist(), (
            np.maximum.accumulate(np.exp(logs)) / _unit(self.instance)
        ).tolist()

    def charge(self, parameters: Parameters, step: int, time: float) -> None:
        """Count a training that went as far as `step`."""
        self.now, self.trials = self.now + time, self.trials + 1
        if step == len(self.levels):
            regret = np.where(self.now <= TIMES, self.instance.regret(parameters), 1)
            self.regrets = np.minimum(self.regrets, regret)


def through_optuna(simulation: Simulation, optimizer: str, seed: int) -> None:
    from optuna.trial import TrialState

    last, ours = len(simulation.levels), {"max_time": TIMES[-1]} if optimizer == OURS else {}
    study = pruned_study(optimizer, seed, last, **ours)
    while not simulation.is_over:
        trial = study.ask()
        parameters = suggest_all(trial, simulation.instance.space)
        errors, times = simulation.curve(parameters)
        for step, error in enumerate(errors, 1):
            trial.report(error, step)
            if step < last and trial.should_prune():
                break
        trial.set_user_attr("seconds", times[step - 1])
        study.tell(trial, *([error] if step == last else [None, TrialState.PRUNED]))
        simulation.charge(parameters, step, times[step - 1])


def dehb(simulation: Simulation, seed: int) -> None:
    """DEHB with its defaults. A configuration that is promoted pays only for the further steps."""
    from dehb import DEHB

    instance, paid = simulation.instance, dict[bytes, float]()
    with tempfile.TemporaryDirectory() as folder:
        optimizer = DEHB(
            dimensions=len(instance.space),
            min_fidelity=1,
            max_fidelity=len(simulation.levels),
            n_workers=1,
            seed=seed,
            output_path=folder,
            save_freq="end",
            log_level="ERROR",
        )
        while not simulation.is_over:
            job = optimizer.ask()
            shares, step = np.asarray(job["config"]), round(job["fidelity"])
            parameters = instance.configuration(shares.tolist())
            errors, times = simulation.curve(parameters)
            time = max(times[step - 1] - paid.get(shares.tobytes(), 0), 0)
            paid[shares.tobytes()] = times[step - 1]
            optimizer.tell(job, {"fitness": errors[step - 1], "cost": time})
            simulation.charge(parameters, step, time)


def measure(instance: Instance, end: float, optimizer: str, seed: int) -> Record:
    simulation, seed = Simulation(instance, end), 1000 * int(instance.task) + seed
    if optimizer == "dehb":
        dehb(simulation, seed)
    else:
        through_optuna(simulation, optimizer, seed)
    return {"curve": simulation.regrets.round(4).tolist(), "trials": simulation.trials}


def runs(folder: Path, split: Split) -> Iterator[Run]:
    end = 2 if split == "quick" else TIMES[-1]
    return (
        Run(instance.name, optimizer, seed, partial(measure, instance, end, optimizer, seed))
        for instance in instances(folder, split)
        if instance.scenario in FIDELITIES
        for optimizer in OPTIMIZERS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    names = present(OPTIMIZERS, records)
    curves = {n: np.array([r["curve"] for r in records if r["optimizer"] == n]) for n in names}
    rows = [
        [f"time {time}", *(pooled_and_error([[*curves[n][:, time - 1]]], 3) for n in names)]
        for time in (5, 10, 30)
    ]
    if "tpe+hyperband" in curves:
        goal = curves["tpe+hyperband"][:, -1].mean()
        times = (min(TIMES[curves[n].mean(axis=0) <= goal + 1e-12], default="never") for n in names)
        rows.append(["time to reach what tpe+hyperband has at 30", *times])
    legend = "Regret: mean ± standard error over all runs (runs). Lower is better."
    return "\n\n".join([legend, table(["", *names], rows)])


if __name__ == "__main__":
    Suite("clock", __doc__, OPTIMIZERS, partial(runs, folder_argument()), report).main(sys.argv[2:])
