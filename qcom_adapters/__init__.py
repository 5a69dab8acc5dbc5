"""M-QCOM: an ask/tell optimizer for rugged, noisy, many-variable black boxes."""

from typing import TYPE_CHECKING, Any

from qcom_adapters import _nevergrad_hook
from qcom_adapters.core import AutoSettings, Batch, PaperSettings, QCOMStrategy

if TYPE_CHECKING:
    from qcom_adapters.driver import minimize as minimize
    from qcom_adapters.optuna import QCOMSampler as QCOMSampler

__version__ = "0.1.0"

# QCOMSampler is left out, so that `import *` works without Optuna.
__all__ = ["AutoSettings", "Batch", "PaperSettings", "QCOMStrategy", "minimize"]


def __getattr__(name: str) -> Any:
    if name == "minimize":
        from qcom_adapters.driver import minimize

        return minimize
    if name == "QCOMSampler":
        from qcom_adapters.optuna import QCOMSampler

        return QCOMSampler
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


_nevergrad_hook.install()
