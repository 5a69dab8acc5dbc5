"""What we keep in the trials' system attributes.

``qcom:tag`` holds the fields of `Tag`, and three more. ``version`` covers the tag and its snapshot,
and ``checksum`` guards the tag. ``owner`` is a CRC-32 of the study's name, its directions and the
trial's number, so a tag that was copied to another trial is ignored. Runs of trial numbers are
half-open.

``qcom:state:0``, ``qcom:state:1`` and so on hold a snapshot in pieces: the seed, the space, which
trials have been learnt from, and the state without its results, curves or earlier studies.

``qcom:failed`` holds the number of a trial that failed in a live process, so its duration is true.
"""

from __future__ import annotations

import json
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

from optuna.distributions import BaseDistribution, CategoricalDistribution, distribution_to_json
from optuna.study import Study
from optuna.trial import FrozenTrial

from qcom_adapters._checks import whole_number
from qcom_adapters.optuna._storage import write_attr

VERSION = 4
TAG_ATTR = "qcom:tag"
STATE_ATTR = "qcom:state:{}"
FAILED_ATTR = "qcom:failed"
# An attribute holds 65,535 bytes on MySQL, and storing a string as JSON can double its length.
CHUNK_LENGTH = 30_000
#: What reading a damaged attribute may raise.
DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError)


class Tag(NamedTuple):
    """The candidate that a trial took, and how the search that offered it came about."""

    generation: int  # unique to the strategy: see `Progress.offset`
    slot: int
    steered: bool  # the user fixed some values, so the trial is not the slot's candidate
    depth: int = 0  # how many tags lead up to this one; 0 in format 1
    snapshot: int | None = None  # the checksum of the search, if it is stored on this trial...
    parent: int | None = None  # ...or else the trial whose search it was, before it learnt of...
    finished: Iterable[list[int]] = ()  # ...these results, as runs of trial numbers...
    running: Iterable[list[int]] = ()  # ...and these points in flight


def write_tag(study: Study, trial: FrozenTrial, tag: Tag) -> None:
    """Store the tag on a running trial."""
    stored = {**tag._asdict(), "version": VERSION, "owner": _owner(study, trial)}
    write_attr(study, trial, TAG_ATTR, {**stored, "checksum": checksum(tag)})


def check_version(study: Study, trial: FrozenTrial) -> None:
    """Refuse a trial that a later release has sampled."""
    stored = trial.system_attrs.get(TAG_ATTR)
    version = stored.get("version") if isinstance(stored, dict) else None
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"Trial {trial.number} of study {study.study_name!r} was sampled by a newer "
            f"QCOMSampler (format {version}; this one reads up to {VERSION}). "
            "Upgrade qcom-adapters."
        )


def read_tag(study: Study, trial: FrozenTrial, n_trials: int) -> Tag | None:
    """The trial's tag; None if it has none, or a copy of another's. Raises one of `DAMAGE`."""
    stored = trial.system_attrs.get(TAG_ATTR)
    if stored is None or stored["owner"] != _owner(study, trial):
        return None
    if stored["version"] == 1:
        step, slot = (whole_number(name, stored[name], 0) for name in ("step", "slot"))
        tag = Tag(step, slot, stored["steered"])
    else:
        tag = Tag(*(stored[name] for name in Tag._fields))
        if stored["checksum"] != checksum(tag):
            raise ValueError("the tag fails its checksum")
        if not all(type(count) is int and count >= 0 for count in (tag.generation, tag.depth)):
            raise ValueError("the tag holds a field of another kind")
    # Each trial takes one slot, and in a race skips at most one for each rival.
    slot = whole_number("slot", tag.slot, 0, 2 * n_trials)
    return tag._replace(slot=slot, steered=bool(tag.steered))


def write_snapshot(study: Study, trial: FrozenTrial, state: dict[str, Any]) -> int:
    """Store the state on a running trial, and return its checksum. A tag must then refer to it."""
    text = json.dumps(state, separators=(",", ":"))
    for index, start in enumerate(range(0, len(text), CHUNK_LENGTH)):
        write_attr(study, trial, STATE_ATTR.format(index), text[start : start + CHUNK_LENGTH])
    return zlib.crc32(text.encode())


def read_snapshot(trial: FrozenTrial, expected: int) -> dict[str, Any]:
    """The state stored on the trial. Raises one of `DAMAGE`."""
    text, index = "", 0
    # The checksum marks the end: a retried trial may inherit further chunks from the original.
    while not text or zlib.crc32(text.encode()) != expected:
        text += trial.system_attrs[STATE_ATTR.format(index)]
        index += 1
    return dict(json.loads(text))


def to_json(distribution: BaseDistribution) -> str | None:
    """None for categories that JSON would change or refuse, such as tuples and functions."""
    if isinstance(distribution, CategoricalDistribution) and not all(
        choice is None or type(choice) in (bool, int, float, str) for choice in distribution.choices
    ):
        return None
    return distribution_to_json(distribution)


def to_runs(numbers: Iterable[int]) -> list[list[int]]:
    """Shorten 4, 5, 6, 2 to the half-open runs [4, 7], [2, 3]."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and runs[-1][1] == number:
            runs[-1][1] += 1
        else:
            runs.append([number, number + 1])
    return runs


def from_runs(runs: Iterable[list[int]], n_trials: int) -> list[int]:
    """The reverse of `to_runs`, for numbers of trials that exist."""
    spans = (
        range(max(start, 0), whole_number("a run", stop, -n_trials, n_trials))
        for start, stop in runs
    )
    return [number for span in spans for number in span]


def checksum(*values: Any) -> int:
    """A CRC-32 of JSON values."""
    return zlib.crc32(json.dumps(values).encode())


def _owner(study: Study, trial: FrozenTrial) -> int:
    """Retries and ``add_trial`` copy system attributes; a copied tag fails this checksum."""
    directions = "/".join(direction.name for direction in study.directions)
    return zlib.crc32(f"{study.study_name}/{directions}/{trial.number}".encode())
