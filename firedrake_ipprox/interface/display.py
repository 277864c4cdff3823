"""The progress table."""

from __future__ import annotations

import logging
import threading
import time

from firedrake_ipprox.core.outer.run import Record, Run
from firedrake_ipprox.core.problem.sampled import Sampled

logger = logging.getLogger("firedrake_ipprox")

_HEADER = "outer inner       nu        objective stationarity complementarity solves linear seconds"
#: Steps between rows, by method.
_EVERY = {"newton": 1, "lbfgs": 10, "proxgrad": 500}
#: After so many seconds of silence a line shows that the run is alive, then twice as seldom.
_SILENCE, _LONGEST_SILENCE = 5.0, 60.0


class Display:
    """Prints on one rank unless ``level`` is 0. Notes also go to the log and to ``notes``.

    As a context, it gives signs of life from a thread that only reads counts and prints.
    """

    def __init__(self, level: int, is_first_rank: bool, sign: float) -> None:
        self.level, self.is_first_rank, self.sign = level, is_first_rank, sign
        self.notes: list[str] = []
        self.run: Run | None = None
        self._shown: Record | None = None
        self._share = 0.0
        self._pending: tuple[Record, int, float] | None = None
        self._start = self._last = time.monotonic()
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> Display:
        if self.level and self.is_first_rank:
            self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        if self._thread.is_alive():
            self._thread.join()

    def _beat(self) -> None:
        silence = _SILENCE
        while not self._ended.wait(self._last + silence - time.monotonic()):
            if time.monotonic() < self._last + silence:
                silence = _SILENCE
                continue
            run, doing = self.run, "checking the tape and compiling kernels"
            if run:
                counts = run.oracle.counts
                where = (
                    f"step {run.inner + 1}" if run.history else "starting, and compiling kernels"
                )
                doing = f"{where}; {counts['state']} solves, {counts['linear']} linear iterations"
            self._print(f"  ... {time.monotonic() - self._start:.0f} s: {doing}")
            silence = min(2 * silence, _LONGEST_SILENCE)

    def _print(self, text: str) -> None:
        self._last = time.monotonic()
        if self.level and self.is_first_rank:
            print(text, flush=True)

    def note(self, text: str) -> None:
        """Tell the user, once."""
        if text not in self.notes:
            self._print(text)
            self.record(text)

    def trace(self, text: str) -> None:
        """Tell of a decision of the solver."""
        if self.level > 1:
            self._print(f"  {text}")
        if self.is_first_rank:
            logger.debug(text)

    def record(self, text: str) -> None:
        self.notes.append(text)
        if self.is_first_rank:
            logger.info(text)

    def _row(self, record: Record, linear: int, seconds: float) -> None:
        self._shown = record
        self._print(
            f"{record.outer:5d} {record.inner:5d} {record.nu:8.2e} "
            f"{self.sign * record.objective:16.9e} {record.stationarity:12.2e} "
            f"{record.complementarity:15.2e} {record.state_solves:6d} {linear:6d} {seconds:7.1f}"
        )

    def _samples(self, run: Run) -> None:
        """Say when the objective in the table turns to another sample."""
        if isinstance(problem := run.oracle.problem, Sampled) and problem.share != self._share:
            self._share, used = problem.share, problem.for_values.samples
            self._print(f"  With {used} of the {problem.whole.samples} samples:")

    def step(self, run: Run) -> None:
        """Show Newton's every step; of the others, each subproblem's last and a few between."""
        if not run.history:
            return
        record, pending = run.history[-1], self._pending
        latest = record, run.oracle.counts["linear"], time.monotonic() - self._start
        if self._shown is None:
            self._print(f"Method {run.method}, in the {run.oracle.geometry.name} metric\n{_HEADER}")
            self._samples(run)
            self._row(run.history[0], 0, 0.0)
        if pending and pending[0].outer != record.outer and pending[0] is not self._shown:
            self._row(*pending)
        self._samples(run)
        due = run.status != "running" or record.inner % _EVERY[run.method] == 0
        if record is not self._shown and due:
            self._row(*latest)
        self._pending = latest

    def finish(self, run: Run) -> None:
        self.step(run)
        (self.note if run.status == "acceptable" else self._print)(run.message)
