"""``qcom best --plot``: the package's plots, with each objective in its own sign."""

from __future__ import annotations

import copy
from pathlib import Path
from typing import TYPE_CHECKING

from qcom_adapters import plots
from qcom_adapters.cli.problem import Problem

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult


def draw(problem: Problem, result: OptimizeResult, path: Path) -> None:
    """Save the best value against the runs or, with several objectives, the front."""
    from matplotlib.figure import Figure  # after `plots`, which names the extra if it is missing

    figure = Figure(layout="constrained")
    ax, signed = figure.subplots(), copy.copy(result)
    names = [name.replace("$", r"\$") for name in problem.objectives]  # not as formulas
    signs = problem.signs if len(names) > 1 else problem.signs[0]
    for key in {"fun", "recommended_fun", "pareto_fun"} & result.keys():
        signed[key] = result[key] * signs
    signed.history = result.history * [1, *problem.signs]
    if len(names) > 1:
        plots.plot_pareto(signed, ax, labels=names)
    else:
        plots.plot_convergence(signed, ax).set(xlabel="runs", ylabel=f"best {names[0]}")
    figure.savefig(path, format=path.suffix[1:].lower() or "png")
