"""83 problems of four suites, at 3,000 and 12,000 evaluations, against four strong peers.

They are the rugged functions and BBOB with 20 variables, CEC 2017 with 10, and CEC 2011. The
default's schedule was tuned on every other problem of each suite, with these very seeds. The rest
were held out. A pair is one of our runs and one of a peer's on the same instance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import cec
from benchmarks._cases import Case, ioh_cases, measure
from benchmarks._optimizers import OURS
from benchmarks._report import NOT_RUN, errors_by_run, present, table, wins
from benchmarks._rugged_functions import FUNCTIONS, rugged_problem
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds
from qcom_adapters.problems import Problem

PEERS = ("jso", "arrde", "biteopt", "bipop-acma")
BUDGETS = (3000, 12_000)
RUNS = 2
HALVES = {"tuned on": slice(0, None, 2), "held out": slice(1, None, 2), "all": slice(None)}


def cec_2017(function: int, n: int, seed: int) -> Problem:
    """Each has one instance. Its values are errors, so the optimum is 0."""
    from minionpy import CEC2017Functions

    inner = CEC2017Functions(function, n)
    bounds, unknown = np.tile([-100.0, 100.0], (n, 1)), np.full(n, math.nan)
    return Problem("", bounds, unknown, 0.0, lambda x: np.array(inner(x.tolist())) - inner.f_opt)


def suites(split: Split, budget: int) -> dict[str, list[Case]]:
    found = {
        "rugged": [Case(name, 20, budget, partial(rugged_problem, name)) for name in FUNCTIONS],
        "BBOB": ioh_cases("BBOB", 20, budget),
        "CEC 2011": [Case(c.function, c.n, budget, c.make) for c in cec.cases().values()],
        # Its second function was withdrawn.
        "CEC 2017": [Case(f"c{k}", 10, budget, partial(cec_2017, k)) for k in (1, *range(3, 31))],
    }
    chosen = {"report": HALVES["all"], "tune": HALVES["tuned on"], "quick": slice(1)}[split]
    return {name: cases[chosen] for name, cases in found.items()}


def budgets(split: Split) -> tuple[int, ...]:
    return (400,) if split == "quick" else BUDGETS


def key(case: Case) -> str:
    return f"{case.name}/{case.budget}"


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(key(case), optimizer, seed, partial(measure, case, optimizer, seed))
        for budget in budgets(split)
        for cases in suites(split, budget).values()
        for case in cases
        for optimizer in (OURS, *PEERS)
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors, peers = errors_by_run(records), present(PEERS, records)

    def won(cases: list[Case]) -> str:
        """The seed picks the instance, so each of our runs meets the peers' of the same seed."""
        shares = [
            100 * wins([ours], others)[0]
            for name in map(key, cases)
            for seed, ours in errors[name, OURS].items()
            if (others := [errors[name, p][seed] for p in peers if seed in errors[name, p]])
        ]
        if len(shares) < 2:
            return NOT_RUN
        return f"{np.mean(shares):.0f} ± {np.std(shares, ddof=1) / len(shares) ** 0.5:.0f}"

    rows = []
    for budget in budgets(split):
        found = suites(split, budget)
        groups = {name: [cases] for name, cases in found.items()} | {"all": [*found.values()]}
        for name, group in groups.items():
            halves = ([case for cases in group for case in cases[half]] for half in HALVES.values())
            rows.append([f"{budget:,}", name, *map(won, halves)])
    legend = "Pairs of runs that we win, in percent ± standard error. A tie counts as half."
    return f"{legend}\n\n{table(['evaluations', 'suite', *HALVES], rows)}"


if __name__ == "__main__":
    Suite("mixed", __doc__, (OURS, *PEERS), runs, report).main()
