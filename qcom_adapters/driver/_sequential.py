"""The loop for one worker: a generation at a time, in the caller's thread."""

from __future__ import annotations

from time import monotonic
from typing import Any

import numpy as np

from qcom_adapters.core import Batch
from qcom_adapters.driver._notes import blame
from qcom_adapters.driver._objective import Objective, Outcome
from qcom_adapters.driver._supervisor import Supervisor


def run(supervisor: Supervisor, objective: Objective, args: tuple[Any, ...]) -> None:
    """Evaluate until the run is done or stopped."""
    while supervisor.wants_more:
        batch = supervisor.ask()
        while told := _evaluate_some(supervisor, objective, args, batch):
            supervisor.tick()
            if told == len(batch):
                break
            batch = Batch(batch.x[told:], batch.ids[told:])


def _evaluate_some(
    supervisor: Supervisor, objective: Objective, args: tuple[Any, ...], batch: Batch
) -> int:
    """Evaluate from the top of ``batch`` until a tick is due, tell that, and return how many.

    Whatever was evaluated is told, also when an exception passes through.
    """
    outcome, due = Outcome(), supervisor.due
    try:
        with supervisor.interruptible:
            if objective.vectorized:
                objective.add_rows(outcome, batch.x, args)
            else:
                for x in batch.x:
                    objective.add_point(outcome, x, args)
                    if monotonic() >= due:
                        break
    except Exception as error:
        # The objective may have changed batch.x, so the point comes from the strategy.
        ids = batch.ids if objective.vectorized else batch.ids[len(outcome.values) :][:1]
        pending = supervisor.strategy.pending
        blame(error, pending.x[np.isin(pending.ids, ids)])
        raise
    finally:
        supervisor.tell(batch.ids, outcome)
    return len(outcome.values)
