"""Rerun the paper's 25 tables, and print our figures beside the published ones.

M-QCOM, parallel Q-COM and M-COM/FDGA run at the paper's settings. A cell is the mean error, and in
brackets the share of runs with an error under 1e-4. Ours are over 20 runs, each on its own
instance, and the paper's over 100. A cell disagrees, and is bold, if the means differ by more than
1e-4 and by more than three standard errors, or the successes differ with p < 0.003 in Fisher's
exact test. The paper gives no deviations, so we take the larger of ours and a fifth of its range.
"""

from __future__ import annotations

import argparse
import dataclasses
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks import _published
from benchmarks._published import METHODS, SUCCESS, Row
from benchmarks._report import NOT_RUN, number, table, write_results
from benchmarks._runner import RESULTS, Record, Run, run_all
from qcom_adapters import PaperSettings, QCOMStrategy
from qcom_adapters.problems import PROBLEMS

STORE = RESULTS / "tables.jsonl"
TABLES = _published.tables()
RUNS = 20
# --quick makes one run of each cell, with so few variables and generations.
QUICK_N, QUICK_GENERATIONS = 3, 20
# The runs of this table keep their curves, for Fig. 6, at this many even steps.
CURVE_TABLE, CURVE_POINTS = 5, 50

Cells = dict[tuple[int, str], list[Record]]


def curve_marks(n: int, settings: PaperSettings) -> list[float]:
    """Even counts of evaluations, from the first to the last before the polish."""
    per_point = 3 if settings.slope == "probes" else n + 1
    length = settings.n_points * (per_point * settings.k_max + 1)
    return list(np.linspace(1, length, CURVE_POINTS + 1))


def rerun(row: Row, settings: PaperSettings, seed: int) -> Record:
    """Run a published method on one instance. `unpolished` is its error before the polish."""
    problem = PROBLEMS[row.problem](row.n, seed)
    strategy = QCOMStrategy(problem.bounds, seed=seed, settings=settings)

    def run_to(count: float) -> float:
        while strategy.nfev < count and not strategy.done:
            batch = strategy.ask()
            strategy.tell(batch.ids, problem(batch.x))
        return float(f"{strategy.result().fun - problem.f_opt:.6g}")

    curve = [run_to(mark) for mark in curve_marks(row.n, settings)]
    figures = {"error": run_to(math.inf), "unpolished": curve[-1], "used": strategy.nfev}
    return {**figures, "curve": curve} if row.table == CURVE_TABLE else figures


def runs(
    tables: Collection[int], methods: Collection[str], count: int, quick: bool
) -> Iterator[Run]:
    for method in methods:
        for number_ in tables:
            row = TABLES[number_][method]
            settings = row.settings()
            if quick:
                row = dataclasses.replace(row, n=QUICK_N)
                settings = dataclasses.replace(settings, k_max=QUICK_GENERATIONS)
            for seed in range(count):
                yield Run(str(number_), method, seed, partial(rerun, row, settings, seed))


def by_cell(records: list[Record]) -> Cells:
    """Arrange records as `[table, method]`. A cell that was not run is empty."""
    cells: Cells = defaultdict(list)
    for record in records:
        cells[int(record["case"]), record["optimizer"]].append(record)
    return cells


def _errors(records: list[Record], which: str = "error") -> list[float]:
    return [record[which] for record in records]


def _summary(mean: float, share: float) -> str:
    """`mean error (successes)`. A mean that would count as a success is shown as 0."""
    return f"{number(mean) if mean >= SUCCESS else 0} ({share:.0%})"


def _ours(errors: list[float]) -> str:
    if not errors:
        return NOT_RUN
    text = _summary(float(np.mean(errors)), float(np.mean(np.less(errors, SUCCESS))))
    return text if len(errors) == RUNS else f"{text}, n = {len(errors)}"


def _theirs(row: Row) -> str:
    return _summary(row.mean, row.successes / _published.PUBLISHED_RUNS)


def _title(row: Row) -> list[object]:
    return [row.table, row.problem, row.n]


