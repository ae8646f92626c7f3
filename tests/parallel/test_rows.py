"""Products of local rows, and moving rows between the ranks."""

import numpy as np
import pytest

from helpers import convection, normal
from sylvframe.parallel.exchange import move_blocks, move_rows
from sylvframe.parallel.ranks import Ranks
from sylvframe.toolkit import Layout, gemm


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("width", [0, 1, 3])
def test_gemm(order, unit, width):
    A, B = np.array(normal(4, 4) + unit * normal(4, 4, 1), order=order), normal(4, width, 2)
    assert gemm(A, B) == pytest.approx(A @ B)
    assert gemm(A, B, adjoint=True) == pytest.approx(A.conj().T @ B)


@pytest.mark.mpi
def test_moving_rows(comm):
    ranks, A = Ranks(comm), convection(3)
    even, last = Layout.even(ranks, 9), Layout.even(ranks, 9, range(comm.size - 1, comm.size))
    assert (move_rows(A[even.owned], even, last) != A[last.owned]).nnz == 0
    real, imaginary = normal(9, 2), 1j * normal(9, 3)
    moved = move_blocks([(real[even.owned], even, last), (imaginary[last.owned], last, even)])
    assert np.array_equal(moved[0], real[last.owned])
    assert np.array_equal(moved[1], imaginary[even.owned])
