"""The ask/tell state machine. The driver and the adapters use these names alone."""

from qcom_adapters.core.curves import Curve, rungs
from qcom_adapters.core.earlier import EarlierStudy, read_earlier
from qcom_adapters.core.pruning import RIVALS, should_prune
from qcom_adapters.core.report import UNFINISHED
from qcom_adapters.core.settings import AutoSettings, PaperSettings, Settings, for_host
from qcom_adapters.core.strategy import Batch, QCOMStrategy

__all__ = [
    "RIVALS",
    "UNFINISHED",
    "AutoSettings",
    "Batch",
    "Curve",
    "EarlierStudy",
    "PaperSettings",
    "QCOMStrategy",
    "Settings",
    "for_host",
    "read_earlier",
    "rungs",
    "should_prune",
]
