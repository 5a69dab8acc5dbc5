"""An adapter for another tuning library, on `QCOMStrategy` alone.

This host names its trials, maximizes, and has forbidden and unused parameters. It saves and
restores its searcher while a trial is running.
"""

import tempfile
from pathlib import Path

from qcom_adapters import Categorical, QCOMStrategy, Real


class Searcher:
    def __init__(self, space, is_allowed, used_names, seed=None):
        self.strategy = QCOMStrategy(space, seed=seed)
        self.is_allowed, self.used_names = is_allowed, used_names

    def suggest(self, trial):
        batch = self.strategy.ask(1)
        while not self.is_allowed(batch.x[0]):
            self.strategy.reject(batch.ids, 1.0)
            batch = self.strategy.ask(1)
        config = {name: batch.x[0][name] for name in self.used_names(batch.x[0])}
        self.strategy.amend(batch.ids, config)
        self.strategy.notes[trial] = int(batch.ids[0])
        return config

    def complete(self, trial, score=None):
        value = float("nan") if score is None else -score
        self.strategy.tell(self.strategy.notes.pop(trial), value)

    def save(self, path):
        self.strategy.save(path)

    def restore(self, path):
        self.strategy = self.strategy.resume(path)


def main():
    solvers = Categorical(["adam", "sgd"])
    searcher = Searcher(
        {"solver": solvers, "rate": Real(1e-4, 1, log=True), "momentum": (0, 1)},
        is_allowed=lambda c: c["rate"] < 0.5,
        used_names=lambda c: ["solver", "rate", "momentum"][: 3 if c["solver"] == "sgd" else 2],
        seed=0,
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "searcher.json")
        for trial in map(str, range(40)):
            config = searcher.suggest(trial)
            searcher.save(path)
            searcher.restore(path)
            searcher.complete(trial, config.get("momentum", 0.5) - abs(config["rate"] - 0.1))
    print(searcher.strategy.best.x)
    assert searcher.strategy.best.x["solver"] == "sgd"


if __name__ == "__main__":
    main()
