"""A Nevergrad parametrization as the core's variables, and back.

Nevergrad's standardized space hides what the core needs: its bounds move with sigma, an integer is
a plateau there and a choice is a row of softmax weights. So we keep our own coordinates, one for
each number and each choice, and write them straight into a candidate's leaves.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator

import numpy as np
from nevergrad.parametrization import parameter as p
from nevergrad.parametrization.choice import BaseChoice
from nevergrad.parametrization.container import Container

from qcom_adapters._arrays import Floats
from qcom_adapters.nevergrad._leaves import ChoiceLeaf, NumberLeaf
from qcom_adapters.space import Variables

Path = tuple[Hashable, ...]


class Layout:
    """Where each leaf of a parametrization lies in a row of the core."""

    def __init__(self, parametrization: p.Parameter) -> None:
        self._parametrization = parametrization
        self._leaves: list[tuple[Path, slice, ChoiceLeaf | NumberLeaf]] = []
        start = 0
        for path, leaf in _walk(parametrization, ()):
            self._leaves.append((path, slice(start, start + leaf.low.size), leaf))
            start += leaf.low.size
        low, high, step, log, choice, window = (
            np.concatenate([getattr(leaf, name) for _, _, leaf in self._leaves])
            for name in ("low", "high", "step", "log", "choice", "window")
        )
        self.variables = Variables(low, high, step=step, log=log, choice=choice, window=window)
        self.x0 = np.concatenate([leaf.x0 for _, _, leaf in self._leaves])
        # (a choice's path, one of its options, the span of a leaf inside that option)
        choices = {path for path, _, leaf in self._leaves if isinstance(leaf, ChoiceLeaf)}
        self._branches = [
            (path[:depth], path[depth + 1], span)
            for path, span, _ in self._leaves
            for depth in range(len(path))
            if path[:depth] in choices
        ]
        self.has_branches = bool(self._branches)

    def candidate(self, x: Floats) -> p.Parameter:
        """A new child of the parametrization that holds the row `x`."""
        child, x = self._parametrization.spawn_child(), np.where(np.isnan(x), self.x0, x)
        for path, span, leaf in self._leaves:
            leaf.write(_follow(child, path), x[span])
        return child

    def row(self, candidate: p.Parameter) -> Floats:
        """The coordinates of any candidate, ours or not, with NaN where they have no effect."""
        parts = [leaf.read(_follow(candidate, path)) for path, _, leaf in self._leaves]
        return self.without_unchosen(np.concatenate(parts), candidate)

    def without_unchosen(self, x: Floats, candidate: p.Parameter) -> Floats:
        """`x` with NaN inside the options that the candidate did not choose."""
        x = x.copy()
        for path, option, span in self._branches:
            if option not in _follow(candidate, path).indices.value:
                x[span] = np.nan
        return x


def _walk(node: p.Parameter, path: Path) -> Iterator[tuple[Path, ChoiceLeaf | NumberLeaf]]:
    if isinstance(node, BaseChoice):
        yield path, ChoiceLeaf(node)
        yield from _walk(node.choices, (*path, "choices"))
    elif isinstance(node, Container):
        for key, child in node._content.items():
            yield from _walk(child, (*path, key))
    elif isinstance(node, p.Data):
        yield path, NumberLeaf(node)
    elif node.dimension:
        raise TypeError(
            f"parametrization holds a {type(node).__name__}, which MQCOM cannot search. "
            "Build it from Array, Scalar, Log, Choice and TransitionChoice, in any containers."
        )


def _follow(node: p.Parameter, path: Path) -> p.Parameter:
    for key in path:
        node = node[key]
    return node
