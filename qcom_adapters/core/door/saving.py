"""A whole strategy <-> its state and its checkpoint: the engine, the names and the notes."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

from qcom_adapters._checks import MAX_DEPTH, is_too_deep
from qcom_adapters.core.door import problem, state
from qcom_adapters.core.engine.engine import Engine
from qcom_adapters.space.named import NamedSpace
from qcom_adapters.storage import checkpoint
from qcom_adapters.storage.plain import reading


class Parts(NamedTuple):
    """All that a strategy is made of."""

    engine: Engine
    space: NamedSpace | None
    notes: dict[str, Any]


def to_state(parts: Parts, history: bool) -> dict[str, Any]:
    """Return the parts as JSON values."""
    engine, space, notes = parts
    if is_too_deep(notes):
        raise ValueError(f"notes is nested more than {MAX_DEPTH} deep: flatten it.")
    description = None if space is None else space.description()
    return {**state.to_state(engine, history), "space": description, "notes": dict(notes)}


def from_state(saved: Any, like: NamedSpace | None = None, what: str = "The search state") -> Parts:
    """Undo ``to_state``. Categories that JSON cannot hold are taken from the space ``like``."""
    with reading(what):
        engine, space = state.from_state(saved), None
        if saved.get("space") is not None:
            space = NamedSpace.from_description(saved["space"], engine.run.variables, like)
        return Parts(engine, space, {**saved.get("notes", {})})


def load(path: str | os.PathLike[str], like: NamedSpace | None = None) -> Parts:
    """Return the parts in a checkpoint."""
    what = f"The checkpoint {os.fspath(path)!r}"
    with reading(what):
        saved = checkpoint.read(path)
    return from_state(saved, like, what)


def resume(path: str | os.PathLike[str], fresh: Parts) -> Parts:
    """Return the parts in a checkpoint, with the fresh run's hints. Refuse another problem's."""
    saved = load(path, fresh.space)
    old, new = saved.engine.run, fresh.engine.run
    if difference := problem.difference(old, saved.space, new, fresh.space):
        raise ValueError(
            f"The checkpoint {os.fspath(path)!r} holds a run with {difference}: pass that "
            "run's arguments to resume it, or choose another path to start afresh."
        )
    old.hints = new.hints or old.hints
    return saved
