"""How release 0.2.0 (commit b4aeba0) wrote `samples/0.2.0/`. They are never written again.

With that commit on the path: `python make_samples_0_2.py checkpoint nevergrad skopt objects` on
the lowest supported versions, as older NumPy cannot read a newer one's pickles, and
`python make_samples_0_2.py optuna signatures docs` on Optuna 5.

The tests reuse `CASES`, and each host's `ask`, `tell` and `step`. The rest reads 0.2.0's internals.
"""

import json
import lzma
import pickle
import re
import runpy
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import nevergrad as ng
import numpy as np
import optuna
import skopt
from scipy.stats import loguniform
from sklearn.datasets import load_iris
from sklearn.naive_bayes import GaussianNB

import qcom_adapters
from qcom_adapters import (
    AutoSettings,
    Categorical,
    Integer,
    PaperSettings,
    QCOMSampler,
    QCOMStrategy,
    Real,
    minimize,
)
from qcom_adapters.nevergrad import ParametrizedMQCOM
from qcom_adapters.skopt import QCOMOptimizer, QCOMSearchCV

FIRST = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("make_samples.py"))))
MODULES = FIRST.MODULES | {"": FIRST.MODULES[""] + " Real Integer Categorical scipy_method"}
PAPER = {"t_max": 0.3, "k_max": 8, "n_points": 2}
KINDS = ["plain", "gated", "deep"]
SPACE = {
    "x": Real(-5, 5),
    "y": Real(-np.inf, np.inf, window=(-5, 5)),
    "width": Integer(1, 64, log=True),
    "kind": Categorical(KINDS),
}


class Case(NamedTuple):
    """A run, and where it is stopped: after so many results in a phase of this class."""

    phase: str | None  # None runs it to its end
    results: int
    budget: int
    settings: AutoSettings | PaperSettings | None = None
    n_objectives: int = 1
    noise: float = 0.0
    is_named: bool = False  # with the further variables of SPACE
    is_constrained: bool = False  # by x <= 1


CASES = {
    "guided": Case("Guided", 9, 60),
    "descent": Case("Descent", 9, 1200),
    "ripple_test": Case("RippleTest", 2, 1200),
    "polish": Case("Polish", 6, 1200),
    "annealing": Case("Annealing", 20, 200, AutoSettings(search="annealing")),
    "cloud": Case("Cloud", 20, 200, AutoSettings(search="cloud")),
    "swarm": Case("Swarm", 20, 200, AutoSettings(search="swarm")),
    "front_swarm": Case("FrontSwarm", 20, 1200, n_objectives=2),
    "noisy": Case("Annealing", 95, 130, AutoSettings(search="annealing", noisy=True), noise=0.1),
    "named": Case("Guided", 12, 60, is_named=True, is_constrained=True),
    "paper": Case("ProbeSearch", 9, 600, PaperSettings(**PAPER)),
    "paper_polish": Case("Polish", 6, 600, PaperSettings(**PAPER)),
    "paper_finished": Case(None, 0, 600, PaperSettings(**PAPER)),
    "race": Case("Cloud", 20, 2500),
    "guided_noisy": Case("Guided", 40, 80, AutoSettings(noisy=True), noise=0.1),
    "paper_differences": Case(
        "DifferenceSearch", 9, 600, PaperSettings.named("M-COM/FDGA", **PAPER)
    ),
    "paper_gradients": Case("GradientSearch", 5, 600, PaperSettings.named("M-COM", **PAPER)),
}
# Every host stores the same state, so the last few cases are kept as checkpoints only.
COMMON = list(CASES)[:-4]
NAMES = {
    "checkpoint": list(CASES),
    "nevergrad": COMMON,
    "skopt": [name for name in COMMON if CASES[name].n_objectives == 1],
    "optuna": COMMON,
}


def loss(point):
    """Of [x, y], or of [x, y, width, kind]."""
    x, y, *others = point
    return FIRST.bowl([x, y]) + (abs(others[0] - 8) / 8 + KINDS.index(others[1]) if others else 0)


def gradient(point):
    offset = np.asarray(point) - FIRST.OPTIMUM
    return 2 * offset + 0.4 * offset.sum() ** 3


def violations(trial):
    return [trial.params["x"] - 1]


class Host:
    """`ask` gives a key and a point as a list. `tell` takes both, and a list of values."""

    def __init__(self, case, optimizer):
        self.case, self.optimizer = case, optimizer

    def finish(self, key, point, error=0.0):
        values = [loss(point) + error, (point[0] + 2) ** 2 + point[1] ** 2]
        self.tell(key, point, values[: self.case.n_objectives])

    def step(self, error=0.0):
        key, point = self.ask()
        self.finish(key, point, error)
        return point

    def strategy(self):
        return self.optimizer._strategy


