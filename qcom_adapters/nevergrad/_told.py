"""The best of the candidates told, from which `recommend` and `pareto_front` answer.

Nevergrad's own records take in failures and infeasible points, drop whatever lies past the range
of the first losses, and show only the last loss of a candidate that is told twice.
"""

from __future__ import annotations

import hashlib
from typing import Any, TypeAlias

import numpy as np
from nevergrad.parametrization import parameter as p

from qcom_adapters._arrays import Floats

# The runners-up that are kept, in case the best is told again and turns out worse.
_RUNNERS_UP = 100

#: By point: its last candidate, how often it was told, its mean losses and its last violation.
#: It holds no class of ours, so that dumps name none.
Told: TypeAlias = dict[bytes, tuple[p.Parameter, int, Floats, float]]


def note(told: Told, x: Floats, candidate: p.Parameter, losses: Floats, violation: float) -> None:
    """Add a result that did not fail. A point that is told again moves to the end."""
    key = hashlib.blake2b((x + 0.0).tobytes(), digest_size=16).digest()
    _, count, mean, _ = told.pop(key, (None, 0, losses, None))
    told[key] = candidate, count + 1, mean + (losses - mean) / (count + 1), violation


def thin(told: Told, n_told: int) -> None:
    """Now and then, forget the worse. A large front takes long to find, so then it is rarer."""
    period = 2 ** len(told).bit_length() // 4
    if len(told) >= 2 * _RUNNERS_UP and n_told % period == 0:
        kept = {*_ranked(told)[:_RUNNERS_UP], *_front(told)}
        for worse in told.keys() - kept:
            del told[worse]


def best(told: Told) -> list[p.Parameter]:
    """Of the least infeasible candidates, those that no other beats, with their mean losses."""
    return [_with_losses(told[key][0], told[key][2]) for key in _front(told)]


def _ranked(told: Told) -> list[bytes]:
    """Of equals, the one whose last loss was the lowest comes first, and then the earliest."""

    def rank(key: bytes) -> tuple[Any, ...]:
        candidate, _, mean, violation = told[key]
        return violation, *mean.tolist(), candidate.loss

    return sorted(told, key=rank)


def _front(told: Told) -> list[bytes]:
    ranked, front = _ranked(told), []
    keys = [key for key in ranked if told[key][3] == told[ranked[0]][3]]
    losses, is_left = np.array([told[key][2] for key in keys]).T.copy(), np.ones(len(keys), bool)
    for i, key in enumerate(keys):
        if is_left[i]:  # In this order, no later one beats it.
            front.append(key)
            is_left[i:] &= (losses[:, i:] < losses[:, i, None]).any(axis=0)
    return front


def _with_losses(candidate: p.Parameter, losses: Floats) -> p.Parameter:
    if not np.array_equal(candidate.losses, losses):
        candidate = candidate.copy()
        candidate.loss, candidate._losses = (
            (losses.item(), None) if losses.size == 1 else (0.0, losses)
        )
    return candidate
