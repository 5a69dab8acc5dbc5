"""Goals for several objectives: a sample of the region that the front does not dominate yet.

The expected gain in hypervolume is the integral, over that region, of the chance to dominate a
point of it (Emmerich, Giannakoglou and Naujoks). The sample lies on random rays from the reference
point, as in the hypervolume scalarizations of Zhang and Golovin.
"""

from __future__ import annotations

import numpy as np

from qcom_adapters._arrays import Floats
from qcom_adapters.core.history.front import undominated

# The size of the sample.
_RAYS = 48
# A goal lies between these shares of the front's extent beyond it, evenly on a log scale.
_DEPTHS = (0.003, 0.5)


def beyond_front(values: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return goals that no row of ``values`` reaches, and the volume that each stands for."""
    front, n_objectives = values[undominated(values)], values.shape[1]
    ideal, nadir = front.min(axis=0), np.maximum(front.max(axis=0), np.median(values, axis=0))
    # The reference point lies a tenth beyond the front's ends, so that they can grow.
    extent = 1.1 * np.maximum(nadir - ideal, 1e-150)
    rays = np.abs(rng.standard_normal((_RAYS, n_objectives))) + 1e-12
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    reached = ((1 - (front - ideal) / extent)[:, None] / rays).min(axis=2).max(axis=0)
    depths = _DEPTHS[0] * (_DEPTHS[1] / _DEPTHS[0]) ** rng.random(_RAYS)
    lengths = reached + depths
    return ideal + extent * (1 - lengths[:, None] * rays), depths * lengths ** (n_objectives - 1)
