"""A case is a family of problems on a box, with a budget. The seed picks the instance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks._meter import Meter
from benchmarks._optimizers import OPTIMIZERS, OURS
from benchmarks._runner import Record
from qcom_adapters.problems import Problem

# BBOB and SBOX-COST number and group their functions alike.
IOH_GROUPS = {
    "all": range(1, 25),
    "separable": range(1, 6),
    "moderately conditioned": range(6, 10),
    "ill-conditioned": range(10, 15),
    "multimodal, global structure": range(15, 20),
    "multimodal, weak structure": range(20, 25),
}


@dataclass(frozen=True)
class Case:
    """`make(n, seed)` builds an instance."""

    function: str
    n: int
    budget: int
    make: Callable[[int, int], Problem]

    @property
    def name(self) -> str:
        return f"{self.function}/{self.n}"

    def problem(self, seed: int) -> Problem:
        return self.make(self.n, seed)

    def meter(self, optimizer: str, seed: int) -> Meter:
        return Meter(self.problem(seed), self.budget, strict=optimizer == OURS)


def measure(case: Case, optimizer: str, seed: int, *, curve: bool = False) -> Record:
    """Run one optimizer on one instance."""
    meter = case.meter(optimizer, seed)
    OPTIMIZERS[optimizer](meter, seed)
    figures: Record = {"error": meter.error, "used": meter.used}
    if curve:
        figures["curve"] = [float(f"{error:.4g}") for error in meter.curve]
    return figures


def ioh_cases(family: str, n: int, budget: int) -> list[Case]:
    """The 24 functions of `ioh`'s "BBOB" or "SBOX" family."""
    return [Case(f"f{f}", n, budget, partial(ioh_problem, family, f)) for f in IOH_GROUPS["all"]]


def ioh_problem(family: str, function: int, n: int, seed: int) -> Problem:
    """Instance `seed + 1` of one of those functions."""
    import ioh

    inner = ioh.get_problem(function, seed + 1, n, getattr(ioh.ProblemClass, family))
    bounds = np.column_stack([inner.bounds.lb, inner.bounds.ub])
    return Problem(
        inner.meta_data.name,
        bounds,
        np.array(inner.optimum.x),
        inner.optimum.y,
        lambda rows: np.array(inner(rows.tolist())),
    )
