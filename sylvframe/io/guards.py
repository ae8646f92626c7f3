"""What all readers share: refusing what memory cannot hold, and blaming the file."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import IO, Any

from sylvframe.errors import InputError
from sylvframe.parallel.machine import Memory
from sylvframe.parallel.ranks import Ranks

Opener = Callable[[], IO[bytes]]
"""Gives a new stream at the start of a file's content."""
Variables = dict[str, Callable[[], Any]]
"""A file's variables by name. Each is read when it is called for."""

UNNAMED = ""
"""The name of the one matrix in a file that has no names."""
COPIES = 3  # a matrix is read, converted and dealt out
TEXT_COPIES = 12  # a text is taken apart into strings


def require_room(size: float, what: str, ranks: Ranks | None = None) -> None:
    """Refuse what takes `size` bytes in this process, or spread over `ranks`. Collective."""
    if reason := Memory.of(ranks or Ranks()).shortage(spread=size, single=0):
        raise InputError(f"{what} {reason}")


def require_room_for(
    shape: tuple[int, ...], stored: int | None = None, ranks: Ranks | None = None
) -> None:
    """For a dense matrix, or a sparse one with so many `stored` entries."""
    size = 8 * prod(shape) if stored is None else 16 * (stored + sum(shape))
    require_room(COPIES * size, f"a matrix of {' x '.join(map(str, shape))}", ranks)


@contextmanager
def blaming(source: Path | str) -> Iterator[None]:
    """The libraries' readers raise errors of every kind on a damaged file."""
    try:
        yield
    except Exception as error:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        foreign = not isinstance(error, InputError | Warning) and not getattr(error, "errno", None)
        cause = f"it is cut short or damaged ({cause})" if foreign else cause
        raise InputError(f"cannot read {source}: {' '.join(cause.split())}") from error
