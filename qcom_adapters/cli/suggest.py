"""``qcom suggest``: the runs to do next, as rows of the table."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from qcom_adapters.cli.problem import Problem, unknown
from qcom_adapters.cli.search import in_own_words, search_after
from qcom_adapters.cli.table import numbers, writing
from qcom_adapters.cli.table.layout import find_columns
from qcom_adapters.cli.table.runs import Runs, Unreadable, column_of, read_runs
from qcom_adapters.cli.table.sheets import Sheet, is_workbook, read_sheet
from qcom_adapters.core import QCOMStrategy
from qcom_adapters.space import Categorical, Real

Point = dict[str, Any]

# A setting is rounded to a power of ten below this share of its range: finer than a lab can set it.
_RESOLUTION = 1e-4
# The further digits that rounding may take to keep a sum, and the error that a sum may have.
_MORE_DIGITS, _SUM_ERROR = 10, 1e-12
# Under --fix, so many candidates are tried for one that is not a repeat.
_TRIES = 20
# New runs keep clear of so many runs in progress. The time grows with the square of their number.
_MOST_PENDING = 1000
# After about so many results the default plan turns to searches that build on their own last steps.
# Begun anew by each command, they would repeat their first. The guided search needs only the table.
_OPENING = 500


def suggest(
    problem: Problem, table: Path, title: str | None, count: int, fix: Sequence[str], seed: int
) -> None:
    """Print ``count`` new runs."""
    fixed = dict(_held(problem, text) for text in fix)
    if len(fixed) < len(fix):
        raise ValueError("--fix names a variable twice: give it one value.")
    sheet = read_sheet(table, problem.columns, title)
    runs = read_runs(problem, sheet)
    if not table.exists():
        warnings.warn(f"{table} does not exist yet, so these are the first runs.", stacklevel=1)
    strategy = search_after(problem, runs, seed, search="guided" if len(runs) >= _OPENING else None)
    for point in runs.points_at(runs.pending)[-_MOST_PENDING:]:
        strategy.claim(None, point)
    if fixed:
        points = _ask_with(problem, strategy, runs, fixed, count)
    else:
        points = [rounded(problem, point) for point in strategy.ask(count).x]
    _print(problem, table, sheet, points)


def _held(problem: Problem, text: str) -> tuple[str, Any]:
    """Read the argument of one --fix."""
    typed, equals, cell = text.partition("=")
    if not equals:
        raise ValueError(f"--fix {text} lacks a value: write it as in --fix oven=120.")
    for name in find_columns([typed], problem.variables):
        marks = numbers.Marks(frozenset("."), frozenset())
        value, dimension = (
            column_of(problem, name, marks, [cell]).read(cell),
            problem.variables[name],
        )
        if value is None or isinstance(value, Unreadable):
            raise ValueError(f"--fix {text}: {cell!r} {value.fault if value else 'is no value'}.")
        if not isinstance(dimension, Categorical) and not dimension.low <= value <= dimension.high:
            raise ValueError(
                f"--fix {text} is outside the range, {dimension.low:g} to {dimension.high:g}: "
                "move it inside, or widen the range."
            )
        return name, value
    raise ValueError(f"--fix {text} names no variable: {unknown(typed, problem.variables)}.")


def _ask_with(
    problem: Problem, strategy: QCOMStrategy, runs: Runs, fixed: Point, count: int
) -> list[Point]:
    """Return points with the fixed values, and others that suit them and meet the constraints."""
    held = {
        name: Categorical([value])
        if isinstance(problem.variables[name], Categorical)
        else Real(value, value)
        for name, value in fixed.items()
    }
    today = dataclasses.replace(problem, variables=problem.variables | held)
    # A search of today's space alone has new points where the model's choices are all repeats.
    spare = _search(today, None, strategy.seed)
    known = {tuple(point.values()) for point in runs.points}
    points: list[Point] = []
    for slot in range(count):
        point = {**strategy.peek(slot, fixed), **fixed}
        if problem.sums:  # a first point is moved to meet them
            point = _search(today, point, strategy.seed).ask(1).x[0]
        point = rounded(today, point)
        for _ in range(_TRIES):
            if tuple(point.values()) not in known:
                break
            point = rounded(today, spare.ask(1).x[0])
        known.add(tuple(point.values()))
        strategy.claim(slot, point)
        points.append(point)
    return points


def _search(today: Problem, first: Point | None, seed: int) -> QCOMStrategy:
    try:
        return QCOMStrategy(
            today.variables, x0=first, seed=seed, constraints=today.linear_constraints()
        )
    except ValueError as error:
        raise ValueError(f"--fix cannot be met. {in_own_words(str(error), today)}") from None


def rounded(problem: Problem, point: Point) -> Point:
    """Return the point with as few digits as keep its worth, its bounds and its sums."""
    for more in range(_MORE_DIGITS):
        short = {
            name: _round(value, d, more)
            if isinstance(d := problem.variables[name], Real)
            else value
            for name, value in point.items()
        }
        if all(_meets(short, *constraint) for constraint in problem.sums.values()):
            return short
    return point


def _round(value: float, dimension: Real, more_digits: int) -> float:
    span = dimension.high - dimension.low
    if dimension.log or math.isinf(span):
        span = min(abs(value) * 10, span)
    if dimension.step or not span * _RESOLUTION:
        return value
    digits = more_digits - math.floor(math.log10(span * _RESOLUTION))
    return min(max(round(value, digits), dimension.low), dimension.high) + 0.0  # never -0


def _meets(point: Point, weights: dict[str, float], limits: tuple[float, float]) -> bool:
    terms = [weight * point[name] for name, weight in weights.items()]
    error = _SUM_ERROR * sum(map(abs, terms))
    return bool(limits[0] - error <= sum(terms) <= limits[1] + error)


def _print(problem: Problem, table: Path, sheet: Sheet, points: list[Point]) -> None:
    found = find_columns(sheet.header, problem.columns)
    missing = [name for name in problem.columns if name not in found]
    header = sheet.header + missing
    lines = writing.lines(problem, sheet, header, points)
    if missing or not _is_output(table):
        lines.insert(0, writing.header_line(sheet, header))
    if not _is_output(table):
        click.echo("\n".join(lines))
    elif is_workbook(table):
        raise ValueError(f"Text cannot be added to {table}: copy the new rows into it instead.")
    else:
        text = writing.missing_line_end(sheet) + writing.line_end(sheet).join([*lines, ""])
        click.echo(sheet.text.encoded(text), nl=False)


def _is_output(table: Path) -> bool:
    """Whether the command ends with ``>> table``. The new rows then go on where the table ends."""
    with contextlib.suppress(OSError):
        return os.path.samestat(os.fstat(sys.stdout.fileno()), table.stat())
    return False
