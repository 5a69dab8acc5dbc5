"""The shape that probes take, so that they suit variables of very different effect."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.storage.fields import Range, Shape

#: Correlations cost N² for each probe, and about as many evaluations to learn. With more variables
#: than this only the scales are learnt, in linear time and memory.
MOST_CORRELATED = 64
# A scale stays between these, so that its square and its inverse are finite.
_SCALES = Range(1e-30, 1e100)
# One update changes no length by much more than e to this power.
_LARGEST_CHANGE = 1.5


@dataclass
class Metric:
    """A round draw z becomes the offset ``(z @ mixing) * scales``."""

    scales: Annotated[Floats, Shape("N", within=_SCALES)]
    #: Its columns have length 1. None stands for the identity.
    mixing: Annotated[Floats, Shape("N", "N", within=Range(-2, 2))] | None = None

    def mix(self, z: Floats) -> Floats:
        """Return rows of round draws, correlated but not yet scaled."""
        return z if self.mixing is None else z @ self.mixing

    def rescale(self, factor: Floats | float, most: Floats | float = _SCALES.high) -> None:
        """Multiply the scales, but keep them at or under ``most``."""
        self.scales = np.maximum(np.minimum(self.scales * factor, most), _SCALES.low)

    def deform(self, axes: Floats, across: Floats | None) -> None:
        """Stretch the draws by the exponential of diag(``axes``) + ``across``, a symmetric matrix.

        This is the multiplicative update of the natural evolution strategies, which needs no
        decomposition.
        """
        axes = np.minimum(np.maximum(axes, -_LARGEST_CHANGE), _LARGEST_CHANGE)
        if across is None and self.mixing is None:
            self.rescale(np.exp(axes))
            return
        identity, change = np.eye(len(axes)), np.diag(axes)
        if across is not None:
            change += across / max(math.sqrt(np.vdot(across, across)) / _LARGEST_CHANGE, 1.0)
        change /= 2
        root = identity + change + change @ change / 2
        mixing = root @ root if self.mixing is None else root @ (root @ self.mixing)
        lengths = np.maximum(np.sqrt(np.add.reduce(mixing * mixing)), _SCALES.low)
        self.mixing = mixing / lengths
        self.rescale(lengths)
