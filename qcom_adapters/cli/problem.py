"""The problem file: variables, objectives and constraints, in TOML."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import tomli

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import as_float, shown
from qcom_adapters.cli.text import read_text
from qcom_adapters.space import Categorical, Dimension, Integer, Real, Space, cells

if TYPE_CHECKING:
    from scipy.optimize import LinearConstraint

#: The version of the problem file. One that names none has version 1.
VERSION = 1
_MOST_MEGABYTES = 1
# The search minimizes, so a result is told times its sign.
_SIGNS = {"minimize": 1.0, "minimise": 1.0, "min": 1.0}
_SIGNS |= {"maximize": -1.0, "maximise": -1.0, "max": -1.0}
_WEIGHT = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Limits(NamedTuple):
    low: float
    high: float


class Sum(NamedTuple):
    """A constraint on a weighted sum of variables."""

    weights: dict[str, float]
    limits: Limits


@dataclass
class Problem:
    variables: dict[str, Dimension]
    #: Each objective's sign: 1 to minimize, and -1 to maximize.
    objectives: dict[str, float]
    #: The constraints on results, and those on sums of variables, by their keys.
    limits: dict[str, Limits]
    sums: dict[str, Sum]
    #: Whether the same settings can give different results. None leaves that to be found.
    noisy: bool | None

    @property
    def results(self) -> list[str]:
        """The names of the numbers that a run must give. The objectives come first."""
        return list({**self.objectives, **self.limits})

    @property
    def columns(self) -> list[str]:
        return [*self.variables, *self.results]

    @property
    def signs(self) -> Floats:
        return np.array(list(self.objectives.values()))

    def values(self, results: Floats) -> Floats:
        """Return the objectives to minimize, for rows of results."""
        return results[:, : len(self.objectives)] * self.signs

    def violations(self, results: Floats) -> Floats:
        """Return how far rows of results pass each limit. At most 0 is feasible."""
        columns = []
        for name, (low, high) in self.limits.items():
            column = results[:, self.results.index(name)]
            columns += [low - column] if low > -math.inf else []
            columns += [column - high] if high < math.inf else []
        return np.reshape(columns, (len(columns), len(results))).T

    def linear_constraints(self) -> list[LinearConstraint]:
        if not self.sums:
            return []
        from scipy.optimize import LinearConstraint  # late, as the workers of `run` need no SciPy

        return [
            LinearConstraint([[weights.get(name, 0) for name in self.variables]], *limits)
            for weights, limits in self.sums.values()
        ]


def read_problem(path: Path) -> Problem:
    """Read and check a problem file."""
    text = read_text(path, _MOST_MEGABYTES).content.removeprefix("\ufeff")
    # An example that is copied from a web page may have no-break spaces, which TOML refuses.
    text = re.sub(r"\r\n?", "\n", text).replace("\xa0", " ")
    try:
        return _problem(tomli.loads(text))
    except (tomli.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not TOML: {error}. `qcom --help` has an example.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def unknown(word: str, known: Collection[str]) -> str:
    """Return the end of a message about a word that is none of those known."""
    meant = cells.nearest(word, known)
    return (
        f"use one of {shown(list(known))}" if meant is None else f"write {meant!r}, if you meant it"
    )


def _check_keys(place: str, table: dict[str, Any], known: Collection[str]) -> None:
    for key in table:
        if key not in known:
            raise ValueError(f"{place} has the unknown key {key!r}: {unknown(key, known)}.")


def _problem(file: dict[str, Any]) -> Problem:
    if (version := file.get("version", VERSION)) != VERSION:
        raise ValueError(
            f"it has version {shown(version)}, and this qcom reads version {VERSION}: "
            "upgrade qcom_adapters."
        )
    _check_keys("the file", file, ["variables", "objectives", "constraints", "noisy", "version"])
    if not isinstance(noisy := file.get("noisy"), bool | None):
        raise ValueError(f"it has noisy = {shown(noisy)}: write true or false, without quotes.")
    variables = {name: _variable(name, v) for name, v in _section(file, "variables").items()}
    Space(list(variables.values()), list(variables))  # checks the ranges
    objectives = {name: _sign(name, v) for name, v in _section(file, "objectives").items()}
    problem = Problem(variables, objectives, {}, {}, noisy)
    for key, given in _section(file, "constraints", is_needed=False).items():
        limits = _limits(key, given)
        if key not in objectives and (weights := _weights(key, variables)):
            problem.sums[key] = Sum(weights, limits)
        elif limits.low == limits.high:
            raise ValueError(
                f"no run will give exactly {key} = {limits.low:g}: give a min and a max around it."
            )
        else:
            problem.limits[key] = limits
    for name in problem.columns:
        if not name or name.startswith((*"=+-@'", "qcom_")) or name != name.strip():
            raise ValueError(
                f"{name!r} cannot head a column: begin it with a letter, and not with qcom_."
            )
        if name in variables and name in objectives:
            raise ValueError(f"{name!r} is both a variable and an objective: rename one.")
    return problem


def _section(file: dict[str, Any], name: str, is_needed: bool = True) -> dict[str, Any]:
    section = file.get(name, {})
    if not isinstance(section, dict) or (is_needed and not section):
        raise ValueError(f"it needs a line [{name}], with an entry below it, as in `qcom --help`.")
    if isinstance(section.get("noisy"), bool):
        raise ValueError(f"noisy is below [{name}]: move it to the top of the file.")
    return section


def _number(place: str, table: dict[str, Any], key: str, default: float = math.nan) -> float:
    value = table.get(key, default)
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        found = f"has {key} = {shown(value)}" if key in table else f"lacks {key}"
        raise ValueError(f"{place} {found}: give it a number, without quotes.")
    return as_float(value)


def _variable(name: str, given: Any) -> Dimension:
    place = f"the variable {name!r}"
    if isinstance(given, list):
        if not all(isinstance(c, str | int | float) and c == c for c in given):
            raise ValueError(f"{place} has a category that is no text or number: put it in quotes.")
        if len(set(map(str, given))) < len(given):
            raise ValueError(f"{place} has a category twice: drop one.")
        return Categorical(given)
    if not isinstance(given, dict):
        raise ValueError(
            f'{place} is {shown(given)}: give it {{ low = 0, high = 1 }} or a list, ["a", "b"].'
        )
    _check_keys(place, given, ["low", "high", "log", "step"])
    low, high = _number(place, given, "low"), _number(place, given, "high")
    if not isinstance(log := given.get("log", False), bool):
        raise ValueError(f"{place} has log = {shown(log)}: write true or false, without quotes.")
    step = _number(place, given, "step", 0.0)
    if step and all(n.is_integer() for n in (low, high, step)):
        return Integer(int(low), int(high), log, int(step))
    return Real(low, high, log, step or None)


def _sign(name: str, given: Any) -> float:
    if not isinstance(given, str) or cells.folded(given) not in _SIGNS:
        raise ValueError(
            f'the objective {name!r} is {shown(given)}: write "minimize" or "maximize"'
            f"{', and put a name with a dot in quotes' * isinstance(given, dict)}."
        )
    return _SIGNS[cells.folded(given)]


def _limits(key: str, given: Any) -> Limits:
    place = f"the constraint {key!r}"
    if not isinstance(given, dict) or not given or ("equal" in given and len(given) > 1):
        raise ValueError(
            f"{place} is {shown(given)}: give it a min, a max or both, as in {{ max = 8 }}, "
            "or else { equal = 1 }."
        )
    _check_keys(place, given, ["min", "max", "equal"])
    low = _number(place, given, "equal" if "equal" in given else "min", -math.inf)
    high = _number(place, given, "equal" if "equal" in given else "max", math.inf)
    if low > high:
        raise ValueError(f"{place} has its min above its max: swap them.")
    return Limits(low, high)


def _weights(key: str, variables: dict[str, Dimension]) -> dict[str, float]:
    """Read a key such as "a + 2 * b - c". One that names a result has no weights."""
    names = "|".join(map(re.escape, sorted(variables, key=len, reverse=True)))
    term = re.compile(rf"\s*([-+]|^)\s*(?:({_WEIGHT})\s*\*?\s*)?({names})\s*(?=[-+]|$)")
    if not (rest := term.sub("", key)):
        weights: dict[str, float] = {}
        for sign, weight, name in term.findall(key):
            if isinstance(variables[name], Categorical):
                raise ValueError(
                    f"the constraint {key!r} has {name!r}, which is a list of categories: "
                    "give that a low, a high and a step."
                )
            weights[name] = weights.get(name, 0) + float(f"{sign}{weight or 1}")
        return weights
    # What is not meant as a sum names a result, such as top-1 or val/loss.
    forms = set(map(cells.folded, variables))
    words = [cells.folded(word) for word in re.split(rf"[-/^()<>=]|\b{_WEIGHT}\b", key)]
    if re.search(r"[+*]|(^|\s)-", key) or {*words} <= {*forms, ""}:
        rest = rest.strip(" +-")
        raise ValueError(
            f'the constraint {key!r} is no sum of variables, such as "a + 2 * b - c", '
            f"because of {rest!r}: {unknown(rest, variables)}."
        )
    return {}
