"""Reads ``earlier``: studies of related problems, whose spaces may differ from today's."""

from __future__ import annotations

import contextlib
import math
import re
import reprlib
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from qcom_adapters._arrays import Floats, Ints
from qcom_adapters._checks import float_array
from qcom_adapters.space import cells, tables
from qcom_adapters.space.named import NamedSpace
from qcom_adapters.space.variables import Variables
from qcom_adapters.storage.fields import ANY, Shape

# Each study gets a model of its own, so these bound the time for a proposal and the saved state.
_MOST_STUDIES, _MOST_ROWS = 8, 64
# A column is taken for a misspelt name if this share of their letters agree, as in "tmep".
_LIKENESS = 0.75
# So many missing names are compared with so many further columns. More are no slips.
_MOST_SPELT = 200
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
    #: The points' row numbers, if they come from a table of the user's, where slips are refused.
    #: In a study or a result, what does not fit today's space has changed since.
    row_numbers: list[int] | None = None

    def table(self, choices: Mapping[Any, Sequence[Any] | None], is_whole: bool = True) -> Floats:
        """Return rows for the variables that ``choices`` names, with NaN for what they lack.

        It holds each variable's categories, or None for a number. If it ``is_whole``, and not a
        part of the space, a further column that looks like a missing one is refused.
        """
        points = tables.Points([self._named(point, choices) for point in self.points], self.label)
        faults = tables.Faults(self.row_numbers)
        keys = self._keys(points, choices, faults)
        if is_whole and self.row_numbers is not None:
            self._check_spelling(points, choices, keys, faults)
        rows = np.full((points.n_rows, len(choices)), math.nan)
        for i, (name, listed) in enumerate(choices.items()):
            if name in keys:
                categories = None if listed is None else cells.Categories(listed)
                rows[:, i] = tables.read_column(
                    points, keys[name], categories, faults, partial=True, is_foreign=True
                )
        if self.row_numbers is not None:
            faults.check()
        return np.where(np.isinf(rows), math.nan, rows)

    def _named(self, point: Any, names: Collection[Any]) -> Mapping[Any, Any]:
        if isinstance(point, Mapping):
            return point
        if not isinstance(point, Sized) or isinstance(point, str) or len(point) != len(names):
            raise ValueError(
                f"{self.label} has the point {reprlib.repr(point)} for {len(names)} "
                "variables: give a value for each, with NaN where it has none, or use "
                "dicts for both the points and the space."
            )
        return dict(zip(names, point, strict=True))  # type: ignore[call-overload]

    def _keys(
        self, points: tables.Points, names: Collection[Any], faults: tables.Faults
    ) -> dict[Any, Any]:
        """The key of each name that the points have. Parameters may be new or gone."""
        present = set(points.keys)
        if self.row_numbers is None:
            return {name: name for name in names if name in present}
        keys = tables.match_names(points, names, faults)
        # Optuna's trials_dataframe() puts a prefix before its parameters.
        return keys | {n: k for n in names if (k := f"params_{n}") in present and k not in names}

    def _check_spelling(
        self,
        points: tables.Points,
        names: Iterable[Any],
        keys: dict[Any, Any],
        faults: tables.Faults,
    ) -> None:
        used = set(keys.values())
        further = [key for key in points.keys if key not in used][:_MOST_SPELT]
        for name in [name for name in names if name not in keys][:_MOST_SPELT]:
            if (key := _misspelling(name, further)) and faults.has_room(name):
                faults.add(
                    f"{self.label} lacks {name!r}, and has {key!r}: rename that if it is the same "
                    "parameter, and drop it if not."
                )


def _misspelling(name: Any, keys: list[Any]) -> Any:
    """The key that looks like the name, if any. Those that differ in a number are others."""
    letters = re.sub(r"\d", "", str(name))
    others = [key for key in keys if re.sub(r"\d", "", str(key)) != letters]
    return cells.nearest(str(name), others, _LIKENESS)


def hints(earlier: Any, variables: Variables, space: NamedSpace | None) -> list[Hint]:
    """Return ``earlier`` in today's variables. Refuse a study that shares none of them."""
    found = []
    for study in read_earlier(earlier):
        first = study.points[0]
        if space is not None:
            x = study.table({n: getattr(d, "choices", None) for n, d in space.dimensions.items()})
        elif isinstance(first, Mapping) and list(first) != list(range(variables.size)):
            raise TypeError(
                f"{study.label} has named points, and bounds has no names: pass the space as a "
                "dict, or the points as rows."
            )
        else:
            x = study.table(dict.fromkeys(range(variables.size)))
        if np.isnan(x[:, variables.free]).all():
            raise ValueError(
                f"{study.label} has points such as {reprlib.repr(first)}, and so shares "
                "no parameter with this space: rename its parameters, or leave it out."
            )
        found.append(Hint(x, study.values))
    return found


