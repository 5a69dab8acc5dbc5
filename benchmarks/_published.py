"""The paper's 25 tables as data, the settings behind each row, and when a rerun disagrees."""

from __future__ import annotations

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import fisher_exact

from qcom_adapters import PaperSettings

# The methods of the tables that this package has. The other rows are PSO and DE.
METHODS = ("M-QCOM", "parallel Q-COM", "M-COM/FDGA")
# The paper's runs per row, and the error under which one succeeds.
PUBLISHED_RUNS, SUCCESS = 100, 1e-4
# k_max and γ at the sizes that depart from the defaults (Eqs. 27, 28).
SCHEDULES = {25: (1250, 0.3025), 50: (2500, 0.275)}
# Both limits are near a 0.3% chance for one cell, so that 75 cells rarely raise a false alarm.
STANDARD_ERRORS, P_VALUE = 3, 0.003
# The paper gives no deviations, but 100 normal draws span about five of them.
DEVIATIONS_IN_RANGE = 5


@dataclass(frozen=True)
class Row:
    """One method's published figures in one table."""

    table: int
    problem: str
    n: int
    method: str
    successes: int
    mean: float
    best: float
    worst: float
    evaluations: int
    t_max: float
    brake: bool

    def settings(self) -> PaperSettings:
        """The settings with which the paper ran this row."""
        default = PaperSettings(self.t_max)
        k_max, gamma = SCHEDULES.get(self.n, (default.k_max, default.gamma))
        if self.method == "M-COM/FDGA":
            k_max = math.ceil(3 * k_max / self.n)  # M-QCOM's 3·P·k_max evaluations, over P·N
        return PaperSettings.named(
            self.method, self.t_max, k_max=k_max, gamma=gamma, brake=self.brake
        )

    def disagreements(self, errors: Sequence[float]) -> list[str]:
        """Which of "mean" and "successes" differ from those of `errors` by more than chance."""
        count, successes = len(errors), sum(error < SUCCESS for error in errors)
        deviation = max(float(np.std(errors)), (self.worst - self.best) / DEVIATIONS_IN_RANGE)
        margin = STANDARD_ERRORS * deviation * math.sqrt(1 / count + 1 / PUBLISHED_RUNS)
        counts = [[successes, count - successes], [self.successes, PUBLISHED_RUNS - self.successes]]
        differs = {
            "mean": abs(np.mean(errors) - self.mean) > max(margin, SUCCESS),
            "successes": fisher_exact(counts).pvalue < P_VALUE,
        }
        return [figure for figure, found in differs.items() if found]


def tables() -> dict[int, dict[str, Row]]:
    """The rows as `[table][method]`."""
    lines = Path(__file__).with_name("published.csv").read_text(encoding="utf-8").splitlines()
    found: dict[int, dict[str, Row]] = {}
    for cells in csv.DictReader(line for line in lines if not line.startswith("#")):
        row = Row(
            table=int(cells["table"]),
            problem=cells["problem"],
            n=int(cells["dimension"]),
            method=cells["method"],
            successes=int(cells["success_percent"]),
            mean=float(cells["mean_error"]),
            best=float(cells["best_error"]),
            worst=float(cells["worst_error"]),
            evaluations=int(cells["evaluations"]),
            t_max=float(cells["t_max"] or "nan"),
            brake=cells["brake"] == "yes",
        )
        found.setdefault(row.table, {})[row.method] = row
    return found
