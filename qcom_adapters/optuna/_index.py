"""One process's view of a study's trials, and of who holds which candidate."""

from __future__ import annotations

import itertools

from optuna.study import Study
from optuna.trial import FrozenTrial

from qcom_adapters.optuna._codec import key_of
from qcom_adapters.optuna._format import DAMAGE, Tag, check_version, read_tag
from qcom_adapters.optuna._repeats import Path, Recurring
from qcom_adapters.optuna._storage import trial_reader
from qcom_adapters.optuna._survey import Survey


class TrialIndex:
    """The trials by number. Finished trials never change, so each is read only until it ends."""

    def __init__(self) -> None:
        self.trials: list[FrozenTrial] = []
        self.paths: list[Path] = []
        self.unfinished: list[int] = []
        self.tags: dict[int, Tag] = {}
        self.survey = Survey()
        self.recurring = Recurring()
        #: The trial at the end of the longest chain of tags. Of several, the earliest.
        self.head: int | None = None
        #: The latest trial whose tag is damaged.
        self.damaged = -1
        self._slots: dict[tuple[int, bool], dict[int, int]] = {}

    def refresh(self, study: Study) -> bool:
        """Read what changed. False if the study was deleted and another made under its name."""
        read, count = trial_reader(study), len(self.trials)
        if self.trials:
            first = read(0)
            if first is None or first.datetime_start != self.trials[0].datetime_start:
                return False
        changed = [t for n in self.unfinished if (t := read(n)) and t is not self.trials[n]]
        changed += filter(None, itertools.takewhile(bool, map(read, itertools.count(count))))
        for trial in changed:
            check_version(study, trial)
            at = slice(trial.number, trial.number + 1)
            # The trial's own thread may be adding to these two dicts.
            distributions, params = dict(trial.distributions), dict(trial.params)
            keys = {name: key_of(value) for name, value in params.items()}
            self.trials[at] = [trial]
            self.paths[at] = [Path(keys, distributions, not trial.state.is_finished())]
        for trial in changed:
            self._read_tag(study, trial)
            if trial.state.is_finished():
                self.survey.add(trial)
                self.recurring.add(trial)
        numbers = [*self.unfinished, *range(count, len(self.trials))]
        self.unfinished = [number for number in numbers if self.paths[number].is_running]
        return True

    def slots(self, generation: int, steered: bool) -> dict[int, int]:
        """The slot that each trial of a generation holds. Steered trials take none from others."""
        return self._slots.setdefault((generation, steered), {})

    def _read_tag(self, study: Study, trial: FrozenTrial) -> None:
        try:
            tag = read_tag(study, trial, len(self.trials))
        except DAMAGE:
            tag, self.damaged = None, max(self.damaged, trial.number)
        if tag is not None:
            self.tags[trial.number] = tag
            self.slots(tag.generation, tag.steered)[trial.number] = tag.slot
            head = self.head
            if head is None or (tag.depth, -trial.number) > (self.tags[head].depth, -head):
                self.head = trial.number