def with_results(known: list[Hint], x: Floats, objectives: Floats) -> list[Hint]:
    """Return the hints, after one for each objective of some results of this very problem."""
    orders = [(_kept_rows(column), column) for column in objectives.T]
    new = [Hint(x[order], column[order]) for order, column in orders if len(order)]
    return [*new, *known][:_MOST_STUDIES]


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
    is_study = [hasattr(type(part), "get_trials") or _is_result(part) for part in item]
    with contextlib.suppress(TypeError, ValueError):
        return not any(is_study) and _values("", item[1], tables.Faults()).ndim <= 2
    return False


def _is_result(item: Any) -> bool:
    return isinstance(item, Mapping) and "nfev" in item


def _values(label: str, values: Any, faults: tables.Faults) -> Floats:
    name = f"{label}: values"
    return float_array(name, tables.read_numbers(values, name, faults), "give one for each point")


def _read(label: str, item: Any) -> Iterable[EarlierStudy]:
    """Yield a study for each of the item's objectives."""
    is_table = False
    if hasattr(item, "directions") and hasattr(item, "get_trials"):
        points, values = _from_optuna(item)
    elif _is_result(item):
        if "log" not in item:
            raise ValueError(f"{label} is a result without its log: run minimize with log=True.")
        records = [record for record in item["log"] if record["feasible"]]
        points, values = [r["x"] for r in records], np.array([r["fun"] for r in records])
    elif isinstance(item, tuple | list) and len(item) == 2 and _are_points(item[0]):
        is_table, (points, values) = True, _from_pair(label, *item)
    else:
        raise TypeError(f"{label}={reprlib.repr(item)} is not usable: {_KINDS}.")
    if len(values) != len(points):
        raise ValueError(
            f"{label} has {len(points)} points and {len(values)} values: give one for each."
        )
    if not np.isfinite(values).any():
        raise ValueError(f"{label} has no feasible result with a finite value: leave it out.")
    for column in values.reshape(len(points), -1).T:
        if len(order := _kept_rows(column)):
            row_numbers = order.tolist() if is_table else None
            yield EarlierStudy(label, [points[i] for i in order], column[order], row_numbers)


def _kept_rows(values: Floats) -> Ints:
    """Row numbers, the best first: most of the best rows, and ever fewer of the others."""
    order = values.argsort(kind="stable")
    order = order[np.isfinite(values[order])]
    if len(order) > _MOST_ROWS:
        spacing = np.geomspace(1, len(order) - _MOST_ROWS + 1, _MOST_ROWS).round() - 1
        order = order[np.arange(_MOST_ROWS) + spacing.astype(int)]
    return order


def _are_points(item: Any) -> bool:
    return isinstance(item, Iterable) and not isinstance(item, str)


def _from_pair(label: str, points: Any, values: Any) -> tuple[list[Any], Floats]:
    """The points as dicts if they have names, and else as they are; and their values."""
    tables.check_order({"points": points, "values": values})
    with tables.collecting() as faults:
        numbers = np.atleast_1d(_values(label, values, faults))
    if not (tables.is_frame(points) or tables.is_record(points)):
        points = list(points)
        if not any(map(tables.is_record, points)):
            return points, numbers
    return tables.Points(points, label).records(), numbers


def _from_optuna(study: Any) -> tuple[list[Any], Floats]:
    """Its feasible trials. A pruned one counts as no better than the median complete one."""
    trials = [
        trial
        for trial in study.get_trials(deepcopy=False)
        if trial.state.name in ("COMPLETE", "PRUNED") and trial.values is not None
    ]
    # A sampler's constraints_func leaves its values in a system attribute, which is all that
    # Optuna 4 has. A trial that it did not see is not known to be feasible.
    checks = [trial.system_attrs.get("constraints") for trial in trials]
    is_checked = any(values is not None for values in checks)
    trials = [
        trial
        for trial, values in zip(trials, checks, strict=True)
        if values is not None or not is_checked or getattr(trial, "constraints", None)
        if all(v <= 0 for v in [*(values or ()), *getattr(trial, "constraints", {}).values()])
    ]
    signs = [-1 if direction.name == "MAXIMIZE" else 1 for direction in study.directions]
    values = np.array([trial.values for trial in trials]).reshape(-1, len(signs)) * signs
    is_pruned = np.array([trial.state.name == "PRUNED" for trial in trials], bool)
    if not is_pruned.all():
        values[is_pruned] = np.maximum(values[is_pruned], np.median(values[~is_pruned], axis=0))
    return [dict(trial.params) for trial in trials], values
