"""A space given as a dict, whose points are dicts too."""

from __future__ import annotations

import dataclasses
import decimal
import itertools
import math
import numbers
import re
import reprlib
import zlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import MAX_DEPTH, is_too_deep, shown
from qcom_adapters.space import tables
from qcom_adapters.space.dimensions import Categorical, Dimension, Integer, Real, Space
from qcom_adapters.space.variables import Variables, checked_count

_KINDS = (
    "pass qcom_adapters.Real(low, high), qcom_adapters.Integer(low, high), "
    "qcom_adapters.Categorical([...]) or a tuple (low, high)"
)
# A value this close to a decimal, as a share of its step, differs from it by rounding alone.
_ROUNDING = 1e-7
# Each category is listed, in memory and in every saved state.
_MAX_CATEGORIES = 1_000_000
_RANGE = ("low", "high", "log", "step")
_CONTAINERS: dict[str, type] = {"tuple": tuple, "list": list}


class NamedSpace:
    """Translates between dicts and the core's rows."""

    def __init__(self, dimensions: Mapping[str, Any], integrality: Any = None) -> None:
        if integrality is not None:
            raise TypeError(
                f"integrality={reprlib.repr(integrality)} has no meaning for a dict of "
                "dimensions: leave it out, and use Integer(low, high)."
            )
        if dimensions:
            checked_count(len(dimensions))
        self.dimensions = {name: _dimension(name, given) for name, given in dimensions.items()}
        self._space = Space(list(self.dimensions.values()), list(self.dimensions))
        self.variables = self._space.variables
        self.columns = dict(zip(self.dimensions, self._space.categories, strict=True))
        self._grids = [
            (name, dimension, _decimal_places(dimension))
            for name, dimension in self.dimensions.items()
            if isinstance(dimension, Real) and dimension.step
        ]

    def decode(self, x: Floats, as_measured: bool = False) -> list[dict[str, Any]]:
        """Return rows as dicts. A variable that is inactive (NaN) is left out.

        Numbers are rounded and clipped to their dimensions, unless they are wanted ``as_measured``.
        """
        decode, points = self._space.as_measured if as_measured else self._space.decode, []
        for row, inactive in zip(np.nan_to_num(x), np.isnan(x).tolist(), strict=True):
            entries = zip(self.dimensions, decode(row), inactive, strict=True)
            point = {name: value for name, value, skip in entries if not skip}
            for name, grid, places in self._grids:
                if name in point:
                    point[name] = _as_decimal(point[name], grid, places)
            points.append(point)
        return points

    def encode(self, points: Any, argument: str, partial: bool) -> Floats:
        """Return a dict, dicts or a table as rows. With ``partial``, a missing name gives NaN."""
        with tables.collecting() as faults:
            return tables.read_points(points, self.columns, argument, partial, faults)

    def start(self, x0: Any) -> Floats:
        """Return the row of ``x0``, which must lie in the space."""
        rows, variables = self.encode(x0, "x0", partial=False), self.variables
        if len(rows) != 1:
            raise ValueError(f"x0 holds {len(rows)} points: pass one, and observe the others.")
        row: Floats = rows[0]
        for i in np.flatnonzero(~((variables.low <= row) & (row <= variables.high))):
            name = list(self.dimensions)[i]
            raise ValueError(
                f"x0[{name!r}]={row[i]:.15g} is outside {self.dimensions[name]}: "
                "move it inside, or widen the dimension."
            )
        return row

    def description(self) -> list[list[Any]]:
        """Return what ``Variables`` does not know, as JSON values: names, kinds and categories."""
        return [[name, _kind(dimension)] for name, dimension in self.dimensions.items()]

    @classmethod
    def from_description(
        cls, description: list[list[Any]], variables: Variables, like: NamedSpace | None
    ) -> NamedSpace:
        """Undo ``description``. Categories that match those of ``like`` are its very objects."""
        known = {} if like is None else dict(like.description())
        dimensions: dict[str, Dimension] = {}
        for i, (name, kind) in enumerate(description):
            low, high, log, step = (getattr(variables, a)[i].item() for a in _RANGE)
            if kind == "Real":
                dimensions[name] = Real(low, high, log, step or None)
            elif kind == "Integer":
                dimensions[name] = Integer(low, high, log, int(step))
            elif like is not None and repr(known.get(name)) == repr(kind):
                dimensions[name] = like.dimensions[name]
            else:
                dimensions[name] = Categorical([_restored(c, name, like is None) for c in kind])
        space = cls(dimensions)
        if space.variables.difference(variables) is not None:
            raise ValueError("its names do not fit its variables")
        return space

    @staticmethod
    def difference(old: NamedSpace | None, new: NamedSpace | None) -> str | None:
        """Describe how a saved space differs from a new one, whatever the order of its names."""
        if old is None or new is None or old.dimensions.keys() != new.dimensions.keys():
            was, now = ("bounds" if s is None else list(s.dimensions) for s in (old, new))
            return f"the space {was}, not {now}"
        for name, saved in old.dimensions.items():
            given = new.dimensions[name]
            if isinstance(saved, Categorical) or isinstance(given, Categorical):
                is_same = repr(_kind(saved)) == repr(_kind(given))
            else:
                is_same = type(saved) is type(given) and all(
                    float(getattr(saved, a) or 0) == float(getattr(given, a) or 0) for a in _RANGE
                )
            if not is_same:
                return f"{name!r} as {saved}, not {given}"
        return None


