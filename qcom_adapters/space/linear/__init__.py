"""Linear constraints that are known beforehand, and the repair of points that break them."""

from qcom_adapters.space.linear.polytope import Polytope

__all__ = ["Polytope"]
