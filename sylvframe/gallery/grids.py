"""The rows that one rank owns of matrices on a regular grid, built without the others."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from sylvframe.backends.base import Backend
from sylvframe.errors import InputError
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.machine import memory_per_rank
from sylvframe.parallel.ranks import Array, Matrix

_CHUNK = 2**16


def even_layout(backend: Backend, rows: int, bytes_per_row: int) -> Layout:
    """Equal shares of `rows`, if memory can hold them. Collective."""
    needed, memory = bytes_per_row * rows // backend.ranks.size, memory_per_rank(backend.ranks)
    if needed > memory:
        raise InputError(
            f"this size makes matrices of order {rows:,}, which need {needed // 10**9:,} GB on each"
            f" rank; a rank has {memory / 1e9:.0f} GB"
        )
    return Layout.even(backend.ranks, rows)


def diffusion(layout: Layout, points: int, drifts: Sequence[float]) -> Matrix:
    """Central differences for `Σ ∂²u/∂xᵢ² - driftᵢ xᵢ ∂u/∂xᵢ`, zero on the boundary.

    There is one direction for each drift, and the first one runs fastest through the unknowns.
    """
    nodes = np.arange(layout.owned.start, layout.owned.stop)
    curvature = float(points + 1) ** 2
    stencil = [(nodes, nodes, np.full(len(nodes), -2 * len(drifts) * curvature))]
    for direction, drift in enumerate(drifts):
        stride = points**direction
        position = nodes // stride % points
        slope = drift * (position + 1) / 2  # x / 2h
        for step in (-1, 1):
            inside = (position + step >= 0) & (position + step < points)
            weights = curvature - step * slope[inside]
            stencil.append((nodes[inside], nodes[inside] + step * stride, weights))
    rows, columns, values = map(np.concatenate, zip(*stencil, strict=True))
    return sp.csr_array((values, (rows - layout.owned.start, columns)), (len(nodes), layout.size))


def heated_side(layout: Layout, points: int, position: int) -> Array:
    """The input of a boundary temperature beside the nodes at `position` in the first direction."""
    nodes = np.arange(layout.owned.start, layout.owned.stop)
    return np.where(nodes % points == position, float(points + 1) ** 2, 0.0)[:, None]


def normal(seed: int, start: int, count: int) -> Array:
    """`count` numbers from place `start` on in NumPy's normal stream for `seed`.

    The stream cannot jump, so what comes before is drawn in small pieces and dropped.
    """
    generator = np.random.default_rng(seed)
    for skipped in range(0, start, _CHUNK):
        generator.standard_normal(min(_CHUNK, start - skipped))
    return generator.standard_normal(count)
