"""Ctrl-C and SIGTERM, held back while the strategy is half-way through a change."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

# How a scheduler, or a terminal that closes, asks a process to end. Windows has only the first.
_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
# A shell gives this plus a signal's number as the status of a process that the signal has ended.
_SIGNAL_STATUS = 128


class Terminated(SystemExit):
    """Unwinds the run, so that it is saved before a signal ends the process."""


class Interrupts:
    """Between ``hold`` and ``release``, a signal only gets through inside ``with interrupts:``.

    With a cheap objective much of the time is spent in ask and tell. An interrupt there would
    leave a state that must not be saved.

    If there is something to ``save``, a signal that ends the process does that first. Then it
    does what it would have done: it calls the user's handler, or ends the process.
    """

    def __init__(self, save: Callable[[], None] | None) -> None:
        self._save, self._pid = save, os.getpid()
        self._handlers: dict[int, Any] = {}
        self._allowed = False
        self._waiting: list[int] = []
        self._fatal: int | None = None  # the signal that ends the process at the release

    def hold(self) -> None:
        """Stand in for the present handlers. Only the main thread receives signals."""
        if threading.current_thread() is not threading.main_thread():
            return
        for number in [signal.SIGINT, *(_ENDINGS if self._save else ())]:
            handler = signal.getsignal(number)
            if callable(handler) or (handler == signal.SIG_DFL and number in _ENDINGS):
                self._handlers[number] = handler
                signal.signal(number, self._receive)

    @property
    def may_not_unwind(self) -> bool:
        """Whether a handler of the user's may end the process, with no exception to save by."""
        return any(callable(self._handlers.get(number)) for number in _ENDINGS)

    def release(self) -> None:
        """Put the handlers back, unless the objective has set its own, and pass on what waits."""
        for number, handler in self._handlers.items():
            if signal.getsignal(number) == self._receive:
                signal.signal(number, handler)
        fatal, waiting = self._fatal, self._waiting
        self._fatal, self._waiting = None, []
        for number in [fatal] if fatal else waiting:
            signal.raise_signal(number)

    def check(self) -> None:
        """Let through the signals that are waiting."""
        if self._fatal is not None:  # the objective has swallowed the exception
            raise Terminated(_SIGNAL_STATUS + self._fatal)
        while self._waiting:
            self._deliver(self._waiting.pop(0), None)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self._pid:  # in a process that the objective has forked
            signal.signal(number, self._handlers[number])
            signal.raise_signal(number)
        elif self._allowed:
            self._deliver(number, frame)
        elif number not in self._waiting:
            self._waiting.append(number)
        elif (
            number == signal.SIGINT
        ):  # a second Ctrl-C gets through, so that any run can be stopped
            self._waiting.remove(number)
            self._deliver(number, frame)

    def _deliver(self, number: int, frame: FrameType | None) -> None:
        if self._save is not None and number in _ENDINGS:
            was_allowed, self._allowed = self._allowed, False
            self._save()
            self._allowed = was_allowed
        if callable(handler := self._handlers[number]):
            handler(number, frame)
        else:
            self._fatal = number
            self.check()

    def __enter__(self) -> None:
        self.check()
        self._allowed = True

    def __exit__(self, *_: object) -> None:
        self._allowed = False
