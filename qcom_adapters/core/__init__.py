"""The ask/tell state machine. The driver and the adapters use these names alone."""

from qcom_adapters.core.report import UNFINISHED
from qcom_adapters.core.settings import AutoSettings, PaperSettings, Settings, for_host
from qcom_adapters.core.strategy import Batch, QCOMStrategy

__all__ = [
    "UNFINISHED",
    "AutoSettings",
    "Batch",
    "PaperSettings",
    "QCOMStrategy",
    "Settings",
    "for_host",
]
