"""Costly designs with constraints: CEC 2006 and 16 classic designs, at 100 to 1,000 evaluations.

One call of the simulator gives the value and all constraints, and counts as one evaluation. A run
scores the share of six targets that it reached: a feasible value within 1e-1, 1e-2, … 1e-6 of the
best known, relatively. Feasible is at most 1e-6, and within 1e-4 for an equality.

Ours is told its budget, so each budget is a run of its own. The peers take no budget, and one run
gives all their figures. SLSQP and COBYQA restart from random points, and keep the integers of each
start. They and `qcom` begin at the same random point. In Optuna and Nevergrad an equality is the
one constraint |h| − 1e-4, and no sampler is told the number of trials.

The last line has no constraints: BBOB at N = 10 with 500 evaluations, scored as in `bbob`.
"""

from __future__ import annotations

import contextlib
import math
import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.optimize

from benchmarks import _cases, bbob
from benchmarks._design_problems import Design, design
from benchmarks._optimizers import OURS
from benchmarks._optuna import Dimension, new_study, suggest_all
from benchmarks._report import NOT_RUN, errors_by_run, pooled_and_error, present, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import minimize

BUDGETS = (100, 300, 1000)
TARGETS = np.geomspace(1e-1, 1e-6, 6)
INEQUALITY_TOLERANCE, EQUALITY_TOLERANCE = 1e-6, 1e-4

# The default was tuned on the first list of each group, and never on the second.
GROUPS = {
    "CEC 2006": (
        ["g1", "g4", "g6", "g8", "g10", "g13", "g16", "g19"],
        ["g3", "g5", "g7", "g9", "g11", "g15", "g18", "g24"],
    ),
    "continuous designs": (
        ["spring", "three_bar_truss", "cantilever", "side_impact"],
        ["welded_beam", "i_beam", "bulkhead", "ten_bar_truss"],
    ),
    "designs with integers": (
        ["pressure_vessel", "coil_spring", "batch_plant", "clutch_brake"],
        ["speed_reducer", "concrete_beam", "stepped_beam", "process_synthesis"],
    ),
}
# The rest of CEC 2006 with up to 20 variables: many basins, or many equalities in a wide box.
HARDER = ["g2", "g12", "g14", "g17", "g21", "g23"]
# Optuna's GPSampler takes a minute or more for a run, so it gets one problem of each group.
GP_PROBLEMS = ["g24", "welded_beam", "concrete_beam"]
UNCONSTRAINED = _cases.ioh_cases("BBOB", 10, 500)


class Spent(Exception):
    """Ends a run that has used its budget, or has reached every target."""


class Simulator:
    """Counts the calls, and keeps the relative error after each."""

    def __init__(self, problem: Design, budget: int) -> None:
        self.problem, self.budget = problem, budget
        self.low, self.high = np.array(problem.bounds, float).T
        self.errors: list[float] = []
        self.seconds = 0.0
        self._known: dict[bytes, tuple[float, np.ndarray, np.ndarray]] = {}

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The value, the inequalities and the equalities."""
        if len(self.errors) == self.budget or min(self.errors[-1:], default=1) <= TARGETS[-1]:
            raise Spent
        problem, began = self.problem, time.process_time()
        with np.errstate(all="ignore"):
            value, constraints = problem.simulate(np.clip(x, self.low, self.high))
        g, h = np.split(np.array(constraints, float), [len(constraints) - problem.n_equalities])
        is_feasible = (g <= INEQUALITY_TOLERANCE).all() and (abs(h) <= EQUALITY_TOLERANCE).all()
        error = (value - problem.best) / abs(problem.best) if is_feasible else math.inf
        self.errors.append(float(np.fmin(error, self.errors[-1] if self.errors else math.inf)))
        self.seconds += time.process_time() - began
        return float(value), g, h

    def cached(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """For those who ask for the value and the constraints apart: a point costs only once."""
        if (key := x.tobytes()) not in self._known:
            self._known[key] = self(x)
        return self._known[key]

    def folded(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and one violation for each constraint, for hosts that know no equalities."""
        value, g, h = self(x)
        return value, np.concatenate([g, abs(h) - EQUALITY_TOLERANCE])

    def random_point(self, rng: np.random.Generator) -> np.ndarray:
        whole = self.problem.integrality
        x = rng.uniform(self.low, self.high + whole)
        return np.where(whole, np.floor(x), x)


