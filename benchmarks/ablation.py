"""What each mechanism of the default is worth: the same runs with it and without it.

The problems are the 29 functions of CEC 2017, which no mechanism was made for. Tuning uses
CEC 2014. The average under noise also meets BBOB's smooth functions.
A mechanism is taken out by patching a constant or a function. One that belongs to a single search
is measured with that search alone.

The second table has each search alone, beside the default that chooses among them.
"""

from __future__ import annotations

import contextlib
import math
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks import rugged
from benchmarks._cases import Case, ioh_problem
from benchmarks._mechanisms import MECHANISMS, Setting
from benchmarks._meter import SOLVED
from benchmarks._optimizers import OURS, qcom
from benchmarks._report import NOT_RUN, errors_by_run, number, table, wins
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters import AutoSettings, QCOMStrategy
from qcom_adapters.problems import Problem, rastrigin

ALONE_RUNS = 7
# CEC 2017's second function was withdrawn.
FUNCTIONS = {"report": [1, *range(3, 31)], "tune": range(1, 31), "quick": [5]}
QUICK_BUDGET = 20
# The constraint keeps the variables' mean above this. They range from -100 to 100.
LEAST_MEAN = 20

ALONE = {
    OURS: AutoSettings(),
    "annealing": AutoSettings(search="annealing", polish=True),
    "cloud": AutoSettings(search="cloud", polish=True),
    "swarm": AutoSettings(search="swarm", polish=True),
}
ALONE_CASES = [
    Case("turned ellipsoid", 10, 3000, partial(ioh_problem, "BBOB", 10)),
    Case("sharp ridge", 10, 10_000, partial(ioh_problem, "BBOB", 13)),
    Case("rastrigin", 100, 20_000, rastrigin),
    Case("schaffer_f7", 30, 30_000, rugged.MAKERS["schaffer_f7"]),
    Case("separable rastrigin", 20, 30_000, partial(ioh_problem, "BBOB", 4)),
]


def functions(split: Split, setting: Setting) -> Sequence[int]:
    return setting.bbob or FUNCTIONS[split]


def problem_for(split: Split, setting: Setting, function: int, seed: int) -> Problem:
    """A CEC function has one instance. Its values are errors, so the optimum is 0."""
    from minionpy import CEC2014Functions, CEC2017Functions

    n = setting.n
    if setting.bbob:
        return ioh_problem("BBOB", function, n, seed)
    inner = (CEC2017Functions if split == "report" else CEC2014Functions)(function, n)
    bounds, unknown = np.tile([-100.0, 100.0], (n, 1)), np.full(n, math.nan)
    return Problem("", bounds, unknown, 0.0, lambda x: np.array(inner(x.tolist())) - inner.f_opt)


def final_error(setting: Setting, problem: Problem, budget: int, seed: int) -> float:
    """The error of the recommended point, free of noise."""
    rng, in_flight = np.random.default_rng(seed), deque()
    strategy = QCOMStrategy(problem.bounds, budget, seed=seed, settings=setting.settings)
    while not strategy.done:
        in_flight.append(strategy.ask(setting.batch))
        if len(in_flight) == setting.batches_in_flight:
            batch = in_flight.popleft()
            values = problem(batch.x) + setting.noise * rng.normal(size=len(batch))
            violations = LEAST_MEAN - batch.x.mean(axis=1) if setting.constrained else None
            strategy.tell(batch.ids, values, violations)
    result = strategy.result()
    error = float(problem(result.recommended_x)) - problem.f_opt
    return max(error, SOLVED) if result.feasible else math.inf


def measure(split: Split, setting: Setting, function: int, without: str, seed: int) -> Record:
    budget = QUICK_BUDGET if split == "quick" else setting.budget
    with contextlib.nullcontext() if without == OURS else MECHANISMS[without].removal():
        problem = problem_for(split, setting, function, seed)
        error = final_error(setting, problem, budget, seed)
    return {"error": error}


def measure_alone(case: Case, search: str, seed: int) -> Record:
    meter = case.meter(OURS, seed)
    qcom(meter, seed, ALONE[search])
    return {"error": meter.error}


def alone_cases(split: Split) -> list[Case]:
    return [Case("rastrigin", 3, QUICK_BUDGET, rastrigin)] if split == "quick" else ALONE_CASES


def runs(split: Split) -> Iterator[Run]:
    settings = {mechanism.setting: OURS for mechanism in MECHANISMS.values()}
    for setting, name in [*settings.items(), *((m.setting, n) for n, m in MECHANISMS.items())]:
        for function in functions(split, setting):
            for seed in seeds(split, setting.runs):
                work = partial(measure, split, setting, function, name, seed)
                yield Run(f"{setting.name}/f{function}", name, seed, work)
    for case in alone_cases(split):
        for search in ALONE:
            for seed in seeds(split, ALONE_RUNS):
                yield Run(case.name, search, seed, partial(measure_alone, case, search, seed))


def worth(pairs: list[tuple[float, float]]) -> list[str]:
    """From errors with and without: the pairs won, and the mean log₁₀ of the errors' ratio."""
    if len(pairs) < 2:
        return [NOT_RUN] * 2
    won = [100 * wins([ours], [other])[0] for ours, other in pairs]
    lost = [math.log10(other / ours) for ours, other in pairs if ours + other < math.inf]
    return [
        f"{np.mean(scores):.{digits}f} ± {np.std(scores, ddof=1) / len(scores) ** 0.5:.{digits}f}"
        for scores, digits in ((won, 0), (lost, 2))
    ]


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)

    def pairs(name: str) -> list[tuple[float, float]]:
        setting = MECHANISMS[name].setting
        cases = [f"{setting.name}/f{function}" for function in functions(split, setting)]
        return [
            (errors[case, OURS][seed], error)
            for case in cases
            for seed, error in errors[case, name].items()
            if seed in errors[case, OURS]
        ]

    def quartiles(case: Case, search: str) -> str:
        if not (found := list(errors[case.name, search].values())):
            return NOT_RUN
        low, middle, high = map(number, np.quantile(found, [0.25, 0.5, 0.75]))
        return f"{middle} [{low}, {high}]"

    cases = alone_cases(split)
    return "\n\n".join(
        [
            "Runs are paired by function and seed. Won: the percentage of pairs in which the "
            "mechanism helps, a tie counting as half, so 50 is no effect. Decades: the mean log₁₀ "
            "of the error without it over the error with it, so 0 is no effect. Each ± its "
            "standard error.",
            table(
                ["mechanism", "in its place", "runs", "pairs", "won", "decades"],
                (
                    [name, m.instead, m.setting.name, len(pairs(name)), *worth(pairs(name))]
                    for name, m in MECHANISMS.items()
                ),
            ),
            f"Final error: median [quartiles] of {len(seeds(split, ALONE_RUNS))} runs.",
            table(
                ["search", *(f"{c.function}, N = {c.n}, {c.budget:,}" for c in cases)],
                ([search, *(quartiles(case, search) for case in cases)] for search in ALONE),
            ),
        ]
    )


if __name__ == "__main__":
    Suite("ablation", __doc__, [*ALONE, *MECHANISMS], runs, report).main()