class Checkpoint(Host):
    @classmethod
    def new(cls, case):
        space = SPACE if case.is_named else FIRST.BOUNDS
        options = {"settings": case.settings, "n_objectives": case.n_objectives}
        return cls(case, QCOMStrategy(space, case.budget, seed=5, **options))

    def ask(self):
        batch = self.optimizer.ask(1)
        return int(batch.ids[0]), listed(batch.x[0])

    def tell(self, key, point, values):
        broken = [point[0] - 1] if self.case.is_constrained else None
        slopes = [gradient(point)] if self.optimizer.needs_gradients else None
        self.optimizer.tell([key], [values], broken, gradients=slopes)

    def strategy(self):
        return self.optimizer

    def write(self, path, keys):
        self.optimizer.save(path)
        return {"keys": keys, **result_of(self.optimizer)}


class Nevergrad(Host):
    @classmethod
    def new(cls, case):
        space = ng.p.Array(shape=(2,), lower=-5, upper=5)
        if case.is_named:
            width = ng.p.Log(lower=1, upper=64).set_integer_casting()
            x, y = ng.p.Scalar(lower=-5, upper=5), ng.p.Scalar()
            space = ng.p.Dict(x=x, y=y, width=width, kind=ng.p.Choice(KINDS))
        space.random_state.seed(5)
        return cls(case, ParametrizedMQCOM(case.settings)(space, case.budget))

    def ask(self):
        candidate = self.optimizer.ask()
        return candidate, listed(candidate.value)

    def tell(self, key, point, values):
        self.optimizer.tell(key, values, [point[0] - 1] if self.case.is_constrained else None)

    def report(self):
        optimizer = self.optimizer
        return {
            "counts": [optimizer.num_ask, optimizer.num_tell],
            "front": [listed(each.value) for each in optimizer.pareto_front()],
            "losses": [each.losses.tolist() for each in optimizer.pareto_front() if each.loss],
        }

    def write(self, path, keys):
        """The dump, and after it a second pickle with the candidates that are out."""
        self.optimizer.dump(path)
        with path.open("ab") as file:
            pickle.dump(keys, file)
        return self.report()


class Skopt(Host):
    @classmethod
    def new(cls, case):
        dimensions = list(FIRST.BOUNDS)
        if case.is_named:
            dimensions += [skopt.space.Integer(1, 64, "log-uniform", name="width"), KINDS]
        options = {"n_calls": case.budget, "random_state": 5, "settings": case.settings}
        return cls(case, QCOMOptimizer(dimensions, **options))

    def ask(self):
        return None, listed(self.optimizer.ask())

    def tell(self, key, point, values):
        self.optimizer.tell(point, values[0])

    def write(self, path, keys):
        result = self.optimizer.get_result()
        skopt.dump((self.optimizer, result), path)
        points = {name: listed(result[name]) for name in ("x", "recommended_x")}
        return {"keys": keys, "fun": result.fun, "nfev": len(result.x_iters), **points}


class Optuna(Host):
    @classmethod
    def new(cls, case, **options):
        options = options or {"n_trials": case.budget, "seed": 5, "settings": case.settings}
        sampler = QCOMSampler(
            **options, constraints_func=violations if case.is_constrained else None
        )
        directions = ["minimize"] * case.n_objectives
        return cls(
            case, optuna.create_study(study_name="s", directions=directions, sampler=sampler)
        )

    def ask(self):
        trial = self.optimizer.ask()
        point = [trial.suggest_float(name, -5, 5) for name in "xy"]
        if self.case.is_named:
            point.append(trial.suggest_int("width", 1, 64, log=True))
            point.append(trial.suggest_categorical("kind", KINDS))
        return trial.number, point

    def tell(self, key, point, values):
        if np.isnan(values[0]):
            self.optimizer.tell(key, state=optuna.trial.TrialState.FAIL)
        else:
            self.optimizer.tell(key, values)

    def strategy(self):
        with self.optimizer.sampler._planner(self.optimizer) as planner:
            return planner._worker.search.strategy

    def write(self, path, keys):
        study, to_json = self.optimizer, optuna.distributions.distribution_to_json
        rows = [
            {"state": t.state.name, "params": t.params, "values": t.values, "attrs": t.system_attrs}
            for t in study.trials
        ]
        space = {name: to_json(d) for name, d in study.trials[0].distributions.items()}
        path.write_text(json.dumps({"space": space, "trials": rows}))
        return {"keys": keys, "recommended": listed(study.sampler.recommend(study))}


HOSTS = {"checkpoint": Checkpoint, "nevergrad": Nevergrad, "skopt": Skopt, "optuna": Optuna}


