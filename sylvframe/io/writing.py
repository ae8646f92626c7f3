"""Writing under a temporary name, which is renamed when all is well."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from sylvframe.errors import InputError
from sylvframe.io.containers import CONTAINERS, MOST_MAT_BYTES
from sylvframe.io.spread import Spread
from sylvframe.parallel.exchange import move_rows
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array, Ranks

PARALLEL = (".petsc", ".dat", ".bin")
"""The suffixes of PETSc's binary format."""


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"expected the name of a file, not {path!r}")
    return Path(path)


def require_suffix(path: Path, suffixes: Collection[str] = (*CONTAINERS, *PARALLEL)) -> None:
    """By default, one of a solution file."""
    if path.suffix.lower() not in suffixes:
        more = ", or for PETSc in .petsc, .dat or .bin" if PARALLEL[0] in suffixes else ""
        raise InputError(f"cannot write {path}: the name must end in .npz or .mat{more}")


def check_output(path: Path, ranks: Ranks, inputs: Sequence[Path] = (), size: int = 0) -> None:
    """Find out whether a file of at least `size` bytes can be written, and that nothing is lost."""
    with _temporary(path, ranks) as temporary:
        ranks.once(partial(_check_room, path, temporary, inputs, size))


def _check_room(path: Path, temporary: Path, inputs: Sequence[Path], size: int) -> None:
    if path.exists() and any(map(path.samefile, inputs)):
        raise OSError("it is one of the inputs")
    if path.suffix.lower() == ".mat" and size > MOST_MAT_BYTES:
        raise OSError("X exceeds the 4 GB of a MAT variable; use .npz")
    temporary.write_bytes(bytes(4096))  # a quota does not show in the free space
    _sync(temporary)
    usage = shutil.disk_usage(temporary)
    if usage.total and size > usage.free:
        raise OSError(f"it takes at least {size:,} bytes, and the disk has {usage.free:,} left")


@contextmanager
def replacing(path: Path, ranks: Ranks) -> Iterator[Path]:
    """An empty file, which takes the place of `path` once it is written. Collective."""
    with _temporary(path, ranks) as temporary:
        yield temporary
        ranks.once(partial(_replace, temporary, path))


def _replace(temporary: Path, path: Path) -> None:
    _sync(temporary)  # or a crash of the node could leave the new name on an empty file
    with suppress(OSError):
        shutil.copymode(path, temporary)
    temporary.replace(path.resolve())


def _sync(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


@contextmanager
def _temporary(path: Path, ranks: Ranks) -> Iterator[Path]:
    try:
        temporary = ranks.once(partial(_create_beside, path))
        try:
            if path.suffix.lower() in PARALLEL and not ranks.all(os.access(temporary, os.W_OK)):
                raise OSError("this format needs a folder that all ranks share")
            yield temporary
        finally:
            if ranks.rank == 0:
                temporary.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _create_beside(path: Path) -> Path:
    if path.exists() and not path.is_file():
        raise OSError("it is not a regular file")
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError("it is read-only")
    temporary = Path(os.path.realpath(path)).with_name(
        f".{path.name[:50]}.{secrets.token_hex(4)}.part"
    )
    temporary.touch(exist_ok=False)
    return temporary


def write_container(
    path: Path, suffix: str, talls: Mapping[str, Spread], smalls: dict[str, Array], ranks: Ranks
) -> None:
    """The tall matrices pass through the first rank a column at a time. Collective."""
    container = CONTAINERS[suffix]()
    try:
        ranks.once(partial(container.start, path, smalls))
        for name, (rows, layout) in talls.items():
            first = Layout.even(ranks, layout.size, owners=range(1))
            for part in container.parts(rows.dtype):
                ranks.once(partial(container.begin, name, talls[name].shape, rows.dtype, part))
                for index in range(rows.shape[1]):
                    column = move_rows(rows[:, index : index + 1], layout, first)
                    ranks.once(partial(container.append, part(column)))
        ranks.once(container.close)
    finally:
        with suppress(OSError, ValueError):  # what went wrong first is on its way already
            container.close()
