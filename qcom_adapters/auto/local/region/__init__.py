"""A trust-region search on quadratic models of the objective and of each constraint.

It belongs to the family of Powell's COBYLA and NEWUOA, and of Ragonneau and Zhang's COBYQA. Unlike
them it keeps no interpolation set: the models are fitted anew to the nearest of all results.

``frame`` has the coordinates, ``readings`` tells values from failures, ``neighbours`` picks the
results, ``constraints`` undoes their kinks, ``models`` fits them, ``sqp`` minimizes the models,
``step`` makes a candidate of that, ``idle`` finds the variables without effect, and ``phase`` moves
the centre and the radius. ``fit`` is the same search on the residuals of a sum of squares.
"""

from qcom_adapters.auto.local.region.phase import TrustRegion

__all__ = ["TrustRegion"]
