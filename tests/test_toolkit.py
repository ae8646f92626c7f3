import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from helpers import convection, distance, laplacian, mass, normal
from sylvframe.backends import backend_on
from sylvframe.backends.shifted.fill import Fill
from sylvframe.linalg.blocks import triangle
from sylvframe.parallel.exchange import move_blocks, move_rows
from sylvframe.parallel.ranks import Ranks
from sylvframe.toolkit import Layout, Pencil, SingularShiftError, Sketch, gemm, orthonormalise


@pytest.fixture
def backend(any_comm):
    with backend_on(any_comm) as backend:
        yield backend


def pencil_of(backend, A, E=None):
    layout = Layout.even(backend.ranks, A.shape[0])
    return Pencil(*(None if M is None else backend.operator(M, "M", layout) for M in (A, E)))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("width", [0, 1, 3])
def test_gemm(order, unit, width):
    A, B = np.array(normal(4, 4) + unit * normal(4, 4, 1), order=order), normal(4, width, 2)
    assert gemm(A, B) == pytest.approx(A @ B)
    assert gemm(A, B, adjoint=True) == pytest.approx(A.conj().T @ B)


@pytest.mark.parametrize("rows", [2, 50, 40_000])
def test_triangle_keeps_small_singular_values(rows, backend):
    layout = Layout.even(backend.ranks, rows)
    M = normal(rows, 12) * 0.1 ** np.arange(12) @ np.linalg.qr(normal(12, 12))[0]
    R = triangle(layout, np.hsplit(M[layout.owned], 2))
    assert la.svdvals(R)[: min(rows, 12)] == pytest.approx(la.svdvals(M), rel=1e-3, abs=0)


def test_orthonormalise_keeps_what_is_new_and_drops_the_rest(backend):
    layout = Layout.even(backend.ranks, 100)
    V, new = np.linalg.qr(normal(100, 5))[0], normal(100, 2, 1)
    block = np.column_stack(
        [V[:, 0] + 1e-11 * new[:, 0], 1e-200 * new[:, 1], V[:, 1], np.zeros(100)]
    )
    Q = layout.gather(orthonormalise(layout, block[layout.owned], V[layout.owned]))
    both = np.hstack([V, Q])
    assert abs(both.T @ both - np.eye(7)).max() < 1e-14
    assert distance(both @ (both.T @ new), new) < 1e-4


@given(st.integers(1, 60), st.integers(1, 90), st.floats(0, 3), st.integers(0, 1000))
def test_orthonormalise_loses_nothing_however_the_values_decay(rows, columns, decay, seed):
    block = normal(rows, 30, seed) * 0.1 ** (decay * np.arange(30)) @ normal(30, columns, seed + 1)
    V = np.linalg.qr(block[:, : columns // 8] + 1e-14 * normal(rows, columns // 8))[0]
    both = np.hstack([V, orthonormalise(Layout.of(rows), block, V)])
    assert abs(both.T @ both - np.eye(both.shape[1])).max() < 1e-13
    assert distance(both @ (both.T @ block), block) < 1e-13


def test_a_sketch_keeps_lengths_on_any_layout(backend):
    layout, block = Layout.even(backend.ranks, 5000), np.hstack([normal(5000, 3), np.eye(5000, 3)])
    small = Sketch(layout, 128).apply(block[layout.owned])
    assert small == pytest.approx(Sketch(Layout.of(5000), 128).apply(block))
    assert la.norm(small, axis=0) == pytest.approx(la.norm(block, axis=0), rel=0.25)


@pytest.mark.parametrize("A", [laplacian(9, 2), convection(9)], ids=["symmetric", "unsymmetric"])
@pytest.mark.parametrize("E", [None, mass(81)], ids=["identity", "mass"])
def test_shifted_systems(A, E, backend):
    pencil, block = pencil_of(backend, A, E), normal(81, 3)
    shifts = [-50.0, -20 + 300j, 0.0, 333.3, -50.0]
    systems = [(pencil, shift, block[pencil.layout.owned]) for shift in shifts]
    for shift, solution in zip(shifts, backend.systems.solve(systems), strict=True):
        M = A + shift * (sp.eye_array(81) if E is None else E)
        assert distance(M @ pencil.layout.gather(solution), block) < 1e-10
        assert np.iscomplexobj(solution) == bool(shift.imag)


@pytest.mark.parametrize("pivot", [0.0, 1e-13])
def test_a_matrix_that_needs_pivoting(pivot, backend):
    A = sp.block_diag([sp.coo_array([[pivot, 1.0], [1.0, pivot]])] * 5, format="csr")
    pencil, block = pencil_of(backend, A), normal(10, 2)
    (solution,) = backend.systems.solve([(pencil, 0.0, block[pencil.layout.owned])])
    assert distance(A @ pencil.layout.gather(solution), block) < 1e-14


def test_a_singular_shift_is_named_on_every_rank(backend):
    pencil = pencil_of(backend, sp.diags(np.arange(1.0, 7)))
    block = np.ones((pencil.layout.local_size, 1))
    with pytest.raises(SingularShiftError) as raised:
        backend.systems.solve([(pencil, shift, block) for shift in (0.5, -4.0, 1.5)])
    assert raised.value.shift == -4


@pytest.mark.parametrize("E", [None, mass(400), mass(400, 0.5)], ids=["none", "lumped", "solved"])
def test_the_estimated_spectrum_reaches_both_ends(E, backend):
    A = laplacian(20, 2)
    true = abs(la.eigvals(A.toarray(), None if E is None else E.toarray()))
    estimates = abs(pencil_of(backend, A, E).spectrum)
    assert 1 / 3 < estimates.max() / true.max() < 3
    assert 1 / 3 < estimates.min() / true.min() < 3


def test_symmetry_is_judged_row_by_row(backend):
    A = laplacian(20).tolil()
    A[0, 0] = -1e30
    assert pencil_of(backend, A).hermitian
    A[11, 12] *= 1 + 1e-9
    assert not pencil_of(backend, A).hermitian


def test_the_forecast_of_fill_does_not_depend_on_the_numbering():
    A, order = laplacian(40, 2), np.random.default_rng(0).permutation(1600)
    assert Fill.of(A[order][:, order], None).width == pytest.approx(Fill.of(A, None).width)
    line, solid = Fill.of(laplacian(1600), None), Fill.of(laplacian(12, 3), None)
    assert line.entries < Fill.of(A, None).entries < solid.entries


@pytest.mark.mpi
def test_moving_rows(comm):
    ranks, A = Ranks(comm), convection(3)
    even, last = Layout.even(ranks, 9), Layout.even(ranks, 9, range(comm.size - 1, comm.size))
    assert (move_rows(A[even.owned], even, last) != A[last.owned]).nnz == 0
    real, imaginary = normal(9, 2), 1j * normal(9, 3)
    moved = move_blocks([(real[even.owned], even, last), (imaginary[last.owned], last, even)])
    assert np.array_equal(moved[0], real[last.owned])
    assert np.array_equal(moved[1], imaginary[even.owned])
