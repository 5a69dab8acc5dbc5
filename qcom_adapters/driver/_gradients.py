"""``jac``: the user's gradient, for the paper's methods that follow one."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters._checks import float_array
from qcom_adapters.core import PaperSettings, Settings
from qcom_adapters.driver._objective import Objective, checked_callable


@dataclass
class Gradients:
    """Calls ``jac`` as ``objective`` is called, but in this process and only where it is used."""

    jac: Callable[..., Any]
    objective: Objective
    args: tuple[Any, ...]

    def at(self, x: Floats, values: list[float]) -> Floats:
        """Return a row for each point: NaN where ``fun`` or ``jac`` failed."""
        gradients = np.full_like(x, np.nan)
        rows = np.flatnonzero(np.isfinite(values))
        for part in [rows] if self.objective.vectorized and rows.size else rows:
            gradients[part] = self._call(x[part].copy())
        return gradients

    def _call(self, x: Floats) -> Floats:
        try:
            returned = self.jac(x, *self.args)
        except self.objective.catch:
            return np.full_like(x, np.nan)
        fix = f"return an array of the shape of x, {x.shape}"
        gradient = np.atleast_1d(float_array("jac(x)", returned, fix))
        if gradient.shape != x.shape:
            raise ValueError(f"jac(x)={reprlib.repr(returned)} has shape {gradient.shape}: {fix}.")
        return gradient


def follows_gradient(settings: Settings | None) -> bool:
    """Whether ``settings`` describe one of the paper's methods that need the gradient."""
    return isinstance(settings, PaperSettings) and settings.slope == "gradient"


def read_jac(
    jac: Callable[..., Any] | None,
    bounds: Any,
    settings: Settings,
    objective: Objective,
    args: tuple[Any, ...],
) -> Gradients | None:
    """Check that ``jac`` is given exactly when the settings follow a gradient."""
    if follows_gradient(settings) and isinstance(bounds, Mapping):
        raise ValueError(
            "settings has slope='gradient', and a gradient is an array, which a dict of dimensions "
            "gives no order: pass bounds as pairs, or use PaperSettings.named('M-COM/FDGA', t_max)."
        )
    if jac is None and follows_gradient(settings):
        raise ValueError(
            "jac=None, but settings has slope='gradient': "
            "pass the gradient as jac, or use PaperSettings.named('M-COM/FDGA', t_max)."
        )
    if jac is not None and not follows_gradient(settings):
        raise ValueError(
            f"jac={reprlib.repr(jac)} would never be called: "
            "leave it out, or pass settings=PaperSettings.named('M-COM', t_max)."
        )
    return None if jac is None else Gradients(checked_callable("jac", jac), objective, args)
