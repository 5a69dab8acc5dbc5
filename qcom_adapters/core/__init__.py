"""The ask/tell state machine. It holds all of the optimization and imports no host."""

from qcom_adapters.core.settings import AutoSettings, PaperSettings
from qcom_adapters.core.strategy import Batch, QCOMStrategy

__all__ = ["AutoSettings", "Batch", "PaperSettings", "QCOMStrategy"]
