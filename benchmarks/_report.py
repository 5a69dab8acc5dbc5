"""Markdown tables from records, and the files that keep them."""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks._runner import RESULTS, Record

# What a table shows where an optimizer was not run.
NOT_RUN = "–"
# Final values this close, absolutely or relatively, are the same optimum.
TIE = 1e-8


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Format a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_results(name: str, about: str | None, text: str) -> None:
    """Keep a suite's description and full report in results/NAME.md."""
    parts = [f"# {name}", (about or "").strip(), f"From `python -m benchmarks.{name}`.", text]
    (RESULTS / f"{name}.md").write_text("\n\n".join(filter(None, parts)) + "\n", encoding="utf-8")


def errors_by_run(records: Iterable[Record]) -> dict[tuple[str, str], dict[int, float]]:
    """Arrange errors as `[case, optimizer][seed]`. A pair that was not run is empty."""
    errors: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for record in records:
        errors[record["case"], record["optimizer"]][record["seed"]] = record["error"]
    return errors


def present(optimizers: Iterable[str], records: Iterable[Record]) -> list[str]:
    """Those of the optimizers that have a record, in the order given."""
    found = {record["optimizer"] for record in records}
    return [name for name in optimizers if name in found]


def number(value: float) -> str:
    """Three significant digits, with no exponent on the hundreds and thousands."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"


def mean_and_deviation(values: Sequence[float]) -> str:
    """`mean ± standard deviation (runs)`."""
    if not values:
        return NOT_RUN
    spread = f" ± {number(statistics.stdev(values))}" if len(values) > 1 else ""
    return f"{number(float(np.mean(values)))}{spread} ({len(values)})"


def median_and_range(values: Sequence[float]) -> str:
    """`median [lowest, highest] (runs)`."""
    if not values:
        return NOT_RUN
    median = number(float(np.median(values)))
    return f"{median} [{number(min(values))}, {number(max(values))}] ({len(values)})"


def pooled(scores: Sequence[Sequence[float]]) -> float:
    """The mean over cases of each case's mean score. NaN if a case has no run."""
    return float(np.mean([np.mean(case) for case in scores])) if all(scores) else math.nan


def pooled_and_error(scores: Sequence[Sequence[float]], digits: int) -> str:
    """`pooled ± standard error (runs)`. The cases are fixed, so only the seeds add to the error."""
    if not all(scores):
        return NOT_RUN
    spread = ""
    if min(map(len, scores)) > 1:
        variance = sum(np.var(case, ddof=1) / len(case) for case in scores)
        spread = f" ± {math.sqrt(variance) / len(scores):.{digits}f}"
    return f"{pooled(scores):.{digits}f}{spread} ({sum(map(len, scores))})"


def wins(ours: Iterable[float], theirs: Iterable[float]) -> list[float]:
    """For each of our runs, the share of a peer's runs that it beats. A tie counts as half."""
    a, b = np.array([*ours])[:, None], np.array([*theirs])
    if not b.size:
        return []
    return np.where(np.isclose(a, b, rtol=TIE, atol=TIE), 0.5, a < b).mean(axis=1).tolist()


def paired_wins(ours: dict[int, float], theirs: dict[int, float]) -> list[float]:
    """For each seed that both ran: 1 if our loss is lower, ½ for a tie, and else 0."""
    return [(1 + np.sign(theirs[seed] - ours[seed])) / 2 for seed in ours if seed in theirs]


def share_won(cases: Sequence[tuple[Sequence[float], Sequence[float]]]) -> str:
    """`percent ± standard error` of all pairs of runs, from each case's (ours, theirs).

    The error is that of a two-sample U-statistic: the seeds of both sides add to it.
    """
    if not all(ours and theirs for ours, theirs in cases):
        return NOT_RUN
    share = f"{100 * pooled([wins(*case) for case in cases]):.0f}"
    sides = [side for a, b in cases for side in (wins(a, b), wins(b, a))]
    if min(map(len, sides)) == 1:
        return share
    variance = sum(np.var(side, ddof=1) / len(side) for side in sides)
    return f"{share} ± {100 * math.sqrt(variance) / len(cases):.0f}"
