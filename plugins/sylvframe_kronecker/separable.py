"""A preconditioner of one term, `P X Qᴴ`, which needs no assembled Kronecker matrix.

Think of the equation as the function `f(λ, μ) = Σ L(λ) R(μ)` of the two sides' eigenvalues. Then
`f(λ, μ₀) f(λ₀, μ) / f(λ₀, μ₀)` is a product, and agrees with `f` along two lines through the middle
of its range. For `A X + X B` it is one step of ADI, and takes the root of the condition number.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sylvframe import Operator, Problem
from sylvframe.toolkit import Array, BreakdownError, Matrix, adjoint, by_real_parts
from sylvframe_kronecker.system import System, whole


class Separable:
    """Every rank factorises `P` and `Q`, and solves with them for its own columns or rows."""

    def __init__(self, system: System) -> None:
        problem = self._problem = system.problem
        self._system = system
        middles = [
            (sign, *(1.0 if M is None else _middle(_spectrum(problem, M)) for M in both))
            for sign, *both in problem.terms
        ]
        P = sum(s * r * L for (s, _, r), (_, L, _) in zip(middles, system.terms, strict=True))
        Q = sum(s * l_ * R for (s, l_, _), (_, _, R) in zip(middles, system.terms, strict=True))
        self._middle = sum(sign * left * right for sign, left, right in middles) / system.scale
        P = whole(P, problem.rows)
        with problem.rows.ranks.together():
            self._P, self._Q = _Factors(P), _Factors(Q)

    def __call__(self, x: Array) -> Array:
        rows, columns = self._problem.rows, self._problem.columns
        X = self._Q.solve(self._system.as_matrix(x).T).T
        mine = self._P.solve(adjoint(X, rows, columns).conj().T)
        return self._middle * adjoint(mine.conj().T, columns, rows).ravel()


def contraction(problem: Problem) -> float:
    """What a step leaves of the residual of `A X + X B`, by estimated spectra. Collective."""
    left, right = (pencil.spectrum for pencil in problem.pencils)
    a, b = _middle(left), _middle(right)
    return float(abs((left - a) / (left + b)).max() * abs((right - b) / (right + a)).max())


def _spectrum(problem: Problem, M: Operator) -> Array:
    """Estimates of the eigenvalues of `M`. A pencil that is `M` alone may have them already."""
    pencils = problem.pencils if problem.has_pencils and not problem.discrete else ()
    alone = [pencil for pencil in pencils if pencil.A is M and pencil.E is None]
    return alone[0].spectrum if alone else M.spectrum(None)


def _middle(values: Array) -> float:
    """The geometric mean of a spectrum in one half-plane, and the plain mean of any other."""
    if (values.real > 0).all() or (values.real < 0).all():
        return float(
            np.sign(values.real[0]) * np.sqrt(abs(values).min()) * np.sqrt(abs(values).max())
        )
    return float(values.real.mean())


class _Factors:
    def __init__(self, matrix: Matrix) -> None:
        self._real = np.isrealobj(matrix)
        singular = BreakdownError("the separable preconditioner is singular")
        if matrix.size < matrix.shape[0] ** 2 / 10:
            try:
                self._solve = splu(sp.csc_array(matrix)).solve
            except RuntimeError as error:
                raise singular from error
            return
        (getrf,) = la.get_lapack_funcs(["getrf"], dtype=matrix.dtype)
        factor, pivots, zero_pivot = getrf(matrix.toarray() if sp.issparse(matrix) else matrix)
        if zero_pivot:
            raise singular
        self._solve = lambda block: la.lu_solve((factor, pivots), block, check_finite=False)

    def solve(self, block: Array) -> Array:
        if block.size == 0:
            return block
        return by_real_parts(self._solve, block) if self._real else self._solve(block)
