"""Linear constraints that are known beforehand, and the repair of points that break them."""

from qcom_adapters.space.linear.levels import NoSolution
from qcom_adapters.space.linear.polytope import Box, Polytope
from qcom_adapters.space.linear.ranges import implied_ranges

__all__ = ["Box", "NoSolution", "Polytope", "implied_ranges"]
