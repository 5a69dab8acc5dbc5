"""Moved to ``space/constraints.py``. It goes once ``core/problem.py`` imports from there."""

from qcom_adapters.space.constraints import constrained, difference, listed

__all__ = ["constrained", "difference", "listed"]
