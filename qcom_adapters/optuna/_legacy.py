"""Reads the search that release 0.1.0 stored in a study (format 1)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qcom_adapters.core import PaperSettings
from qcom_adapters.optuna._format import TAG_ATTR, from_runs, read_snapshot
from qcom_adapters.optuna._index import TrialIndex
from qcom_adapters.optuna._search import StudySearch


def migrate(index: TrialIndex, load: Callable[[dict[str, Any]], StudySearch]) -> StudySearch:
    """The search of the most advanced tag. `load` builds one from today's state."""
    tags = [index.trials[n].system_attrs[TAG_ATTR] for n, t in index.tags.items() if not t.depth]
    head = max(tags, key=lambda tag: (tag["step"], tag["learnt"]))
    number, checksum = head["snapshot"]
    old = read_snapshot(index.trials[number], checksum)
    kept = {name: old["progress"][name] for name in ("seed", "n_trials", "cursor", "constraints")}
    progress: dict[str, Any] = kept | {
        "declared": old["space"]["declared"],
        "best": old["progress"]["incumbent"],
        "skipped": old["skipped"],
        "slots": [],
        "inbox": [],
    }
    space = {"distributions": old["space"]["distributions"], "fixed": {}, "checked": False}
    search = load({"progress": progress, "strategy": old["engine"], **space})
    if not isinstance(search.strategy.settings, PaperSettings):
        search.rename()  # the default has changed, so the later trials count as points seen
        return search
    # These tags name a generation by their `step`, which rose with the strategy's own count.
    search.progress.offset = old["progress"]["step"] - search.strategy.generation
    for number in from_runs(head["replay"], len(index.trials)):
        if number in search.unlearnt():
            search.advance([number], [])
    return search
