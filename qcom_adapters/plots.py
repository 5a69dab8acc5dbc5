"""Pictures of a run, a front and a bifurcation diagram. Each returns the Axes that it drew on."""

from __future__ import annotations

import itertools
import reprlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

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

if TYPE_CHECKING:
    from optuna.study import Study

__all__ = ["plot_bifurcation", "plot_convergence", "plot_pareto", "plot_search"]

_Run: TypeAlias = "OptimizeResult | Study"
_Runs: TypeAlias = "_Run | Sequence[_Run]"

# Positive values that span more than this factor are drawn on a log scale.
_LOG_SPAN = 100
# An estimate's band reaches this many standard errors to either side.
_STANDARD_ERRORS = 2
# A linear axis spans at most this many times the way from the best value seen across that band.
_MOST_SPANS = 12
# The first phase is left blank and the others take these in turn: pale, so the lines stand out.
_PHASE_COLOURS = ("#e0e0e0", "#fbe8b5", "#d9d2ee", "#cfe8e6", "#f6d5d5", "#d9ecc8")
_SERIES = {"radius": "probe radius", "gain": "gain", "spread": "points' spread"}


def plot_convergence(
    results: _Runs | Mapping[str, _Runs], ax: Axes | None = None, *, f_opt: float | None = None
) -> Axes:
    """Draw the best feasible value against the evaluations.

    Under noise that value is partly luck. So ``recommended_fun`` is drawn too, with its band of two
    standard errors, and the first values may lie beyond the axis.

    Args:
        results: A result of ``minimize`` or ``QCOMStrategy.result``, an Optuna study, a list of
            them, or a dict from labels to either. Under a label, a list is drawn as its
            median and its range.
        ax: Where to draw; by default a new figure.
        f_opt: The best possible value. If given, the distance to it is drawn.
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
    first, bands = len(ax.lines), []
    for label, runs in groups:
        counts = np.unique(np.concatenate([[*run.history[:, 0], run.nfev] for run in runs]))
        curves = np.array([_errors(run, _best_at(run, counts), f_opt) for run in runs])
        (line,) = ax.step(counts, np.median(curves, axis=0), where="post", label=label)
        if len(runs) > 1:
            band = curves.min(axis=0), curves.max(axis=0)
            ax.fill_between(counts, *band, step="post", color=line.get_color(), alpha=0.2, lw=0)
        for run in filter(_has_estimate, runs):
            bands += _draw_estimate(ax, run, f_opt, line.get_color(), is_alone=len(runs) == 1)
        if bands and len(groups) == 1 and label is None:
            line.set_label("best seen")
    lines = [np.asarray(line.get_ydata(), float) for line in ax.lines]
    drawn = np.concatenate([bands, *lines])
    positive = drawn[drawn > 0]
    wide = positive.size and positive.max() / _LOG_SPAN > positive.min()
    is_log = wide and not (drawn < 0).any() and 0 not in bands
    ax.set_yscale("log" if is_log else "linear")
    if bands and not is_log and not first:
        _zoom(ax, np.array([*bands, *(values[-1] for values in lines)]))
    ax.set(xlabel="evaluations", ylabel="best value" if f_opt is None else "error")
    if (labelled or bands) and ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _errors(run: OptimizeResult, values: Floats, f_opt: float | None) -> Floats:
    """How far the values fall short of ``f_opt``. Without it, the values themselves."""
    if f_opt is None:
        return values
    return np.maximum(
        f_opt - values if run.get("directions") == ["maximize"] else values - f_opt, 0
    )


def _has_estimate(run: OptimizeResult) -> bool:
    return bool(run.get("noisy") and np.isfinite(run.get("standard_error", np.nan)))


def _draw_estimate(
    ax: Axes, run: OptimizeResult, f_opt: float | None, colour: Any, is_alone: bool
) -> list[float]:
    """Draw a band across the run, or for one of several a bar at its end. Return the two ends."""
    reach = _STANDARD_ERRORS * run.standard_error
    low, middle, high = np.sort(_errors(run, run.recommended_fun + reach * np.arange(-1, 2), f_opt))
    if is_alone:
        label = f"recommended: {middle:.4g} ± {reach:.2g} ({_STANDARD_ERRORS} s.e.)"
        ax.plot([0, run.nfev], [middle, middle], "--", color=colour, lw=1, label=label)
        ax.fill_between([0, run.nfev], low, high, color=colour, alpha=0.15, lw=0)
    else:
        ax.plot([run.nfev] * 3, [low, high, middle], "-o", color=colour, markevery=[2], ms=4, lw=1)
    return [low, high]


def _zoom(ax: Axes, ends: Floats) -> None:
    """Cut off the first values, if they would squeeze the ``ends`` into a line."""
    low, high = np.nanmin(ends), np.nanmax(ends)
    bottom, top = ax.get_ylim()
    span = high - low
    if 0 < _MOST_SPANS * span < top - bottom:
        below = _MOST_SPANS - 2 if low - bottom > top - high else 1
        ax.set_ylim(low - below * span, high + (_MOST_SPANS - 1 - below) * span)


def plot_search(result: _Run, ax: Axes | None = None) -> Axes:
    """Draw the search's radius, gain, spread and phase against the evaluations.

    Lengths are shares of the box. Ticks along the top mark improvements, and the title gives the
    best value at three stages. If later rounds still lower it, more budget should help.
    """
    result = _with_one_objective("result", result)
    trace = result.trace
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
    results: _Run | Mapping[str, _Run],
    ax: Axes | None = None,
    *,
    objectives: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
) -> Axes:
    """Draw the front of a run with several objectives, and star its compromise ``x``.

    Args:
        results: A result or an Optuna study, or a dict from labels to those.
        ax: Where to draw; by default a new figure.
        objectives: The objectives on the two axes, and a third that colours the points. By default
            the first two, and the third if there is one.
        labels: A name for each of the run's objectives.
    """
    labelled = isinstance(results, Mapping) and not isinstance(results, OptimizeResult)
    runs: dict[str, Any] = {"front": results}
    if labelled:
        runs = {str(label): run for label, run in results.items()}  # type: ignore[union-attr]
    runs = {label: _result("results", run) for label, run in (runs or {"": results}).items()}
    if any("pareto_fun" not in run for run in runs.values()):
        raise TypeError("results has one objective, so it has no front: use plot_convergence.")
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
            f"diagram is of type {type(diagram).__name__}: pass what bifurcation_diagram returns."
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


def _result(name: str, given: Any) -> OptimizeResult:
    """The result itself, or that of an Optuna study."""
    if hasattr(given, "directions") and hasattr(given, "get_trials"):
        from qcom_adapters.optuna import QCOMSampler  # only now, since it imports Optuna

        sampler = given.sampler if isinstance(given.sampler, QCOMSampler) else QCOMSampler()
        return sampler.result(given)
    if not isinstance(given, OptimizeResult) or "history" not in given:
        kind = type(given).__name__
        fault = "has no history" if isinstance(given, OptimizeResult) else f"is of type {kind}"
        raise TypeError(
            f"{name} {fault}: pass a result of minimize or of QCOMStrategy.result(), "
            "or an Optuna study."
        )
    return given


def _with_one_objective(name: str, given: Any) -> OptimizeResult:
    if "pareto_fun" in (result := _result(name, given)):
        raise TypeError(f"{name} has several objectives, and no one best: use plot_pareto.")
    return result


def _runs(runs: Any) -> list[OptimizeResult]:
    if isinstance(runs, list | tuple) and not runs:
        raise TypeError("results has an empty list: pass one result at least.")
    listed = runs if isinstance(runs, list | tuple) else [runs]
    return [_with_one_objective("results", run) for run in listed]


def _best_at(result: OptimizeResult, counts: Floats) -> Floats:
    """The best value after each count of evaluations; NaN before the first."""
    known, values = result.history.T
    best: Floats = np.append(np.nan, values)[np.searchsorted(known, counts, side="right")]
    return best