def _dimension(name: Any, given: Any) -> Dimension:
    """The dimension that an entry stands for, checked for its types. None is an open side."""
    if not isinstance(name, str):
        raise TypeError(
            f"The space has the key {shown(name)}: give each dimension a string as its name."
        )
    if isinstance(given, tuple) and len(given) == 2:
        given = Real(*given)
    if isinstance(given, Categorical):
        choices: Any = given.choices
        if isinstance(choices, set | frozenset) or not isinstance(choices, Iterable):
            raise TypeError(f"Dimension {name!r} is {given}: pass its categories as a list.")
        if isinstance(choices, np.ndarray) and choices.ndim == 1:
            choices = choices[: _MAX_CATEGORIES + 1].tolist()
        choices = list(itertools.islice(choices, _MAX_CATEGORIES + 1))
        if len(choices) > _MAX_CATEGORIES:
            raise ValueError(
                f"Dimension {name!r} has more categories than the limit of {_MAX_CATEGORIES:,}: "
                "use Integer(low, high), and index into them."
            )
        if is_too_deep(choices):
            raise ValueError(
                f"Dimension {name!r} has a category that is nested more than {MAX_DEPTH} deep, or "
                "holds itself: search over names for the categories, and look them up."
            )
        return Categorical(choices)
    if not isinstance(given, Real | Integer):
        package = type(given).__module__.partition(".")[0]
        origin = "" if package in ("builtins", "qcom_adapters") else f", from {package}"
        raise TypeError(f"Dimension {name!r} is {shown(given)}{origin}: {_KINDS}.")
    if not isinstance(given.log, bool | np.bool_) and given.log not in (None, 0):
        raise TypeError(
            f"Dimension {name!r} has log={shown(given.log)}, its third argument: pass log=True or "
            "log=False. For a grid, pass step= by name."
        )
    low = -math.inf if given.low is None else given.low
    high = math.inf if given.high is None else given.high
    parts = [low, high, *([] if given.step is None else [given.step])]
    if not all(isinstance(part, numbers.Real) and not isinstance(part, bool) for part in parts):
        raise TypeError(
            f"Dimension {name!r} is {shown(given)}: give it numbers, or use Categorical([...])."
        )
    if isinstance(given, Integer) and (
        not given.step or any(-math.inf < p < math.inf and p % 1 for p in parts)
    ):
        raise ValueError(
            f"Dimension {name!r} is {shown(given)}: give it whole numbers, or use Real."
        )
    return dataclasses.replace(given, low=low, high=high, step=given.step or None)  # type: ignore[arg-type]


def _decimal_places(grid: Real) -> int:
    """The decimal places of a grid's levels: those of its step and of the end where it begins."""
    anchor = next((end for end in (grid.low, grid.high) if math.isfinite(end)), 0)
    decimals = (decimal.Decimal(repr(float(number or 0))) for number in (anchor, grid.step))
    return max(-int(number.as_tuple().exponent) for number in decimals)


def _as_decimal(value: float, grid: Real, places: int) -> float:
    """A level as the user would write it: 3 · 0.3 is 0.9, and not 0.8999999999999999."""
    written = round(value, places) + 0.0  # turns -0.0 into 0.0
    is_level = abs(written - value) <= _ROUNDING * float(grid.step or 0)
    return written if is_level and grid.low <= written <= grid.high else value


def _kind(dimension: Dimension) -> Any:
    if isinstance(dimension, Categorical):
        return list(map(_described, dimension.choices))
    return type(dimension).__name__


def _described(choice: Any) -> Any:
    """A category as JSON: itself if JSON can hold it, and else a text that tells it from others."""
    if choice is None or type(choice) in (bool, int, str):
        return choice
    if type(choice) is float:
        return {"float": repr(choice)}
    if type(choice) in (tuple, list):
        return {type(choice).__name__: list(map(_described, choice))}
    if type(choice) is dict:
        return {"dict": [list(map(_described, item)) for item in choice.items()]}
    if isinstance(choice, set | frozenset):  # whose order changes from one process to the next
        return {"object": repr(sorted(map(repr, choice)))}
    if isinstance(choice, np.ndarray | np.generic):
        return {"object": f"array {zlib.crc32(repr(choice.tolist()).encode())}"}
    return {"object": re.sub(r" at 0x[0-9a-fA-F]+", "", repr(choice))}


def _restored(described: Any, name: str, must_be_exact: bool) -> Any:
    if not isinstance(described, dict):
        return described
    ((kind, content),) = described.items()
    if kind == "object" and must_be_exact:
        raise ValueError(
            f"the category {content} of {name!r} is an object, which JSON cannot hold; "
            "open the file with QCOMStrategy(space).resume(path)"
        )
    if kind in ("object", "float"):
        return float(content) if kind == "float" else content
    if kind == "dict":
        return {
            _restored(k, name, must_be_exact): _restored(v, name, must_be_exact) for k, v in content
        }
    return _CONTAINERS[kind](_restored(item, name, must_be_exact) for item in content)
