"""Stopping a run on all ranks: by a callback, by Ctrl-C, or by an error."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from firedrake_ipprox.core.problem.ranks import Ranks


def wants_to_stop(ranks: Ranks, callback: Callable[[Any], Any], argument: Any) -> bool:
    """Call ``callback``. What it asks or raises on one rank holds for all."""

    def ask() -> bool:
        try:
            answer = callback(argument)
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    return ranks.any(ranks.together(ask, (KeyboardInterrupt, SystemExit)))


@contextmanager
def deferred_interrupt(ranks: Ranks) -> Iterator[Callable[[], None]]:
    """Hold Ctrl-C back until the yielded function is called, then raise it on all ranks.

    It would otherwise strike inside a PETSc callback, or on one rank alone. A
    second Ctrl-C is not held back.
    """
    pressed = []

    def handler(number: int, frame: Any) -> None:
        pressed.append(number)
        if len(pressed) > 1:
            raise KeyboardInterrupt

    def poll() -> None:
        if ranks.any(bool(pressed)):
            pressed.clear()
            raise KeyboardInterrupt

    ours = threading.current_thread() is threading.main_thread() and (
        signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, handler)
    try:
        yield poll
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class RollCall:
    """Tells whether an exception struck every rank, so that collective clean-up is safe."""

    def __init__(self, ranks: Ranks) -> None:
        self._comm = ranks.comm.Dup() if ranks.size > 1 else None
        self.complete = True

    def take(self, seconds: float = 30.0) -> bool:
        """Wait for the other ranks. If they do not come, the error must end the program."""
        if self._comm is not None:
            request, deadline = self._comm.Ibarrier(), time.monotonic() + seconds
            while self.complete and not request.Test():
                time.sleep(0.001)
                self.complete = time.monotonic() < deadline
        return self.complete

    def close(self) -> None:
        if self._comm is not None:
            self._comm.Free()