def listed(point):
    values = [point[name] for name in SPACE if name in point] if isinstance(point, dict) else point
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def result_of(strategy):
    result = strategy.result()
    names = ["fun", "nfev", "nfail", "feasible", "violation", "noisy", "history", "pareto_fun"]
    report = {name: np.asarray(result[name]).tolist() for name in names if name in result}
    points = {name: listed(result[name]) for name in ("x", "recommended_x")}
    return {**report, **points, "done": strategy.done, "budget": strategy.budget}


def run_into_phase(kind, case):
    """Returns a host in the case's phase, with one failure behind it, and what is out."""
    host, rng = kind.new(case), np.random.default_rng(0)

    def in_phase():
        return type(host.strategy()._engine.search.phase).__name__ == case.phase

    for error in (0.0, 0.0, 0.0, np.nan):
        host.step(error)
    if case.phase is None:
        while not host.strategy().done:
            host.step()
        return host, []
    left = case.results
    while left:
        host.step(case.noise * rng.standard_normal())
        left -= in_phase()
        assert not host.strategy().done, (kind, case)
    out = [host.ask(), host.ask()]
    assert in_phase(), (kind, case)
    return host, out


def write_cases(part, scratch):
    for name in NAMES[part]:
        host, out = run_into_phase(HOSTS[part], CASES[name])
        report = host.write(scratch / name, [key for key, _ in out])
        report["pending"] = [point for _, point in out]
        if name.startswith("paper"):
            for key, point in out:
                host.finish(key, point)
            report["next"] = [host.step() for _ in range(6 if name == "paper_polish" else 12)]
        yield name, report


def run_with_log(folder, budget):
    """A call of `minimize` that goes on from the checkpoint and the log in this folder."""
    return minimize(
        lambda x: np.nan if x["width"] > 32 else loss(listed(x)),
        SPACE,
        budget=budget,
        seed=5,
        constraints={"type": "ineq", "fun": lambda x: 1 - x["x"]},
        checkpoint=folder / "run",
        log=folder / "log",
    )


def write_objects(scratch):
    result = run_with_log(scratch, 15)
    yield "run", {"x": listed(result.x), "fun": result.fun, "nfev": result.nfev}
    yield "log", {}

    host, out = run_into_phase(Checkpoint, CASES["named"])
    (scratch / "strategy").write_bytes(pickle.dumps((host.strategy(), host.strategy().pending)))
    keys, pending = zip(*out, strict=True)
    yield "strategy", {**result_of(host.strategy()), "keys": keys, "pending": pending}

    settings = [AutoSettings(search="cloud", radius=0.2, polish=0.1), CASES["paper"].settings]
    (scratch / "arguments").write_bytes(pickle.dumps((settings, SPACE)))
    yield "arguments", {"fields": [vars(each) for each in settings]}

    sampler = QCOMSampler(60, seed=5, settings=AutoSettings(radius=0.2))
    (scratch / "sampler").write_bytes(pickle.dumps(sampler))
    yield "sampler", {"n_trials": 60, "seed": 5, "radius": 0.2}

    X, y = load_iris(return_X_y=True)
    space = {"var_smoothing": loguniform(1e-3, 10), "priors": [None, (0.2, 0.3, 0.5)]}
    search = QCOMSearchCV(GaussianNB(), space, n_iter=6, cv=2, random_state=0).fit(X, y)
    (scratch / "search").write_bytes(pickle.dumps(search))
    scores = search.cv_results_["mean_test_score"].tolist()
    yield "search", {"scores": scores, "score": search.score(X, y)}


def docs_code():
    """The Python blocks of the README and the docs, as one page for `.ci/run_page.py`."""
    root, parts = Path(qcom_adapters.__file__).parents[1], ["# The code in the docs of 0.2.0\n"]
    for page in [root / "README.md", *sorted(root.glob("docs/*.md"))]:
        if blocks := re.findall(r"^```python\n.*?^```\n", page.read_text(), re.M | re.S):
            parts += [f"## {page.relative_to(root)}\n", *blocks]
    return "\n".join(parts)


def main(parts, scratch):
    assert qcom_adapters.__version__ == "0.2.0"
    assert qcom_adapters.storage.migrations.VERSION == 2
    samples = Path(__file__).with_name("samples") / "0.2.0"
    samples.mkdir(exist_ok=True)
    for part in parts:
        if part == "signatures":
            FIRST.write_json(samples / "signatures.json", FIRST.signatures(MODULES))
        elif part == "docs":
            (samples / "docs.md").write_text(docs_code())
        else:
            (samples / part).mkdir(exist_ok=True)
            cases = write_objects(scratch) if part == "objects" else write_cases(part, scratch)
            reports = dict(cases)
            for name in reports:
                packed = lzma.compress((scratch / name).read_bytes())
                (samples / part / f"{name}.xz").write_bytes(packed)
            FIRST.write_json(samples / part / "reported.json", reports)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1:], Path(folder))
