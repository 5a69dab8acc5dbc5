"""The checkpoint file: versioned JSON with a checksum, replaced atomically."""

import contextlib
import errno
import glob
import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from qcom_adapters.storage.migrations import VERSION
from qcom_adapters.storage.plain import check_version

_FORMAT = "qcom_adapters checkpoint"
# A run with a million variables takes about a quarter of this.
_MAX_BYTES = 4 * 10**9
_TOO_LARGE = f"it is larger than the limit of {_MAX_BYTES / 10**9:g} GB"


def write(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Write ``state`` so that ``path`` always holds a whole file, the old one or the new."""
    body = _text(state)
    head = _text({"format": _FORMAT, "version": VERSION, "sha256": _digest(body)})
    if len(head) + len(body) + len('"state":,') >= _MAX_BYTES:
        raise ValueError(
            f"The checkpoint {os.fspath(path)!r} cannot be written, since {_TOO_LARGE}: "
            "tell the pending candidates first."
        )
    try:
        _replace(Path(os.path.realpath(path)), f'{head[:-1]},"state":{body}}}\n')
    except OSError as error:
        fix = "create its folder" if isinstance(error, FileNotFoundError) else "mend that"
        raise type(error)(
            f"The checkpoint {os.fspath(path)!r} cannot be written ({error.strerror}): "
            f"{fix}, or choose another path."
        ) from error


def _replace(target: Path, text: str) -> None:
    if target.exists() and not target.is_file():
        raise OSError(errno.EEXIST, "a folder or a device has that name")
    _sweep(target)
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with scratch.open("x", encoding="ascii") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _sweep(target: Path) -> None:
    """Remove the scratch files of this checkpoint that killed runs have left behind."""
    for scratch in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.tmp"):
        with contextlib.suppress(OSError):
            scratch.unlink()


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the state in a checkpoint. Raises ValueError, with the cause and the fix."""
    fix = "restore it from a copy, or choose another path to start afresh"
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError("it is a folder or a device; pass the path of a file")
    if os.path.getsize(path) > _MAX_BYTES:
        raise ValueError(f"{_TOO_LARGE}, so this package did not write it; choose another path")
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError):
        raise ValueError(f"it is truncated, or is not JSON; {fix}") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError("it is not a checkpoint of qcom_adapters; choose another path")
    check_version(document["version"], VERSION)
    state: dict[str, Any] = document["state"]
    if _digest(_text(state)) != document["sha256"]:
        raise ValueError(f"it is damaged or was edited (its checksum is wrong); {fix}")
    return state


def _text(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"), sort_keys=True, allow_nan=False)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
