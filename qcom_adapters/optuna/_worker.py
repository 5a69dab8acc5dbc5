"""How one process follows a study's search and takes candidates from it.

Storages have no compare-and-swap, so nothing is shared but what each trial writes on itself. A
trial's tag names a snapshot and the few trials learnt from since, which is enough to rebuild the
search that it sampled from. Workers follow the most advanced tag.
"""

from __future__ import annotations

import dataclasses
import itertools
import secrets
import warnings
from typing import Any

from optuna.distributions import BaseDistribution
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial

from qcom_adapters.core import AutoSettings, PaperSettings
from qcom_adapters.core.settings import for_host
from qcom_adapters.optuna import _format
from qcom_adapters.optuna._format import SnapshotRef, Tag
from qcom_adapters.optuna._ledger import Ledger
from qcom_adapters.optuna._search import Progress, Search
from qcom_adapters.optuna._union import Distributions, UnionSpace

# Trials between snapshots. More would save storage; fewer would shorten the replay, over which
# rounding differences between machines can grow.
SNAPSHOT_INTERVAL = 40
# Tries at a slot of one's own. After that, a repeated point is better than more waiting.
CLAIM_ATTEMPTS = 6
# A seed that we draw stays exact in any JSON reader.
SEED_BITS = 48


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user gave the sampler; None leaves it to the study's stored search, or to us."""

    n_trials: int | None
    seed: int | None
    search_space: Distributions | None
    settings: AutoSettings | PaperSettings | None


