"""Rows across the arguments of one call: they are paired by position, so they must agree."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qcom_adapters.space import cells


def is_frame(value: Any) -> bool:
    """Whether it is a DataFrame. A row has an attribute for each column, so the type is asked."""
    return hasattr(type(value), "columns")


def is_table(value: Any) -> bool:
    """Whether it is a DataFrame, or a row or a column of one."""
    return hasattr(type(value), "to_numpy")


def has_labels(value: Any) -> bool:
    """Whether it is a pandas object, or a list of a DataFrame's rows."""
    first = value[0] if isinstance(value, (list, tuple)) and value else value
    return not isinstance(first, (np.ndarray, float, int)) and is_table(first)


def check_order(arguments: Mapping[str, Any]) -> None:
    """Refuse arguments whose rows are labelled as the same ones, and come in different orders."""
    labelled = [(name, labels) for name, a in arguments.items() if (labels := _labels(a))]
    indexes = [a.index for a in arguments.values() if hasattr(type(a), "iloc")]
    ids = arguments.get("ids")
    if isinstance(ids, np.ndarray | list) and any(_holds_ids(index, ids) for index in indexes):
        labelled.insert(0, ("ids", list(ids)))
    for name, theirs in labelled[1:]:
        first, ours = labelled[0]
        if ours == theirs or len(ours) != len(theirs):
            continue
        # Labels that count from 0 may be new ones, which say nothing of where the rows came from.
        are_counted = list(range(len(ours))) in (ours, theirs)
        if set(ours) == set(theirs) or not (are_counted or set(ours).isdisjoint(theirs)):
            has_index = hasattr(type(arguments[first]), "iloc")
            raise ValueError(
                f"{name} has the rows of {first} in another order, and rows are paired by "
                f"position: pass {name}.loc[{first}{'.index' * has_index}]."
            )


def _holds_ids(index: Any, ids: Any) -> bool:
    """Whether an index is named "id", or holds these ids and does more than count the rows."""
    labels = list(index)
    is_count = labels == list(range(len(labels)))
    return index.name == "id" or (not is_count and set(labels) == set(np.ravel(ids)))


def _labels(value: Any) -> list[Any] | None:
    """The row labels of a pandas object or of a list of its rows. An index is its own labels."""
    if isinstance(value, list | tuple) and value and hasattr(type(value[0]), "iloc"):
        names = [getattr(row, "name", None) for row in value]
        return None if None in names else names
    if hasattr(type(value), "iloc"):
        return list(value.index)
    return list(value) if hasattr(type(value), "get_loc") else None


def without_empty_rows(arguments: dict[str, Any]) -> tuple[dict[str, Any], list[int] | None]:
    """Drop the rows that are blank in every argument, as the lines below a sheet's data are.

    Returns the arguments, and the numbers of the rows that are left if any were dropped.
    """
    given = list(arguments.values())
    if len(given) < 2 or not all(hasattr(type(table), "iloc") for table in given):
        return arguments, None
    if not all(table.index.equals(given[0].index) for table in given):
        return arguments, None
    empty: Iterable[int] = range(len(given[0]))
    for table in sorted(given, key=lambda table: table.ndim):
        rows = table.to_numpy()[:, None] if table.ndim == 1 else table.to_numpy()
        if not (empty := [row for row in empty if all(map(cells.is_blank, rows[row]))]):
            return arguments, None
    kept = sorted(set(range(len(given[0]))).difference(empty))
    return {name: table.iloc[kept] for name, table in arguments.items()}, kept
