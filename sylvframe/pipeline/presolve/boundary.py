"""Rows that impose a boundary value which is not zero, and the units that suit them.

Such a row is `a x = a g` for an arbitrary `a`, such as a penalty of 1e30. Its load then dwarfs all
of `C`, so that a solution which is right only on the boundary has a tiny residual. If only one side
has such rows, each is divided until its load is as large as that which the boundary value puts on
the other rows. On both sides, the corners of `X` would get both factors and drop out of the
equation, so there `lift` takes the values out instead.
"""

from __future__ import annotations

import numpy as np

from sylvframe.errors import InputError
from sylvframe.linalg.blocks import column_norms
from sylvframe.linalg.factors import Factors
from sylvframe.linalg.operators import Operator
from sylvframe.parallel.blas import gemm
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array, Matrix
from sylvframe.pipeline.presolve.balancing import Scaling
from sylvframe.pipeline.presolve.sides import entries_of, extremes, geometric_mean, sides_of, spread
from sylvframe.problem import Problem
from sylvframe.problem.units import Weights
from sylvframe.toolkit.correction import MEANINGLESS

_DOMINANT = 2**4  # a diagonal entry over the rest of its row, and a load over the other loads
HIDING = 2**10
"""The ratio from which a load may hide others."""
_MOST_IF_REFINED = 2.0**47  # that factor on a load, beyond which the others are lost in rounding


def boundary_units(problem: Problem) -> list[Scaling | None]:
    """One for each of `sides_of`. Collective."""
    scalings = loaded_sides(problem)
    if not all(scalings):
        return scalings
    pairs = zip(scalings, (problem.rows, problem.columns), strict=False)
    _require_visible(problem, min(spread(each.equations, layout) for each, layout in pairs if each))
    return [None] * len(scalings)


def loaded_sides(problem: Problem) -> list[Scaling | None]:
    """For each of `sides_of` that has boundary values, the units that suit it. Collective."""
    nothing: list[Scaling | None] = [None] * len(sides_of(problem))
    if problem.discrete or _is_a_gramians(problem):
        return nothing
    rows = fixed_rows(problem)

    def inner_part(index: int) -> Weights:
        """It drops the other side's boundary, whose loads are large in all rows of this one."""
        weights: list[Array] = [
            np.ones(layout.local_size) for layout in (problem.rows, problem.columns)
        ]
        if (other := rows[-1 - index]) is not None:
            weights[1 - index] = ~other.fixed * 1.0
        return Weights(weights[0], weights[1], problem.rows, problem.columns)

    found = [
        None if each is None else each.units(_loads(problem, inner_part(k), k))
        for k, each in enumerate(rows)
    ]
    # If the loads of the corners dwarf even those of the edges, they are all of X's norm.
    if all(found) and problem.scale > HIDING * inner_part(0).norm(problem.as_given):
        return nothing
    return found


def fixed_rows(problem: Problem) -> list[FixedRows | None]:
    """Those of each of `sides_of` that has any. Collective."""
    if fixed_rows not in (derived := problem.coefficients.derived):
        found = [side and FixedRows(problem, k) for k, side in enumerate(sides_of(problem))]
        derived[fixed_rows] = [each if each and each.are_few() else None for each in found]
    return list(derived[fixed_rows])


def _require_visible(problem: Problem, excess: float) -> None:
    """Refuse loads that are not lifted, and exceed the others by so much that no check sees those.

    An equation of many terms is left to its equilibration, after which the check does see them.
    """
    refinable = excess <= _MOST_IF_REFINED
    seen = problem.wants_error or excess <= max(HIDING, MEANINGLESS / problem.tol)
    if problem.has_pencils and not (refinable and seen):
        raise InputError(
            f"both the rows and the columns of X have boundary values, whose loads are {excess:.0e}"
            " times too large for a residual to show the rest of the equation, and which could not"
            f" be lifted; lower the penalty, {'ask for an accuracy, ' * refinable}or"
            " eliminate the boundary unknowns"
        )


