"""What results tell the models: a row for each, of its value and then its constraints."""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.core.history.results import HUGE, Results

# A height is a share of the way from the lowest value to the highest. The top begins at this one.
_TOP = 0.99
# The top is a penalty if all other values stay below the first height, or below the second if the
# very highest value has come so many times.
_BELOW_ANY, _BELOW_REPEATED, _REPEATS = 1e-3, 0.5, 3


def penalty_level(values: Floats, violations: Floats) -> float:
    """Return the value from which on a result is a failure: users write 1e20 or 999 for NaN."""
    values, violations = values[values < HUGE], violations[values < HUGE]
    if len(values) < _REPEATS or not np.ptp(values):
        return HUGE
    heights = (values - values.min()) / np.ptp(values)
    is_top = heights >= _TOP
    below = _BELOW_REPEATED if np.count_nonzero(heights == 1) >= _REPEATS else _BELOW_ANY
    # If only the top is feasible, it is the price of feasibility.
    is_penalty = heights[~is_top].max() < below and (violations[~is_top] == 0).any()
    return float(values[is_top].min()) if is_penalty else HUGE


def readings(rows: Results, penalty: float) -> Floats:
    """Return the table of results. NaN marks what was not measured."""
    table = np.column_stack([rows.value, rows.constraints])
    has_failed = ~(rows.value < penalty)
    table[has_failed, 0] = np.nan
    # A row without a value may still tell of the constraints, but a 0 there is only a filler.
    return np.where((has_failed[:, None] & (table == 0)) | (np.abs(table) >= HUGE), np.nan, table)


def is_telling(table: Floats) -> Mask:
    """Which rows a search can start from: those with a value, or with a broken constraint."""
    mask: Mask = ~np.isnan(table[:, 0]) | (table[:, 1:] > 0).any(axis=1)
    return mask


def telling_points(rows: Results) -> Floats:
    """Return the unit coordinates of the results that a search can start from."""
    return rows.u[is_telling(readings(rows, penalty_level(rows.value, rows.violation)))]
