"""How release 0.1.0 (commit 9b0f89b) wrote `samples/`. They are never written again.

With that commit on the path: `python make_samples.py checkpoint nevergrad skopt objects`
on the lowest supported versions, as older NumPy cannot read a newer one's pickles, and
`python make_samples.py optuna signatures` on Optuna 5.

The tests reuse `bowl` and the `ask` and `tell` of each host. The rest reads 0.1.0's internals.
"""

import importlib
import inspect
import json
import lzma
import pickle
import sys
import tempfile
from pathlib import Path

import nevergrad as ng
import numpy as np
import optuna
import skopt
from sklearn.datasets import load_iris
from sklearn.naive_bayes import GaussianNB

import qcom_adapters
from qcom_adapters import AutoSettings, PaperSettings, QCOMSampler, QCOMStrategy
from qcom_adapters.nevergrad import MQCOM, ParametrizedMQCOM
from qcom_adapters.skopt import QCOMOptimizer, QCOMSearchCV

BUDGET = 600
BOUNDS = [(-5.0, 5.0)] * 2
OPTIMUM = np.array([1.3, -2.1])
NOISE = 0.1
PAPER = {"t_max": 0.3, "k_max": 12, "n_points": 2}
# For each sample, its settings and the class of the phase in which it was saved.
PHASES = {
    "descent": (None, "Descent"),
    "polish": (None, "Polish"),
    "annealing": (None, "Search"),
    "noisy": (None, "Search"),
    "paper": (PaperSettings(**PAPER), "PaperSearch"),
}
CHECKPOINT_PHASES = {
    "paper_polish": (PaperSettings(**PAPER), "Polish"),
    "paper_differences": (PaperSettings.named("M-COM/FDGA", **PAPER), "PaperSearch"),
    "paper_finished": (PaperSettings(**PAPER), None),
    "constrained": (None, "Search"),
}
MODULES = {
    "": "minimize QCOMStrategy Batch AutoSettings PaperSettings QCOMSampler",
    ".optuna": "QCOMSampler",
    ".nevergrad": "MQCOM ParametrizedMQCOM",
    ".skopt": "qcom_minimize QCOMOptimizer QCOMSearchCV PlotModel",
    ".problems": None,
    ".analysis": None,
    ".plots": None,
}


def bowl(x):
    """Lowest at OPTIMUM, where it is 0. The fourth power keeps a polish busy for a while."""
    offset = np.asarray(x) - OPTIMUM
    return float(offset @ offset + 0.1 * offset.sum() ** 4)


class Checkpoint:
    def __init__(self, strategy, constrained=False):
        self.strategy, self.constrained = strategy, constrained

    @classmethod
    def new(cls, name, settings):
        strategy = QCOMStrategy(BOUNDS, BUDGET, seed=5, settings=settings)
        return cls(strategy, name == "constrained")

    def ask(self):
        batch = self.strategy.ask(1)
        return int(batch.ids[0]), batch.x[0].tolist()

    def tell(self, key, x, value):
        self.strategy.tell([key], [value], [x[0] - 1] if self.constrained else None)

    def engine(self):
        return self.strategy.engine

    def write(self, path, out):
        self.strategy.save(path)
        return {**result_of(self.strategy), "ids": [key for key, _ in out]}


class Nevergrad:
    def __init__(self, optimizer):
        self.optimizer = optimizer

    @classmethod
    def new(cls, name, settings):
        array = ng.p.Array(shape=(2,), lower=-5, upper=5)
        array.random_state.seed(5)
        return cls((ParametrizedMQCOM(settings) if settings else MQCOM)(array, BUDGET))

    def ask(self):
        candidate = self.optimizer.ask()
        return candidate, candidate.value.tolist()

    def tell(self, key, x, value):
        self.optimizer.tell(key, value)

    def engine(self):
        return self.optimizer._strategy.engine

    def write(self, path, out):
        """The dump, and after it a second pickle with the candidates that are out."""
        self.optimizer.dump(path)
        with path.open("ab") as file:
            pickle.dump([candidate for candidate, _ in out], file)
        recommended = self.optimizer.recommend().value.tolist()
        return {**result_of(self.optimizer._strategy), "recommendation": recommended}


class Skopt:
    def __init__(self, optimizer):
        self.optimizer = optimizer

    @classmethod
    def new(cls, name, settings):
        return cls(QCOMOptimizer(BOUNDS, n_calls=BUDGET, random_state=5, settings=settings))

    def ask(self):
        return None, self.optimizer.ask()

    def tell(self, key, x, value):
        self.optimizer.tell(x, value)

    def engine(self):
        return self.optimizer._strategy.engine

    def write(self, path, out):
        skopt.dump((self.optimizer, self.optimizer.get_result()), path)
        return result_of(self.optimizer._strategy)


class Optuna:
    def __init__(self, study):
        self.study = study

    @classmethod
    def new(cls, name, settings):
        sampler = QCOMSampler(BUDGET, seed=5, settings=settings)
        return cls(optuna.create_study(study_name=name, sampler=sampler))

    def ask(self):
        trial = self.study.ask()
        return trial.number, [trial.suggest_float(name, -5, 5) for name in "xy"]

    def tell(self, key, x, value):
        self.study.tell(key, value)

    def engine(self):
        with self.study.sampler._session(self.study) as session:
            return session.worker.search._running[0]

    def write(self, path, out):
        rows = [
            {"state": t.state.name, "params": t.params, "value": t.value, "attrs": t.system_attrs}
            for t in self.study.trials
        ]
        path.write_text(json.dumps(rows))
        engine = self.engine()  # The last ask has read every finished trial.
        return {
            "x": engine.best.x.tolist(),
            "fun": engine.best.value,
            "nfev": engine.nfev,
            "nfail": engine.nfail,
            "noisy": engine.noisy,
            "recommended_x": engine.recommended_x.tolist(),
            "ids": [key for key, _ in out],
        }


