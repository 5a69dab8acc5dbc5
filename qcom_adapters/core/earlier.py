"""Reads ``earlier``: studies of related problems, whose spaces may differ from today's."""

from __future__ import annotations

import contextlib
import math
import reprlib
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array
from qcom_adapters.space import tables
from qcom_adapters.space.named import NamedSpace
from qcom_adapters.space.variables import Variables
from qcom_adapters.storage.fields import ANY, Shape

# Each study gets a model of its own, so these bound the time for a proposal and the saved state.
_MOST_STUDIES, _MOST_ROWS = 8, 64
_KINDS = "pass a list of Optuna studies, results of minimize(log=True), or pairs (points, values)"


@dataclass(eq=False)
class Hint:
    """An earlier study in today's variables, the best row first. NaN is a value that it lacks."""

    x: Annotated[Floats, Shape("R", "X", within=ANY)]
    values: Annotated[Floats, Shape("R", within=ANY)]


@dataclass
class EarlierStudy:
    """Points as the user gave them, dicts or rows, the best first; and values to minimize."""

    label: str
    points: list[Any]
    values: Floats

    def rows(self, names: Sequence[str], number: Callable[[int, Any], float]) -> Floats:
        """Return rows for the variables ``names``. ``number`` reads a value of one of them."""
        rows = np.full((len(self.points), len(names)), math.nan)
        for row, point in zip(rows, self.points, strict=True):
            if not isinstance(point, Mapping):
                if np.ndim(point) == 0 or len(point) != len(names):
                    raise ValueError(
                        f"{self.label} has the point {reprlib.repr(point)} for {len(names)} "
                        "variables: give a value for each, with NaN where it has none, or use "
                        "dicts for both the points and the space."
                    )
                point = dict(zip(names, point, strict=True))
            for i, name in enumerate(names):
                with contextlib.suppress(LookupError, TypeError, ValueError):  # it is new since
                    row[i] = number(i, point[name])
        return np.where(np.isinf(rows), math.nan, rows)


def hints(earlier: Any, variables: Variables, space: NamedSpace | None) -> list[Hint]:
    """Return ``earlier`` in today's variables. Refuse a study that shares none of them."""
    found = []
    for study in read_earlier(earlier):
        if space is not None:
            x = study.rows(list(space.dimensions), space.cell_number)
        elif isinstance(study.points[0], Mapping):
            raise TypeError(
                f"{study.label} has named points, and bounds has no names: pass the space as a "
                "dict, or the points as rows."
            )
        else:
            x = study.rows(list(map(str, range(variables.size))), lambda _, cell: float(cell))
        if np.isnan(x[:, variables.free]).all():
            raise ValueError(
                f"{study.label} has points such as {reprlib.repr(study.points[0])}, and so shares "
                "no parameter with this space: rename its parameters, or leave it out."
            )
        found.append(Hint(x, study.values))
    return found


def read_earlier(earlier: Any) -> list[EarlierStudy]:
    """Return a study for each objective of each item. One item needs no list around it."""
    if earlier is None:
        return []
    is_one = _is_pair(earlier) or isinstance(earlier, Mapping | str)
    items = [earlier] if is_one or not isinstance(earlier, Iterable) else earlier
    studies = [study for i, item in enumerate(items) for study in _read(f"earlier[{i}]", item)]
    if len(studies) > _MOST_STUDIES:
        warnings.warn(
            f"earlier holds {len(studies)} studies, and only the first {_MOST_STUDIES} are used: "
            "put those first that are most like this problem.",
            stacklevel=3,
        )
    return studies[:_MOST_STUDIES]


def _is_pair(item: Any) -> bool:
    """Whether it is (points, values), and not two studies."""
    if not isinstance(item, tuple | list) or len(item) != 2:
        return False
    is_study = [hasattr(part, "trials") or hasattr(part, "nfev") for part in item]
    with contextlib.suppress(TypeError, ValueError):
        return not any(is_study) and _values("", item[1]).ndim <= 2
    return False


def _values(label: str, values: Any) -> Floats:
    name = f"The values of {label}"
    return float_array(name, tables.as_numbers(values, name), "give a number for each point")


def _read(label: str, item: Any) -> Iterable[EarlierStudy]:
    if hasattr(item, "directions") and hasattr(item, "get_trials"):
        points, values = _from_optuna(item)
    elif isinstance(item, Mapping) and "nfev" in item:
        if "log" not in item:
            raise ValueError(f"{label} is a result without its log: run minimize with log=True.")
        records = [record for record in item["log"] if record["feasible"]]
        points, values = [r["x"] for r in records], np.array([r["fun"] for r in records])
    elif isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], Iterable):
        given: Any = item[0]
        points = given.to_dict("records") if hasattr(given, "columns") else list(given)
        values = np.atleast_1d(_values(label, item[1]))
    else:
        raise TypeError(f"{label}={reprlib.repr(item)} is not usable: {_KINDS}.")
    if len(values) != len(points):
        raise ValueError(
            f"{label} has {len(points)} points and {len(values)} values: give one for each."
        )
    if not np.isfinite(values).any():
        raise ValueError(f"{label} has no feasible result with a finite value: leave it out.")
    for column in values.reshape(len(points), -1).T:
        order = column.argsort(kind="stable")
        order = order[np.isfinite(column[order])]
        if len(order) > _MOST_ROWS:  # most of the best, and ever fewer of the others
            spacing = np.geomspace(1, len(order) - _MOST_ROWS + 1, _MOST_ROWS).round() - 1
            order = order[np.arange(_MOST_ROWS) + spacing.astype(int)]
        if len(order):
            yield EarlierStudy(label, [points[i] for i in order], column[order])


def _from_optuna(study: Any) -> tuple[list[Any], Floats]:
    """Its feasible trials. A pruned one counts as no better than the median complete one."""
    trials = [
        trial
        for trial in study.get_trials(deepcopy=False)
        if trial.state.name in ("COMPLETE", "PRUNED") and trial.values is not None
        if max(getattr(trial, "constraints", {}).values(), default=0) <= 0
    ]
    signs = [-1 if direction.name == "MAXIMIZE" else 1 for direction in study.directions]
    values = np.array([trial.values for trial in trials]).reshape(-1, len(signs)) * signs
    is_pruned = np.array([trial.state.name == "PRUNED" for trial in trials], bool)
    if not is_pruned.all():
        values[is_pruned] = np.maximum(values[is_pruned], np.median(values[~is_pruned], axis=0))
    return [dict(trial.params) for trial in trials], values
