"""``minimize``: the loop that asks, evaluates and tells."""

from qcom_adapters.driver._minimize import minimize

__all__ = ["minimize"]
