"""Eliminate: Dirichlet conditions that a PDE code has left in its matrices leave the problem.

A decoupled row has only its diagonal entries, and none in `C`, so that row of `X` is zero. A
penalty row has a huge diagonal entry in `A`, and that row of `X` is smaller than others by as much.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import numpy as np
import scipy.sparse as sp

from sylvframe.linalg.factors import Factors
from sylvframe.linalg.operators import Operator
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array, Matrix
from sylvframe.pipeline.presolve.penalty import Penalty, find_penalty, with_penalty_rows
from sylvframe.pipeline.presolve.sides import (
    Side,
    entries_of,
    extremes,
    rewritten,
    row_sizes,
    sides_of,
    sources,
)
from sylvframe.pipeline.presolve.simplification import Answer, Derived, RowMaps, Simplification
from sylvframe.problem import Problem
from sylvframe.problem.quadratic import beyond
from sylvframe.problem.riccati import RiccatiProblem, linear_of
from sylvframe.problem.units import Weights

# The relative error that leaving out penalty rows may cause. Where the error is estimated,
# refinement can do better than that with the rows in.
_TOLERATED, _TOLERATED_IF_REFINED = 1e-8, 1e-12
_SMALL = 100  # up to this order, one decoupled row is rather a mode than a boundary


@dataclass(frozen=True)
class _Kept:
    """The rows of one side that stay."""

    rows: Array
    layout: Layout

    @classmethod
    def of(cls, rows: Array, old: Layout) -> _Kept:
        return cls(rows, Layout.of(int(rows.sum()), old.ranks.comm))


def eliminate(problem: Problem, exactly: bool = False) -> Simplification | None:
    """With `exactly`, penalty rows stay. Collective."""
    derived = problem.coefficients.derived
    if eliminate not in derived:
        derived[eliminate] = Eliminator(linear_of(problem))
    eliminator: Eliminator = derived[eliminate]
    return eliminator.simplification(problem, exactly)


def tolerated_error(problem: Problem) -> float:
    """The most that leaving out penalty rows may cause."""
    limit = _TOLERATED_IF_REFINED if problem.wants_error else _TOLERATED
    return min(_TOLERATED, problem.accuracy / 10) if problem.accuracy else limit


class Eliminator:
    """What lasts from one constant term to the next."""

    def __init__(self, problem: Problem, decoupled: Sequence[Array] = ()) -> None:
        """The rows of each side that count as `decoupled` may be given."""
        sides = sides_of(problem)
        self._layouts = (problem.rows, problem.columns)[: len(sides)]
        found = (None if side is None else decoupled_rows(side) for side in sides)
        self._decoupled: list[Array | None] = list(decoupled or found)
        self._penalties = find_penalty(problem, sides)
        self._kept: list[_Kept] = []
        self._derived: Derived | None = None

    def simplification(self, problem: Problem, exactly: bool) -> Simplification | None:
        if all(found is None for found in (*self._decoupled, *self._penalties)):
            return None
        ranks, sizes = problem.rows.ranks, [*map(row_sizes, sources(problem))]
        sizes = [np.maximum(*sizes)] if len(self._layouts) == 1 else sizes
        if isinstance(problem, RiccatiProblem):
            sizes = [self._with_feedback(problem, sizes[0])]
        penalties, error = self._harmless_penalties(problem, sizes, exactly)
        masks, counts = [], np.zeros(2, int)
        for decoupled, penalty, size in zip(self._decoupled, penalties, sizes, strict=True):
            penalised = np.zeros(len(size), bool) if penalty is None else penalty.rows
            zero = np.zeros(len(size), bool) if decoupled is None else decoupled & (size == 0)
            masks.append(~(zero | penalised))
            counts += np.count_nonzero(zero & ~penalised), np.count_nonzero(penalised)
        if not (counts := ranks.sum(counts)).any():
            return None
        self._keep(linear_of(problem), masks)
        assert self._derived is not None
        kept = self._kept[0], self._kept[-1]
        forward = partial(_restricted, kept, problem)
        smaller = self._derived.problem(
            problem, forward(problem.as_given), (kept[0].layout, kept[1].layout)
        )
        kinds = [
            f"{n:,} {kind}" for n, kind in zip(counts, ("decoupled", "penalty"), strict=True) if n
        ]
        return Simplification(
            f"eliminated {' and '.join(kinds)} row{'s' * int(counts.sum() > 1)}",
            smaller,
            forward,
            partial(_back, kept, problem, penalties),
            error,
            partial(_defect, kept, problem) if any(penalties) else None,
            rows=RowMaps(taken := itemgetter(kept[0].rows), taken, partial(_padded, kept=kept[0])),
        )

    def _with_feedback(self, problem: RiccatiProblem, sizes: Array) -> Array:
        """A row has to stay if an input acts on it, or if its own pole is not stable."""
        form, layout = problem.quadratic, problem.rows
        blocks = [sizes, *(row_sizes(M) for M in (form.B, form.S) if M is not None)]
        sizes = np.max([each / (extremes(each, layout)[1] or 1) for each in blocks], axis=0)
        a, e = (
            1 if M is None else entries_of(M).rows.diagonal(layout.owned.start)
            for M in (form.pencil.A, form.pencil.E)
        )
        suspects = np.zeros(len(sizes), bool)
        for found in (self._decoupled[0], self._penalties[0] and self._penalties[0].rows):
            suspects = suspects if found is None else suspects | found
        return np.where(suspects & ~(beyond(np.divide(a, e), form.discrete) < 0), np.inf, sizes)

    def _harmless_penalties(
        self, problem: Problem, sizes: Sequence[Array], exactly: bool
    ) -> tuple[list[Penalty | None], float]:
        """Those that can go for a `C` with rows of these `sizes`, and the error that it causes."""
        limit = 0 if exactly else tolerated_error(problem)
        excess = 1.0 if problem.quadratic is not None else self._excess(problem)
        errors = [*map(partial(_error, excess), self._penalties, sizes, self._layouts)]
        harmless = [p if e <= limit else None for p, e in zip(self._penalties, errors, strict=True)]
        return harmless, sum(error for error in errors if error <= limit)

    def _excess(self, problem: Problem) -> float:
        """The norm of `C` over that without its penalty rows and columns.

        Where those of both sides have boundary values, all rows and columns of `C` are large.
        """
        first, last = self._penalties[0], self._penalties[-1]
        if first is None or last is None or not problem.scale:
            return 1.0
        kept = Weights(~first.rows * 1.0, ~last.rows * 1.0, problem.rows, problem.columns)
        return problem.scale / size if (size := kept.norm(problem.as_given)) else np.inf

    def _keep(self, problem: Problem, masks: Sequence[Array]) -> None:
        """Make the smaller coefficients, unless those of the last solve have the same rows."""
        same = all(
            np.array_equal(old.rows, new) for old, new in zip(self._kept, masks, strict=False)
        )
        if self._derived is not None:
            if problem.rows.ranks.all(same):
                return
            problem.release()
            self._derived.close()
        self._kept = [*map(_Kept.of, masks, self._layouts)]

        def restricted(M: Operator, index: int) -> tuple[Matrix, Layout] | Operator:
            kept = self._kept[index]
            if kept.layout == M.layout:
                return M
            return entries_of(M).restricted(kept.rows, kept.layout), kept.layout

        self._derived = Derived(
            problem,
            rewritten(problem, restricted),
            lambda index, block: block[self._kept[index].rows],
        )


def decoupled_rows(side: Side) -> Array | None:
    """Those with nothing but diagonal entries, none of them zero, beside rows that are coupled."""
    layout, alone = side.layout, np.ones(side.layout.local_size, bool)
    for M in side.entries():
        if not sp.issparse(M.rows):  # two columns rule out most dense matrices
            alone &= np.count_nonzero(M.rows[:, :2], axis=1) < 2
        if alone.any():
            alone &= (M.counts() == 1) & (M.diagonal() > 0)
    count = layout.ranks.fold(int(alone.sum()), int.__add__)
    return alone if (layout.size <= _SMALL) < count < layout.size else None


def _error(excess: float, penalty: Penalty | None, sizes: Array, layout: Layout) -> float:
    """A load that is as large as the penalty stands for a boundary value that is not zero."""
    if penalty is None:
        return 0.0
    there, elsewhere = (extremes(sizes[rows], layout)[1] for rows in (penalty.rows, ~penalty.rows))
    return max(1, (there / elsewhere) ** 2, excess) / penalty.ratio if elsewhere else np.inf


def _restricted(
    kept: tuple[_Kept, _Kept], problem: Problem, X: Factors | Matrix
) -> Factors | Matrix:
    rows, columns = kept
    if isinstance(X, Factors):
        left = np.asfortranarray(X.left[rows.rows])
        one = X.right is X.left and columns is rows
        right = left if one else np.asfortranarray(X.right[columns.rows])
        return Factors(left, X.core, right, rows.layout, columns.layout)
    X = X[np.flatnonzero(rows.rows)][:, _whole(columns, problem.columns)]
    return sp.csr_array(X) if sp.issparse(X) else X


def _back(
    kept: tuple[_Kept, _Kept], problem: Problem, penalties: Sequence[Penalty | None], X: Answer
) -> Answer:
    rows, columns = kept
    if isinstance(X, Factors):
        left = _padded(X.left, rows)
        right = left if X.right is X.left and columns is rows else _padded(X.right, columns)
        X = replace(X, left=left, right=right, rows=problem.rows, columns=problem.columns)
    else:
        wide = np.zeros((len(X), problem.columns.size), X.dtype)
        wide[:, _whole(columns, problem.columns)] = X
        X = _padded(wide, rows)
    return with_penalty_rows(problem, penalties, X) if any(penalties) else X


def _defect(kept: tuple[_Kept, _Kept], problem: Problem, X: Answer) -> float:
    left, right = (side.rows * 1.0 for side in kept)
    staying = Weights(left, right, problem.rows, problem.columns)
    return staying.norm(problem.residual(X)) / (problem.near(X).scale or 1)


def _padded(block: Array, kept: _Kept) -> Array:
    padded = np.zeros((len(kept.rows), block.shape[1]), block.dtype, order="F")
    padded[kept.rows] = block
    return padded


def _whole(kept: _Kept, old: Layout) -> Array:
    """The numbers of all kept rows, which a full matrix has for its columns."""
    return np.flatnonzero(old.gather(kept.rows[:, None]))
