"""Draw the pictures of the README and the docs into docs/images.

Fig. 6 and the comparisons with peers are drawn from stored runs; the others are computed here.
"""

from __future__ import annotations

import argparse
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.optimize import OptimizeResult

from benchmarks import cec, paper, tables
from benchmarks._meter import CHECKPOINTS
from benchmarks._optimizers import OURS
from benchmarks._report import errors_by_run, wins
from benchmarks._runner import RESULTS, load
from qcom_adapters import minimize
from qcom_adapters.analysis import bifurcation_diagram, critical_gain
from qcom_adapters.plots import plot_bifurcation, plot_convergence, plot_search
from qcom_adapters.problems import rastrigin

Array = NDArray[np.float64]

IMAGES = RESULTS.parents[1] / "docs" / "images"
BOX = [(-5, 5)] * 2
MINIMA = {"I": (3.2779, -2.7325), "II": (-3.5305, 3.8697)}
# Gains across a figure: about one for each column of pixels.
GAINS = 600
# The steps that the paper discards in Figs. 3 and 4. A fixed radius needs far fewer.
LONG, SHORT = 50_000, 5000
# The runs of docs/plots.md: small, since CI runs that page's code.
BUDGETS = (3000, 12_000)
# --quick divides all lengths by this.
QUICK = 100

LABELS = {
    OURS: "M-QCOM (ours)",
    "cma-ipop": "IPOP-CMA-ES",
    "cma-diagonal": "diagonal CMA-ES",
    "jso": "jSO",
    "dual-annealing": "dual annealing",
    "ng-twopointsde": "TwoPointsDE",
}
SAMPLERS = {
    OURS: "QCOMSampler (ours)",
    "gp": "GPSampler",
    "tpe": "TPE",
    "cmaes": "CMA-ES",
    "random": "random",
}
PAIRINGS = {
    "qcom+qcom": "ours",
    "tpe+hyperband": "TPE, Hyperband",
    "tpe+median": "TPE, median pruner",
    "dehb": "DEHB",
}


def example(x: Array) -> Array:
    """The paper's Eq. 4."""
    a, b = x[..., 0], x[..., 1]
    return a * a * (a * a - 16) + 5 * a + 15 * a * b + b * b * (b * b - 16) - 55 * b


def example_gradient(x: Array) -> Array:
    return 4 * x * (x * x - 8) + 15 * x[..., ::-1] + [5, -55]