def step(host, objective=bowl):
    """Ask, evaluate and tell once. Returns the point."""
    key, x = host.ask()
    host.tell(key, x, objective(x))
    return x


def result_of(strategy):
    result = strategy.result()
    names = "x fun nfev nfail feasible violation noisy recommended_x history"
    report = {name: np.asarray(result[name]).tolist() for name in names.split()}
    return {**report, "done": strategy.done, "trace_nfev": result.trace["nfev"].tolist()}


def run_into_phase(kind, name, settings, phase):
    """Returns a host some way into the phase, with one failure behind it, and what is out."""
    host, rng = kind.new(name, settings), np.random.default_rng(0)
    noise = NOISE if name == "noisy" else 0.0

    def in_phase():
        current = getattr(host.engine(), "_phase", None)
        return phase in [cls.__name__ for cls in type(current).__mro__]

    for count in range(4):
        step(host, (lambda x: np.nan) if count == 3 else bowl)
    if phase is None:
        while not host.strategy.done:
            step(host)
        return host, []
    # Under noise the recommendation departs from the best only in the round's second half.
    left = 400 if noise else 40 if phase == "Search" else 2 if phase == "Polish" else 9
    while left:
        step(host, lambda x: bowl(x) + noise * rng.standard_normal())
        left -= in_phase()
    out = [host.ask(), host.ask()]
    assert in_phase(), (kind, name)
    return host, out


def write_phases(kind, phases, scratch):
    for name, (settings, phase) in phases.items():
        host, out = run_into_phase(kind, name, settings, phase)
        report = {**host.write(scratch / name, out), "pending": [x for _, x in out]}
        if settings is not None and phase is not None:
            for key, x in out:
                host.tell(key, x, bowl(x))
            report["next"] = [step(host) for _ in range(6 if phase == "Polish" else 18)]
        yield name, report


def write_objects(scratch):
    host, out = run_into_phase(Checkpoint, "annealing", None, "Search")
    (scratch / "strategy").write_bytes(pickle.dumps((host.strategy, host.strategy.pending)))
    ids, pending = zip(*out, strict=True)
    yield "strategy", {**result_of(host.strategy), "ids": ids, "pending": pending}

    settings = [AutoSettings(n_points=3, radius=0.2, polish=0.1, noisy=False), PHASES["paper"][0]]
    (scratch / "settings").write_bytes(pickle.dumps(settings))
    yield "settings", {"fields": [vars(each) for each in settings]}

    space = {name: optuna.distributions.FloatDistribution(-5, 5) for name in "xy"}
    sampler = QCOMSampler(BUDGET, seed=5, search_space=space, settings=AutoSettings(radius=0.2))
    (scratch / "sampler").write_bytes(pickle.dumps(sampler))
    yield "sampler", {"n_trials": BUDGET, "seed": 5, "radius": 0.2}

    X, y = load_iris(return_X_y=True)
    space = {"var_smoothing": skopt.space.Real(1e-3, 10, "log-uniform")}
    search = QCOMSearchCV(GaussianNB(), space, n_iter=6, cv=2, random_state=0).fit(X, y)
    (scratch / "search").write_bytes(pickle.dumps(search))
    scores = search.cv_results_["mean_test_score"].tolist()
    yield "search", {"params": search.best_params_, "scores": scores, "score": search.score(X, y)}


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        f"{each.name} {each.kind.name}"
        + ("" if each.default is each.empty else f" {each.default!r}")
        for each in inspect.signature(function).parameters.values()
    ]


def signatures(modules=MODULES):
    """Each public name, with its parameters if it can be called."""
    found = {}
    for suffix, names in modules.items():
        module = importlib.import_module(f"qcom_adapters{suffix}")
        for name in names.split() if names else module.__all__:
            value, path = getattr(module, name), f"{module.__name__}:{name}"
            found[path] = parameters(value) if callable(value) else None
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    method = getattr(value, member)
                    found[f"{path}.{member}"] = parameters(method) if callable(method) else None
    return found


def write_json(path, entries):
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(parts, scratch):
    assert qcom_adapters.__version__ == "0.1.0"
    assert hasattr(QCOMStrategy(BOUNDS), "engine")
    samples = Path(__file__).with_name("samples")
    writers = {
        "checkpoint": write_phases(Checkpoint, PHASES | CHECKPOINT_PHASES, scratch),
        "nevergrad": write_phases(Nevergrad, PHASES, scratch),
        "skopt": write_phases(Skopt, PHASES, scratch),
        "optuna": write_phases(Optuna, PHASES, scratch),
        "objects": write_objects(scratch),
    }
    for part in parts:
        if part == "signatures":
            write_json(samples / "signatures.json", signatures())
            continue
        (samples / part).mkdir(parents=True, exist_ok=True)
        reports = dict(writers[part])
        for name in reports:
            (samples / part / f"{name}.xz").write_bytes(
                lzma.compress((scratch / name).read_bytes())
            )
        write_json(samples / part / "reported.json", reports)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(sys.argv[1:], Path(folder))
