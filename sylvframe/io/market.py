"""Matrix Market files, read by SciPy.

SciPy's parser takes the longest number that a word starts with and ignores the rest of the line,
so it would read `1,5` and `1D+03` as 1. The text is therefore checked before it is handed over.
"""

from __future__ import annotations

import codecs
import io
import re
from typing import Any

import scipy.io

from sylvframe.errors import InputError

_BANNER = b"%%matrixmarket"
_INTEGER = rb"-?\d+"
_REAL = rb"-?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_VALUES = {
    b"real": [_REAL],
    b"double": [_REAL],
    b"complex": [_REAL, _REAL],
    b"integer": [_INTEGER],
    b"unsigned-integer": [_INTEGER],
    b"pattern": [],
}


def is_market(start: bytes) -> bool:
    """Whether a file that starts like this is Matrix Market text."""
    return _plain(start).lstrip().startswith(_BANNER)


def read_market(content: bytes) -> Any:
    # Emptying comment lines, not removing them, keeps the line numbers in messages true.
    banner, _, rest = _plain(content).lstrip().partition(b"\n")
    rest = re.sub(rb"%.*", b"", rest)
    rest = rest.replace(b"d", b"e").replace(b" +", b" ").replace(b"\n+", b"\n")
    words = banner.split()
    if len(words) != 5 or words[2] not in (b"coordinate", b"array") or words[3] not in _VALUES:
        raise InputError(f"its header {_quoted(banner)} is not one of Matrix Market's")
    sparse = words[2] == b"coordinate"
    size = re.match(rb"\s*(\d+) +(\d+)" + (rb" +(\d+)" if sparse else b"") + rb" *\n", rest + b"\n")
    if size is None:
        raise InputError("the line with its size is missing or damaged")
    entry = [_INTEGER] * (2 * sparse) + _VALUES[words[3]]
    if wrong := re.compile(rb"\n(?! *(?:%b *)?$).*" % b" +".join(entry), re.M).search(
        rest, size.end() - 1
    ):
        line = rest.count(b"\n", 0, wrong.start()) + 3
        raise InputError(
            f"line {line}, {_quoted(wrong[0])}, is not an entry of a {words[3].decode()}"
            f" {words[2].decode()} matrix"
        )
    rows, columns = int(size[1]), int(size[2])
    claimed = int(size[3]) if sparse else _array_entries(rows, columns, words[4])
    found = len(re.findall(rb"\n *[^ \n]", rest[size.end() - 1 :]))
    if found != claimed:
        raise InputError(f"its header promises {claimed} entries, but it holds {found}")
    if rows * columns == 0:
        raise InputError(f"it holds an empty matrix, {rows} x {columns}")
    header = b" ".join([b"%%MatrixMarket", *words[1:]])
    return scipy.io.mmread(io.BytesIO(b"\n".join([header, rest, b""])), spmatrix=False)


def _array_entries(rows: int, columns: int, symmetry: bytes) -> int:
    if symmetry == b"general":
        return rows * columns
    return rows * (rows - 1 if symmetry == b"skew-symmetric" else rows + 1) // 2


def _plain(content: bytes) -> bytes:
    """Lower-case text with single-byte digits, blanks and line feeds, however it was saved."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16", errors="replace").encode()
    content = content.removeprefix(codecs.BOM_UTF8).replace(b"\r\n", b"\n")
    return content.translate(bytes.maketrans(b"\r\t", b"\n ")).lower()


def _quoted(text: bytes) -> str:
    return repr(text.strip()[:60].decode(errors="replace"))
