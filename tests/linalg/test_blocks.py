"""Tall blocks: their QR factorisation, their orthogonalisation and their sketches."""

import numpy as np
import pytest
import scipy.linalg as la
from hypothesis import given
from hypothesis import strategies as st

from helpers import distance, normal
from sylvframe.linalg.blocks import triangle
from sylvframe.toolkit import Layout, Sketch, orthonormalise

pytestmark = pytest.mark.ranks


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
