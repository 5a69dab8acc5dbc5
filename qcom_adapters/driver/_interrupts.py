"""Ctrl-C, held back while the strategy is half-way through a change."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any


class Interrupts:
    """Between ``hold`` and ``release``, Ctrl-C only gets through inside ``with interrupts:``.

    With a cheap objective much of the time is spent in ask and tell. An interrupt there would
    leave a state that must not be saved.
    """

    def __init__(self) -> None:
        self._handler: Callable[[int, FrameType | None], Any] | None = None
        self._allowed = False
        self._waiting = False

    def hold(self) -> None:
        """Stand in for the present handler. Only the main thread receives signals."""
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            self._handler = handler
            signal.signal(signal.SIGINT, self._receive)

    def release(self) -> None:
        """Put the handler back, unless the objective has set its own, and pass on what waits."""
        if self._handler is not None and signal.getsignal(signal.SIGINT) == self._receive:
            signal.signal(signal.SIGINT, self._handler)
        self.check()

    def check(self) -> None:
        """Let through a Ctrl-C that is waiting."""
        if self._waiting:
            self._deliver(None)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        # A second Ctrl-C always gets through, so that nothing can make a run unstoppable.
        if self._allowed or self._waiting:
            self._deliver(frame)
        else:
            self._waiting = True

    def _deliver(self, frame: FrameType | None) -> None:
        self._waiting = False
        if self._handler is not None:
            self._handler(signal.SIGINT, frame)

    def __enter__(self) -> None:
        self.check()
        self._allowed = True

    def __exit__(self, *_: object) -> None:
        self._allowed = False
