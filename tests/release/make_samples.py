"""Writes the samples of a release, once: `samples/<version>/` is never written again.

With the release on the path, run `python make_samples.py checkpoint nevergrad skopt objects` on
the lowest supported versions, as older NumPy cannot read a newer one's pickles. Then run
`python make_samples.py optuna signatures docs` on the latest, and delete the signatures and docs
of the release before.

`STOPS` names the phases of the latest release. The script of an earlier one is in git's history.
"""

import importlib
import inspect
import json
import lzma
import pickle
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.stats import loguniform
from sklearn.datasets import load_iris
from sklearn.naive_bayes import GaussianNB
from stored_runs import (
    CASES,
    EARLIER,
    SEED,
    SPACE,
    Checkpoint,
    Nevergrad,
    Optuna,
    Skopt,
    listed,
    result_of,
    run_with_log,
)
from test_signatures import parameters

import qcom_adapters
from qcom_adapters import AutoSettings, QCOMPruner, QCOMSampler, QCOMStrategy, Real
from qcom_adapters.skopt import QCOMSearchCV

#: Each run is stored after so many results in a phase of this class. None runs it to its end.
STOPS = {
    "guided": ("Guided", 5),
    "guided_noisy": ("Guided", 40),
    "guided_front": ("Guided", 12),
    "named": ("Guided", 5),
    "trust_region": ("TrustRegion", 4),
    "trust_region_constrained": ("TrustRegion", 4),
    "noise_test": ("NoiseTest", 0),
    "descent": ("Descent", 9),
    "ripple_test": ("RippleTest", 2),
    "polish": ("Polish", 2),
    "race": ("Cloud", 20),
    "averaging": ("Annealing", 40),
    "no_budget": ("Guided", 5),
    "annealing": ("Annealing", 20),
    "cloud": ("Cloud", 20),
    "swarm": ("Swarm", 20),
    "front_swarm": ("FrontSwarm", 20),
    "noisy": ("Annealing", 95),
    "linear": ("Guided", 5),
    "curves": ("Guided", 20),
    "clock": ("Guided", 5),
    "earlier": ("Guided", 3),
    "paper": ("ProbeSearch", 9),
    "paper_polish": ("Polish", 6),
    "paper_finished": (None, 0),
    "paper_differences": ("DifferenceSearch", 9),
    "paper_gradients": ("GradientSearch", 5),
}
# Every host stores the same state, so checkpoints have every phase and the others a choice.
COMMON = ["guided", "named", "trust_region", "cloud", "noisy", "paper", "paper_polish"]
HOSTS = {
    "checkpoint": (Checkpoint, list(STOPS)),
    "nevergrad": (Nevergrad, [*COMMON, "trust_region_constrained", "front_swarm"]),
    "skopt": (Skopt, [*COMMON, "paper_finished"]),
    "optuna": (Optuna, [*COMMON, "race", "front_swarm", "curves", "clock", "earlier"]),
}
MODULES = ["optuna", "nevergrad", "skopt", "problems", "analysis", "plots"]


def run_into_phase(kind, name):
    """Returns a host in the case's phase, with one failure behind it, and what is out."""
    case, (phase, left) = CASES[name], STOPS[name]
    host, rng = kind.new(case), np.random.default_rng(0)

    def in_phase():
        return type(host.strategy()._engine.search.phase).__name__ == phase

    for error in (0.0, 0.0, 0.0, np.nan):
        host.step(error)
    if phase is None:
        while not host.strategy().done:
            host.step()
        return host, []
    while True:
        out = [host.ask()]
        if in_phase() and not left:
            break
        left -= in_phase()
        host.finish(*out[0], case.noise * rng.standard_normal())
        assert not host.strategy().done, (kind, name)
    out.append(host.ask())
    assert in_phase(), (kind, name)
    return host, out


def write_runs(kind, names, scratch):
    for name in names:
        host, out = run_into_phase(kind, name)
        report = host.write(scratch / name, [key for key, _ in out])
        report["pending"] = [point for _, point in out]
        if CASES[name].max_time:
            report["seconds_spent"] = host.seconds_spent
        if name.startswith("paper"):
            for key, point in out:
                host.finish(key, point)
            report["next"] = [host.step() for _ in range(6 if name == "paper_polish" else 12)]
        yield name, report


