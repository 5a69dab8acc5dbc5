"""How one process follows a study's search and takes candidates from it.

Storages have no compare-and-swap, so nothing is shared but what each trial writes on itself. A
trial's tag names an earlier trial and what the search has learnt since, and such a chain leads back
to a snapshot. Workers follow the longest chain: they load its last snapshot, replay the tags since,
and add the trials that have finished. Results from a rival chain count as points seen.

A worker claims a slot by writing its tag and reading the others again. If the slot is taken, it
moves on.
"""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import math
import reprlib
import secrets
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from optuna.distributions import BaseDistribution
from optuna.pruners import WilcoxonPruner
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial

from qcom_adapters.core import EarlierStudy, Settings, for_host
from qcom_adapters.optuna import _format, _legacy
from qcom_adapters.optuna._codec import Codec, Distributions, at_share, key_of
from qcom_adapters.optuna._format import DAMAGE, Tag, from_runs, to_runs
from qcom_adapters.optuna._index import TrialIndex
from qcom_adapters.optuna._outcome import StudyCurves
from qcom_adapters.optuna._pruner import QCOMPruner
from qcom_adapters.optuna._search import Extras, Progress, StudySearch
from qcom_adapters.optuna._storage import innermost_pruner

# Trials between snapshots. More would save storage; fewer would shorten the replay.
_SNAPSHOT_INTERVAL = 40
# The trace is made of at most so many chains of tags, spread over the study.
_TRACED_CHAINS = 16
# Tries at a slot of one's own. After that, a repeated point is better than more waiting.
_CLAIM_ATTEMPTS = 6
# The core builds no slot much further than this beyond those that were claimed, as steered ones
# never are.
_STEERED_SLOTS = 1000
# The value that a parameter is fixed at once it is gone. No trial has it.
_GONE = "qcom:gone"
# A seed that we draw stays exact in any JSON reader.
_SEED_BITS = 48


@dataclasses.dataclass(frozen=True)
class Options:
    """What the user gave the sampler; None leaves it to the study's stored search, or to us."""

    n_trials: int | None
    seed: int | None
    search_space: Distributions | None
    settings: Settings | None
    max_time: float | None = None
    earlier: Sequence[EarlierStudy] = ()