def qcom(simulator: Simulator, seed: int) -> None:
    """`minimize`, with the constraints in SciPy's form, and the suite's tolerance."""
    problem, start = simulator.problem, simulator.random_point(np.random.default_rng(seed))
    minimize(
        lambda x: simulator.cached(x)[0],
        problem.bounds,
        constraints=_constraints(simulator.cached, start, EQUALITY_TOLERANCE),
        integrality=problem.integrality,
        x0=start,
        budget=simulator.budget,
        seed=seed,
        progress=False,
    )


def _constraints(simulate, start: np.ndarray, slack: float = 0.0) -> list:
    _, g, h = simulate(start)
    inequalities = scipy.optimize.NonlinearConstraint(lambda x: simulate(x)[1], -np.inf, 0)
    equalities = scipy.optimize.NonlinearConstraint(lambda x: simulate(x)[2], -slack, slack)
    return [inequalities] * bool(len(g)) + [equalities] * bool(len(h))


def slsqp(fun, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    scipy.optimize.minimize(
        lambda x: fun(x)[0],
        start,
        method="SLSQP",
        bounds=scipy.optimize.Bounds(low, high),
        constraints=_constraints(fun, start),
        options={"ftol": 1e-9},
    )


def cobyqa(fun, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """We map the box to the unit cube: with `scale=True` it seldom finds a feasible point."""

    def in_cube(u: np.ndarray) -> tuple:
        return fun(low + u * (high - low))

    start = (start - low) / (high - low)
    scipy.optimize.minimize(
        lambda u: in_cube(u)[0],
        start,
        method="COBYQA",
        bounds=[(0, 1)] * len(start),
        constraints=_constraints(in_cube, start),
        options={"initial_tr_radius": 0.2},
    )


def restarted(method, simulator: Simulator, seed: int) -> None:
    """A local method on the continuous variables, from one random start after another."""
    rng, free = np.random.default_rng(seed), ~simulator.problem.integrality

    def with_integers_of(start: np.ndarray, part: np.ndarray) -> tuple:
        x = start.copy()
        x[free] = part
        return simulator.cached(x)

    for _ in range(10 * simulator.budget):
        simulator.cached(start := simulator.random_point(rng))
        if free.any():
            fun = partial(with_integers_of, start)
            method(fun, start[free], simulator.low[free], simulator.high[free])


def evolution(simulator: Simulator, seed: int) -> None:
    """SciPy's differential evolution, with its defaults but no early stop."""
    start = simulator.random_point(np.random.default_rng(seed))
    scipy.optimize.differential_evolution(
        lambda x: simulator.cached(x)[0],
        simulator.problem.bounds,
        constraints=_constraints(simulator.cached, start, EQUALITY_TOLERANCE),
        integrality=simulator.problem.integrality,
        tol=0,
        polish=False,
        seed=seed,
    )


def study(sampler: str, simulator: Simulator, seed: int) -> None:
    """An Optuna study whose trials call `set_constraint`."""
    problem = simulator.problem
    space = [
        Dimension(f"x{i:02}", "int" if i in problem.integers else "float", *side)
        for i, side in enumerate(problem.bounds)
    ]

    def objective(trial) -> float:
        value, violations = simulator.folded(np.array([*suggest_all(trial, space).values()], float))
        for i, violation in enumerate(np.nan_to_num(violations, nan=1e30).tolist()):
            trial.set_constraint(f"c{i:02}", violation)
        return value

    running = new_study(sampler, seed)
    while True:
        trial = running.ask()
        running.tell(trial, objective(trial))


def nevergrad(simulator: Simulator, seed: int) -> None:
    """Ours as a Nevergrad optimizer, which is told each candidate's violations."""
    import nevergrad as ng

    from qcom_adapters.nevergrad import MQCOM

    scalars = [ng.p.Scalar(lower=low, upper=high) for low, high in simulator.problem.bounds]
    for i in simulator.problem.integers:
        scalars[i].set_integer_casting()
    parametrization = ng.p.Tuple(*scalars)
    parametrization.random_state = np.random.RandomState(seed)
    optimizer = MQCOM(parametrization, budget=simulator.budget)
    while True:
        candidate = optimizer.ask()
        value, violations = simulator.folded(np.array(candidate.value, float))
        optimizer.tell(candidate, value, violations.tolist())


#: Each optimizer, the budgets that it is run with, and its runs on each problem.
OPTIMIZERS = {
    OURS: (qcom, BUDGETS, 3),
    "slsqp": (partial(restarted, slsqp), [1000], 5),
    "cobyqa": (partial(restarted, cobyqa), [1000], 1),
    "de": (evolution, [1000], 5),
    "qcom-optuna": (partial(study, OURS), [100], 2),
    "qcom-nevergrad": (nevergrad, [100], 2),
    "tpe": (partial(study, "tpe"), [100], 2),
    "gp": (partial(study, "gp"), [100], 1),
}


def measure(name: str, optimizer: str, budget: int, seed: int) -> Record:
    """Run one optimizer on one problem. An error is None while no point is feasible."""
    simulator, began = Simulator(design(name), budget), time.process_time()
    with contextlib.suppress(Spent), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        OPTIMIZERS[optimizer][0](simulator, seed)
    seconds = time.process_time() - began - simulator.seconds
    marks = [budget] if optimizer == OURS else [mark for mark in BUDGETS if mark <= budget]
    errors = {mark: simulator.errors[:mark][-1] for mark in marks}
    return {
        "errors": {str(mark): e if e < math.inf else None for mark, e in errors.items()},
        "used": len(simulator.errors),
        "seconds": round(seconds, 3),
    }


def problems(split: Split) -> list[str]:
    tuned, held_out = ([name for group in GROUPS.values() for name in group[i]] for i in (0, 1))
    return {"quick": ["spring"], "tune": tuned, "report": tuned + held_out + HARDER}[split]


def runs(split: Split) -> Iterator[Run]:
    for optimizer, (_, budgets, count) in OPTIMIZERS.items():
        names = GP_PROBLEMS if optimizer == "gp" and split == "report" else problems(split)
        for name in names:
            for budget in [12] if split == "quick" else budgets:
                for seed in seeds(split, 2 if name in HARDER and count > 2 else count):
                    job = partial(measure, name, optimizer, budget, seed)
                    yield Run(f"{name}/{budget}", optimizer, seed, job)
    for case in [] if split == "quick" else UNCONSTRAINED:
        for seed in seeds(split, 2):
            yield Run(case.name, OURS, seed, partial(_cases.measure, case, OURS, seed))


def score(error: float | None) -> float:
    """The share of the targets that a run with this error reached."""
    return 0.0 if error is None else float(np.mean(error <= TARGETS))


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(record for record in records if "error" in record)
    shares = [[bbob.share(e) / 100 for e in errors[c.name, OURS].values()] for c in UNCONSTRAINED]
    records = [record for record in records if "errors" in record]
    names = present(OPTIMIZERS, records)

    def scores(problem: str, budget: int, optimizer: str) -> list[float]:
        return [
            score(record["errors"][str(budget)])
            for record in records
            if record["optimizer"] == optimizer
            and record["case"].split("/")[0] == problem
            and str(budget) in record["errors"]
        ]

    def milliseconds(optimizer: str) -> str:
        own = [record for record in records if record["optimizer"] == optimizer]
        return f"{1000 * sum(r['seconds'] for r in own) / sum(r['used'] for r in own):.1f}"

    rows = []
    for budget in BUDGETS:
        for label, members in _rows():
            cells = [pooled_and_error([scores(p, budget, o) for p in members], 2) for o in names]
            if set(cells) != {NOT_RUN}:
                rows.append([budget, label, *cells])
    rows.append(["", "the optimizer's ms per evaluation", *map(milliseconds, names)])
    legend = "Share of the targets reached: mean ± standard error (runs). Higher is better."
    last = f"BBOB at N = 10 with 500 evaluations, {OURS}: {pooled_and_error(shares, 2)}"
    return "\n\n".join([legend, table(["evaluations", "problems", *names], rows), last])


def _rows() -> Iterator[tuple[str, list[str]]]:
    for group, (tuned, held_out) in GROUPS.items():
        yield group, tuned + held_out
        yield f"{group}, tuned on", tuned
        yield f"{group}, held out", held_out
    yield "the rest of CEC 2006, held out", HARDER
    yield "the three for GPSampler", GP_PROBLEMS


if __name__ == "__main__":
    Suite("designs", __doc__, list(OPTIMIZERS), runs, report).main()
