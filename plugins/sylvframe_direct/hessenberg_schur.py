"""`hessenberg-schur`: a Schur form of the smaller side, and only a Hessenberg form of the larger.

Golub, Nash and Van Loan 1979, A Hessenberg-Schur method for the problem AX + XB = C.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg as la

from sylvframe import Assessment, Problem, Step
from sylvframe.toolkit import TIME, Array, Matrix, dense, move_rows
from sylvframe_direct import costs
from sylvframe_direct.columns import Columns, SmallSide
from sylvframe_direct.diagonalisation import hermitian_form
from sylvframe_direct.forms import Form
from sylvframe_direct.hessenberg import Hessenberg
from sylvframe_direct.householder import Tridiagonal
from sylvframe_direct.sides import NoOptions, Sides, obstacle
from sylvframe_direct.singularity import Collision, closest, diagonal, require_apart, steps
from sylvframe_direct.spread import on_rank, second_rank, shared, side_by_side


class HessenbergSchur:
    name = "hessenberg-schur"
    summary = "A Hessenberg form of the larger side and a Schur form of the smaller"
    options = NoOptions

    def assess(self, problem: Problem, options: NoOptions) -> Assessment:
        m, n = sorted((problem.rows.size, problem.columns.size))
        memory = {"spread": 6 * n * m, "single": 6 * n * n + 10 * m * (n + m)}
        if reason := obstacle(problem) or problem.shortage(**memory):
            return Assessment(declined=reason)
        sides = Sides.of(problem).larger_first()
        if _is_hermitian(sides):
            cost = costs.both(problem, [TIME.tridiagonal_form(n), TIME.hermitian_eigenproblem(m)])
            cost += TIME.tridiagonal_start + costs.change_of_basis(problem, m)
            cost += TIME.reflections * n * n * m * min(2, problem.rows.ranks.size)
            cost += m * (TIME.tridiagonal_column + TIME.tridiagonal_entry * n)
            return costs.total(problem, cost, f"a dense tridiagonalisation of order {n:,}")
        form = TIME.hessenberg_form if sides.left.E is None else TIME.generalised_hessenberg_form
        cost = costs.both(problem, [form(n), costs.schur_form(sides.right)])
        cost += m * TIME.hessenberg_column
        cost += m * n * (TIME.hessenberg_entry + TIME.column_update * (n + m))
        return costs.total(problem, cost, f"{m:,} Hessenberg systems of order {n:,}")

    def iterate(self, problem: Problem, options: NoOptions) -> Iterator[Step]:
        sides = Sides.of(problem).larger_first()
        reduce = _tridiagonal if _is_hermitian(sides) else _general
        solve, collision = problem.keep(self.name, partial(reduce, problem, sides))
        yield from steps(problem, sides, partial(sides.oriented, solve), collision)


Solving = tuple[Callable[[Array], Array], Callable[[], Collision]]
"""The solution for a constant term, and the pair of eigenvalues that is closest to colliding."""


def _general(problem: Problem, sides: Sides) -> Solving:
    ranks, rows = problem.rows.ranks, sides.left.layout
    second = (sides.right, second_rank(problem), partial(SmallSide, sides))
    large, small = side_by_side(problem, [(sides.left, 0, Hessenberg), second])
    small = ranks.fold(small, lambda one, other: one or other)
    columns = large and Columns(sides, large, small, problem.graded)
    first = on_rank(0, rows)

    def collision() -> Collision:
        return ranks.once(lambda: large.of_the_pencil(columns.collision))

    def solve(R: Array) -> Array:
        X = move_rows(R, rows, first)
        with ranks.together():
            Y = None if large is None else columns.solve(large.inward(X))
            X = X if Y is None else large.outward(Y)
        require_apart(problem, sides, collision())
        return move_rows(X.real if problem.real else X.astype(complex), first, rows)

    return solve, collision


def _is_hermitian(sides: Sides) -> bool:
    plain = all(pencil.hermitian and pencil.E is None for pencil in (sides.left, sides.right))
    return plain and sides.left.layout.size > 1


def _tridiagonal(problem: Problem, sides: Sides) -> Solving:
    """The Hessenberg form is tridiagonal and the Schur form diagonal, so the columns fall apart."""
    ranks, rows, second = problem.rows.ranks, sides.left.layout, second_rank(problem)

    def reduce(A: Matrix, _: Matrix | None) -> tuple[Tridiagonal, Form]:
        T = Tridiagonal.of(dense(A))
        values = la.eigvalsh_tridiagonal(T.on, T.beside, check_finite=False, lapack_driver="sterf")
        return T, Form(alpha=values, beta=np.ones(len(values)))

    large, small = side_by_side(
        problem, [(sides.left, 0, reduce), (sides.right, second, hermitian_form)]
    )
    T, form = large or (None, None)
    left, right = shared(form, 0, rows), shared(small, second, sides.right.layout)
    collision = closest(sides, left, right, diagonal(sides, left, right))
    require_apart(problem, sides, collision)
    a, e = sides.coupling.partners(right.alpha, right.beta)
    first = on_rank(0, rows)

    def solve(R: Array) -> Array:
        Y = move_rows(right.P.right(R), rows, first).astype(
            float if problem.real else complex, copy=False
        )
        with ranks.together():
            if T is not None:
                Y = T.Q.apply(Y, adjoint=True)
                (gtsv,) = la.get_lapack_funcs(["gtsv"], [Y])
                for j, (weight, shift) in enumerate(zip(-a, -sides.coupling.sign * e, strict=True)):
                    beside = weight * T.beside
                    Y[:, j] = gtsv(beside, weight * T.on + shift, beside, Y[:, j])[3]
                Y = T.Q.apply(Y)
        return right.Z.right(move_rows(Y, first, rows))

    return solve, lambda: collision
