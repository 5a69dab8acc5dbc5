"""Small made-up studies, each an example of a kind that tuning meets."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks._optimizers import OURS
from benchmarks._optuna import Dimension, Parameters, run_study
from benchmarks._report import errors_by_run, median_and_range, table
from benchmarks._runner import Record, Run
from benchmarks._suite import Split, Suite, seeds

OPTIMIZERS = (OURS, "tpe", "random")
RUNS = 20


def _unit(*names: str) -> list[Dimension]:
    return [Dimension(name, "float", 0, 1) for name in names]


def fine_integer(optimizer: str, seed: int) -> float:
    """|n − c| on the integers 0 to 1,000, after 40 trials."""
    c, space = np.random.default_rng(seed).integers(1001), [Dimension("n", "int", 0, 1000)]
    return run_study(optimizer, seed, space, lambda p: abs(p["n"] - c), 40).best_value


def near_a_wall(optimizer: str, seed: int) -> float:
    """log(x / 3000)² for x in [1, 1e6] on a linear scale, after 50 trials."""
    space = [Dimension("x", "float", 1, 1e6)]
    return run_study(optimizer, seed, space, lambda p: math.log(p["x"] / 3000) ** 2, 50).best_value


def narrow_ridge(optimizer: str, seed: int) -> float:
    """A slanted ridge with kinks, which levels off to both sides, after 60 trials."""
    a, b = np.random.default_rng(seed).uniform(0.2, 0.8, 2)

    def loss(p: Parameters) -> float:
        across, along = p["a"] - a + p["b"] - b, p["a"] - a - p["b"] + b
        return math.tanh(8 * abs(across) + 0.5 * along**2)

    return run_study(optimizer, seed, _unit("a", "b", "unused"), loss, 60).best_value


def concave_front(optimizer: str, seed: int) -> float:
    """What the hypervolume of a + m and 1 − a² + m, with m = (b − 0.3)², lacks after 50 trials."""

    def losses(p: Parameters) -> list[float]:
        miss = (p["b"] - 0.3) ** 2
        return [p["a"] + miss, 1 - p["a"] ** 2 + miss]

    study = run_study(optimizer, seed, _unit("a", "b"), losses, 50, objectives=2)
    first, second = np.array(sorted(t.values for t in study.best_trials)).clip(max=1).T
    return 1 / 3 - float(np.diff(first, append=1) @ (1 - second))


STUDIES: dict[str, Callable[[str, int], float]] = {
    study.__name__: study for study in (fine_integer, near_a_wall, narrow_ridge, concave_front)
}


def measure(name: str, optimizer: str, seed: int) -> Record:
    return {"error": float(STUDIES[name](optimizer, seed))}


def runs(split: Split) -> Iterator[Run]:
    return (
        Run(name, optimizer, seed, partial(measure, name, optimizer, seed))
        for name in STUDIES
        for optimizer in OPTIMIZERS
        for seed in seeds(split, RUNS)
    )


def report(split: Split, records: list[Record]) -> str:
    errors = errors_by_run(records)

    def cell(name: str, optimizer: str) -> str:
        found = list(errors[name, optimizer].values())
        return f"{median_and_range(found)}; {found.count(0)} at 0"

    rows = (
        [str(study.__doc__).replace("|", "\\|"), *(cell(name, o) for o in OPTIMIZERS)]
        for name, study in STUDIES.items()
    )
    legend = "Median [lowest, highest] (runs). Lower is better."
    return "\n\n".join([legend, table(["study", *OPTIMIZERS], rows)])


if __name__ == "__main__":
    Suite("small_studies", __doc__, OPTIMIZERS, runs, report).main()
