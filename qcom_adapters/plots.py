"""Pictures of a run, a front and a bifurcation diagram. Each returns the Axes that it drew on."""

from __future__ import annotations

import itertools
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import OptimizeResult

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import real_number, whole_number
from qcom_adapters._extras import missing_extra
from qcom_adapters.analysis import Diagram

try:
    from matplotlib.axes import Axes
except ImportError as error:
    raise missing_extra("plot", error) from error

__all__ = ["plot_bifurcation", "plot_convergence", "plot_pareto", "plot_search"]

_Runs: TypeAlias = OptimizeResult | Sequence[OptimizeResult]

# Positive values that span more than this factor are drawn on a log scale.
_LOG_SPAN = 100
# The first phase is left blank and the others take these in turn: pale, so the lines stand out.
_PHASE_COLOURS = ("#e0e0e0", "#fbe8b5", "#d9d2ee", "#cfe8e6", "#f6d5d5", "#d9ecc8")
_SERIES = {"radius": "probe radius", "gain": "gain", "spread": "points' spread"}


def plot_convergence(
    results: _Runs | Mapping[str, _Runs], ax: Axes | None = None, *, f_opt: float | None = None
) -> Axes:
    """Draw the best feasible value against the evaluations.

    Args:
        results: A result of ``minimize`` or ``QCOMStrategy.result``, a list of them, or a dict
            from labels to either. Under a label, a list is drawn as its median and its range.
        ax: Where to draw; by default a new figure.
        f_opt: The lowest possible value. If given, the distance to it is drawn.
    """
    labelled = isinstance(results, Mapping) and not isinstance(results, OptimizeResult)
    groups = (
        [(str(label), _runs(runs)) for label, runs in results.items()]  # type: ignore[union-attr]
        if labelled
        else [(None, [run]) for run in _runs(results)]
    )
    if f_opt is not None:
        f_opt = real_number("f_opt", f_opt, -np.inf, np.inf, "()")
    ax = _axes(ax)
    for label, runs in groups:
        counts = np.unique(np.concatenate([[*run.history[:, 0], run.nfev] for run in runs]))
        curves = np.array([_best_at(run, counts) for run in runs])
        if f_opt is not None:
            curves = np.maximum(curves - f_opt, 0.0)
        (line,) = ax.step(counts, np.median(curves, axis=0), where="post", label=label)
        if len(runs) > 1:
            band = curves.min(axis=0), curves.max(axis=0)
            ax.fill_between(counts, *band, step="post", color=line.get_color(), alpha=0.2, lw=0)
    drawn = np.concatenate([[], *(np.asarray(line.get_ydata()) for line in ax.lines)])
    positive = drawn[drawn > 0]
    wide = positive.size and positive.max() / _LOG_SPAN > positive.min()
    ax.set_yscale("log" if wide and not (drawn < 0).any() else "linear")
    ax.set(xlabel="evaluations", ylabel="best value" if f_opt is None else "error")
    if labelled and groups:
        ax.legend()
    return ax


def plot_search(result: OptimizeResult, ax: Axes | None = None) -> Axes:
    """Draw the search's radius, gain, spread and phase against the evaluations.

    Lengths are shares of the box. Ticks along the top mark improvements, and the title gives the
    best value at three stages. If later rounds still lower it, more budget should help.
    """
    trace = _checked(result).trace
    ax = _axes(ax)
    edges = np.append(trace["nfev"], result.nfev)
    for name, label in _SERIES.items():
        values = np.where(trace[name] > 0, trace[name], np.nan)
        if not np.isnan(values).all():
            colour = f"C{list(_SERIES).index(name)}"
            ax.step(edges, np.append(values, values[-1]), where="post", color=colour, label=label)
    across = ax.get_xaxis_transform()  # x in evaluations, y as a share of the height
    later_phases = list(dict.fromkeys(trace["phase"].tolist()))[1:]
    for phase, colour in zip(later_phases, itertools.cycle(_PHASE_COLOURS)):
        turns = np.flatnonzero(np.diff(np.r_[False, trace["phase"] == phase, False]))
        spans = [(first, last - first) for first, last in edges[turns].reshape(-1, 2)]
        ax.broken_barh(spans, (0, 1), transform=across, color=colour, label=phase, zorder=0)
    ticks = result.history[:, 0]
    ax.plot(ticks, np.full(len(ticks), 0.98), "k|", transform=across, label="improvement")
    half, most, end = _best_at(result, np.array([0.5, 0.75, 1.0]) * result.nfev)
    title = f"Best value: {half:.4g} halfway, {most:.4g} at ¾, {end:.4g} at the end"
    ax.set_title(title.replace("nan", "none"), fontsize="medium")
    ax.set(xlabel="evaluations", ylabel="share of the box, or gain", yscale="log")
    ax.margins(x=0.01, y=0.12)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    return ax