def _is_a_gramians(problem: Problem) -> bool:
    """Whether `C` is semidefinite, so that its large rows belong to the largest entries of `X`."""
    if problem.full or not problem.hermitian:
        return False
    values = problem.C.core.diagonal().real
    return bool((values >= 0).all() or (values <= 0).all())


def _loads(problem: Problem, weights: Weights, index: int) -> Array:
    """The sizes of the rows of the weighted `C`, or for `index` 1 of its columns."""
    C = problem.as_given
    if isinstance(C, Factors):
        P, Q = weights.triangles(C)
        factor, rest = (C.right, P @ C.core) if index else (C.left, Q @ C.core.conj().T)
        return column_norms(gemm(factor, rest.conj().T).T)
    weighted: Matrix = weights.times(C)
    sums = abs(weighted).sum(axis=1 - index)
    return problem.rows.ranks.sum(sums)[problem.columns.owned] if index else sums


class FixedRows:
    """The rows of one side whose unknowns hardly depend on any other. It is collective.

    Each term is weighted by the size of its other coefficient. Arrays hold this rank's part.
    """

    def __init__(self, problem: Problem, index: int) -> None:
        self.layout, other = (problem.rows, problem.columns)[:: -1 if index else 1]
        weighted = [(both[index], _size(both[1 - index], other)) for _, *both in problem.terms]
        terms = [(entries_of(M), weight) for M, weight in weighted if M is not None]
        identity = np.full(self.layout.local_size, sum(w for M, w in weighted if M is None), float)
        self.diagonal = sum((weight * M.diagonal() for M, weight in terms), identity)
        sums = sum((weight * M.row_sums() for M, weight in terms), identity)
        # All rows are dominant if the other side is much the larger, so it takes more than usual.
        dominance = self.diagonal / np.maximum(0, sums - self.diagonal)
        usual = _typical(dominance[np.isfinite(dominance)], self.layout)
        self.fixed = dominance > _DOMINANT * max(1, usual)
        if not self.are_few():
            return
        inner, zero = ~self.fixed * 1.0, np.zeros(self.layout.local_size)
        self._couplings = sum((weight * M.column_sums(inner) for M, weight in terms), zero)
        driven = sum((weight * M.column_sums(inner * sums) for M, weight in terms), zero)
        self._driven = driven / self._couplings
        self.leaks = sum((weight * M.row_sums(inner) for M, weight in terms), zero) / self.diagonal
        """The share of the inner unknowns in the value of each fixed one."""
        self.large = self.fixed & (self.diagonal > _DOMINANT * _typical(sums * inner, self.layout))
        """Those that are much larger than the inner rows, as penalty rows are."""

    def are_few(self) -> bool:
        """Whether there are some, and few enough to be a boundary."""
        count = self.layout.ranks.fold(int(self.fixed.sum()), int.__add__)
        return 0 < 2 * count < self.layout.size

    def units(self, loads: Array) -> Scaling | None:
        """For rows of `C` that have these sizes."""
        inner_load = extremes(loads[~self.fixed], self.layout)[1]
        excess = np.minimum(self.diagonal / self._couplings, loads / inner_load)
        chosen = self.fixed & (self._couplings > 0) & (excess > _DOMINANT)
        if self.layout.ranks.all(not chosen.any()):
            return None
        # In the unknown's new unit, the diagonal entry is as large as the rows that it drives.
        unknowns = excess * self._driven / self.diagonal
        return Scaling(np.where(chosen, excess, 1), np.where(chosen, unknowns, 1))


def _size(M: Operator | None, layout: Layout) -> float:
    """That of a typical row."""
    if M is None or getattr(M, "rows", None) is None:
        return 1.0 if M is None else M.structure.norm
    return _typical(entries_of(M).row_sums(), layout)


def _typical(sizes: Array, layout: Layout) -> float:
    """The geometric mean of the sizes, without the few huge ones that would sway it."""
    return geometric_mean(sizes[sizes <= _DOMINANT * geometric_mean(sizes, layout)], layout)
