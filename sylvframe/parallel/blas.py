"""Products of large dense matrices, all in SciPy's BLAS.

The wheels of NumPy and SciPy each bring a BLAS with threads of its own, which spin after every
call. Work that alternates between the two takes twice as long, so the heavy work keeps to one.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import get_blas_funcs


def gemm(A: NDArray[Any], B: NDArray[Any], adjoint: bool = False) -> NDArray[Any]:
    """`A B`, or `Aᴴ B` with `adjoint`, stored by columns as PETSc and LAPACK want it."""
    if A.size == 0 or B.size == 0:
        return np.zeros((A.shape[int(adjoint)], B.shape[1]), np.result_type(A, B), order="F")
    operation = 2 if adjoint else 0  # BLAS's codes: 0 as it is, 1 transposed, 2 adjoint
    if _by_rows(A) and not (adjoint and A.dtype.kind == "c"):
        A, operation = A.T, 0 if adjoint else 1  # stored by columns, so that it is not copied
    matrix_product, vector_product = _products(A.dtype, B.dtype)
    if B.shape[1] == 1:
        return vector_product(1, A, B[:, 0], trans=operation)[:, None]
    if _by_rows(B):
        return matrix_product(1, A, B.T, trans_a=operation, trans_b=1)
    return matrix_product(1, A, B, trans_a=operation)


def subtract(C: NDArray[Any], A: NDArray[Any], B: NDArray[Any]) -> NDArray[Any]:
    """`C - A B`. It may overwrite `C`, which spares two passes over memory."""
    if A.size == 0 or B.size == 0 or _by_rows(A):
        return C - gemm(A, B)
    matrix_product, vector_product = _products(A.dtype, B.dtype, C.dtype)
    if B.shape[1] == 1:
        return vector_product(-1, A, B[:, 0], beta=1, y=C[:, 0], overwrite_y=True)[:, None]
    return matrix_product(-1, A, B, beta=1, c=C, overwrite_c=True)


@cache
def _products(*dtypes: np.dtype[Any]) -> Any:
    return get_blas_funcs(["gemm", "gemv"], dtype=np.result_type(*dtypes))


def _by_rows(matrix: NDArray[Any]) -> bool:
    return matrix.strides[1] < matrix.strides[0]
