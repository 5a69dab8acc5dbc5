"""The runs that the releases stored in `samples/`, and how each host drives one.

`make_samples.py` begins these runs, and the tests go on with them.
"""

import json
import pickle
from typing import NamedTuple

import nevergrad as ng
import numpy as np
import optuna
import skopt
from scipy.optimize import LinearConstraint

from qcom_adapters import (
    AutoSettings,
    Categorical,
    Integer,
    PaperSettings,
    QCOMPruner,
    QCOMSampler,
    QCOMStrategy,
    Real,
    minimize,
)
from qcom_adapters.nevergrad import MQCOM, ParametrizedMQCOM
from qcom_adapters.skopt import QCOMOptimizer

SEED = 5
BOUNDS = [(-5.0, 5.0)] * 2
OPTIMUM = np.array([1.3, -2.1])
KINDS = ["plain", "gated", "deep"]
SPACE = {
    "x": Real(-5, 5),
    "y": Real(-np.inf, np.inf, window=(-5, 5)),
    "width": Integer(1, 64, log=True),
    "kind": Categorical(KINDS),
}
EPOCHS = 8
#: An earlier study's points and values.
EARLIER = [[1.1, -1.9], [-3.0, 2.0], [4.0, 4.0], [0.0, -4.5]], [0.1, 30.0, 90.0, 20.0]


class Case(NamedTuple):
    """A problem, and the arguments that it is searched with."""

    budget: int | None
    settings: AutoSettings | PaperSettings | None = None
    n_objectives: int = 1
    noise: float = 0.0
    is_named: bool = False  # with the further variables of SPACE
    is_constrained: bool = False  # by x <= 1, whose violation is told
    is_linear: bool = False  # x + y >= 0 is known beforehand
    has_curves: bool = False
    has_earlier: bool = False
    max_time: float | None = None
    #: How far a later release may move `recommended_x`. Under noise it is an average, which is
    #: stored, or else a model's bet, and a release may bring a better model.
    slack: float = 1e-12


def paper(method="M-QCOM", k_max=8):
    return Case(600, PaperSettings.named(method, t_max=0.3, k_max=k_max, n_points=2))


CASES = {
    "guided": Case(60),
    "guided_noisy": Case(80, AutoSettings(noisy=True), noise=0.1, slack=0.5),
    "guided_front": Case(60, n_objectives=2),
    "named": Case(60, is_named=True, is_constrained=True),
    "trust_region": Case(100),
    "trust_region_constrained": Case(100, is_constrained=True),
    "noise_test": Case(200, noise=30.0),
    "descent": Case(1200, AutoSettings(n_points=1)),
    "ripple_test": Case(1200),
    "polish": Case(1200),
    "race": Case(2500),
    "averaging": Case(160, AutoSettings(noisy=True), noise=0.1, slack=0.5),
    "no_budget": Case(None),
    "annealing": Case(200, AutoSettings(search="annealing")),
    "cloud": Case(200, AutoSettings(search="cloud")),
    "swarm": Case(200, AutoSettings(search="swarm")),
    "front_swarm": Case(1200, n_objectives=2),
    "noisy": Case(130, AutoSettings(search="annealing", noisy=True), noise=0.1),
    "linear": Case(60, is_linear=True),
    "curves": Case(60, has_curves=True),
    "clock": Case(None, max_time=200.0),
    "earlier": Case(60, has_earlier=True),
    "paper": paper(),
    "paper_polish": paper(),
    "paper_finished": paper(),
    "paper_differences": paper("M-COM/FDGA"),
    "paper_gradients": paper("M-COM"),
}
#: Each release's cases. A name stood for another problem where it is listed again.
RELEASES = {
    "0.1.0": {
        **dict.fromkeys(["descent", "polish", "annealing"], Case(600)),
        **dict.fromkeys(["paper", "paper_polish", "paper_finished"], paper(k_max=12)),
        "paper_differences": paper("M-COM/FDGA", k_max=12),
        "noisy": Case(600, noise=0.1),
        "constrained": Case(600, is_constrained=True),
    },
    "0.2.0": {**CASES, "descent": Case(1200)},
    "0.3.0": CASES,
}


