"""From whatever the user calls a matrix to clean double-precision data."""

from __future__ import annotations

import sys
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sylvframe.errors import InputError
from sylvframe.linalg.operators import Operator
from sylvframe.parallel.ranks import Matrix, Ranks

_SMALLEST = 1e-305


def is_petsc(matrix: Any) -> bool:
    """Whether this is a `Mat`, a `Vec` or a list of `Vec`. It never imports PETSc."""
    PETSc = sys.modules.get("petsc4py.PETSc")
    if PETSc is None:
        return False
    if isinstance(matrix, list | tuple):
        return len(matrix) > 0 and all(isinstance(item, PETSc.Vec) for item in matrix)
    return isinstance(matrix, PETSc.Mat | PETSc.Vec)


def is_matrix_free(matrix: Any) -> bool:
    return isinstance(matrix, LinearOperator) or is_operator(matrix)


def is_operator(matrix: Any) -> TypeGuard[Operator]:
    # Checking against a protocol is slow enough to show in a small solve.
    return hasattr(matrix, "shifted") and isinstance(matrix, Operator)


def shape_of(matrix: Any, name: str) -> tuple[int, int]:
    """The global shape. A scalar is 1 x 1, and a vector is one column. Not collective."""
    if type(matrix) is np.ndarray and matrix.ndim == 2 and matrix.dtype.kind in "fc":
        return matrix.shape[0], matrix.shape[1]
    if is_petsc(matrix):
        return _petsc_shape(matrix, name)
    plain = not (sp.issparse(matrix) or is_matrix_free(matrix))
    shape = tuple((_numbers(matrix, name) if plain else matrix).shape)
    if len(shape) > 2:
        raise InputError(f"{name} must be a matrix, but it has {len(shape)} dimensions")
    rows, columns, *_ = (*shape, 1, 1)
    return int(rows), int(columns)


def _petsc_shape(matrix: Any, name: str) -> tuple[int, int]:
    parts = matrix if isinstance(matrix, list | tuple) else [matrix]
    if not all(part and part.getType() for part in parts):
        raise InputError(f"{name} is a PETSc object that is destroyed or was never set up")
    sizes = {part.getSize() for part in parts}
    if len(sizes) > 1:
        raise InputError(f"the vectors of {name} differ in length: {sorted(sizes)}")
    size = sizes.pop()
    return size if isinstance(size, tuple) else (size, len(parts))


def as_matrix(matrix: Any, name: str) -> Matrix:
    """The same entries as a `Matrix`. It may share memory with the input: never write to it."""
    if is_matrix_free(matrix):
        raise InputError(f"{name} must be given by its entries, not as an operator")
    shape = shape_of(matrix, name)
    entries = matrix if sp.issparse(matrix) else _numbers(matrix, name)
    # The type changes first, so that duplicate entries of a narrow type do not wrap when summed.
    entries = entries.astype(complex if entries.dtype.kind == "c" else float, copy=False)
    if not sp.issparse(entries):
        return entries.reshape(shape)
    entries = sp.csr_array(entries.reshape(shape), copy=True)
    entries.sum_duplicates()
    return entries


def _numbers(matrix: Any, name: str) -> Any:
    try:
        array = np.asarray(matrix)
    except ValueError as error:
        raise InputError(f"{name} is not a matrix: its rows differ in length") from error
    if array.dtype.kind not in "buifc":
        kind = array.dtype if isinstance(matrix, np.ndarray) else type(matrix).__name__
        raise InputError(f"{name} must be a matrix of numbers, not {kind}")
    if np.ma.is_masked(matrix):
        raise InputError(f"{name} has masked entries")
    return array


def values(matrix: Matrix) -> Any:
    """The stored entries."""
    return matrix.data if sp.issparse(matrix) else matrix


def require_finite(rows: Matrix, name: str, first_row: int = 0) -> None:
    """Name the first NaN or infinity, if there is one."""
    if np.isfinite(values(rows)).all():
        return
    entries = sp.coo_array(rows)
    at = np.flatnonzero(~np.isfinite(entries.data))[0]
    kind = "NaN" if np.isnan(entries.data[at]) else "an infinity"
    raise InputError(
        f"{name} has {kind} in row {first_row + entries.row[at]}, column {entries.col[at]}"
        " (counted from 0)"
    )


def require_in_range(norm: float, name: str) -> None:
    """Refuse an infinite norm, and a subnormal one: it has too few digits for a true residual."""
    if 0 < norm < _SMALLEST or norm == np.inf:
        size = "small" if norm < 1 else "large"
        raise InputError(f"{name} is too {size} for double precision; scale the equation")


def require_same_everywhere(whole: Matrix, name: str, ranks: Ranks) -> None:
    """Refuse copies of a matrix that differ between ranks by more than rounding. Collective."""
    if ranks.size == 1:
        return
    if not ranks.agree(whole.shape):
        raise InputError(f"{name} differs in shape between the ranks")
    generator = np.random.default_rng(0)
    with np.errstate(all="ignore"):  # a NaN passes here, and is named where it is met
        weights = generator.uniform(1, 2, whole.shape[1])
        mine, bound = (
            generator.uniform(1, 2, whole.shape[0]) @ (M @ weights) for M in (whole, abs(whole))
        )
        differs = abs(mine - ranks.once(lambda: mine)) > 1e-12 * bound
    if not ranks.all(not differs):
        raise InputError(
            f"{name} differs between the ranks; an array must be whole and the same on each"
        )
