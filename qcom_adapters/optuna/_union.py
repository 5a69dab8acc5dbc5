"""The search space of a study: the union of the parameters that its trials have asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
    distribution_to_json,
    json_to_distribution,
)

from qcom_adapters.optuna._codec import NumericDistribution, has_finite_range

# A range that the user edited stays as it is; one that depends on another parameter keeps moving.
# A parameter's first new range is adopted at once, and each later one must hold this many times
# longer, so that a moving range restarts the search only a few times.
PATIENCE_GROWTH = 5

Distributions = dict[str, BaseDistribution]


class UnionSpace:
    """The distributions to search, by name. A declared space learns nothing from trials."""

    def __init__(self, declared: Distributions | None = None) -> None:
        self.declared = declared is not None
        self.distributions = dict(declared or {})
        self._patience: dict[str, int] = {}
        self._streaks: dict[str, tuple[BaseDistribution, int]] = {}  # other ranges, seen in a row

    def is_declared_as(self, declared: Distributions) -> bool:
        """Whether this is the space that `declared` describes."""
        return self.declared and self.distributions == declared

    def learn(self, distributions: Mapping[str, BaseDistribution]) -> bool:
        """Take in one trial's distributions, and say whether the space changed."""
        if self.declared or (not self._streaks and distributions == self.distributions):
            return False
        changed = False
        for name in sorted(distributions):  # storages differ in the order that they give
            seen, known = distributions[name], self.distributions.get(name)
            if seen == known:
                self._streaks.pop(name, None)
            elif has_finite_range(seen) and not seen.single():
                self.distributions[name] = self._merge(name, known, seen)
                changed |= self.distributions[name] != known
        return changed

    def to_state(self) -> dict[str, Any]:
        """The space as JSON-ready data."""
        return {
            "declared": self.declared,
            "distributions": [[n, _to_json(d)] for n, d in self.distributions.items()],
            "patience": dict(self._patience),
            "streaks": {n: [_to_json(d), count] for n, (d, count) in self._streaks.items()},
        }

    @classmethod
    def from_state(
        cls, state: dict[str, Any], find: Callable[[str], BaseDistribution]
    ) -> UnionSpace:
        """The reverse of `to_state`. `find` supplies by name what JSON could not hold."""
        space = cls()
        space.declared = state["declared"]
        space.distributions = {
            name: find(name) if text is None else json_to_distribution(text)
            for name, text in state["distributions"]
        }
        space._patience = state["patience"]
        space._streaks = {
            name: (json_to_distribution(text), count)
            for name, (text, count) in state["streaks"].items()
        }
        return space

    def _merge(
        self, name: str, known: BaseDistribution | None, seen: BaseDistribution
    ) -> BaseDistribution:
        previous, count = self._streaks.pop(name, (None, 0))
        if not (
            isinstance(known, NumericDistribution)
            and isinstance(seen, NumericDistribution)
            and (type(known), known.log) == (type(seen), seen.log)
        ):
            return seen
        count = count + 1 if seen == previous else 1
        patience = self._patience.get(name, 1)
        if count >= patience:
            self._patience[name] = patience * PATIENCE_GROWTH
            return seen
        self._streaks[name] = (seen, count)
        return _hull(known, seen)


def _hull(a: NumericDistribution, b: NumericDistribution) -> NumericDistribution:
    """A distribution that holds every value of two of the same kind."""
    low, high = min(a.low, b.low), max(a.high, b.high)
    if isinstance(a, IntDistribution):
        same_grid = a.step == b.step and (a.low - b.low) % a.step == 0
        return IntDistribution(int(low), int(high), a.log, a.step if same_grid else 1)
    return FloatDistribution(
        low, high, a.log, a.step if (a.step, a.low) == (b.step, b.low) else None
    )


def _to_json(distribution: BaseDistribution) -> str | None:
    """None for categories that are arbitrary objects, which in-memory studies allow."""
    if isinstance(distribution, CategoricalDistribution) and not all(
        choice is None or type(choice) in (bool, int, float, str) for choice in distribution.choices
    ):
        return None
    return distribution_to_json(distribution)