def loss(point):
    """Of [x, y], or [x, y, width, kind]. The fourth power keeps a polish busy for a while."""
    offset, others = np.asarray(point[:2]) - OPTIMUM, point[2:]
    bowl = float(offset @ offset + 0.1 * offset.sum() ** 4)
    return bowl + (abs(others[0] - 8) / 8 + KINDS.index(others[1]) if len(others) else 0)


def gradient(point):
    offset = np.asarray(point) - OPTIMUM
    return 2 * offset + 0.4 * offset.sum() ** 3


def listed(point):
    values = [point[name] for name in SPACE if name in point] if isinstance(point, dict) else point
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def result_of(strategy):
    result = strategy.result()
    names = ["fun", "nfev", "nfail", "feasible", "violation", "noisy", "history", "pareto_fun"]
    report = {name: np.asarray(result[name]).tolist() for name in names if name in result}
    points = {name: listed(result[name]) for name in ("x", "recommended_x")}
    return {**report, **points, "done": strategy.done, "budget": strategy.budget}


def run_with_log(folder, budget):
    """A call of `minimize` that goes on from the checkpoint and the log in this folder."""
    return minimize(
        lambda x: np.nan if x["width"] > 32 else loss(listed(x)),
        SPACE,
        budget=budget,
        seed=SEED,
        constraints={"type": "ineq", "fun": lambda x: 1 - x["x"]},
        checkpoint=folder / "run",
        log=folder / "log",
    )


class Host:
    """`ask` gives a key and a point as a list. `tell` takes both, and a list of values."""

    def __init__(self, case, optimizer):
        self.case, self.optimizer = case, optimizer
        self.seconds_spent = 0.0

    def step(self, error=0.0):
        key, point = self.ask()
        self.finish(key, point, error)
        return point

    def finish(self, key, point, error=0.0):
        values = [loss(point) + error, (point[0] + 2) ** 2 + point[1] ** 2]
        if not (self.case.has_curves and np.isfinite(error) and self.is_pruned(key, values[0])):
            self.tell(key, point, values[: self.case.n_objectives])

    def is_pruned(self, key, final):
        """Reports a curve that falls to its final value, until the host prunes it."""
        epochs = range(1, EPOCHS + 1)
        return any(self.prunes(key, n, final + 1 / n - 1 / EPOCHS) for n in epochs)

    def charge(self, point):
        """The point's cost in seconds, if the case has a clock."""
        if self.case.max_time is None:
            return None
        seconds = 2 + point[0] / 5
        self.seconds_spent += seconds
        return seconds

    def violations(self, point):
        return [point[0] - 1] if self.case.is_constrained else None

    def strategy(self):
        return self.optimizer._strategy


class Checkpoint(Host):
    @classmethod
    def new(cls, case):
        strategy = QCOMStrategy(
            SPACE if case.is_named else BOUNDS,
            case.budget,
            seed=SEED,
            settings=case.settings,
            n_objectives=case.n_objectives,
            constraints=LinearConstraint([1, 1], lb=0) if case.is_linear else (),
            earlier=[EARLIER] if case.has_earlier else None,
            max_time=case.max_time,
        )
        return cls(case, strategy)

    def ask(self):
        batch = self.optimizer.ask(1)
        return int(batch.ids[0]), listed(batch.x[0])

    def tell(self, key, point, values):
        slopes = [gradient(point)] if self.optimizer.needs_gradients else None
        seconds = self.charge(point)
        self.optimizer.tell(
            [key], [values], self.violations(point), gradients=slopes, seconds=seconds
        )

    def prunes(self, key, epoch, value):
        self.optimizer.report(key, epoch, value)
        if verdict := self.optimizer.should_prune(key):
            self.optimizer.prune(key)
        return verdict

    def strategy(self):
        return self.optimizer

    def write(self, path, keys):
        self.optimizer.save(path)
        trace = self.optimizer.result().trace["nfev"].tolist()
        return {"keys": keys, "trace_nfev": trace, **result_of(self.optimizer)}


