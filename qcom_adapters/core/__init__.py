"""The ask/tell state machine. The driver and the adapters use these names alone.

    door/       reads and checks what ``QCOMStrategy`` is told, reports, and saves
    engine/     hands out candidates, and runs the phases that a plan chooses
    history/    the table of results, the archive, the front, the curves, residuals and the trace
    stopping/   when to stop a training or a cross-validation early

``strategy``, ``settings`` and ``earlier`` stay here, since users' pickles name these modules.
"""

from qcom_adapters.core.door.report import UNFINISHED
from qcom_adapters.core.door.vectors import (
    checked_length,
    checked_vector,
    checked_vectors,
    sum_of_squares,
)
from qcom_adapters.core.earlier import EarlierStudy, read_earlier
from qcom_adapters.core.history.curves import Curve
from qcom_adapters.core.settings import AutoSettings, PaperSettings, Settings, for_host
from qcom_adapters.core.stopping.racing import check_fold_count, check_fold_numbers, checked_folds
from qcom_adapters.core.stopping.rivals import forecast, stopping_rule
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
    "checked_length",
    "checked_vector",
    "checked_vectors",
    "for_host",
    "forecast",
    "read_earlier",
    "stopping_rule",
    "sum_of_squares",
]
