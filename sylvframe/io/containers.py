"""NPZ and MAT files that take a matrix a column at a time.

NumPy's and SciPy's writers want each matrix whole. They write the small variables; a tall one is a
header followed by its columns, in both formats.
"""

from __future__ import annotations

import errno
import struct
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from sylvframe.parallel.ranks import Array

Part = Callable[[Array], Array]

MOST_MAT_BYTES = 2**32 - 128


class Container(ABC):
    """Call `start`; then for each matrix and each of its `parts`, `begin` and `append`."""

    _stream: IO[bytes]

    def __init__(self) -> None:
        self._files = ExitStack()

    @abstractmethod
    def start(self, path: Path, smalls: dict[str, Array]) -> None: ...

    @abstractmethod
    def parts(self, dtype: np.dtype[Any]) -> list[Part]:
        """What the format stores of each column, in each of its passes over a matrix."""

    @abstractmethod
    def begin(
        self, name: str, shape: tuple[int, int], dtype: np.dtype[Any], part: Part
    ) -> None: ...

    def append(self, column: Array) -> None:
        self._stream.write(column.tobytes())

    def close(self) -> None:
        self._files.close()


class Npz(Container):
    """A zip archive of NPY files, which can be stored by columns."""

    def start(self, path: Path, smalls: dict[str, Array]) -> None:
        self._archive = self._files.enter_context(zipfile.ZipFile(path, "w"))
        self._member = self._files.enter_context(ExitStack())
        for name, array in smalls.items():
            np.save(self._open(name), array, allow_pickle=False)

    def parts(self, dtype: np.dtype[Any]) -> list[Part]:
        return [np.asarray]

    def begin(self, name: str, shape: tuple[int, int], dtype: np.dtype[Any], part: Part) -> None:
        header = {"descr": dtype.str, "fortran_order": True, "shape": shape}
        np.lib.format.write_array_header_1_0(self._open(name), header)

    def _open(self, name: str) -> IO[bytes]:
        self._member.close()
        member = self._archive.open(f"{name}.npy", "w", force_zip64=True)
        self._stream = self._member.enter_context(member)
        return self._stream


class Mat(Container):
    """A MAT file of level 5: elements, each with a tag that gives its type and its length."""

    _INT8, _INT32, _UINT32, _DOUBLE, _MATRIX = 1, 5, 6, 9, 14
    _DOUBLE_CLASS, _COMPLEX_FLAG = 6, 0x800

    def start(self, path: Path, smalls: dict[str, Array]) -> None:
        self._stream = self._files.enter_context(path.open("wb"))
        scipy.io.savemat(self._stream, smalls)

    def parts(self, dtype: np.dtype[Any]) -> list[Part]:
        return [np.real, np.imag] if dtype.kind == "c" else [np.real]

    def begin(self, name: str, shape: tuple[int, int], dtype: np.dtype[Any], part: Part) -> None:
        length = 8 * shape[0] * shape[1]
        if part is np.real:
            self._begin_matrix(name, shape, len(self.parts(dtype)), length)
        self._stream.write(struct.pack("=II", self._DOUBLE, length))

    def _begin_matrix(self, name: str, shape: tuple[int, int], parts: int, length: int) -> None:
        if parts * length > MOST_MAT_BYTES:
            raise OSError(errno.EFBIG, f"{name} exceeds the 4 GB of a MAT variable; use .npz")
        flags = self._DOUBLE_CLASS | (self._COMPLEX_FLAG if parts == 2 else 0)
        description = (
            _element(self._UINT32, struct.pack("=II", flags, 0))
            + _element(self._INT32, struct.pack("=ii", *shape))
            + _element(self._INT8, name.encode())
        )
        total = len(description) + parts * (8 + length)
        self._stream.write(struct.pack("=II", self._MATRIX, total) + description)


def _element(kind: int, data: bytes) -> bytes:
    """Elements are padded to eight bytes, and one of up to four shares them with its tag."""
    if len(data) <= 4:
        return struct.pack("=I", len(data) << 16 | kind) + data.ljust(4, b"\0")
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


CONTAINERS: dict[str, type[Container]] = {".npz": Npz, ".mat": Mat}