class Worker:
    """One sampler's part in one study. It holds nothing that the storage could not give back."""

    def __init__(self, study: Study, options: Options) -> None:
        self._options = options
        self._warned = False
        self._reset(study)

    def _reset(self, study: Study) -> None:
        seed = self._options.seed
        progress = Progress(
            seed=secrets.randbits(SEED_BITS) if seed is None else seed,
            sign=-1.0 if study.direction == StudyDirection.MAXIMIZE else 1.0,
        )
        self._ledger = Ledger()
        settings = for_host(self._options.settings)
        self.search = Search(self._ledger.trials, progress, settings, UnionSpace())
        self._snapshot: SnapshotRef | None = None  # None: the next trial must store one
        self._replay: list[int] = []

    def sync(self, study: Study) -> None:
        """Catch up with the storage."""
        if not self._ledger.refresh(study):
            self._reset(study)
            self._ledger.refresh(study)
        head = self._ledger.head()
        if head is not None and self._is_behind(head):
            self._follow(study, head)
        self._apply_options()
        if finished := self.search.unlearnt():
            taken = self._ledger.slots_in_flight(self.search.generation)
            if self.search.hand_out(taken):
                self._replay.append(-taken)
            for trial in finished:
                self._play(study, trial.number)
        if not self.search.started and self.search.space.distributions:
            self.search.start()
            self._snapshot = None

    def claim(self, study: Study, trial: FrozenTrial, steered: bool) -> dict[str, Any]:
        """Take a slot that no other trial holds, and return its parameters."""
        search = self.search
        if self._snapshot is None or len(self._replay) >= SNAPSHOT_INTERVAL:
            self._snapshot = _format.write_snapshot(study, trial, search.to_state())
            self._replay = []
        step, generation, rank = search.progress.step, search.generation, 0
        # Write, then look: of two trials that take one slot at once, at least one sees the other
        # and moves on. If both do, their ranks send them to different slots.
        for _ in range(CLAIM_ATTEMPTS):
            taken = set(self._ledger.claims(generation).values())
            free = itertools.filterfalse(taken.__contains__, itertools.count())
            slot = next(itertools.islice(free, rank, None))
            tag = Tag(step, generation, slot, steered, self._snapshot, self._replay, search.learnt)
            _format.write_tag(study, trial, tag)
            self._ledger.refresh(study)
            claims = self._ledger.claims(generation)
            rivals = [n for n, held in claims.items() if held == slot and n != trial.number]
            if not rivals:
                break
            rank = sum(number < trial.number for number in rivals)
        return search.params(slot)

    def is_running(self, number: int) -> bool:
        """Whether the trial was running at the last read of the storage."""
        return number < len(self._ledger.trials) and not self._ledger.are_finished([number])

    def _is_behind(self, head: Tag) -> bool:
        search = self.search
        if head.step != search.progress.step:
            return head.step > search.progress.step
        return head.generation != search.generation or head.learnt > search.learnt

    def _follow(self, study: Study, head: Tag) -> None:
        """Make our search the one that the tag's trial sampled from."""
        needed = [event for event in head.replay if event >= 0]
        if head.snapshot != self._snapshot or not self._ledger.are_finished(needed):
            # A read is not atomic: it can show a tag, and not yet the results that went into it.
            self._ledger.refresh(study)
        on_its_way = self._snapshot == head.snapshot and (
            self._replay == head.replay[: len(self._replay)]
        )
        if not (self._ledger.are_finished(needed) and (on_its_way or self._load(study, head))):
            warnings.warn(
                f"The search stored on trial {head.snapshot.trial} of study {study.study_name!r} "
                "is damaged or incomplete. QCOMSampler goes on from the best trial.",
                stacklevel=2,
            )
        else:
            for event in head.replay[len(self._replay) :]:
                self._play(study, event)
        search = self.search
        if (search.progress.step, search.generation) != (head.step, head.generation):
            # Another release or another machine's rounding led elsewhere. Ours takes over.
            search.progress.step = head.step + 1
            self._snapshot = None

    def _load(self, study: Study, head: Tag) -> bool:
        trials = self._ledger.trials
        number, checksum = head.snapshot
        # Part of a study, copied under the same name, may lack trials that the search knows.
        state = _format.read_snapshot(trials[number], checksum) if number < len(trials) else None
        if state is None or state["progress"]["cursor"] > len(trials):
            return False
        self.search = Search.from_state(state, trials, self._find_distribution)
        self._snapshot, self._replay = head.snapshot, []
        self._warn_of_ignored_options(study)
        return True

    def _play(self, study: Study, event: int) -> None:
        """Apply one entry of a tag's `replay`."""
        if event < 0:
            self.search.hand_out(-event)
        else:
            trial = self._ledger.trials[event]
            self.search.learn(trial, _format.read_tag(study, trial))
        self._replay.append(event)

    def _apply_options(self) -> None:
        options, search = self._options, self.search
        if options.n_trials is not None and options.n_trials != search.progress.n_trials:
            search.set_n_trials(options.n_trials)
            self._snapshot = None
        if options.search_space is not None and not search.space.is_declared_as(
            options.search_space
        ):
            search.space = UnionSpace(options.search_space)
            search.stop()

    def _find_distribution(self, name: str) -> BaseDistribution:
        sources = itertools.chain(
            [self._options.search_space or {}],
            (trial.distributions for trial in reversed(self._ledger.trials)),
        )
        for distributions in sources:
            if name in distributions:
                return distributions[name]
        raise ValueError(
            f"The stored search has a parameter {name!r} whose categories could not be stored. "
            "Give QCOMSampler the search_space that the study began with."
        )

    def _warn_of_ignored_options(self, study: Study) -> None:
        given = {"seed": self._options.seed, "settings": self._options.settings}
        stored = {"seed": self.search.progress.seed, "settings": self.search.settings}
        ignored = [name for name in given if given[name] not in (None, stored[name])]
        if ignored and not self._warned:
            self._warned = True
            warnings.warn(
                f"Study {study.study_name!r} already holds a search, so QCOMSampler keeps "
                + " and ".join(f"{name}={stored[name]!r}" for name in ignored)
                + " and ignores "
                + " and ".join(f"{name}={given[name]!r}" for name in ignored)
                + ". Leave that out, or begin a new study.",
                stacklevel=2,
            )
