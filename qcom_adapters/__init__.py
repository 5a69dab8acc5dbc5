"""M-QCOM: an ask/tell optimizer for rugged, noisy, many-variable black boxes."""

import importlib
from typing import TYPE_CHECKING, Any

# The core finds its plans by their base class, so these modules must have been imported.
import qcom_adapters.auto.plan
import qcom_adapters.paper.plan  # noqa: F401
from qcom_adapters import _nevergrad_hook
from qcom_adapters.core import AutoSettings, Batch, PaperSettings, QCOMStrategy
from qcom_adapters.space import Categorical, Integer, Real

if TYPE_CHECKING:
    from qcom_adapters.driver import minimize as minimize
    from qcom_adapters.driver import scipy_method as scipy_method
    from qcom_adapters.optuna import QCOMPruner as QCOMPruner
    from qcom_adapters.optuna import QCOMSampler as QCOMSampler

__version__ = "0.4.0"

# QCOMSampler and QCOMPruner are left out, so that `import *` works without Optuna.
__all__ = [
    "AutoSettings",
    "Batch",
    "Categorical",
    "Integer",
    "PaperSettings",
    "QCOMStrategy",
    "Real",
    "minimize",
    "scipy_method",
]


def __getattr__(name: str) -> Any:
    if name in ("minimize", "scipy_method"):
        from qcom_adapters import driver

        return getattr(driver, name)
    if name in ("QCOMSampler", "QCOMPruner"):
        return getattr(importlib.import_module("qcom_adapters.optuna"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_nevergrad_hook.install()
