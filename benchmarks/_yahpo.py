"""Three scenarios of YAHPO Gym (Pfisterer and others, arXiv:2109.03670), at full fidelity.

Each is a network that predicts the outcome of real tuning runs. The files are not ours: `folder` is
a clone of slds-lmu/yahpo_data at v1.0.2.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks._optuna import Dimension, Parameters
from benchmarks._suite import Split

FULL_FIDELITY = {"epoch": 52, "trainsize": 1, "repl": 10}
INSTANCES_PER_SCENARIO = 10
RANDOM_POINTS = 3000
# The search for the best value: so many hill climbers try so many sparse moves in each round.
CLIMBERS, MOVES, SEARCH_ROUNDS = 40, 8, 60


@dataclass(frozen=True)
class Scenario:
    """The order of a network's inputs, of which the first names the task, and its outputs."""

    categories: str
    numbers: str
    accuracy_output: int
    perfect_accuracy: float
    time_output: int


SCENARIOS = {
    "lcbench": Scenario(
        "OpenML_task_id",
        "epoch batch_size learning_rate momentum weight_decay num_layers max_units max_dropout",
        1,
        100,
        0,
    ),
    "rbv2_rpart": Scenario(
        "task_id num.impute.selected.cpo", "cp maxdepth minbucket minsplit trainsize repl", 0, 1, 6
    ),
    "rbv2_xgboost": Scenario(
        "task_id booster num.impute.selected.cpo",
        "nrounds eta gamma lambda alpha subsample max_depth min_child_weight colsample_bytree "
        "colsample_bylevel rate_drop skip_drop trainsize repl",
        0,
        1,
        6,
    ),
}


@dataclass(frozen=True)
class Instance:
    """One scenario on one data set."""

    folder: Path
    scenario: str
    task: str

    @property
    def name(self) -> str:
        return f"{self.scenario}/{self.task}"

    @property
    def space(self) -> list[Dimension]:
        return _space(self.folder, self.scenario)[1]

    def predict(self, configurations: Sequence[Parameters]) -> np.ndarray:
        """A row for each configuration: its error rate, and the log of its training time."""
        scenario = SCENARIOS[self.scenario]
        network, codes = _network(self.folder, self.scenario)
        names = scenario.categories.split()
        rows = [{names[0]: self.task, **FULL_FIDELITY, **given} for given in configurations]
        categories = [[codes[name][row[name]] for name in names] for row in rows]
        numbers = [[row.get(name, 0) for name in scenario.numbers.split()] for row in rows]
        inputs = {"x_cat": np.array(categories, np.int32), "x_cont": np.array(numbers, np.float32)}
        outputs = network.run(None, inputs)[0].astype(float)
        error = 1 - outputs[:, scenario.accuracy_output] / scenario.perfect_accuracy
        return np.column_stack([error, np.log(outputs[:, scenario.time_output].clip(1e-6))])

    def regret(self, parameters: Parameters, objective: int = 0) -> float:
        """0 at the best value that a long search finds, 1 at random configurations' median."""
        best, median = _scale(self, objective)
        return float(self.predict([parameters])[0, objective] - best) / (median - best)

    def regrets(self, parameters: Parameters) -> list[float]:
        """The regret in error and in log training time."""
        return [self.regret(parameters, objective) for objective in (0, 1)]

    def configuration(self, shares: Sequence[float]) -> Parameters:
        """The configuration at a point of the unit cube."""
        parameters: Parameters = {}
        for d, share in zip(self.space, shares, strict=True):
            if d.parent is not None and parameters[d.parent] not in d.when:
                continue
            if d.kind == "categorical":
                parameters[d.name] = d.choices[min(int(share * len(d.choices)), len(d.choices) - 1)]
            else:
                value = (
                    d.low * (d.high / d.low) ** share if d.log else d.low + share * (d.high - d.low)
                )
                parameters[d.name] = round(value) if d.kind == "int" else value
        return parameters


def folder_argument() -> Path:
    """The folder that the command line names first."""
    if len(sys.argv) < 2 or not all(Path(sys.argv[1], name).is_dir() for name in SCENARIOS):
        sys.exit("The first argument must be a clone of slds-lmu/yahpo_data at v1.0.2.")
    return Path(sys.argv[1])


def instances(folder: Path, split: Split) -> list[Instance]:
    """Instances of every scenario, from every third task. Tuning has another third."""
    each = 1 if split == "quick" else INSTANCES_PER_SCENARIO
    return [
        Instance(folder, scenario, task)
        for scenario in SCENARIOS
        for task in sorted(_space(folder, scenario)[0], key=int)[int(split == "report") :: 3][:each]
    ]


@cache
def _space(folder: Path, scenario: str) -> tuple[list[str], list[Dimension]]:
    """The task ids, and the parameters with parents before their children."""
    described = json.loads((folder / scenario / "config_space.json").read_text())
    conditions = {
        c["child"]: {"parent": c["parent"], "when": tuple(c.get("values") or [c["value"]])}
        for c in described["conditions"]
    }
    entries = {entry["name"]: entry for entry in described["hyperparameters"]}
    tasks = entries.pop(SCENARIOS[scenario].categories.split()[0])["choices"]
    space = [
        Dimension(
            name,
            entry["type"].removeprefix("uniform_"),
            entry.get("lower", 0),
            entry.get("upper", 0),
            entry.get("log", False),
            tuple(entry.get("choices", ())),
            **conditions.get(name, {}),
        )
        for name, entry in entries.items()
        if name not in FULL_FIDELITY
    ]
    return tasks, sorted(space, key=lambda dimension: dimension.parent is not None)


@cache
def _network(folder: Path, scenario: str) -> tuple[Any, dict[str, dict[str, int]]]:
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    network = onnxruntime.InferenceSession(str(folder / scenario / "model.onnx"), options)
    return network, json.loads((folder / scenario / "encoding.json").read_text())


@cache
def _scale(instance: Instance, objective: int) -> tuple[float, float]:
    """The best value of an objective, and the median value of random configurations."""

    def values_at(points: np.ndarray) -> np.ndarray:
        rows = points.reshape(-1, size).clip(0, 1).tolist()
        return instance.predict(list(map(instance.configuration, rows)))[:, objective]

    rng, size = np.random.default_rng(0), len(instance.space)
    median = np.median(values_at(rng.random((RANDOM_POINTS, size))))
    # The best value is often at a wall, so many starts lie on one.
    points = rng.uniform(-0.2, 1.2, (RANDOM_POINTS, size)).clip(0, 1)
    values = values_at(points)
    for _ in range(SEARCH_ROUNDS):
        kept = np.argsort(values)[:CLIMBERS]
        points, values = points[kept], values[kept]
        shape = (CLIMBERS, MOVES, size)
        steps = rng.standard_normal(shape) * 10 ** rng.uniform(-2, 0, (CLIMBERS, MOVES, 1))
        tried = (points[:, None] + steps * (rng.random(shape) < 0.3)).clip(0, 1)
        found = values_at(tried).reshape(CLIMBERS, MOVES)
        better = found.min(axis=1) < values
        points[better] = tried[better, found.argmin(axis=1)[better]]
        values = np.minimum(values, found.min(axis=1))
    return float(values.min()), float(median)
