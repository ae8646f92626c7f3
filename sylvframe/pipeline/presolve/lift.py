"""Lift: where both sides of `X` have penalty rows, the boundary values leave the equation.

The solution is `X = G + Y`, where the lifting `G` satisfies the equation in the boundary rows and
columns. So `Y` solves it for the inner part of the residual of `G`, which no penalty dwarfs.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce

from sylvframe.linalg.blocks import EPS, frobenius
from sylvframe.linalg.factors import Factors
from sylvframe.linalg.full import added, expanded
from sylvframe.linalg.operators import Operator
from sylvframe.parallel.ranks import Array
from sylvframe.pipeline.presolve.boundary import HIDING, FixedRows, fixed_rows, loaded_sides
from sylvframe.pipeline.presolve.clamped import Clamped
from sylvframe.pipeline.presolve.eliminate import Eliminator, tolerated_error
from sylvframe.pipeline.presolve.sides import extremes
from sylvframe.pipeline.presolve.simplification import Answer, Simplification
from sylvframe.pipeline.request import Setup
from sylvframe.problem import Problem
from sylvframe.problem.units import Weights

_SHARE = 0.01  # of the tolerance: that of the lifting, and of the cut of the sum
_FINEST = 100 * EPS  # the least residual that is asked of the lifting
_COPIES = 4  # of a full X, while its residual is computed


def lift(setup: Setup, problem: Problem, exactly: bool = False) -> Simplification | None:
    """With `exactly`, the boundary rows stay. Collective."""
    if problem.quadratic is not None or problem.extreme or not any(loaded_sides(problem)):
        return None
    if problem.full and problem.shortage(_COPIES * problem.rows.size * problem.columns.size):
        return None  # the methods will say so
    if lift not in (derived := problem.coefficients.derived):
        found, ranks = fixed_rows(problem), problem.rows.ranks
        sides = [side for side in found if side and not ranks.all(not side.large.any())]
        derived[lift] = _Lifter(problem, sides) if len(sides) == len(found) else None
    lifter: _Lifter | None = derived[lift]
    return None if lifter is None else lifter.simplification(setup, problem, exactly)


class _Lifter:
    """What lasts from one constant term to the next."""

    def __init__(self, problem: Problem, sides: Sequence[FixedRows]) -> None:
        self._clamped = Clamped(problem, sides)
        self._leak = max(extremes(side.leaks[side.large], side.layout)[1] for side in sides)
        self._eliminator = Eliminator(problem, decoupled=[side.large for side in sides])

    def simplification(
        self, setup: Setup, problem: Problem, exactly: bool
    ) -> Simplification | None:
        clamped = self._clamped
        aim = _SHARE * min(problem.tol, problem.accuracy or 1)
        tol = max(aim / clamped.unevenness, _FINEST)
        if clamped.unevenness > HIDING or (run := clamped.solve(setup, problem, tol)) is None:
            return None
        assert isinstance(run.answer.X, Factors)
        G = problem.symmetrised(run.answer.X)
        lifted = problem.with_constant(_inner_residual(problem, clamped.inner, G), problem.tol)
        lifted.rank, lifted.accuracy = problem.rank, problem.accuracy
        step = Simplification(
            f"lifted the boundary values, with a solve by {run.method}",
            lifted,
            forward=partial(added, D=G, sign=-1),
            back=partial(_sum, problem, G, aim),
            error=aim + clamped.unevenness * run.answer.residual,
        )
        # The next step knows penalty rows only in an equation of two terms.
        if exactly or problem.has_pencils or self._leak > tolerated_error(problem):
            return step
        return self._without_boundary(step)

    def _without_boundary(self, step: Simplification) -> Simplification:
        """`Y` is taken to be zero there."""
        smaller = self._eliminator.simplification(step.problem, exactly=False)
        assert smaller is not None
        return Simplification(
            f"{step.note}, and eliminated their rows",
            smaller.problem,
            forward=lambda X: smaller.forward(step.forward(X)),
            back=lambda X: step.back(smaller.back(X)),
            error=step.error + self._leak,
            defect=(lambda _: self._leak) if self._leak else None,
        )


def _inner_residual(problem: Problem, inner: Weights, G: Factors) -> Answer:
    """Each term loses its boundary before they are added, or its rounding would drown the rest."""
    if problem.full:
        return problem.symmetrised(inner.times(problem.residual(expanded(G))))

    def times(M: Operator | None, block: Array) -> Array:
        return block if M is None else M.apply(block)

    terms = [
        Factors(times(L, G.left), G.core, times(R, G.right), G.rows, G.columns)
        for _, L, R in problem.terms
    ]
    total = reduce(added, map(inner.times, [problem.as_given, *terms]))
    return inner.times(problem.symmetrised(total).compress())  # with exact zeros again


def _sum(problem: Problem, G: Factors, tol: float, Y: Answer) -> Answer:
    """Factors are cut so little that the boundary values change by at most `tol`."""
    X = added(Y, G)
    if not isinstance(X, Factors):
        return X
    share = frobenius(G.core) / (frobenius(X.core) or 1)
    return problem.symmetrised(X).compress(max(EPS, tol * share))
