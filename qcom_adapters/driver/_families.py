"""Ending a worker together with all that it has started, such as an external solver.

A process whose parent has gone is nobody's child any more. But it keeps its POSIX session, so each
worker leads a session of its own. Windows has none, and there only descendants are found.
"""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Collection

import psutil

# A member may start another between being listed and being killed. So a family is listed again
# until none is new, but at most so often: the process that kills may itself go on starting them.
_SWEEPS = 20


def found_family() -> None:
    """Make this process the head of a family. The terminal's signals no longer reach it."""
    if sys.platform != "win32":
        os.setsid()


def kill_families(living: Collection[int], dead: Collection[int] = ()) -> None:
    """Kill the families of these heads, given by their process ids."""
    killed: set[int] = set()
    for _ in range(_SWEEPS):
        if not (new := [pid for pid in _members(living, dead) if pid not in killed]):
            break
        killed.update(new)
        for pid in new:
            if pid != os.getpid():
                with contextlib.suppress(psutil.Error):
                    psutil.Process(pid).kill()
    if os.getpid() in killed:  # the one that kills goes last
        psutil.Process().kill()


def _members(living: Collection[int], dead: Collection[int]) -> list[int]:
    """The heads first, so that they start no more, and then the rest of their families."""
    members = dict.fromkeys([*living, *_in_sessions({*living, *dead})])
    found: set[int] = set()
    for pid in members:  # and those that have left the session, while their parents live
        with contextlib.suppress(psutil.Error):
            if pid not in found:
                found.update(child.pid for child in psutil.Process(pid).children(recursive=True))
    return list(members | dict.fromkeys(found))


def _in_sessions(leaders: set[int]) -> list[int]:
    members = []
    if sys.platform != "win32":
        for pid in filter(None, psutil.pids()):  # macOS lists a process 0, which would mean us
            with contextlib.suppress(OSError):
                if os.getsid(pid) in leaders:
                    members.append(pid)
    return members
