"""Matrix Market files, read by SciPy.

SciPy's parser takes the longest number that a word starts with and ignores the rest of the line,
so it would read `1,5` and `1D+03` as 1. The text is therefore checked before it is handed over.
"""

from __future__ import annotations

import codecs
import io
import re
from operator import contains
from typing import Any

import scipy.io

from sylvframe.errors import InputError

_BANNER = b"%%matrixmarket"
_INTEGER = rb"-?\d+"
_REAL = rb"-?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_INDICES = {b"coordinate": [_INTEGER, _INTEGER], b"array": []}
_SYMMETRIES = (b"general", b"symmetric", b"skew-symmetric", b"hermitian")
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
    banner, _, text = _plain(content).lstrip().partition(b"\n")
    words = banner.split()
    known = ([_BANNER], [b"matrix"], _INDICES, _VALUES, _SYMMETRIES)
    if len(words) != 5 or not all(map(contains, known, words)):
        raise InputError(f"its header {_quoted(banner)} is not one of Matrix Market's")
    _, _, storage, field, symmetry = words
    # Emptying comment lines, not removing them, keeps the line numbers in messages true.
    text = re.sub(rb"%.*", b"", text) + b"\n"
    text = text.replace(b"d", b"e").replace(b" +", b" ").replace(b"\n+", b"\n")
    _check(text, storage, field, symmetry)

    def parse(symmetry: bytes) -> Any:
        header = b"%%%%MatrixMarket %b %b %b %b\n" % (words[1], storage, field, symmetry)
        return scipy.io.mmread(io.BytesIO(header + text), spmatrix=False)

    if storage == b"coordinate" and symmetry != b"general":
        listed = parse(b"general")
        if (listed.row > listed.col).any() and (listed.row < listed.col).any():
            raise InputError(
                f"it is marked {symmetry.decode()}, yet lists entries on both sides of the"
                " diagonal; keep one triangle, or mark it general"
            )
    return parse(symmetry)


def _check(text: bytes, storage: bytes, field: bytes, symmetry: bytes) -> None:
    """Hold the text after the first line to the size and the type that the header states."""
    sparse = storage == b"coordinate"
    size = re.match(rb"\s*(\d+) +(\d+)%b *(?=\n)" % (rb" +(\d+)" if sparse else b""), text)
    if size is None:
        raise InputError("the line with its size is missing or damaged")
    entry = b" +".join(_INDICES[storage] + _VALUES[field])
    if wrong := re.compile(rb"\n(?! *(?:%b *)?$).*" % entry, re.M).search(text, size.end()):
        line = text.count(b"\n", 0, wrong.start()) + 3
        kind = (storage + b" " + field).decode()
        raise InputError(f"line {line}, {_quoted(wrong[0])}, is not an entry of type {kind}")
    rows, columns = int(size[1]), int(size[2])
    promised = int(size[3]) if sparse else _array_entries(rows, columns, symmetry)
    found = len(re.compile(rb"\n *(?=[^ \n])").findall(text, size.end()))
    if found != promised:
        raise InputError(f"its header promises {promised} entries, but it holds {found}")
    if rows * columns == 0 or (rows != columns and symmetry != b"general"):
        raise InputError(f"a {symmetry.decode()} matrix cannot be {rows} x {columns}")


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
