"""Warnings that point at the caller's own line, and that all ranks give together."""

from __future__ import annotations

import sys
import traceback
import warnings
from itertools import takewhile
from types import FrameType

from sylvframe.parallel.ranks import Ranks


def warn(ranks: Ranks, message: str, kind: type[Warning]) -> None:
    """Warn the caller of sylvframe. Collective."""
    inside = takewhile(lambda place: _is_ours(place[0]), traceback.walk_stack(sys._getframe()))
    level = 1 + len(list(inside))
    with ranks.together():  # a filter may turn the warning into an error on some ranks
        warnings.warn(message, kind, stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").startswith("sylvframe.")
