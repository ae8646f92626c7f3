"""The coefficients to one side of `X`, and the sizes of the rows of `C` there."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import scipy.sparse as sp

from sylvframe.backends.operator import BuiltinOperator
from sylvframe.equations import MultiTerm
from sylvframe.linalg.entries import Entries
from sylvframe.linalg.operators import Operator
from sylvframe.linalg.pencils import Pencil
from sylvframe.linalg.sketch import noise
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array, Matrix
from sylvframe.problem import Problem

_MOST_SOURCES = 8  # columns; a wider factor gives way to random combinations
_SWEEPS = 10  # of equilibration, each of which halves the digits by which rows differ
_PHASES = np.array([0, math.pi / 2])  # of two columns whose rows have the length one
SMALLEST_UNIT = 2.0**-160
"""Of the largest one. Smaller ones are not told apart, so that no product underflows."""
UNEVEN = 16
"""The ratio of sizes from which a difference in units is worth removing."""


@runtime_checkable
class Modified(Protocol):
    """An operator that differs from the `A` of its `base` by a matrix of low rank."""

    @property
    def base(self) -> Pencil: ...

    def scaled(self, left: Array, right: Array) -> Operator:
        """`diag(left) M diag(right)`, to go with a mass matrix that is scaled alike. Collective."""


@dataclass(frozen=True, eq=False)
class Side:
    """The `L` or the `R` of all terms `L X Rᴴ`."""

    layout: Layout
    operators: tuple[BuiltinOperator, ...]
    """The distinct ones. A mass matrix stands first."""
    has_identity: bool
    discrete: bool

    @classmethod
    def of(cls, layout: Layout, operators: Sequence[object], discrete: bool) -> Side | None:
        """It is `None` if one of the `operators` is matrix-free."""
        distinct = {id(M): M for M in operators if M is not None}.values()
        stored = tuple(M for M in distinct if isinstance(M, BuiltinOperator) and M.rows is not None)
        if len(stored) < len(distinct):
            return None
        return cls(layout, stored, any(M is None for M in operators), discrete)

    @property
    def hermitian(self) -> bool:
        return all(operator.structure.hermitian for operator in self.operators)

    def entries(self) -> list[Entries]:
        return [entries_of(operator) for operator in self.operators]


def entries_of(M: Operator) -> Entries:
    """Those of an operator of a `Side`."""
    assert isinstance(M, BuiltinOperator)
    return Entries(M.rows, M.layout)


def sides_of(problem: Problem, for_units: bool = False) -> list[Side | None]:
    """The left and the right one, or only one for a Lyapunov equation.

    If they serve `for_units` alone, a `Modified` operator counts as its base.
    """

    def visible(M: Operator | None) -> Operator | None:
        return M.base.A if for_units and isinstance(M, Modified) and not M.base.hermitian else M

    lefts, rights = (
        [visible(L) for _, L, _ in problem.terms],
        [visible(R) for _, _, R in problem.terms],
    )
    if not isinstance(problem.equation, MultiTerm):
        lefts, rights = lefts[::-1], rights[::-1] if problem.discrete else rights
    left = Side.of(problem.rows, lefts, problem.discrete)
    one = all(term.adjoint for term in problem.equation.terms())
    return [left] if one else [left, Side.of(problem.columns, rights, problem.discrete)]


def rewritten(
    problem: Problem, new: Callable[[Operator, int], tuple[Matrix, Layout] | Operator]
) -> dict[str, object]:
    """Each coefficient as `new(operator, side)` gives it."""
    named, made = problem.coefficients.named, {}
    one = all(term.adjoint for term in problem.equation.terms())
    matrices: dict[str, object] = dict.fromkeys(problem.equation.arguments())
    for index, names in enumerate(problem.equation.sides()[: 1 if one else 2]):
        for name in filter(named.__contains__, names):
            M = named[name]
            if (id(M), index) not in made:
                made[id(M), index] = new(M, index)
            matrices[name] = made[id(M), index]
    return matrices


def diagonal_rows(diagonal: Array, layout: Layout) -> tuple[Matrix, Layout]:
    """This rank's rows of a diagonal matrix, in the form of a new coefficient."""
    shape = layout.local_size, layout.size
    columns = np.arange(layout.owned.start, layout.owned.stop)
    return sp.csr_array((diagonal, columns, np.arange(shape[0] + 1)), shape), layout


