"""The objective's model as the sum of the squares of the residuals' models."""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.auto.local.region.fit.noise import noise_of
from qcom_adapters.auto.local.region.fit.surface import Surface
from qcom_adapters.auto.local.region.models import UNWARPED, Fit, Quadratics
from qcom_adapters.auto.local.region.neighbours import Neighbours
from qcom_adapters.core.engine.run import Run
from qcom_adapters.core.history.residuals import Residuals

# Residuals are taken in units of the centre's largest, but of no less than this.
_SMALLEST = 1e-150


def surface_of(run: Run, known: Residuals, near: Neighbours) -> tuple[Surface, float]:
    """Return the residuals' model around the centre, and its unit."""
    vectors = known.table([near.row, *near.measured_rows])
    unit = max(np.abs(vectors[0]).max(), np.abs(vectors).max() * _SMALLEST**0.5, _SMALLEST)
    noise = noise_of(run) / known.count / unit**2
    return Surface.through(near.measured, vectors / unit, noise), unit


class _Models(Quadratics):
    """The constraints' quadratics, after the rise of the surface's sum of squares in ``unit``."""

    surface: Surface
    unit: float

    def at(self, z: Floats) -> tuple[Floats, Floats]:
        (values, slopes), here = super().at(z), self.surface.here
        residuals, jacobian = self.surface.at(z)
        values[0] = (residuals - here) @ (residuals + here) / self.unit
        slopes[0] = 2 * residuals @ jacobian / self.unit
        return values, slopes

    def curvature_at(self, z: Floats) -> Floats:
        return np.concatenate([[self.surface.hessian(z) / self.unit], self.curvature[1:]])


class SquaresFit(Fit):
    """A ``Fit`` whose objective comes from the residuals. The centre must have a value."""

    def __init__(self, run: Run, known: Residuals, near: Neighbours) -> None:
        n = near.frame.size
        if len(near.here) > 1:
            super().__init__(near.offsets, near.readings, near.here)
        else:  # there is no constraint to fit
            self.models = Quadratics(np.zeros(1), np.zeros((1, n)), np.zeros((1, n, n)))
            self.units, self.scales, self.columns = np.ones(1), np.ones(1), np.zeros(1, int)
        self.surface, self.unit = surface, _ = surface_of(run, known, near)
        slope, curvature = 2 * surface.here @ surface.slopes, surface.hessian(np.zeros(n))
        size = np.linalg.norm(slope) + np.linalg.norm([curvature, surface.signal()]) / np.sqrt(
            4 * n
        )
        size = max(size, _SMALLEST)
        self.models = models = _Models(*self.models)
        models.surface, models.unit = surface, float(size)
        models.slope[0], models.curvature[0] = slope / size, curvature / size
        self.units[0] = max(size * (self.unit**2 * run.scale.factor.item(0)), _SMALLEST**2)
        self.scales[0] = UNWARPED
