"""What a user is told when the tape does not hold what the script did."""

from __future__ import annotations

import inspect
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[3])


class ReplayError(ValueError):
    """The tape cannot compute what the script did. The text names the statement and a remedy."""


class ReplayWarning(UserWarning):
    """The tape computes something other than the script did, which may be meant."""


def warn(text: str) -> None:
    """Issue a :class:`ReplayWarning` at the user's call."""
    frame, level = inspect.currentframe(), 1
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE) or "pyadjoint" in frame.f_code.co_filename
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(text, ReplayWarning, stacklevel=level)
