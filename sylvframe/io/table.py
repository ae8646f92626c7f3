"""A dense matrix as plain text or CSV, with one row on each line."""

from __future__ import annotations

import csv
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sylvframe.errors import InputError
from sylvframe.io.text import quoted
from sylvframe.parallel.ranks import Array

# A spreadsheet's #N/A or #DIV/0! is no comment, and neither is the sign in 5%.
_COMMENT = re.compile(r"(?:^|(?<=\s))(?:#(?!N/A|[A-Z/0]+[!?])|%|//).*")
_WORD = re.compile(r"(?<![\d.])[^\W\d_]")
_PAIR = re.compile(r"[-+]?\d+(,\d+)?([ed][-+]?\d+)?;?", re.I)


@dataclass(frozen=True)
class Doubtful:
    """The likelier reading of a table that has two. A shape that is known can settle it."""

    matrix: Array
    doubt: str


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(text: str) -> Array | Doubtful:
    lines = {
        number: line
        for number, whole in enumerate(text.split("\n"), start=1)
        if (line := _COMMENT.sub("", whole) if re.search("[#%/]", whole) else whole).strip(' \t,;"')
    }
    if not lines:
        raise InputError("it holds no numbers")
    body = [line for line in lines.values() if not _WORD.search(line)] or [lines[max(lines)]]
    delimiter, doubt = _delimiter(body)
    rows = [_Row(number, _cells(line, delimiter)) for number, line in lines.items()]
    header, rows = _without_labels(rows)
    for row in rows:
        if len(row.cells) != len(rows[0].cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} entries, but line {rows[0].line} has"
                f" {len(rows[0].cells)}" + (f"; {doubt}" if doubt else "")
            )
    _check_marks(rows)
    matrix = np.array([_numbers(row) for row in rows])
    doubt = "" if len(header) == 2 else doubt
    doubt = doubt or _doubt_of_labels(header, rows)
    return Doubtful(matrix, doubt) if doubt else matrix


def _delimiter(body: list[str]) -> tuple[str | None, str]:
    """What parts the cells, with `None` for blanks; and the doubt about that, if any."""
    sample = "\n".join(re.sub('"[^"]*"', "q", line).strip() for line in body[-200:])
    for delimiter in ";|":
        if re.search(rf"\{delimiter}.", sample):
            return delimiter, ""
    if re.search(r"[^\s,][ \t]+[^\s,]", sample):
        return None if " " in sample else "\t", ""
    if "," not in sample and not any("," in line for line in body[:-200]):
        return None, ""
    if not all(_PAIR.fullmatch(line.strip()) for line in body):
        return ",", ""
    if re.search(r"-0,|,0\d|;", "\n".join(body)):  # no one writes two integers so
        return None, ""
    example = next(line for line in body if "," in line)
    return ",", (
        f"{quoted(example)} may be two entries, or one with a decimal comma; write decimal"
        " points, or end each line of a single column with a semicolon"
    )


def _cells(line: str, delimiter: str | None) -> list[str]:
    line = line.rstrip().removesuffix(";")
    if delimiter is None:
        cells = [cell.strip('"') for cell in line.split()]
    else:
        reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
        cells = [cell.strip() for cell in next(reader)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_labels(rows: list[_Row]) -> tuple[list[str], list[_Row]]:
    """The header, or else the last title, and the rows of numbers without their labels."""
    while all(row.cells[:1] == [""] for row in rows):
        rows = _without_first_column(rows)
    width = len(rows[-1].cells)
    header: list[str] = []
    while len(rows) > 1 and _is_heading(rows[0].cells, width):
        header, rows = header if len(header) == width else rows[0].cells, rows[1:]
    firsts = [row.cells[0] for row in rows if row.cells]
    # pandas leaves the cell above the labels empty, and R leaves it out.
    indexed = (header[:1] == [""] or len(header) == width - 1 > 1) and _counts(firsts)
    named = len(rows) > 1 and all(_number(cell) is None for cell in firsts)
    if width > 1 and (indexed or named):
        return header[1 - width :], _without_first_column(rows)
    return header, rows


def _without_first_column(rows: list[_Row]) -> list[_Row]:
    return [_Row(row.line, row.cells[1:]) for row in rows]


def _is_heading(cells: list[str], width: int) -> bool:
    """Whether this is a title or a header, rather than a row of numbers that may be damaged."""
    if cells[:1] == [""] and len(cells) == width > 1 and _counts(cells[1:]):
        return True
    numbers = sum(_number(cell) is not None for cell in cells)
    return 2 * numbers < len(cells) or (2 * numbers == len(cells) != width)


def _counts(cells: list[str]) -> bool:
    """Whether these are 0, 1, 2, … or 1, 2, 3, …"""
    return any(cells == [str(k + start) for k in range(len(cells))] for start in (0, 1))


def _doubt_of_labels(header: list[str], rows: list[_Row]) -> str:
    top, firsts = rows[0], [row.cells[0] for row in rows]
    if not header and len(rows) > 1 and len(top.cells) > 2 and _counts(top.cells):
        return (
            f"line {top.line} may be a row, or a header that numbers the columns; delete it, or"
            " write its entries with decimal points"
        )
    if header[:1] == [""] or (header and len(rows) > 2 and len(top.cells) > 1 and _counts(firsts)):
        return (
            f"the first column, from line {top.line}, may hold entries, or label the rows; delete"
            " it, or else the header"
        )
    return ""


def _check_marks(rows: list[_Row]) -> None:
    """Refuse points or commas that may group thousands."""
    texts = {row.line: " ".join(row.cells) for row in rows}
    commas, points = ({n: text for n, text in texts.items() if mark in text} for mark in ",.")
    if commas and points:
        raise InputError(
            f"line {min(commas)} has a comma in a number and line {min(points)} a point; use one"
            " decimal mark, and no marks between thousands"
        )
    grouped, other = r"[-+]?[1-9]\d{0,2},\d{3}", r"[-+]?\d{1,3}"
    if commas and all(re.fullmatch(f"{grouped}|{other}", c) for row in rows for c in row.cells):
        cells = [(row.line, cell) for row in rows for cell in row.cells]
        if not all("," in cell for _, cell in cells):
            line, cell = next((line, cell) for line, cell in cells if "," in cell)
            raise InputError(
                f"the comma in {quoted(cell)} on line {line} may mark decimals or thousands; write"
                " decimal points, and no marks between thousands"
            )


def _numbers(row: _Row) -> Array:
    if "_" not in "".join(row.cells):  # Python would read 1_0 as 10
        with suppress(ValueError):
            return np.array(row.cells, float)
    numbers = [_number(cell) for cell in row.cells]
    if None in numbers:
        place = numbers.index(None)
        what = f"{quoted(row.cells[place])}, is not a number" if row.cells[place] else "is empty"
        raise InputError(f"line {row.line}, entry {place + 1}, {what}")
    return np.array(numbers)


def _number(cell: str) -> complex | None:
    """Decimal commas, Fortran's `1D+00` and MATLAB's `2i` are understood."""
    if "_" in cell or not re.search(r"\d|^[-+]?(nan|inf)", cell, re.I):
        return None
    if cell.startswith("(") and not re.search("[ij]", cell):  # an accountant's minus, perhaps
        return None
    plain = re.sub(r"i$", "j", cell.lower().replace(",", ".").replace("d", "e"))
    try:
        value = complex(plain.replace("+-", "-"))
    except ValueError:
        return None
    return value if value.imag else value.real
