"""Checking an answer: its true residual, from its factors, and the least rank that keeps it."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from sylvframe.blas import gemm
from sylvframe.errors import BreakdownError
from sylvframe.layout import Layout
from sylvframe.problem import Problem, constant_term
from sylvframe.protocols import Operator
from sylvframe.ranks import Array
from sylvframe.toolkit.blocks import EPS, frobenius, triangle
from sylvframe.toolkit.factors import Factors


@dataclass(frozen=True)
class Checked:
    """An answer with its relative residual."""

    X: Factors
    residual: float
    uncut_residual: float
    """The residual before `X` was cut down to the rank that the user asked for."""
    rounding: float
    """The relative residual that rounding `X` to double precision could cause by itself."""


class Residual:
    """The left-hand side of an equation at `X`, shrunk to small matrices of the same norms.

    For `X = U K Wᴴ` it is `[C.left, L₁U, L₂U, …] diag(C.core, ±K, ±K, …) [C.right, R₁W, …]ᴴ`.
    The two tall matrices can give way to the triangles of their QR factorisations, which takes
    O((n + m) k²) operations and no more than a triangle's worth of communication.
    """

    def __init__(self, problem: Problem, X: Factors) -> None:
        C = constant_term(problem) if problem.C.rank else problem.C
        lefts = [(None, C.left), *((L, X.left) for _, L, _ in problem.terms)]
        rights = [(None, C.right), *((R, X.right) for _, _, R in problem.terms)]
        if set(map(_key, lefts)) == set(map(_key, rights)):
            P = Q = _triangles(X.rows, lefts)
        else:
            P, Q = _triangles(X.rows, lefts), _triangles(X.columns, rights)
        (C_left, *Ps), (C_right, *Qs) = [P[_key(p)] for p in lefts], [Q[_key(q)] for q in rights]
        self._constant = C_left @ C.core @ C_right.conj().T
        self._terms = [
            (sign * P @ X.core, Q.conj().T)
            for (sign, _, _), P, Q in zip(problem.terms, Ps, Qs, strict=True)
        ]

    def relative(self, rank: int | None = None) -> float:
        """`‖residual‖ / ‖C‖`, for `X` or for its first `rank` columns if its core is diagonal."""
        parts = (gemm(P[:, :rank], Q[:rank]) for P, Q in self._terms)
        norm, scale = frobenius(sum(parts, self._constant)), frobenius(self._constant)
        return norm / scale if scale else (np.inf if norm else 0.0)


def _key(product: tuple[Operator | None, Array]) -> tuple[int, int]:
    return id(product[0]), id(product[1])


def _triangles(
    layout: Layout, products: list[tuple[Operator | None, Array]]
) -> dict[tuple[int, int], Array]:
    """The columns of the joint triangle that belong to each of the `operator @ block` products."""
    distinct = {_key(product): product for product in products}
    blocks = [block if M is None else M.apply(block) for M, block in distinct.values()]
    ends = np.cumsum([block.shape[1] for block in blocks])
    return dict(zip(distinct, np.hsplit(triangle(layout, blocks), ends[:-1]), strict=True))


def check(problem: Problem, X: Factors) -> Checked:
    """Cut `X` to the least rank that keeps the tolerance, and find its residual. Collective."""
    ranks = X.rows.ranks
    if not ranks.all(all(np.isfinite(part).all() for part in (X.left, X.core, X.right))):
        raise BreakdownError("its answer is not finite; the solution may be too large to represent")
    gain = sum(_norm(L) * _norm(R) for _, L, R in problem.terms)
    scale = frobenius(problem.C.core)
    # A tail this small cannot matter, and every column dropped now makes the QR cheaper.
    size = frobenius(X.core) if X.orthonormal else np.inf
    harmless = 0.02 * problem.tol * scale / (gain * size) if gain and size else 0
    X = X.compress(0 if problem.rank else min(harmless, problem.tol))

    rounding = EPS * (1 + gain * frobenius(X.core) / scale) if scale else 0.0

    residual = Residual(problem, X)

    def cut() -> tuple[int, float, float]:
        uncut = residual.relative()
        if problem.rank is not None:
            return problem.rank, residual.relative(problem.rank), uncut
        # The margin lets another evaluation of the residual, rounded otherwise, meet tol too.
        aim = problem.tol - min(rounding, problem.tol / 20)
        aim = max(aim, uncut) if uncut <= problem.tol else 1.01 * uncut
        rank = bisect_left(range(X.rank), True, key=lambda rank: residual.relative(rank) <= aim)
        return rank, residual.relative(rank), uncut

    rank, final, uncut = ranks.once(cut)
    left = X.left[:, :rank].copy("F")
    right = left if X.right is X.left else X.right[:, :rank].copy("F")
    X = replace(X, left=left, core=X.core[:rank, :rank].copy(), right=right)
    return Checked(X, final, uncut, rounding)


def _norm(operator: Operator | None) -> float:
    return 1.0 if operator is None else operator.structure.norm
