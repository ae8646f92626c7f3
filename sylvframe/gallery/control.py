"""Examples 4.1 and 4.2 of Benner 2004, Factorized solution of Sylvester equations with applications
in control."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sylvframe.backends.base import Backend
from sylvframe.equations import Equation, Sylvester
from sylvframe.equations.lowrank import LowRank
from sylvframe.gallery.grids import diffusion, even_layout, normal
from sylvframe.parallel.blas import gemm
from sylvframe.parallel.exchange import move_rows
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array

_DIFFUSIVITY = 0.01
_HEATED, _MEASURED = (0.2, 0.3), (0.6, 0.7)


def dense_low_rank(backend: Backend, order: int) -> Equation:
    """Dense and unsymmetric, with eigenvalues spread evenly over `[-1, -1 / n]`."""
    layout = even_layout(backend, order, bytes_per_row=40 * order * backend.ranks.size)
    A, B = (backend.export(_turned_triangle(layout, seed), layout) for seed in (1, 2))
    start, count = layout.owned.start, layout.local_size
    left, right = (backend.export(normal(seed, start, count)[:, None], layout) for seed in (3, 4))
    return Sylvester(A, B, LowRank(left, right))


def _turned_triangle(layout: Layout, seed: int) -> Array:
    """The first rank makes it, since a random orthogonal matrix does not come row by row."""
    n, whole = layout.size, np.empty((0, layout.size))
    with layout.ranks.together():
        if layout.ranks.rank == 0:
            T = np.diag(-np.linspace(1 / n, 1, n))
            T[0, -1] += n > 1
            U = la.qr(normal(seed, 0, n * n).reshape(n, n))[0]
            whole = gemm(U, gemm(T, U), adjoint=True)
    return move_rows(whole, Layout.even(layout.ranks, n, range(1)), layout)


def cross_gramian(backend: Backend, points: int) -> Equation:
    """A rod in linear elements, heated on one interval and measured on another.

    The paper does not give its parameters, so these are our own.
    """
    layout = even_layout(backend, points, bytes_per_row=400)
    step, curvature = 1 / (points + 1), diffusion(layout, points, [0.0])
    identity = sp.eye_array(layout.local_size, points, k=layout.owned.start, format="csr")
    A = backend.export(_DIFFUSIVITY * step * curvature, layout)
    E = backend.export(step * (identity + step**2 / 6 * curvature), layout)
    b, c = (backend.export(_hats_over(span, layout), layout) for span in (_HEATED, _MEASURED))
    return Sylvester(A, A, LowRank(b, c), E, E)


def _hats_over(span: tuple[float, float], layout: Layout) -> Array:
    """The integral of each basis function over an interval."""
    nodes = np.arange(layout.owned.start, layout.owned.stop)[:, None] + 1
    ends = np.clip(np.multiply(span, layout.size + 1) - nodes, -1, 1)
    return np.diff(ends - ends * abs(ends) / 2) / (layout.size + 1)
