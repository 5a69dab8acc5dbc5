"""Keeps a trial off the others, where the core cannot see the repeat coming.

The core knows neither the parameters outside its space nor how the objective will narrow a range.
The trials do: in the order of their `suggest` calls they form a tree. A plan walks down that tree,
and turns aside wherever all that lies ahead has been tried. Not every storage keeps that order
(the gRPC proxy does not), so it is worked out from what the trials have in common.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.trial import FrozenTrial

from qcom_adapters.optuna._codec import (
    Distributions,
    NumericDistribution,
    count_levels,
    fits,
    key_of,
    nearest,
    to_number,
)


class Path(NamedTuple):
    """A trial's way through the objective: the `key_of` each value that it took or plans to."""

    keys: dict[str, Hashable]
    distributions: Distributions
    is_running: bool

    def within(self, ranges: Distributions) -> Path:
        """The same path, as if its parameters had had these ranges."""
        changed = {name: d for name, d in ranges.items() if name in self.distributions}
        return self._replace(distributions=self.distributions | changed) if changed else self


class Recurring:
    """The finished trials that a search could hit again, however long ago they ran.

    Those have each continuous value on a wall, or share all of them with another trial.
    """

    def __init__(self) -> None:
        self.numbers: set[int] = set()
        self._first: dict[int, int] = {}  # the first trial with each hash of continuous values
        self._by_params: dict[Hashable, list[int]] = defaultdict(list)

    def twins(self, trial: FrozenTrial) -> list[int]:
        """The other finished trials with the same parameters, earliest first."""
        return sorted(n for n in self._by_params[_point(trial)] if n != trial.number)

    def add(self, trial: FrozenTrial) -> None:
        """Take in a finished trial."""
        self._by_params[_point(trial)].append(trial.number)
        inside = frozenset(
            (name, trial.params[name])
            for name, d in trial.distributions.items()
            if isinstance(d, FloatDistribution) and not d.step
            if trial.params[name] not in (d.low, d.high)
        )
        first = self._first.setdefault(hash(inside), trial.number)
        if not inside or first != trial.number:
            self.numbers |= {first, trial.number}


def _point(trial: FrozenTrial) -> Hashable:
    return tuple((name, key_of(trial.params[name])) for name in sorted(trial.params))


def avoid_repeats(
    plan: dict[str, Any],
    locked: dict[str, Hashable],
    others: list[Path],
    draw: Callable[[str, BaseDistribution], Any] | None,
) -> Distributions:
    """Change and extend the plan, as little as leads to an untried point.

    `locked` has the keys of the values that cannot change, and `draw` gives those that it lacks.
    Returns the ranges that the objective is expected to ask for.
    """
    passed: set[str] = set()
    expected: Distributions = {}
    while (step := _next_step(others, passed)) is not None:
        name, distribution = step
        passed.add(name)
        expected[name] = distribution
        if name in locked:
            others = [path for path in others if path.keys.get(name) == locked[name]]
            continue
        if name not in plan and draw is not None:
            plan[name] = draw(name, distribution)
        if name not in plan or not fits(plan[name], distribution):
            break
        value = nearest(plan[name], distribution)
        levels = count_levels(distribution)
        if levels == math.inf:
            level, groups = 0, {0: [path for path in others if path.keys.get(name) == value]}
        else:
            level, groups = _level(value, distribution), _split(others, name, distribution)
        others = groups.get(level, [])
        if _room(others, passed, locked):
            continue
        if levels < math.inf:
            level = _level_with_room(level, levels, groups, passed, locked)
            plan[name], others = _value(level, distribution), groups.get(level, [])
        elif draw is not None:
            plan[name], others = draw(name, distribution), []
    return expected


def count_points(paths: list[Path], passed: frozenset[str] = frozenset()) -> float:
    """About how many points the tree has: an untried fork is taken to be like the tried ones."""
    if (step := _next_step(paths, set(passed))) is None:
        return 1.0
    name, distribution = step
    if (levels := count_levels(distribution)) == math.inf:
        return levels
    groups = _split(paths, name, distribution).values()
    sizes = [count_points(group, passed | {name}) for group in groups] or [1.0]
    return levels * sum(sizes) / len(sizes)


def _next_step(paths: list[Path], passed: set[str]) -> tuple[str, BaseDistribution] | None:
    """What the objective asks for next, after the steps that these paths have in common.

    Every path that went on has that parameter, with the same range. If several parameters are like
    that, none is known to depend on another, and any of them may come first.
    """
    latest = next((path for path in reversed(paths) if path.distributions.keys() - passed), None)
    if latest is None:
        return None
    best, most = None, (0, 0)
    for name, distribution in latest.distributions.items():
        if name not in passed:
            ranges = [path.distributions[name] for path in paths if name in path.distributions]
            counts = len(ranges), ranges.count(distribution)
            if counts > most:
                best, most = (name, distribution), counts
            if min(counts) == len(paths):
                break
    return best


def _room(paths: list[Path], passed: set[str], locked: dict[str, Hashable]) -> float:
    """At least how many untried points lie beyond the fork that these paths have reached."""
    if (step := _next_step(paths, passed)) is None:
        return 0 if paths else 1
    name, distribution = step
    if name in locked:
        return _room(
            [p for p in paths if p.keys.get(name) == locked[name]], {*passed, name}, locked
        )
    if (levels := count_levels(distribution)) == math.inf:
        return levels
    groups = _split(paths, name, distribution)
    # A running trial that has yet to choose here will take one of the points.
    room = levels - len(groups) - sum(p.is_running and name not in p.keys for p in paths)
    for group in groups.values():
        room += 0 if room > 0 else _room(group, {*passed, name}, locked)
    return max(room, 0)


def _level_with_room(
    wanted: int,
    count: float,
    groups: dict[int, list[Path]],
    passed: set[str],
    locked: dict[str, Hashable],
) -> int:
    """The nearest level with room; if there is none, the one with the fewest running trials."""
    outwards = (wanted + sign * gap for gap in range(len(groups) + 1) for sign in (1, -1))
    levels = [level for level in dict.fromkeys(outwards) if 0 <= level < count]
    roomy = (level for level in levels if _room(groups.get(level, []), passed, locked))
    emptiest = min(levels, key=lambda level: sum(p.is_running for p in groups.get(level, [])))
    return next(itertools.chain(roomy, [emptiest]))


def _split(paths: list[Path], name: str, distribution: BaseDistribution) -> dict[int, list[Path]]:
    """The paths by the level that they took of a discrete parameter."""
    by_key: dict[Hashable, list[Path]] = defaultdict(list)
    for path in paths:
        if name in path.keys:
            by_key[path.keys[name]].append(path)
    if isinstance(distribution, CategoricalDistribution):
        keys = enumerate(map(key_of, distribution.choices))
        return {level: by_key[key] for level, key in keys if key in by_key}
    groups: dict[int, list[Path]] = defaultdict(list)
    count = count_levels(distribution)
    for key, group in by_key.items():
        if 0 <= (level := _level(key, distribution)) < count:
            groups[level] += group
    return groups


def _level(value: Any, distribution: BaseDistribution) -> int:
    number = to_number(value, distribution)
    if isinstance(distribution, NumericDistribution):
        number = (number - distribution.low) / (distribution.step or 1)
    return round(number) if math.isfinite(number) else -1


def _value(level: int, distribution: BaseDistribution) -> Any:
    if isinstance(distribution, NumericDistribution):
        return nearest(distribution.low + level * (distribution.step or 1), distribution)
    return distribution.to_external_repr(level)