def plot_pareto(
    results: OptimizeResult | Mapping[str, OptimizeResult],
    ax: Axes | None = None,
    *,
    objectives: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
) -> Axes:
    """Draw the front of a run with several objectives, and star its compromise ``x``.

    Args:
        results: A result, or a dict from labels to results.
        ax: Where to draw; by default a new figure.
        objectives: The objectives on the two axes, and a third that colours the points. By default
            the first two, and the third if there is one.
        labels: A name for each of the run's objectives.
    """
    labelled = isinstance(results, Mapping) and not isinstance(results, OptimizeResult)
    runs: dict[str, Any] = {"front": results}
    if labelled:
        runs = {str(label): run for label, run in results.items()}
    for run in runs.values() or [results]:
        if not isinstance(run, OptimizeResult) or "pareto_fun" not in run:
            raise TypeError(
                f"{reprlib.repr(run)} has no front: pass a result of a run with n_objectives=2 "
                "or more, or use plot_convergence."
            )
    count = min(run.pareto_fun.shape[1] for run in runs.values())
    names = [f"objective {i}" for i in range(count)] if labels is None else list(labels)
    shown = range(min(count, 2 if labelled else 3)) if objectives is None else objectives
    if len(names) < count or len(shown) not in (2, 3):
        raise ValueError(
            f"objectives={objectives!r} and labels={labels!r} are not usable: pass two or three "
            f"numbers of objectives, and a name for each of the {count}."
        )
    across, up, *third = (whole_number("objectives", i, 0, count - 1) for i in shown)
    ax = _axes(ax)
    for label, run in runs.items():
        front = run.pareto_fun
        colours = front[:, third[0]] if third else None
        dots = ax.scatter(front[:, across], front[:, up], 18, colours, label=label)
        if third and len(front):
            ax.figure.colorbar(dots, ax=ax, label=names[third[0]])
    chosen = np.array([run.fun[[across, up]] for run in runs.values()])
    ax.plot(*chosen.T, "k*", ms=13, mfc="none", label="compromise")
    ax.set(xlabel=names[across], ylabel=names[up])
    ax.legend()
    return ax


def plot_bifurcation(diagram: Diagram, ax: Axes | None = None, *, variable: int = 0) -> Axes:
    """Draw one variable of a ``bifurcation_diagram`` against the gain."""
    if not isinstance(diagram, Diagram):
        raise TypeError(
            f"diagram={reprlib.repr(diagram)} is not usable: pass what bifurcation_diagram returns."
        )
    _, keep, n = diagram.orbits.shape
    values = diagram.orbits[:, :, whole_number("variable", variable, 0, n - 1)]
    ax = _axes(ax)
    ax.plot(diagram.gains.repeat(keep), values.ravel(), ".", ms=1.2, mew=0, rasterized=True)
    ax.set(xlabel="gain T", ylabel=f"x[{variable}]")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # only now, since it picks a backend

        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax={reprlib.repr(ax)} is not usable: pass one matplotlib Axes, or None.")
    return ax


def _checked(result: Any) -> OptimizeResult:
    if not isinstance(result, OptimizeResult) or "history" not in result:
        raise TypeError(
            f"{reprlib.repr(result)} has no history: "
            "pass a result of minimize or of QCOMStrategy.result()."
        )
    if "pareto_fun" in result:
        raise TypeError("This result has several objectives, and no one best: use plot_pareto.")
    return result


def _runs(runs: Any) -> list[OptimizeResult]:
    return [_checked(run) for run in (runs if isinstance(runs, list | tuple) and runs else [runs])]


def _best_at(result: OptimizeResult, counts: Floats) -> Floats:
    """The best value after each count of evaluations; NaN before the first."""
    known, values = result.history.T
    best: Floats = np.append(np.nan, values)[np.searchsorted(known, counts, side="right")]
    return best
