"""Users' dimensions, the unit cube, and moves for each kind of variable."""

from qcom_adapters.space.dimensions import Categorical, Dimension, Integer, Real, Space
from qcom_adapters.space.variables import Variables

__all__ = ["Categorical", "Dimension", "Integer", "Real", "Space", "Variables"]