class Worker:
    """One sampler's part in one study. It holds nothing that the storage could not give back."""

    def __init__(self, study: Study, options: Options) -> None:
        self._options, self._name = options, study.study_name
        self.signs = [-1.0 if d == StudyDirection.MAXIMIZE else 1.0 for d in study.directions]
        self._reset()
        pruner = innermost_pruner(study)
        # Under this pruner the steps are instances of a problem, in any order.
        has_curves = len(self.signs) == 1 and not isinstance(pruner, WilcoxonPruner)
        curves = StudyCurves(
            self.signs[0], pruner.folds if isinstance(pruner, QCOMPruner) else None
        )
        self.extras = Extras(options.earlier, curves if has_curves else None)

    def _reset(self) -> None:
        seed = self._options.seed
        self.seed = secrets.randbits(_SEED_BITS) if seed is None else seed
        self.index = TrialIndex()
        self.search: StudySearch | None = None
        self._depth = -1  # of the last tag that we wrote or followed
        self._trial: int | None = None  # whose search ours is; None if it has yet to be stored
        self._warned: set[str] = set()

    def sync(self, study: Study) -> None:
        """Read the storage, and take up the search that all follow."""
        index = self.index
        if not index.refresh(study):
            self._reset()
            return self.sync(study)
        if index.head is not None and self._is_behind(index.tags[index.head]):
            # A read is not atomic: it can show a tag, and not yet what went into it.
            if not (self._follow() or (index.refresh(study) and self._follow())):
                self._salvage()
            self._depth = index.tags[index.head].depth
        if index.damaged > (-1 if self._trial is None else self._trial):
            self._warn_of_damage()
        return None

    def space(self) -> Distributions:
        """The distributions to search now."""
        search, declared = self.search, self._options.search_space
        if declared is not None or search is None:
            return self.index.survey.space({}) if declared is None else declared
        searched = search.codec.distributions
        return self.index.survey.space(searched) if search.may_change_space else searched

    def advance(self, pinned: dict[str, Hashable], but: int | None = None) -> Tag | None:
        """Learn of all trials `but` one, and return that step as a tag without a slot.

        `pinned` has the keys of values that someone else fixes. None if nothing is left to search.
        """
        space, search = self.space(), self.search
        fixed = {name: key_of(at_share(0, d)) for name, d in space.items() if d.single()}
        fixed |= {name: key for name, key in pinned.items() if name in space}
        if len(fixed) == len(space):
            return None
        if search is not None and self._options.search_space is None:
            # A tuned parameter that is gone may be a constant now, so its trials would mislead.
            gone = (search.codec.distributions.keys() | search.codec.fixed) - space.keys()
            fixed |= dict.fromkeys(filter(self.index.survey.was_tuned, sorted(gone)), _GONE)
        problem, folds = (space, fixed, self.index.survey.checked), self.extras.folds
        if search is None or (problem, folds) != (search.codec.problem, search.strategy.folds):
            search = self._start(Codec(*problem))
        elif self._options.max_time not in (None, search.strategy.max_time):
            search = self._start(search.codec)  # which counts the time of all trials so far
        if self._options.earlier and not search.progress.had_earlier:
            search.progress.had_earlier, self._trial = True, None
        if self._options.n_trials not in (None, search.progress.n_trials):
            search.set_n_trials(self._options.n_trials or 0)
            self._trial = None
        if self._options.search_space is not None and not search.progress.declared:
            search.progress.declared, self._trial = True, None
        finished, running = search.unlearnt(), [n for n in search.unclaimed() if n != but]
        search.advance(finished, running)
        tag = Tag(search.generation, slot=0, steered=False, depth=max(self._depth + 1, 1))
        return tag._replace(
            parent=self._trial, finished=to_runs(finished), running=to_runs(running)
        )

    def claim(
        self, study: Study, trial: FrozenTrial, tag: Tag, preset: dict[str, Any]
    ) -> dict[str, Any]:
        """Take a slot that no other trial holds, store the tag, and return the parameters.

        If the trial is steered, they suit the values in `preset`.
        """
        assert self.search is not None
        if tag.parent is None or tag.depth % _SNAPSHOT_INTERVAL == 0:
            state = self.search.to_state()
            snapshot = _format.write_snapshot(study, trial, state)
            tag = Tag(tag.generation, 0, tag.steered, tag.depth, snapshot)
            self.search = self._load(state)  # as the others will, so that we agree to the last bit
        slots, rank = self.index.slots(tag.generation, tag.steered), 0
        # Write, then look: of two trials that take one slot at once, at least one sees the other
        # and moves on. If both do, their ranks send them to different slots.
        for _ in range(_CLAIM_ATTEMPTS):
            free = itertools.filterfalse(set(slots.values()).__contains__, itertools.count())
            slot = next(itertools.islice(free, rank, None))
            _format.write_tag(study, trial, tag._replace(slot=slot))
            self.index.refresh(study)
            rivals = [n for n, held in slots.items() if held == slot and n != trial.number]
            if not rivals:
                break
            rank = sum(number < trial.number for number in rivals)
        self._depth, self._trial = tag.depth, trial.number
        strategy, codec = self.search.strategy, self.search.codec
        if tag.steered:
            return codec.decode(strategy.peek(slot % _STEERED_SLOTS, codec.encode(preset)))
        return codec.decode(strategy.peek(slot))

    def traces(self) -> list[NDArray[np.void]]:
        """The search's trace in pieces. None is stored, so the tags are replayed for it."""
        tags, pieces, reached = self.index.tags, [], -1
        roots: dict[int, int] = {}  # the snapshot that each tag's chain begins with
        for number, tag in sorted(tags.items(), key=lambda item: item[1].depth):
            roots[number] = number if tag.parent is None else roots.get(tag.parent, number)
        ends = sorted({root: number for number, root in roots.items()}.values())
        for end in ends[:: -math.ceil(len(ends) / _TRACED_CHAINS) or 1][::-1]:
            with contextlib.suppress(*DAMAGE):
                search = self._replayed(end, None)
                search.advance(search.unlearnt()[:1], [])  # the result that the next snapshot has
                trace = search.strategy.result().trace
                trace["nfev"] += search.progress.cursor - len(search.progress.skipped)
                trace["nfev"] -= search.strategy.nfev  # it does not count trials that it cannot use
                pieces.append(trace[trace["nfev"] > reached])
                reached = trace["nfev"].max(initial=reached)
        return pieces

    def _start(self, codec: Codec) -> StudySearch:
        """Begin anew in another space, with what lasts of the old search."""
        old, progress = self.search, Progress(self.seed, self._options.n_trials)
        if old is not None:
            progress.n_trials = progress.n_trials or old.progress.n_trials
            progress.declared = old.progress.declared
            progress.had_earlier = old.progress.had_earlier
            # What the user fixes or declares is no sign of a space that never settles.
            is_inferred = codec.distributions != old.codec.distributions and old.may_change_space
            progress.starts = max(old.progress.starts - (not is_inferred), 0)
        self.search = StudySearch(self.index, self.signs, codec, progress, self.extras)
        self._trial, max_time = None, self._options.max_time
        if old is None:
            self.search.start(for_host(self._options.settings), max_time)
        else:
            self.search.start(old.strategy.settings, max_time or old.strategy.max_time)
            if old.has_shown_noise:
                self.search.strategy.assume_noisy()
        for earlier in self._options.earlier:
            if np.isnan(codec.earlier_rows(earlier)).all():
                self._warn(
                    f"{earlier.label} shares no parameter with those that study {self._name!r} has "
                    f"used so far, {reprlib.repr([*codec.free])}. Rename them, or leave it out."
                )
        return self.search

    def _is_behind(self, head: Tag) -> bool:
        if head.depth != self._depth or self._trial is None or self.search is None:
            return head.depth > self._depth
        return head.generation != self.search.generation

    def _follow(self) -> bool:
        """Make our search the one that the head's trial sampled from. False if we cannot."""
        index, ours, self._trial = self.index, self._trial, None
        with contextlib.suppress(*DAMAGE):
            if index.tags[index.head or 0].depth == 0:
                self._take_up(_legacy.migrate(index, self._load))
                return True
            search = self._replayed(index.head or 0, ours)
            self._take_up(search)
            # If another release led elsewhere, our search takes over with a snapshot.
            if search.generation == index.tags[index.head or 0].generation:
                self._trial = index.head
            return True
        return False

    def _replayed(self, number: int, ours: int | None) -> StudySearch:
        """The search that a trial sampled from. Ours moves on, if it is that of trial `ours`."""
        index, chain = self.index, []
        while number != ours and (tag := index.tags[number]).parent is not None:
            chain.append(tag)
            number = tag.parent
            if index.tags[number].depth != tag.depth - 1:
                raise LookupError(f"the chain of tags is broken at trial {number}")
        search = self.search if number == ours and self.search else self._read(number)
        for tag in reversed(chain):
            count = len(index.trials)
            search.advance(from_runs(tag.finished, count), from_runs(tag.running, count))
        return search

    def _salvage(self) -> None:
        """Go on from the latest snapshot that can be read, or else from the trials alone."""
        self._warn_of_damage()
        for number in sorted(self.index.tags, reverse=True):
            with contextlib.suppress(*DAMAGE):
                return self._take_up(self._read(number))
        return None

    def _read(self, number: int) -> StudySearch:
        checksum = self.index.tags[number].snapshot
        if checksum is None:
            raise LookupError(f"trial {number} holds no snapshot")
        return self._load(_format.read_snapshot(self.index.trials[number], checksum))

    def _load(self, state: dict[str, Any]) -> StudySearch:
        codec = None if self.search is None else self.search.codec
        return StudySearch.from_state(state, self.index, self.signs, self._find, codec, self.extras)

    def _find(self, name: str) -> BaseDistribution:
        return (self._options.search_space or {}).get(name) or self.index.survey.latest(name)

    def _take_up(self, search: StudySearch) -> None:
        self.search, self.seed = search, search.progress.seed
        if search.progress.had_earlier and not self._options.earlier:
            self._warn(
                f"Study {self._name!r} was begun with earlier studies, which it does not store. "
                "Pass earlier=... to QCOMSampler again, or it goes on without them."
            )
        for name, stored in ("seed", self.seed), ("settings", search.strategy.settings):
            if (given := getattr(self._options, name)) not in (None, stored):
                self._warn(
                    f"Study {self._name!r} already holds a search, so QCOMSampler keeps "
                    f"{name}={stored!r} and ignores {name}={given!r}. "
                    "Leave that out, or begin a new study."
                )

    def _warn_of_damage(self) -> None:
        self._warn(
            f"The search stored in study {self._name!r} is damaged or incomplete. "
            "QCOMSampler goes on from the trials' results."
        )

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)