def bifurcation(
    figure: Figure, shrink: int, *, starts: Sequence[str], top: float, steps: int, **options: Any
) -> None:
    """One panel for each starting minimum. T₂ is marked where the probe radius is small."""
    gains = np.linspace(0, top, GAINS // len(starts) + 1)[1:]
    for ax, start in zip(figure.subplots(1, len(starts), squeeze=False)[0], starts, strict=True):
        diagram = bifurcation_diagram(
            example,
            BOX,
            MINIMA[start],
            gains,
            transient=steps // shrink,
            seed=0,
            vectorized=True,
            **options,
        )
        plot_bifurcation(diagram, ax)
        if "gamma" not in options:
            slope = "gradient" if "jac" in options else "probes"
            t2 = critical_gain(example, MINIMA[start], slope=slope)
            ax.axvline(t2, color="C3", lw=0.8, ls="--", label=f"T₂ = {t2:.3g}")
            ax.legend(loc="center left")
        ax.set(title=f"From minimum {start}", ylabel="x₁", xlim=(0, top), ylim=BOX[0])
        ax.set_yticks([x1 for x1, _ in MINIMA.values()], list(MINIMA), minor=True)
        ax.tick_params(axis="y", which="minor", left=False, labelleft=False)
        ax.tick_params(axis="y", which="minor", right=True, labelright=True)
        ax.locator_params(axis="x", nbins=4)


def coupling(figure: Figure, shrink: int) -> None:
    """Fig. 6: M-QCOM against parallel Q-COM on Rastrigin."""
    cells, groups = tables.by_cell(load(tables.STORE)), {}
    for method in ("M-QCOM", "parallel Q-COM"):
        records = cells[tables.CURVE_TABLE, method]
        if not records:
            raise SystemExit(
                f"First run: python -m benchmarks.tables --tables {tables.CURVE_TABLE}"
            )
        row = tables.TABLES[tables.CURVE_TABLE][method]
        marks = tables.curve_marks(row.n, row.settings())
        groups[f"{method} ({len(records)} runs)"] = [
            OptimizeResult(history=np.column_stack([marks, record["curve"]]), nfev=marks[-1])
            for record in records
        ]
    ax = plot_convergence(groups, figure.subplots(), f_opt=0)
    ax.set_title("Rastrigin, 100 variables, before the polish: median and range")


def peers(figure: Figure, shrink: int, *, panels: Sequence[str], floor: float) -> None:
    """Ours and the peers on cases of the paper, from the stored curves. Errors stop at `floor`."""
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for ax, name in zip(axes, panels, strict=True):
        case = next(case for case in paper.cases() if case.name == name)
        records = [r for r in load(RESULTS / "paper.jsonl") if r["case"] == name]
        marks = np.arange(1, CHECKPOINTS + 1) * case.budget / CHECKPOINTS
        for colour, (optimizer, label) in enumerate(LABELS.items()):
            if curves := [r["curve"] for r in records if r["optimizer"] == optimizer]:
                low, middle, high = np.quantile(np.maximum(curves, floor), [0, 0.5, 1], axis=0)
                width = 2.5 if optimizer == OURS else 1.2
                ax.plot(marks, middle, color=f"C{colour}", lw=width, label=label)
                ax.fill_between(marks, low, high, color=f"C{colour}", alpha=0.15, lw=0)
        ax.set(title=f"{case.function}, N = {case.n}", xlabel="evaluations", yscale="log")
        ax.xaxis.set_major_formatter(lambda count, _: f"{count / 1000:g}k")
        ax.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel(f"error, down to {floor:g}")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _mean_curves(figure: Figure, suite: str, labels: dict[str, str]) -> Any:
    """Each optimizer's mean regret, with its standard error, from a suite's stored curves."""
    ax, records = figure.subplots(), load(RESULTS / f"{suite}.jsonl")
    for colour, (name, label) in enumerate(labels.items()):
        curves = np.array([r["curve"] for r in records if r["optimizer"] == name and "curve" in r])
        steps, mean = np.arange(1, curves.shape[1] + 1), curves.mean(axis=0)
        error = curves.std(axis=0, ddof=1) / np.sqrt(len(curves))
        ax.plot(steps, mean, color=f"C{colour}", lw=1.2 if colour else 2.5, label=label)
        ax.fill_between(steps, mean - error, mean + error, color=f"C{colour}", alpha=0.15, lw=0)
    figure.legend(loc="outside lower center", ncols=len(labels))
    return ax


def tuning(figure: Figure, shrink: int) -> None:
    ax = _mean_curves(figure, "yahpo", SAMPLERS)
    ax.set(title="30 tuning problems of YAHPO Gym", xlabel="trials", ylabel="mean regret")
    ax.set(xlim=(5, 100), ylim=(0, 0.6))


def by_the_clock(figure: Figure, shrink: int) -> None:
    ax = _mean_curves(figure, "clock", PAIRINGS)
    ax.set(title="20 problems of YAHPO Gym with learning curves", ylabel="mean regret")
    ax.set(xlabel="time, in mean full trainings", xlim=(1, 30), ylim=(0, 0.8))


def design(figure: Figure, shrink: int) -> None:
    """The share of pairs that we win on each problem of CEC 2011, from the stored runs."""
    ax, errors = figure.subplots(), errors_by_run(load(RESULTS / "cec.jsonl"))
    numbers, cases = [*cec.TUNED, *cec.HELD_OUT], cec.cases()
    for i, peer in enumerate(cec.PEERS):
        pairs = ((errors[cases[k].name, name].values() for name in (OURS, peer)) for k in numbers)
        won = [100 * np.mean(wins(*pair)) for pair in pairs]
        ax.plot(np.arange(len(numbers)) + (i - 1) / 5, won, "os^"[i], label=f"against {peer}")
    ax.axhline(50, color="gray", lw=0.8)
    ax.axvline(len(cec.TUNED) - 0.5, color="gray", ls="--")
    ax.set_xticks(range(len(numbers)), map(str, numbers))
    ax.set(xlabel="problem: tuned on, then held out", ylabel="pairs of runs won, %")
    figure.legend(loc="outside lower center", ncols=len(cec.PEERS))


def hypervolumes(figure: Figure, shrink: int) -> None:
    """Our mean hypervolume against NSGA-II's, for each stored case."""
    ax, found = figure.subplots(), defaultdict(lambda: defaultdict(list))
    for record in load(RESULTS / "fronts.jsonl"):
        found[record["case"]][record["optimizer"]].append(record["evaluated"])
    ax.plot(*np.array([[np.mean(c[o]) for c in found.values()] for o in ("nsga2", OURS)]), "o")
    ax.axline((0, 0), slope=1, color="gray", lw=0.8)
    ax.set(title="Share of the true front's hypervolume", xlabel="NSGA-II", ylabel="ours")


def default_run(budget: int, seed: int) -> OptimizeResult:
    problem = rastrigin(20, seed=0)
    return minimize(
        problem, problem.bounds, budget=budget, seed=seed, vectorized=True, progress=False
    )


def convergence(figure: Figure, shrink: int) -> None:
    results = {
        f"budget {budget:,}": [default_run(budget // shrink, seed) for seed in range(3)]
        for budget in BUDGETS
    }
    plot_convergence(results, figure.subplots(), f_opt=0)


def search(figure: Figure, shrink: int) -> None:
    plot_search(default_run(BUDGETS[-1] // shrink, 0), figure.subplots())


_annealed = partial(bifurcation, starts=["I"], top=0.018, steps=LONG, radius=10, gamma=0.25)
FIGURES: dict[str, Callable[[Figure, int], None]] = {
    "fig1": partial(bifurcation, starts=MINIMA, top=0.035, steps=SHORT, jac=example_gradient),
    "fig2": partial(bifurcation, starts=MINIMA, top=0.018, steps=SHORT),
    "fig3": _annealed,
    "fig4": partial(_annealed, pull=0.02),
    "fig6": coupling,
    "tuning": tuning,
    "clock": by_the_clock,
    "design": design,
    "fronts": hypervolumes,
    "peers": partial(peers, panels=["rastrigin/100", "rastrigin/500"], floor=0.01),
    "plot_convergence": convergence,
    "plot_search": search,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.figures", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=FIGURES, default=FIGURES, help="default: all")
    parser.add_argument("--quick", action="store_true", help="tiny runs, and nothing is written")
    args = parser.parse_args(argv)
    for name in args.only:
        figure = Figure(figsize=(7, 3.4), layout="constrained")
        FIGURES[name](figure, QUICK if args.quick else 1)
        if not args.quick:
            path = IMAGES / f"{name}.png"
            path.parent.mkdir(exist_ok=True)
            figure.savefig(path, dpi=100)
            print(path)


if __name__ == "__main__":
    main()
