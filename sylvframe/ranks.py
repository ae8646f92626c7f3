"""The processes that share one solve, and the few collective operations they need."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sylvframe.errors import SylvframeError

Array = NDArray[Any]
T = TypeVar("T")


class Ranks:
    """The ranks of an mpi4py communicator, or this process alone. Every method is collective."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def sum(self, array: Array) -> Array:
        """The sum of `array` over the ranks."""
        if self.size == 1:
            return array
        array = np.ascontiguousarray(array)
        total = np.empty_like(array)
        self.comm.Allreduce(array, total)
        return total

    def fold(self, value: T, merge: Callable[[T, T], T]) -> T:
        """The ranks' values merged in pairs, up a tree. Every rank gets the same bits."""
        return value if self.size == 1 else self.comm.allreduce(value, op=merge)

    def all(self, condition: bool | np.bool_) -> bool:
        """Whether `condition` holds on every rank."""
        return self.fold(bool(condition), min)

    def collect(self, value: T) -> list[T]:
        """Every rank's value, in rank order."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    def once(self, compute: Callable[[], T]) -> T:
        """Run `compute` on the first rank, and give its result or its error to all.

        Small dense computations go through here. Repeated on each rank they could round
        differently, and ranks that disagree on a sign or a threshold hang or give nonsense.
        """
        if self.size == 1:
            return compute()
        if self.rank > 0:
            received, failure = self.comm.bcast(None)
            if failure is not None:
                raise failure
            return received
        try:
            result = compute()
        except Exception as error:
            self.comm.bcast((None, _portable(error)))
            raise
        self.comm.bcast((result, None))
        return result

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the body raises on any. The body must not wait for all ranks."""
        if self.size == 1:
            yield
            return
        try:
            yield
        except Exception as error:
            origin, first = self._first_failure(_portable(error))
            if origin == self.rank:
                raise
        else:
            _, first = self._first_failure(None)
        if first is not None:
            raise first

    def _first_failure(self, error: Exception | None) -> tuple[int, Exception | None]:
        mine = (self.size if error is None else self.rank, error)
        return self.fold(mine, lambda one, other: one if one[0] <= other[0] else other)


def _portable(error: Exception) -> Exception:
    """`error` if it survives the trip to another rank, otherwise one with its message."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return SylvframeError(f"{type(error).__name__} on another rank: {error}")
    return error
