"""What we keep in the trials' system attributes. docs/formats.md describes it for users."""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from optuna.study import Study
from optuna.trial import FrozenTrial

from qcom_adapters.optuna._storage import write_attr

VERSION = 1
TAG_ATTR = "qcom:tag"
STATE_ATTR = "qcom:state:{}"
# An attribute holds 65,535 bytes on MySQL, and storing a string as JSON can double its length.
CHUNK_LENGTH = 30_000


class SnapshotRef(NamedTuple):
    """Where a snapshot of the search is, and the checksum of its text."""

    trial: int
    checksum: int


class Tag(NamedTuple):
    """The candidate that a trial took, and how to rebuild the search that offered it."""

    step: int  # generations so far, counted across restarts
    generation: int  # a checksum of the generation's candidates, which tells forks apart
    slot: int
    steered: bool  # the user fixed some values, so the trial is not the slot's candidate
    snapshot: SnapshotRef
    replay: list[int]  # since the snapshot: n for "learnt from trial n", -n for "n slots taken"
    learnt: int  # how many trials the search has learnt from in all


def write_tag(study: Study, trial: FrozenTrial, tag: Tag) -> None:
    """Store the tag on a running trial."""
    stored = tag._asdict()
    stored.update(
        snapshot=list(tag.snapshot),
        replay=to_runs(tag.replay),
        version=VERSION,
        owner=_owner(study, trial),
    )
    write_attr(study, trial, TAG_ATTR, stored)


def read_tag(study: Study, trial: FrozenTrial) -> Tag | None:
    """The trial's tag; None if it has none, or one that is damaged or copied from elsewhere."""
    stored = trial.system_attrs.get(TAG_ATTR)
    if stored is None:
        return None
    try:
        version = int(stored["version"])
        if version <= VERSION:
            return _parse_tag(stored) if stored["owner"] == _owner(study, trial) else None
    except (KeyError, TypeError, ValueError):
        return None
    raise ValueError(
        f"Trial {trial.number} of study {study.study_name!r} was sampled by a newer QCOMSampler "
        f"(format {version}; this one reads up to {VERSION}). Upgrade qcom-adapters."
    )


def write_snapshot(study: Study, trial: FrozenTrial, state: dict[str, Any]) -> SnapshotRef:
    """Store the state on a running trial. Nobody reads it until a tag refers to it."""
    text = json.dumps(state, separators=(",", ":"))
    for index, start in enumerate(range(0, len(text), CHUNK_LENGTH)):
        write_attr(study, trial, STATE_ATTR.format(index), text[start : start + CHUNK_LENGTH])
    return SnapshotRef(trial.number, zlib.crc32(text.encode()))


def read_snapshot(trial: FrozenTrial, checksum: int) -> dict[str, Any] | None:
    """The state stored on the trial; None if it is missing or damaged."""
    chunks: list[str] = []
    running = 0
    # The checksum marks the end: a retried trial may inherit further chunks from the original.
    while isinstance(chunk := trial.system_attrs.get(STATE_ATTR.format(len(chunks))), str):
        chunks.append(chunk)
        running = zlib.crc32(chunk.encode(), running)
        if running == checksum:
            state: dict[str, Any] = json.loads("".join(chunks))
            return state
    return None


def to_runs(numbers: Iterable[int]) -> list[list[int]]:
    """Shorten 4, 5, 6, 2 to the half-open runs [4, 7], [2, 3]."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number:
            runs[-1][1] += 1
        else:
            runs.append([number, number + 1])
    return runs


def from_runs(runs: Iterable[list[int]]) -> list[int]:
    """The reverse of `to_runs`."""
    return [number for start, stop in runs for number in range(start, stop)]


def _parse_tag(stored: dict[str, Any]) -> Tag:
    return Tag(
        step=int(stored["step"]),
        generation=int(stored["generation"]),
        slot=int(stored["slot"]),
        steered=bool(stored["steered"]),
        snapshot=SnapshotRef(*map(int, stored["snapshot"])),
        replay=from_runs(stored["replay"]),
        learnt=int(stored["learnt"]),
    )


def _owner(study: Study, trial: FrozenTrial) -> int:
    """Retries and ``add_trial`` copy system attributes; a copied tag fails this checksum."""
    return zlib.crc32(f"{study.study_name}/{study.direction.name}/{trial.number}".encode())