class Nevergrad(Host):
    @classmethod
    def new(cls, case):
        space = ng.p.Array(shape=(2,), lower=-5, upper=5)
        if case.is_named:
            width = ng.p.Log(lower=1, upper=64).set_integer_casting()
            x, y = ng.p.Scalar(lower=-5, upper=5), ng.p.Scalar()
            space = ng.p.Dict(x=x, y=y, width=width, kind=ng.p.Choice(KINDS))
        space.random_state.seed(SEED)
        return cls(case, ParametrizedMQCOM(case.settings)(space, case.budget))

    def ask(self):
        candidate = self.optimizer.ask()
        return candidate, listed(candidate.value)

    def tell(self, key, point, values):
        self.optimizer.tell(key, values, self.violations(point))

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

    @classmethod
    def read(cls, case, path):
        """Returns the host, and the candidates that are out."""
        with path.open("rb") as file:
            pickle.load(file)
            return cls(case, MQCOM.load(path)), pickle.load(file)


class Skopt(Host):
    @classmethod
    def new(cls, case):
        dimensions = list(BOUNDS)
        if case.is_named:
            dimensions += [skopt.space.Integer(1, 64, "log-uniform", name="width"), KINDS]
        options = {"n_calls": case.budget, "random_state": SEED, "settings": case.settings}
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
    def new(cls, case):
        options = {"n_trials": case.budget, "settings": case.settings, "max_time": case.max_time}
        return cls.with_study(case, "s", seed=SEED, **options)

    @classmethod
    def with_study(cls, case, name, **options):
        """`options` are those that a study stores. The others are passed again on resuming."""
        if case.is_constrained:
            options["constraints_func"] = lambda trial: [trial.params["x"] - 1]
        if case.has_earlier:
            options["earlier"] = [([{"x": x, "y": y} for x, y in EARLIER[0]], EARLIER[1])]
        study = optuna.create_study(
            study_name=name,
            directions=["minimize"] * case.n_objectives,
            sampler=QCOMSampler(**options),
            pruner=QCOMPruner() if case.has_curves else None,
        )
        return cls(case, study)

    def ask(self):
        trial = self.optimizer.ask()
        point = [trial.suggest_float(name, -5, 5) for name in "xy"]
        if self.case.is_named:
            point.append(trial.suggest_int("width", 1, 64, log=True))
            point.append(trial.suggest_categorical("kind", KINDS))
        return trial.number, point

    def running(self, key):
        return optuna.Trial(self.optimizer, self.optimizer.get_trials(False)[key]._trial_id)

    def tell(self, key, point, values):
        if (seconds := self.charge(point)) is not None:
            self.running(key).set_user_attr("seconds", seconds)
        if np.isnan(values[0]):
            self.optimizer.tell(key, state=optuna.trial.TrialState.FAIL)
        else:
            self.optimizer.tell(key, values)

    def prunes(self, key, epoch, value):
        trial = self.running(key)
        trial.report(value, epoch)
        if verdict := trial.should_prune():
            self.optimizer.tell(key, state=optuna.trial.TrialState.PRUNED)
        return verdict

    def strategy(self):
        with self.optimizer.sampler._planner(self.optimizer) as planner:
            return planner._worker.search.strategy

    def write(self, path, keys):
        study, to_json = self.optimizer, optuna.distributions.distribution_to_json
        rows = [
            {
                "state": trial.state.name,
                "params": trial.params,
                "values": trial.values,
                "attrs": trial.system_attrs,
                "user_attrs": trial.user_attrs,
                "curve": list(trial.intermediate_values.items()),
            }
            for trial in study.trials
        ]
        space = {name: to_json(d) for name, d in study.trials[0].distributions.items()}
        path.write_text(json.dumps({"space": space, "trials": rows}))
        return {"keys": keys, "recommended": listed(study.sampler.recommend(study))}

    @classmethod
    def read(cls, case, path):
        stored, kinds = json.loads(path.read_text()), optuna.distributions
        if isinstance(stored, dict):
            name, rows = "s", stored["trials"]
            space = {key: kinds.json_to_distribution(text) for key, text in stored["space"].items()}
        else:  # 0.1.0's samples hold the trials alone, and are named after their studies.
            name, rows, space = (
                path.name,
                stored,
                dict.fromkeys("xy", kinds.FloatDistribution(-5, 5)),
            )
        host = cls.with_study(case, name)
        host.optimizer.add_trials(
            optuna.create_trial(
                state=optuna.trial.TrialState[row["state"]],
                params=row["params"],
                value=row.get("value"),
                values=row.get("values"),
                distributions=space,
                system_attrs=row["attrs"],
                user_attrs=row.get("user_attrs"),
                intermediate_values=dict(row.get("curve", [])),
            )
            for row in rows
        )
        return host
