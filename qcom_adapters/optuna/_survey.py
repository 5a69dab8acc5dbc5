"""Which parameters to search, and over which ranges, judging by the finished trials."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Hashable, Iterable

from optuna.distributions import BaseDistribution, FloatDistribution, IntDistribution
from optuna.trial import FrozenTrial, TrialState

from qcom_adapters.optuna._codec import (
    Distributions,
    NumericDistribution,
    count_levels,
    has_finite_range,
    is_compatible,
    key_of,
)
from qcom_adapters.optuna._storage import CONSTRAINTS_ATTR

# The latest uses of a parameter that its range is judged by.
_WINDOW = 100
# A range that the user edited stays as it is; one that depends on another parameter keeps moving.
# So a first new range is adopted at once, and each later one must hold this many times longer.
_PATIENCE_GROWTH = 5
# A parameter that belongs to no branch is dropped after this many trials without it, at the latest.
_MAX_ABSENCE = 30
# A parameter with fewer uses was only passing through.
_TUNED = 10
# An integer with up to this many values, such as a count of layers, may choose between branches.
_SWITCH_LEVELS = 16


class Survey:
    """It does not depend on the order in which trials are added, so all workers come to agree."""

    def __init__(self) -> None:
        self._uses: dict[str, list[tuple[int, BaseDistribution]]] = {}
        self._repeated: set[str] = set()  # used more than once
        #: The names that were used with more than one distribution.
        self.varied: set[str] = set()
        # For each switch and value, the names that all trials with it used. None is for all trials.
        self._branches: dict[str | None, dict[Hashable, set[str]]] = {}
        self._newest = self._newest_complete = -1
        #: Whether the study has a `constraints_func` now, judging by its latest complete trial.
        self.checked = False

    def add(self, trial: FrozenTrial) -> None:
        """Take in a finished trial."""
        if trial.state == TrialState.COMPLETE and trial.number > self._newest_complete:
            self._newest_complete = trial.number
            self.checked = CONSTRAINTS_ATTR in trial.system_attrs
        branches: dict[str | None, Hashable] = {None: None}
        for name, distribution in trial.distributions.items():
            if not has_finite_range(distribution):
                continue
            uses = self._uses.setdefault(name, [])
            if uses:
                self._repeated.add(name)
                if distribution != uses[-1][1]:
                    self.varied.add(name)
            bisect.insort(uses, (trial.number, distribution))
            del uses[:-_WINDOW]
            if is_switch(distribution):
                branches[name] = key_of(trial.params[name])
        if trial.state != TrialState.FAIL and trial.params:  # others may have been cut short
            self._newest = max(self._newest, trial.number)
            names = trial.params.keys() & self._uses.keys()
            for switch, key in branches.items():
                known = self._branches.setdefault(switch, {})
                known[key] = known.get(key, names) & names

    def latest(self, name: str) -> BaseDistribution:
        """A parameter's distribution in the latest trial that used it."""
        return self._uses[name][-1][1]

    def was_tuned(self, name: str) -> bool:
        """Whether enough trials used it that their best depends on its value."""
        return len(self._uses.get(name, [])) >= _TUNED

    def has_steady_float(self, names: Iterable[str]) -> bool:
        """Whether no range has moved, and all trials use one of these as a continuous parameter."""
        common = self._branches.get(None, {}).get(None, set()).intersection(names)
        return not self.varied and any(count_levels(self.latest(n)) == math.inf for n in common)

    def space(self, searched: Distributions) -> Distributions:
        """What to search next, given what is searched now. A range may hold a single value.

        A parameter lasts if it was used repeatedly and lately, or always in a branch of a switch
        that lasts. One with a new name in each trial is neither.
        """
        lasting = set(self._branches[None][None] if self._branches else self._uses)
        for name in self._repeated - lasting:
            uses = self._uses[name]
            if self._newest - uses[-1][0] < min(2 * len(uses), _MAX_ABSENCE):
                lasting.add(name)
        found = lasting
        while found:
            branches = (names for name in found for names in self._branches.get(name, {}).values())
            found = set().union(*branches) - lasting
            lasting |= found
        ranges = {name: self._range(name, searched.get(name)) for name in sorted(lasting)}
        return {name: d for name, d in ranges.items() if d is not None}

    def _range(self, name: str, searched: BaseDistribution | None) -> BaseDistribution | None:
        latest = self.latest(name)
        if name not in self.varied:
            return None if latest.single() else latest
        seen = [distribution for _, distribution in self._uses[name]]
        streaks = [len(list(streak)) for _, streak in itertools.groupby(seen)]
        if streaks[-1] >= _PATIENCE_GROWTH ** (len(streaks) - 2):
            return latest
        if all(distribution.single() for distribution in seen):  # a label, such as a fold's number
            return None
        if not isinstance(latest, NumericDistribution):
            return max(reversed(seen), key=count_levels)
        ranges = (d for d in [searched, *seen] if isinstance(d, NumericDistribution))
        return _hull([d for d in ranges if is_compatible(d, latest)])


def is_switch(distribution: BaseDistribution) -> bool:
    """Whether such a parameter may decide which others a trial uses."""
    if isinstance(distribution, IntDistribution):
        return count_levels(distribution) <= _SWITCH_LEVELS
    return not isinstance(distribution, FloatDistribution)


def _hull(ranges: list[NumericDistribution]) -> NumericDistribution:
    """A distribution that holds every value of several of one kind."""
    first = ranges[0]
    low, high = min(d.low for d in ranges), max(d.high for d in ranges)
    if isinstance(first, IntDistribution):
        one_grid = all(d.step == first.step and (d.low - low) % first.step == 0 for d in ranges)
        return IntDistribution(int(low), int(high), first.log, first.step if one_grid else 1)
    one_grid = all((d.step, d.low) == (first.step, low) for d in ranges)
    return FloatDistribution(low, high, first.log, first.step if one_grid else None)
