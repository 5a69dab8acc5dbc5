"""Results as they arrive, and as one table when their generation closes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters.core.results import HUGE, Results, mark_failures, widen
from qcom_adapters.space import Variables


class Arrival(NamedTuple):
    """The arguments of one call of ``Engine.record``, kept until the generation closes."""

    generation: int
    slots: Ints
    x: Floats
    values: Floats
    constraints: Floats | None


def gather(variables: Variables, arrivals: list[Arrival]) -> Results:
    """Return the arrivals as a phase sees them: in unit coordinates, and of a safe size."""
    if len(arrivals) == 1:
        one = arrivals[0]
        if one.constraints is None and sum(map(abs, one.values.tolist())) < HUGE:
            u, count = variables.encode(one.x), len(one.x)
            generation = np.array([one.generation]).repeat(count)
            return Results(generation, one.slots, u, one.values, np.empty((count, 0)))
    generations, slots, x, values, parts = zip(*arrivals, strict=True)
    generation = np.array(generations).repeat([len(part) for part in slots])
    value = np.concatenate(values)
    width = max(0 if part is None else part.shape[1] for part in parts)
    constraints = np.empty((len(value), 0))
    if width:
        constraints = np.concatenate(
            [
                np.zeros((len(rows), width)) if part is None else widen(part, width)
                for rows, part in zip(slots, parts, strict=True)
            ]
        ).clip(-HUGE, HUGE)
    if width or not np.abs(value).max() < HUGE:
        value = mark_failures(value, constraints).clip(-HUGE, HUGE)
    u = variables.encode(x[0] if len(x) == 1 else np.concatenate(x))
    return Results(generation, np.concatenate(slots), u, value, constraints)
