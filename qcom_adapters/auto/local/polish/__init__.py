"""The polish: bounded L-BFGS on finite differences, one ask/tell generation at a time."""

from qcom_adapters.auto.local.polish.phase import Polish

__all__ = ["Polish"]
