"""The ask/tell state machine. The driver and the adapters use these names alone."""

from qcom_adapters.core.curves import Curve
from qcom_adapters.core.earlier import EarlierStudy, read_earlier
from qcom_adapters.core.racing import check_fold_count, check_fold_numbers, checked_folds
from qcom_adapters.core.report import UNFINISHED
from qcom_adapters.core.rivals import forecast, stopping_rule
from qcom_adapters.core.settings import AutoSettings, PaperSettings, Settings, for_host
from qcom_adapters.core.strategy import Batch, QCOMStrategy

__all__ = [
    "UNFINISHED",
    "AutoSettings",
    "Batch",
    "Curve",
    "EarlierStudy",
    "PaperSettings",
    "QCOMStrategy",
    "Settings",
    "check_fold_count",
    "check_fold_numbers",
    "checked_folds",
    "for_host",
    "forecast",
    "read_earlier",
    "stopping_rule",
]
