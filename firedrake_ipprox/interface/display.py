"""The progress table."""

from __future__ import annotations

import logging

from ..core.outer.run import Record, Run

logger = logging.getLogger("firedrake_ipprox")

_HEADER = "outer   inner         nu         objective  stationarity  complementarity  solves"


class Display:
    """Prints on one rank if ``enabled``. Notes also go to the log and to ``notes``."""

    def __init__(self, enabled: bool, is_first_rank: bool, sign: float) -> None:
        self.enabled, self.is_first_rank, self.sign = enabled, is_first_rank, sign
        self.notes: list[str] = []
        self._shown: Record | None = None
        self._pending: Record | None = None

    def _print(self, text: str) -> None:
        if self.enabled and self.is_first_rank:
            print(text, flush=True)

    def note(self, text: str) -> None:
        self._print(text)
        self.record(text)

    def record(self, text: str) -> None:
        self.notes.append(text)
        if self.is_first_rank:
            logger.info(text)

    def _row(self, record: Record) -> None:
        self._shown = record
        self._print(
            f"{record.outer:5d} {record.inner:7d} {record.nu:10.2e} "
            f"{self.sign * record.objective:17.9e} {record.stationarity:13.2e} "
            f"{record.complementarity:16.2e} {record.state_solves:7d}"
        )

    def step(self, run: Run) -> None:
        """Show Newton's every step; of the others, each subproblem's last and a few between."""
        if not run.history:
            return
        if self._shown is None:
            self._print(f"Method {run.method}, in the {run.oracle.geometry.name} metric\n{_HEADER}")
            self._row(run.history[0])
        record, pending = run.history[-1], self._pending
        if pending and pending.outer != record.outer and pending is not self._shown:
            self._row(pending)
        every = {"newton": 1, "lbfgs": 10}.get(run.method, 500)
        if record is not self._shown and (run.status != "running" or record.inner % every == 0):
            self._row(record)
        self._pending = record

    def finish(self, run: Run) -> None:
        self.step(run)
        self._print(run.message)