def sources(problem: Problem) -> tuple[Array, Array]:
    """A few columns for each side, with rows about as large as those of a factor of `C`.

    Collective.
    """
    C, layouts = problem.factors, (problem.rows, problem.columns)
    if C is None:
        left, right = (
            sizes[:, None]
            * np.cos(np.arange(*layout.owned.indices(layout.size))[:, None] ** 2.0 + _PHASES)
            for sizes, layout in zip(_equilibrated(problem), layouts, strict=True)
        )
        return left, right
    a = _column_sizes(C.left, C.rows)
    b = a if C.right is C.left else _column_sizes(C.right, C.columns)
    left = _narrowed(C.left * (np.sqrt(abs(C.core) @ b) / np.sqrt(a)))
    return left, left if C.hermitian else _narrowed(
        C.right * (np.sqrt(a @ abs(C.core)) / np.sqrt(b))
    )


def _column_sizes(block: Array, layout: Layout) -> Array:
    sizes = layout.ranks.fold(abs(block).max(axis=0, initial=0), np.maximum)
    return np.where(sizes > 0, sizes, np.finfo(float).tiny)


def _narrowed(block: Array) -> Array:
    if block.shape[1] <= _MOST_SOURCES:
        return block
    columns = Layout.of(block.shape[1])
    return block @ np.hstack([noise(columns, seed) for seed in range(_MOST_SOURCES)])


def _equilibrated(problem: Problem) -> tuple[Array, Array]:
    """`f` and `g` for which each row and column of `C / (f gᵀ)` has a largest entry near one.

    Ruiz 2001, A scaling algorithm to equilibrate both rows and columns norms in matrices.
    """
    ranks, M = problem.rows.ranks, abs(problem.rows_of_C)
    f, g = np.ones(M.shape[0]), np.ones(M.shape[1])
    for _ in range(_SWEEPS):
        of_rows, of_columns = _largest(M, axis=1), ranks.fold(_largest(M, axis=0), np.maximum)
        f, g = f * np.sqrt(of_rows), g * np.sqrt(of_columns)
        if max(spread(of_rows, problem.rows), spread(of_columns, problem.rows)) <= UNEVEN:
            break
        M = M * (1 / np.sqrt(of_rows + (of_rows == 0)))[:, None]
        M = M * (1 / np.sqrt(of_columns + (of_columns == 0)))
    return f, g[problem.columns.owned]


def _largest(M: Matrix, axis: int) -> Array:
    if 0 in M.shape:
        return np.zeros(M.shape[1 - axis])
    largest = M.max(axis=axis)
    return largest if isinstance(largest, np.ndarray) else largest.toarray().ravel()


def row_sizes(block: Array) -> Array:
    return abs(block).max(axis=1, initial=0)


def extremes(sizes: Array, layout: Layout) -> tuple[float, float]:
    """The least size that is not zero, and the largest. Collective."""
    mine = float(sizes.min(initial=math.inf, where=sizes > 0)), float(sizes.max(initial=0))
    return layout.ranks.fold(mine, lambda a, b: (min(a[0], b[0]), max(a[1], b[1])))


def geometric_mean(sizes: Array, layout: Layout) -> float:
    """That of the sizes that are not zero, or zero if all are. Collective."""
    logarithms = np.log(sizes[sizes > 0])
    total, count = layout.ranks.fold(np.array([logarithms.sum(), logarithms.size]), np.add)
    return math.exp(total / count) if count else 0.0


def spread(sizes: Array, layout: Layout) -> float:
    """The ratio of the `extremes`, which is zero if all sizes are. Collective."""
    least, largest = extremes(sizes, layout)
    return largest / least