def write_objects(scratch):
    result = run_with_log(scratch, 15)
    yield "run", {"x": listed(result.x), "fun": result.fun, "nfev": result.nfev}
    yield "log", {}

    host, out = run_into_phase(Checkpoint, "named")
    (scratch / "strategy").write_bytes(pickle.dumps((host.strategy(), host.strategy().pending)))
    keys, pending = zip(*out, strict=True)
    yield "strategy", {**result_of(host.strategy()), "keys": keys, "pending": pending}

    Checkpoint.new(CASES["earlier"]).strategy().save(scratch / "unstarted")
    yield "unstarted", {"hint": EARLIER[0][0]}

    strategy = QCOMStrategy({"oven": Real(60, 160, step=5)}, seed=SEED)
    strategy.observe([{"oven": 71.5}, {"oven": 110}, {"oven": 148.2}], [41, 17, 12], warn=False)
    strategy.save(scratch / "measured")
    yield "measured", {"nfev": strategy.nfev, "recommended_x": strategy.result().recommended_x}

    settings = [AutoSettings(search="cloud", radius=0.2, polish=0.1), CASES["paper"].settings]
    (scratch / "arguments").write_bytes(pickle.dumps((settings, SPACE)))
    yield "arguments", {"fields": [vars(each) for each in settings]}

    earlier = [[{"x": x, "y": y} for x, y in EARLIER[0]], EARLIER[1]]
    sampler = QCOMSampler(60, seed=SEED, settings=AutoSettings(radius=0.2), earlier=[earlier])
    (scratch / "sampler").write_bytes(pickle.dumps(sampler))
    yield "sampler", {"n_trials": 60, "seed": SEED, "radius": 0.2, "earlier": [earlier]}

    (scratch / "pruner").write_bytes(pickle.dumps(QCOMPruner()))
    yield "pruner", {}

    X, y = load_iris(return_X_y=True)
    space = {"var_smoothing": loguniform(1e-3, 10), "priors": [None, (0.2, 0.3, 0.5)]}
    search = QCOMSearchCV(GaussianNB(), space, n_iter=6, cv=2, random_state=0).fit(X, y)
    (scratch / "search").write_bytes(pickle.dumps(search))
    scores = search.cv_results_["mean_test_score"].tolist()
    yield "search", {"params": search.best_params_, "scores": scores, "score": search.score(X, y)}


def signatures():
    """Each public name, with its parameters if it can be called."""
    found = {}
    modules = [importlib.import_module(f"qcom_adapters.{name}") for name in MODULES]
    names = {module: module.__all__ for module in modules}
    names[qcom_adapters] = [*qcom_adapters.__all__, *qcom_adapters.optuna.__all__]
    for module, exported in names.items():
        for name in exported:
            value, path = getattr(module, name), f"{module.__name__}:{name}"
            found[path] = parameters(value) if callable(value) else None
            for member in vars(value) if inspect.isclass(value) else ():
                if not member.startswith("_"):
                    method = getattr(value, member)
                    found[f"{path}.{member}"] = parameters(method) if callable(method) else None
    return found


def write_docs(folder):
    """The Python blocks of each page, for `.ci/run_page.py`."""
    root = Path(qcom_adapters.__file__).parents[1]
    block = re.compile(r"(?<!<!-- not run -->\n)^```python\n.*?^```\n", re.MULTILINE | re.DOTALL)
    for page in [root / "README.md", *sorted(root.glob("docs/*.md"))]:
        if blocks := block.findall(page.read_text()):
            (folder / page.name).write_text("\n".join(blocks))


def write_json(path, entries):
    lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(parts, scratch):
    samples = Path(__file__).with_name("samples") / qcom_adapters.__version__
    samples.mkdir(exist_ok=True)
    for part in parts:
        if part == "signatures":
            write_json(samples / "signatures.json", signatures())
            continue
        folder = samples / part
        folder.mkdir()
        if part == "docs":
            write_docs(folder)
            continue
        cases = write_objects(scratch) if part == "objects" else write_runs(*HOSTS[part], scratch)
        reports = dict(cases)
        for name in reports:
            (folder / f"{name}.xz").write_bytes(lzma.compress((scratch / name).read_bytes()))
        write_json(folder / "reported.json", reports)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1:], Path(scratch))
