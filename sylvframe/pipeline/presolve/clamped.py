"""The equation for the boundary values of `X`, where both sides have penalty rows.

Mass matrices couple those values, so they take a solve. The *clamped* equation has one term more
than the given one: a penalty on all inner entries too. It agrees with the given one on the
boundary, is about as well conditioned as the mass matrices, and has no loads that hide others.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sylvframe.equations import MultiTerm
from sylvframe.errors import SingularEquationError, UnsuitableMethodError
from sylvframe.linalg.factors import Factors
from sylvframe.linalg.full import factored
from sylvframe.linalg.operators import Operator
from sylvframe.linalg.sketch import noise
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array, Matrix
from sylvframe.pipeline.choose import choose
from sylvframe.pipeline.outcome import Run
from sylvframe.pipeline.plugins.options import Choice
from sylvframe.pipeline.presolve.boundary import FixedRows
from sylvframe.pipeline.presolve.sides import UNEVEN, diagonal_rows, entries_of, extremes
from sylvframe.pipeline.presolve.simplification import Derived
from sylvframe.pipeline.request import Request, Setup
from sylvframe.pipeline.run import Attempts
from sylvframe.problem import Problem
from sylvframe.problem.units import Weights


class Clamped:
    """It serves every `C`. The methods are collective."""

    def __init__(self, problem: Problem, sides: Sequence[FixedRows]) -> None:
        """The boundary is the `large` rows of each of `sides_of`."""
        self._layouts = layouts = problem.rows, problem.columns
        masks = [1.0 * ~side.large for side in sides]
        self.inner = Weights(masks[0], masks[-1], *layouts)
        """It drops the boundary of a matrix."""
        ranges = [extremes(side.diagonal[side.large], side.layout) for side in sides]
        penalty = min(least for least, _ in ranges)
        self.unevenness = min(largest for _, largest in ranges) / penalty
        """By this factor the residual may understate the error in a corner of `X`."""
        # Larger penalties are divided down to the least one.
        excesses = [np.where(side.large, side.diagonal / penalty, 1) for side in sides]
        factors = [np.where(excess > UNEVEN, 1 / excess, 1) for excess in excesses]
        self._levelled = Weights(factors[0], factors[-1], *layouts)
        root = math.sqrt(penalty)
        terms = [
            (_levelled(L, factors[0], layouts[0], 0), _levelled(R, factors[-1], layouts[1], 1))
            for _, L, R in problem.terms
        ]
        clamp = _sign(problem, self.inner) * root * masks[0], root * masks[-1]
        matrices = {
            f"{letter}{number}": M
            for number, pair in enumerate([*terms, map(diagonal_rows, clamp, layouts)], start=1)
            for letter, M in zip("AB", pair, strict=True)
        }
        self._derived = Derived(problem, matrices, kind=MultiTerm)

    def solve(self, setup: Setup, problem: Problem, tol: float) -> Run | None:
        """In factors, for the `C` of this problem, by the cheapest method that succeeds."""
        C = self._levelled.times(problem.constant if problem.full else problem.as_given)
        if not isinstance(C, Factors):
            C = factored(C - self.inner.times(C), *self._layouts, tol, hermitian=False)
        clamped = self._derived.problem(problem, C, self._layouts)
        clamped.tol, clamped.rank, clamped.accuracy = tol, None, math.inf
        choices = [Choice(solver, solver.options()) for solver in setup.installed.values()]
        setup = replace(setup, candidates=choices, named=False, last_methods={})
        try:
            methods = choose(setup, clamped, None)
            run = Attempts(setup, Request(tol=tol, rank=None), clamped, None, methods).run()[-1]
        except (SingularEquationError, UnsuitableMethodError):
            return None
        return run if run.outcome.succeeded else None


def _levelled(
    M: Operator | None, factors: Array, layout: Layout, side: int
) -> tuple[Matrix, Layout] | Operator | None:
    """The coefficient for `diag(factors) M`. One on the right is the adjoint of that."""
    M = M and (M.adjoint() if side else M)
    if layout.ranks.all((factors == 1).all()):
        return M
    if M is None:
        return diagonal_rows(factors, layout)
    return entries_of(M).scaled(*(factors, np.ones_like(factors))[:: -1 if side else 1]), layout


def _sign(problem: Problem, inner: Weights) -> float:
    """That of the terms' Rayleigh quotient, at a random `X` that is zero but on the boundary."""

    def quotient(M: Operator | None, x: Array, layout: Layout) -> complex:
        return complex(layout.inner(x, x if M is None else M.apply(x))[0, 0])

    rows, columns, total = problem.rows, problem.columns, 0j
    u, v = noise(rows, 0), noise(columns, 1)
    left, right = inner.left[:, None], inner.right[:, None]
    for x, y in (((1 - left) * u, right * v), (left * u, (1 - right) * v)):
        for _, L, R in problem.terms:
            total += quotient(L, x, rows) * quotient(R, y, columns).conjugate()
    return math.copysign(1, total.real)
