"""One process's view of a study's trials, and of who holds which candidate."""

from __future__ import annotations

from collections.abc import Iterable

from optuna.study import Study
from optuna.trial import FrozenTrial

from qcom_adapters.optuna._format import Tag, read_tag
from qcom_adapters.optuna._storage import trial_reader

# A slow worker may still be claiming a slot when the others are this many generations on.
OPEN_STEPS = 64


class Ledger:
    """The trials by number. Finished trials never change, so each is read only until it ends."""

    def __init__(self) -> None:
        self.trials: list[FrozenTrial] = []
        self._unfinished: list[int] = []
        self._step = -1  # the highest seen; each fork at that step has its own generation
        self._slots: dict[int, dict[int, int]] = {}  # generation -> trial number -> slot
        self._steps: dict[int, int] = {}  # generation -> its step
        self._latest: dict[int, Tag] = {}  # fork -> the tag that has learnt most

    def refresh(self, study: Study) -> bool:
        """Read what changed. False if the study was deleted and another made under its name."""
        read = trial_reader(study)
        if self.trials:
            first = read(0)
            if first is None or first.datetime_start != self.trials[0].datetime_start:
                return False
        changed = [
            trial
            for number in self._unfinished
            if (trial := read(number)) is not None and trial is not self.trials[number]
        ]
        count = len(self.trials)
        while (trial := read(count)) is not None:
            changed.append(trial)
            count += 1
        tags = [read_tag(study, trial) for trial in changed]  # may raise, so before any change

        self._unfinished += range(len(self.trials), count)
        for trial, tag in zip(changed, tags, strict=True):
            self.trials[trial.number : trial.number + 1] = [trial]
            if tag is not None:
                self._note(trial.number, tag)
        self._unfinished = [n for n in self._unfinished if not self.trials[n].state.is_finished()]
        return True

    def are_finished(self, numbers: Iterable[int]) -> bool:
        """Whether all these trials exist and have ended."""
        return all(n < len(self.trials) and self.trials[n].state.is_finished() for n in numbers)

    def head(self) -> Tag | None:
        """The search that all follow: the highest step, then the fork with the earliest trial."""
        if len(self._latest) < 2:
            return next(iter(self._latest.values()), None)
        return self._latest[min(self._latest, key=lambda fork: min(self._slots[fork]))]

    def claims(self, generation: int) -> dict[int, int]:
        """The slot that each trial of a generation holds, by trial number."""
        return self._slots.get(generation, {})

    def slots_in_flight(self, generation: int) -> int:
        """One past the highest slot of a generation that an unfinished trial holds."""
        claims = self.claims(generation)
        return 1 + max((claims.get(number, -1) for number in self._unfinished), default=-1)

    def _note(self, number: int, tag: Tag) -> None:
        if tag.step > self._step:
            self._step, self._latest = tag.step, {}
            for old in [g for g, step in self._steps.items() if step <= tag.step - OPEN_STEPS]:
                del self._slots[old], self._steps[old]
        if tag.step == self._step and tag.learnt >= self._latest.get(tag.generation, tag).learnt:
            self._latest[tag.generation] = tag
        if tag.step > self._step - OPEN_STEPS:
            self._slots.setdefault(tag.generation, {})[number] = tag.slot
            self._steps[tag.generation] = max(tag.step, self._steps.get(tag.generation, 0))
