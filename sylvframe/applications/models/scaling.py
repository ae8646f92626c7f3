"""Units for a model's states in which its Gramians keep their digits.

A Gramian is accurate only relative to its largest part. In a filter's companion form, or in modal
form with uneven `B` and `C`, the parts that matter lie far below that. Such models are not large,
so the first rank looks at them whole; the states of a mesh have one unit.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sylvframe.backends.operator import BuiltinOperator, entries
from sylvframe.toolkit import Array, Layout, Matrix, Pencil, dense, move_rows

_LARGEST, _LARGEST_DENSE = 20_000, 2000  # orders
_UNEVEN = 1e3  # the range of the units, below which a change gains nothing


def units(pencil: Pencil, B: Array, Ch: Array) -> Array | None:
    """The whole vector `t` for `x = t x̃`, or `None` if all is well. Collective."""
    layout, matrices = pencil.layout, entries(pencil)
    if matrices is None:
        return None
    full = any(isinstance(M, np.ndarray) for M in matrices)
    if layout.size > (_LARGEST_DENSE if full else _LARGEST):
        return None
    first = Layout.even(layout.ranks, layout.size, owners=range(1))
    parts = [M for M in (B, Ch, *matrices) if M is not None]
    whole = [abs(move_rows(M, layout, first)) for M in parts]
    return layout.ranks.once(partial(_units, pencil.hermitian, *whole))


def _units(hermitian: bool, B: Array, Ch: Array, *matrices: Matrix) -> Array | None:
    """LAPACK balances the couplings. Parts that are not coupled are scaled by `B` and `C`."""
    first, *more = (sp.csr_array(M) for M in matrices)
    links, t = sum((M * (first.max() / (M.max() or 1)) for M in more), first), np.ones(len(B))
    if not hermitian and len(t) <= _LARGEST_DENSE:
        (gebal,) = la.get_lapack_funcs(["gebal"], [t])
        t = _if_uneven(gebal(dense(links), scale=True)[3])
    count, labels = connected_components(links, directed=False)
    by_inputs, by_outputs = (
        np.bincount(labels, weights, count) for weights in (B.sum(1) / t, Ch.sum(1) * t)
    )
    if (live := (by_inputs > 0) & (by_outputs > 0)).any():
        digits = np.zeros(count)
        digits[live] = (np.log2(by_inputs[live]) - np.log2(by_outputs[live])) / 2
        digits[live] -= np.median(digits[live])
        t = t * _if_uneven(2 ** np.rint(digits))[labels]
    return None if (t == 1).all() else t


def _if_uneven(t: Array) -> Array:
    return t if t.max() > _UNEVEN * t.min() else np.ones_like(t)


def in_units(pencil: Pencil, t: Array) -> Pencil:
    """`T⁻¹ A T` and `T⁻¹ E T`. Collective."""
    left, right = sp.diags_array(1 / t[pencil.layout.owned]), sp.diags_array(t)

    def scaled(M: object) -> BuiltinOperator:
        assert isinstance(M, BuiltinOperator)
        rows = left @ M.rows @ right
        return M.with_rows(sp.csr_array(rows).sorted_indices() if sp.issparse(rows) else rows)

    return Pencil(scaled(pencil.A), None if pencil.E is None else scaled(pencil.E))
