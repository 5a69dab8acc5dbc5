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


def found_family() -> None:
    """Make this process the head of a family. The terminal's signals no longer reach it."""
    if sys.platform != "win32":
        os.setsid()


def kill_families(living: Collection[int], dead: Collection[int] = ()) -> None:
    """Kill the families of these heads, given by their process ids."""
    # The heads go first, so that they start no more.
    members = dict.fromkeys([*living, *_in_sessions({*living, *dead})])
    found: set[int] = set()
    for pid in list(members):  # and those that have left the session, while their parents live
        with contextlib.suppress(psutil.Error):
            if pid not in found:
                found.update(child.pid for child in psutil.Process(pid).children(recursive=True))
    members |= dict.fromkeys(found)
    for pid in sorted(members, key=lambda pid: pid == os.getpid()):  # the one that kills goes last
        with contextlib.suppress(psutil.Error):
            psutil.Process(pid).kill()


def _in_sessions(leaders: set[int]) -> list[int]:
    members = []
    if sys.platform != "win32":
        for pid in filter(None, psutil.pids()):  # macOS lists a process 0, which would mean us
            with contextlib.suppress(OSError):
                if os.getsid(pid) in leaders:
                    members.append(pid)
    return members
