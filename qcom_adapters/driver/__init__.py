"""``minimize``: the loop that asks, evaluates and tells."""

from qcom_adapters.driver._minimize import minimize
from qcom_adapters.driver._scipy import scipy_method

__all__ = ["minimize", "scipy_method"]
