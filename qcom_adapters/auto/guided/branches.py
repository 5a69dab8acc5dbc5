"""Which variables a candidate will leave inactive, as far as the history shows."""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats, Mask
from qcom_adapters.space import Variables

# Stands for NaN where rows are sorted or compared: below the whole box.
_ABSENT = -1.0


class Branches:
    """Variables that are inactive together get one parent: the variable that tells this best.

    A candidate is taken to behave as the row of ``u`` with the nearest value of that parent.
    """

    def __init__(self, variables: Variables, u: Floats) -> None:
        self._variables = variables
        self._rules: list[tuple[Mask, int, Floats, Mask]] = []
        inactive = np.isnan(u)
        if not inactive.any():
            return
        filled, count = np.where(inactive, _ABSENT, u), inactive.sum(axis=0)
        order = filled.argsort(axis=0, kind="stable")
        ordered = np.take_along_axis(filled, order, axis=0)
        # From one category to the next, activity may change as it likes.
        excused = (np.diff(ordered, axis=0) != 0) & variables.choice[variables.free]
        groups = {inactive[:, j].tobytes(): j for j in count.argsort(kind="stable") if count[j]}
        for child in groups.values():  # parents come before their children
            is_off = inactive[:, child]
            changes = (np.diff(is_off[order], axis=0) & ~excused).sum(axis=0)
            could_be = (count < count[child]) & ~inactive[~is_off].any(axis=0)
            if could_be.any():
                parent = int(np.where(could_be, changes - variables.discrete / 2, np.inf).argmin())
                levels, level = np.unique(filled[:, parent], return_inverse=True)
                mostly_off = np.bincount(level, is_off) > np.bincount(level) / 2
                children = (inactive == is_off[:, None]).all(axis=0)
                self._rules.append((children, parent, (levels[1:] + levels[:-1]) / 2, mostly_off))

    def as_used(self, u: Floats) -> Floats:
        """Return rows as the user will get them: rounded, and with NaN where inactive."""
        variables = self._variables
        u = (
            variables.snap(u)
            if variables.any_discrete or variables.linear is not None
            else u.copy()
        )
        for children, parent, borders, is_off in self._rules:
            level = borders.searchsorted(np.where(np.isnan(u[:, parent]), _ABSENT, u[:, parent]))
            u[is_off[level, None] & children] = np.nan
        return u