def comparison(tables: Collection[int], cells: Cells) -> str:
    """The three published methods, ours beside the paper's, and each cell that disagrees."""
    lines, named = [], []
    for rows in map(TABLES.__getitem__, tables):
        line = _title(rows["M-QCOM"])
        for row in map(rows.__getitem__, METHODS):
            records = cells[row.table, row.method]
            errors = _errors(records)
            figures = row.disagreements(errors) if errors else []
            line += [f"**{_ours(errors)}**" if figures else _ours(errors), _theirs(row)]
            if figures:
                named.append(_disagreement(row, records, figures))
        lines.append(line)
    header = ["table", "problem", "N"]
    compared = sum(bool(cells[number_, method]) for number_ in tables for method in METHODS)
    parts = [
        table([*header, *(name for method in METHODS for name in (method, "paper"))], lines),
        f"{len(named)} of the {compared} cells that were run disagree.",
    ]
    if named:
        columns = ["method", "differs in", "ours is", "ours", "paper", "ours before the polish"]
        parts.append(table([*header, *columns, "evaluations, ours / paper"], named))
    return "\n\n".join(parts)


def _disagreement(row: Row, records: list[Record], figures: list[str]) -> list[object]:
    errors = _errors(records)
    if "mean" in figures:
        better = np.mean(errors) < row.mean
    else:
        better = np.mean(np.less(errors, SUCCESS)) > row.successes / _published.PUBLISHED_RUNS
    return [
        *_title(row),
        row.method,
        ", ".join(figures),
        "better" if better else "worse",
        _ours(errors),
        _theirs(row),
        _ours(_errors(records, "unpolished")),
        f"{np.mean(_errors(records, 'used')):,.0f} / {row.evaluations:,}",
    ]


def _table_numbers(text: str) -> list[int]:
    first, _, last = text.partition("-")
    numbers = range(int(first), int(last or first) + 1) if (first + last).isdecimal() else []
    if not numbers or not TABLES.keys() >= {numbers[0], numbers[-1]}:
        raise argparse.ArgumentTypeError(f"{text!r} is no table: pass 1 to 25, or a range like 1-7")
    return list(numbers)


def _parser() -> argparse.ArgumentParser:
    methods = list(METHODS)
    parser = argparse.ArgumentParser(
        "python -m benchmarks.tables",
        description=__doc__,
        epilog=f"methods: {', '.join(map(repr, methods))}",
    )
    add = parser.add_argument
    add("--tables", nargs="+", type=_table_numbers, default=[TABLES], help="such as: 1-7 16")
    for flag, count, default, about in (
        ("--only", "*", None, "run only these; with no name, print what is stored"),
        ("--rerun", "+", (), "drop these methods' stored runs, of all tables, and compute again"),
    ):
        add(flag, nargs=count, default=default, choices=methods, metavar="METHOD", help=about)
    add("--runs", type=int, default=RUNS, help=f"runs of each cell (default: {RUNS})")
    add("--jobs", type=int, default=2, help="worker processes (default: 2)")
    add("--quick", action="store_true", help="one tiny run of each cell, to see that it works")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.quick and args.rerun:
        parser.error("--quick stores nothing: leave out --rerun")
    if min(args.jobs, args.runs) < 1:
        parser.error(f"--jobs and --runs must be at least 1, got {args.jobs} and {args.runs}")
    tables = sorted({number_ for group in args.tables for number_ in group})
    chosen = (args.rerun or list(METHODS)) if args.only is None else args.only
    methods = dict.fromkeys([*chosen, *args.rerun])
    plan = runs(tables, methods, 1 if args.quick else args.runs, args.quick)
    cells = by_cell(run_all(plan, None if args.quick else STORE, jobs=args.jobs, rerun=args.rerun))
    print(comparison(tables, cells))
    if args.quick:
        print("These tiny runs are not the paper's, so their figures mean nothing.")
    else:
        write_results("tables", __doc__, comparison(TABLES, cells))


if __name__ == "__main__":
    main()
