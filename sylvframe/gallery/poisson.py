"""Poisson's equation on the square [-1, 1]², with `X[i, j]` the value at `(x[i], y[j])`.

Section 4.5.3 of Kirsten 2018, Comparison of methods for solving Sylvester systems. The source is
such that `u = (1 - x²)(1 - y²) cos(20 x y)` solves `u_xx + k(y) u_yy = f`, for `k = 1` or `eʸ`.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from sylvframe.backends.base import Backend
from sylvframe.equations import Equation, Lyapunov, Sylvester
from sylvframe.gallery.grids import diffusion, even_layout
from sylvframe.linalg.full import adjoint
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array, Matrix

_WAVE = 20


def poisson(backend: Backend, points: int, chebyshev: bool, variable: bool) -> Equation:
    layout = even_layout(backend, points, bytes_per_row=100 * points)
    nodes, A = _collocation(layout) if chebyshev else _differences(layout)
    x, y = nodes[layout.owned, None], nodes[None, :]
    source = _curvature(x, y) + (np.exp(y) if variable else 1) * _curvature(y, x)
    C = backend.export(-source, layout)
    if not variable:
        return Lyapunov(backend.export(A, layout), C)
    B = adjoint(A, layout, layout) * np.exp(y) if chebyshev else A @ sp.diags_array(np.exp(nodes))
    return Sylvester(backend.export(A, layout), backend.export(B, layout), C)


def _curvature(x: Array, y: Array) -> Array:
    """`u_xx`."""
    k = _WAVE * y
    return (1 - y**2) * (4 * k * x * np.sin(k * x) - (2 + k**2 * (1 - x**2)) * np.cos(k * x))


def _differences(layout: Layout) -> tuple[Array, Matrix]:
    """The inner nodes, and this rank's rows of the second derivative on them."""
    return np.linspace(-1, 1, layout.size + 2)[1:-1], diffusion(layout, layout.size, [0.0]) / 4


def _collocation(layout: Layout) -> tuple[Array, Array]:
    """The same on Chebyshev's points, from the barycentric form of the interpolant."""
    places = np.arange(layout.size + 2)
    nodes, weights = -np.cos(np.pi * places / places[-1]), (-1.0) ** places
    weights[[0, -1]] /= 2
    mine = places[1:-1][layout.owned]
    diagonal = (np.arange(len(mine)), mine)
    gaps = nodes[mine, None] - nodes
    gaps[diagonal] = np.inf
    # Each diagonal entry makes its row sum to zero, since a constant has no derivative.
    first = weights / weights[mine, None] / gaps
    second = 2 * first * (-first.sum(axis=1, keepdims=True) - 1 / gaps)
    second[diagonal] = -second.sum(axis=1)
    return nodes[1:-1], np.asfortranarray(second[:, 1:-1])
