"""Ending the whole job after an error that the other ranks may know nothing of.

They may be waiting in any collective call, so nothing here blocks.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable

from sylvframe.parallel.ranks import Ranks

_ELECTION = 0.5  # seconds for a message to reach every rank
_PATIENCE = 20.0  # seconds for all ranks to clean up after an error that they share


class Emergency:
    """A communicator of its own, on which no other message can be under way."""

    def __init__(self, ranks: Ranks) -> None:
        """Collective."""
        self._comm = ranks.comm.Dup() if ranks.size > 1 else None

    def close(self) -> None:
        if self._comm is not None:
            self._comm.Free()

    def all_arrive(self) -> bool:
        """Whether every rank comes here."""
        if self._comm is None:
            return True
        barrier, deadline = self._comm.Ibarrier(), time.monotonic() + _PATIENCE
        while not (done := barrier.Test()) and time.monotonic() < deadline:
            time.sleep(0.001)
        return bool(done)

    def abort(self, status: int, complain: Callable[[], object]) -> int:
        """Let one of the ranks that come here `complain`, and end all. Alone, return `status`."""
        if self._comm is not None and not self._is_spokesman():
            time.sleep(_PATIENCE)  # the spokesman ends this rank too
        complain()
        if self._comm is not None:
            sys.stderr.flush()
            time.sleep(0.1)  # some launchers drop what they have not yet passed on
            self._comm.Abort(status)
        return status

    def _is_spokesman(self) -> bool:
        """The first rank to fail is; of several that fail at once, the lowest."""
        comm = self._comm
        assert comm is not None
        if self._rivals(_ELECTION / 5):
            return False
        requests = [
            comm.isend(comm.rank, other) for other in range(comm.size) if other != comm.rank
        ]
        rivals = self._rivals(_ELECTION)
        del requests
        return all(comm.rank < rival for rival in rivals)

    def _rivals(self, seconds: float) -> list[int]:
        comm, rivals, deadline = self._comm, [], time.monotonic() + seconds
        assert comm is not None
        while time.monotonic() < deadline:
            while comm.iprobe():
                rivals.append(comm.recv())
            time.sleep(0.005)
        return rivals
