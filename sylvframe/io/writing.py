"""Solution files. The first rank writes, to a temporary name that it renames when all is well."""

from __future__ import annotations

import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io

from sylvframe.backends import backend_for
from sylvframe.backends.base import Backend
from sylvframe.backends.exchange import move_rows
from sylvframe.backends.inputs import shape_of
from sylvframe.errors import InputError
from sylvframe.layout import Layout
from sylvframe.lowrank import LowRank
from sylvframe.ranks import Array, Ranks
from sylvframe.solution import Solution

FORMAT_VERSION = 1


class _Tall(NamedTuple):
    rows: Array
    layout: Layout

    def on_first_rank(self, columns: slice = slice(None)) -> Array:
        first = Layout.even(self.layout.ranks, self.layout.size, owners=range(1))
        return move_rows(self.rows[:, columns], self.layout, first)


def check_output(path: Path, inputs: Sequence[Path]) -> None:
    """Find out before the solve whether its answer can be written, and that nothing is lost."""
    if path.suffix.lower() not in (".npz", ".mat"):
        raise InputError(f"cannot write {path}: the name must end in .npz or .mat")
    with _blaming(path):
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file")
        if path.exists() and any(map(path.samefile, inputs)):
            raise InputError(f"cannot write {path}: it is one of the inputs")
        _temporary(path).touch()
        _temporary(path).unlink()


def write_solution(path: Path, solution: Solution) -> None:
    """Collective on the solution's communicator."""
    X = solution.X
    talls = {"left": X.left, "right": X.right} if isinstance(X, LowRank) else {"X": X}
    smalls = {"core": X.core} if isinstance(X, LowRank) else {}
    smalls |= {
        "format_version": np.array(FORMAT_VERSION),
        "method": np.array(solution.method),
        "residual": np.array(solution.residual),
        "converged": np.array(solution.converged),
    }
    write = _write_npz if path.suffix.lower() == ".npz" else _write_mat
    with backend_for(talls.values()) as backend, _blaming(path):
        local = {name: _local(matrix, name, backend) for name, matrix in talls.items()}
        try:
            write(_temporary(path), local, smalls, backend.ranks)
            backend.ranks.once(lambda: _temporary(path).replace(path.resolve()))
        finally:
            if backend.ranks.rank == 0:
                _temporary(path).unlink(missing_ok=True)


def _local(matrix: Any, name: str, backend: Backend) -> _Tall:
    layout = backend.layout(shape_of(matrix, name)[0], [matrix])
    return _Tall(backend.block(matrix, name, layout), layout)


def _temporary(path: Path) -> Path:
    return path.resolve().with_name(f".{path.name}.{os.getpid()}.part")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, scipy.io.matlab.MatWriteError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot write {path}: {cause}") from error


def _write_mat(path: Path, talls: dict[str, _Tall], smalls: dict[str, Array], ranks: Ranks) -> None:
    """SciPy's writer takes whole matrices, so the first rank has to hold them."""
    whole = {name: tall.on_first_rank() for name, tall in talls.items()}
    ranks.once(lambda: scipy.io.savemat(str(path), whole | smalls, appendmat=False))


def _write_npz(path: Path, talls: dict[str, _Tall], smalls: dict[str, Array], ranks: Ranks) -> None:
    """The tall matrices pass through the first rank a column at a time."""
    writer = _NpzWriter()
    try:
        ranks.once(lambda: writer.start(path, smalls))
        for name, tall in talls.items():
            width = tall.rows.shape[1]
            ranks.once(
                partial(writer.begin_matrix, name, (tall.layout.size, width), tall.rows.dtype)
            )
            for index in range(width):
                ranks.once(partial(writer.append, tall.on_first_rank(slice(index, index + 1))))
        ranks.once(writer.close)
    finally:
        with suppress(OSError):  # what went wrong first is on its way already
            writer.close()


class _NpzWriter:
    """An NPZ file is a zip archive of NPY files, and an NPY file can be stored by columns."""

    def __init__(self) -> None:
        self._files, self._members = ExitStack(), ExitStack()

    def start(self, path: Path, smalls: dict[str, Array]) -> None:
        self._archive = self._files.enter_context(zipfile.ZipFile(path, "w"))
        self._files.enter_context(self._members)
        for name, array in smalls.items():
            np.save(self._open(name), array, allow_pickle=False)

    def begin_matrix(self, name: str, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        header = {"descr": dtype.str, "fortran_order": True, "shape": shape}
        np.lib.format.write_array_header_1_0(self._open(name), header)

    def append(self, column: Array) -> None:
        self._member.write(column.tobytes())

    def close(self) -> None:
        self._files.close()

    def _open(self, name: str) -> IO[bytes]:
        self._members.close()
        member = self._archive.open(f"{name}.npy", "w", force_zip64=True)
        self._member: IO[bytes] = self._members.enter_context(member)
        return self._member
