"""``qcom best``: the settings to use, and how far to trust them."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from qcom_adapters.cli.problem import Problem
from qcom_adapters.cli.search import search_after
from qcom_adapters.cli.suggest import rounded
from qcom_adapters.cli.table.runs import Runs, read_runs
from qcom_adapters.cli.table.sheets import read_sheet
from qcom_adapters.cli.table.writing import as_text
from qcom_adapters.space.named import NamedSpace

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

#: The version of what --json prints.
VERSION = 1
# The strategy may return a setting with this relative error.
_ROUNDING = 1e-12


def report(
    problem: Problem,
    table: Path,
    title: str | None = None,
    as_json: bool = False,
    plot: Path | None = None,
) -> None:
    """Print what a table says of the problem's optimum."""
    runs = read_runs(problem, read_sheet(table, problem.columns, title))
    strategy = search_after(problem, runs, seed=0)
    result = strategy.result()
    if result.x is None:
        where = " within the problem's ranges and sums" * bool(runs.complete.any())
        raise ValueError(f"{table} has no run{where} with all its results. {_counts(runs)}")
    findings = _findings(problem, runs, result, strategy.last_gain)
    if plot is not None:
        from qcom_adapters.cli.plot import draw

        draw(problem, result, plot)
    click.echo(json.dumps(findings, indent=2) if as_json else _in_words(problem, runs, findings))


def _findings(
    problem: Problem, runs: Runs, result: OptimizeResult, last_gain: int
) -> dict[str, Any]:
    """Return what --json prints. docs/command-line.md lists the keys."""

    def by_objective(values: Any) -> dict[str, float | None]:
        pairs = zip(problem.objectives, np.ravel(values).tolist(), strict=True)
        return {name: value + 0.0 if math.isfinite(value) else None for name, value in pairs}

    points, values = result.get("pareto_x", []), result.get("pareto_fun", [])
    best, *front = _find(problem, runs, [result.x, *points], [result.fun, *values])
    settings = result.recommended_x
    return {
        "version": VERSION,
        "recommended": settings if settings == result.x else rounded(problem, settings),
        "estimate": by_objective(result.recommended_fun * problem.signs),
        "standard_error": by_objective(result.standard_error),
        "noisy": bool(result.noisy),
        "feasible": bool(result.feasible),
        "best": best,
        "front": front or [best],
        "runs": len(runs),
        "failed": int(runs.failed.sum()),
        "in_progress": int(runs.pending.sum()),
        "runs_since_gain": result.nfev - last_gain,
    }


def _find(problem: Problem, runs: Runs, points: list[Any], values: Any) -> list[dict[str, Any]]:
    """Return the table's run for each of the strategy's points. Among replicates, values decide."""
    space = NamedSpace(problem.variables)
    rows, results = runs.rows[runs.complete], runs.results[runs.complete]
    settings = space.encode(runs.points_at(runs.complete), "runs", partial=False)
    excess = problem.violations(results).clip(0).sum(axis=1)
    found = []
    for point, value in zip(points, values, strict=True):
        differences = ~np.isclose(settings, space.encode(point, "x", False), _ROUNDING, 0)
        counts = differences.sum(axis=1)
        same = np.flatnonzero(counts == counts.min())
        gaps = np.abs(problem.values(results[same]) - value).sum(axis=1)
        i = same[np.lexsort([excess[same], gaps])[0]]
        named = dict(zip(problem.results, results[i].tolist(), strict=True))
        found.append({"row": int(rows[i]), "settings": point, "results": named})
    return found


def _counts(runs: Runs) -> str:
    unchecked = ~(runs.complete | runs.failed | runs.pending)
    parts = {"failed": runs.failed, "in progress": runs.pending, "without a constraint": unchecked}
    counts = [f"{mask.sum():,} {words}" for words, mask in parts.items() if mask.any()]
    return ", ".join([f"Runs: {len(runs):,}", *counts]) + "."


def _in_words(problem: Problem, runs: Runs, findings: dict[str, Any]) -> str:
    best, is_single = findings["best"], len(problem.objectives) == 1
    if not findings["feasible"]:
        title = "No run meets the constraints. The nearest to them:"
    else:
        title = "Recommended:" if is_single else "Recommended, as a compromise:"
    lines = [title, *(f"  {n} = {as_text(v)}" for n, v in findings["recommended"].items())]
    lines.append("Expected:")
    for name, value in findings["estimate"].items():
        error = findings["standard_error"][name]
        if value is None:
            lines.append(f"  {name} is not known yet: the results are noisy, so run these settings")
        elif error is None:
            lines.append(f"  {name} = {value:.6g}, with an error that is not known yet")
        elif error:
            lines.append(f"  {name} = {value:.6g} ± {error:.2g} (standard error)")
        else:
            lines.append(f"  {name} = {as_text(value)} (as measured)")
    has_repeats = len({tuple(p.values()) for p in runs.points_at(runs.complete)}) < sum(
        runs.complete
    )
    if problem.noisy is None and not (findings["noisy"] or has_repeats):
        lines.append("No run has been repeated. If results are noisy, part of that is luck.")
    if is_single:
        results = ", ".join(f"{name} = {as_text(value)}" for name, value in best["results"].items())
        lines.append(f"The best run is in row {best['row']}: {results}.")
    else:
        lines += ["The front:", *_front(problem, findings["front"])]
    ago = findings["runs_since_gain"]
    when = f"{ago:,} run{'s' * (ago > 1)} ago" if ago else "with the latest run"
    return "\n".join([*lines, f"{_counts(runs)} The last gain came {when}."])


def _front(problem: Problem, front: list[dict[str, Any]]) -> list[str]:
    rows = [["row", *problem.columns]]
    for run in front:
        values = [run["row"], *run["settings"].values(), *run["results"].values()]
        rows.append([f"{v:.6g}" if isinstance(v, float) else as_text(v) for v in values])
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return ["".join(map(str.rjust, row, widths)) for row in rows]
