"""M-QCOM as an Optuna sampler, and a pruner to go with it."""

from qcom_adapters._extras import missing_extra

try:
    import optuna  # noqa: F401
except ImportError as error:
    raise missing_extra("optuna", error) from error

from qcom_adapters.optuna._pruner import QCOMPruner
from qcom_adapters.optuna._sampler import QCOMSampler

__all__ = ["QCOMPruner", "QCOMSampler"]
