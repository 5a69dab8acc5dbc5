"""Worker processes for test_parallel.py: `python workers.py STORAGE STUDY TRIALS [FATE...]`.

Each fate is one worker: `lives`, or killed with SIGKILL `before` or `after` taking a candidate.
The workers are forked, which spares each the cost of importing Optuna.
"""

import multiprocessing
import os
import signal
import sys

import optuna

from qcom_adapters import QCOMSampler

FATAL_TRIAL = 2


def open_storage(location):
    if "://" in location:
        return optuna.storages.RDBStorage(location)
    return optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(location))


def objective(trial):
    value = (trial.suggest_float("x", -5, 5) - 1.3) ** 2
    return value + (trial.suggest_float("y", 1e-3, 1e3, log=True) ** 0.1 - 1.4) ** 2


def work(location, name, n_trials, fate, barrier):
    study = optuna.load_study(
        study_name=name, storage=open_storage(location), sampler=QCOMSampler()
    )
    barrier.wait()
    study.optimize(objective, n_trials=n_trials if fate == "lives" else FATAL_TRIAL)
    if fate != "lives":
        trial = study.ask()
        if fate == "after":
            objective(trial)
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    location, name, n_trials, *fates = sys.argv[1:]
    open_storage(location)  # imports what the storage needs
    context = multiprocessing.get_context("fork")
    barrier = context.Barrier(len(fates), timeout=60)
    workers = [
        context.Process(target=work, args=(location, name, int(n_trials), fate, barrier))
        for fate in fates
    ]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    print(*(worker.exitcode for worker in workers))
