"""The loop for one worker: a generation at a time, in the caller's thread."""

from __future__ import annotations

from time import monotonic
from typing import Any

from qcom_adapters.core import Batch
from qcom_adapters.driver._notes import blame
from qcom_adapters.driver._objective import Evaluations, Objective
from qcom_adapters.driver._supervisor import Supervisor


def run(supervisor: Supervisor, objective: Objective, args: tuple[Any, ...]) -> None:
    """Evaluate until the run is done or stopped."""
    while supervisor.wants_more:
        batch = supervisor.ask()
        while len(batch) and not supervisor.stopped:
            told = _evaluate_some(supervisor, objective, args, batch)
            supervisor.tick()
            batch = Batch(batch.x[told:], batch.ids[told:])
            if supervisor.suspects_outage:
                supervisor.put_back(batch)
                break


def _evaluate_some(
    supervisor: Supervisor, objective: Objective, args: tuple[Any, ...], batch: Batch
) -> int:
    """Evaluate from the top of ``batch`` until a tick is due or one fails. Return how many.

    Whatever was evaluated is told, also when an exception passes through.
    """
    outcome, due = Evaluations(), supervisor.due
    try:
        with supervisor.interruptible:
            if objective.vectorized:
                objective.add_rows(outcome, batch.x, args)
            else:
                for x in batch.x:
                    objective.add_point(outcome, x, args)
                    if monotonic() >= due or outcome.has_failed(-1):
                        break
    except Exception as error:
        blame(error, batch.x if objective.vectorized else batch.x[len(outcome.values) :][:1])
        raise
    finally:
        supervisor.tell(batch, outcome)
    return len(outcome.values)
