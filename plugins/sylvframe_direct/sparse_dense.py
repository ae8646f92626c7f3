"""`sparse-dense`: a Schur form of the small side, and sparse solves with the large one.

Benner, Köhler and Saak 2011, Sparse-dense Sylvester equations in H₂-model order reduction. The
columns depend on each other, but their factorisations do not, and run side by side in pole groups.
"""

from __future__ import annotations

import cmath
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sylvframe import Assessment, Problem, Step
from sylvframe.toolkit import TIME, Array, Pencil, SingularShiftError, solve_mass
from sylvframe_direct import costs
from sylvframe_direct.columns import Columns, SmallSide
from sylvframe_direct.sides import NoOptions, Sides, norms, obstacle
from sylvframe_direct.singularity import once_convincing, require_apart, steps
from sylvframe_direct.spread import side_by_side

_SOLVES = 3  # for each column: its own, and two that look for a nearby eigenvalue
_COMPLEX_SHIFT = 2  # times the cost of a real one; a conjugate pair shares its factorisation


class SparseDense:
    name = "sparse-dense"
    summary = "A Schur form of the small side, and a shifted solve with the large one per column"
    options = NoOptions

    def assess(self, problem: Problem, options: NoOptions) -> Assessment:
        m, n = sorted((problem.rows.size, problem.columns.size))
        memory = 14 * m * (n + m * problem.rows.ranks.size)
        if reason := obstacle(problem) or problem.shortage(memory):
            return Assessment(declined=reason)
        sides = Sides.of(problem).larger_first()
        dense = isinstance(problem.entries(sides.left.A), np.ndarray)
        if dense and (
            reason := problem.shortage(memory, 6 * n * n * min(8, problem.rows.ranks.size))
        ):
            return Assessment(declined=reason)
        # Forecasting the fill copies the matrices, which is not worth it for a hopeless case.
        column = TIME.unforecast_shift(n)
        if n >= 4 * m and not dense:
            forecast = problem.systems.costs(sides.left)
            column = forecast.factorisation / forecast.concurrent + _SOLVES * forecast.solve
        column *= 1 if sides.right.hermitian else _COMPLEX_SHIFT
        update = TIME.column_update * n * m / problem.rows.ranks.size
        cost = costs.schur_form(sides.right) + m * (column + update)
        verdict = costs.total(problem, cost, f"a shifted solve for each of {m:,} columns")
        return replace(verdict, shifted_solves=True)

    def iterate(self, problem: Problem, options: NoOptions) -> Iterator[Step]:
        sides = Sides.of(problem).larger_first()
        columns = problem.keep(self.name, partial(_columns, problem, sides))

        def solve(R: Array) -> Array:
            X = columns.solve(R)
            require_apart(problem, sides, columns.collision)
            assert X is not None
            return X

        oriented = partial(sides.oriented, solve)
        refinement = steps(problem, sides, oriented, lambda: columns.collision)
        yield from once_convincing(problem, sides, refinement, lambda: columns.collision)


def _columns(problem: Problem, sides: Sides) -> Columns:
    (small,) = side_by_side(problem, [(sides.right, 0, partial(SmallSide, sides))])
    large, small = Sparse(problem, sides.left), problem.rows.ranks.once(lambda: small)
    spare = problem.systems.costs(sides.left).capacity - large.concurrent
    again = problem.reused or problem.wants_error  # a correction needs the same factorisations
    return Columns(sides, large, small, problem.graded, kept=spare if again else 0)


class Sparse:
    """The large side as it was given, spread over all ranks."""

    def __init__(self, problem: Problem, pencil: Pencil) -> None:
        self._problem, self._pencil = problem, pencil
        self.layout, self.real, self.norms = pencil.layout, pencil.real, norms(pencil)
        forecast = problem.systems.costs(pencil)
        self.concurrent = min(forecast.concurrent, forecast.capacity)

    def A(self, block: Array) -> Array:
        return self._pencil.A.apply(block)

    def E(self, block: Array) -> Array:
        return self._pencil.mass(block)

    def solve(self, systems: Sequence[tuple[complex, Array]]) -> list[Array]:
        finite = [
            (self._pencil, shift, block) for shift, block in systems if not cmath.isinf(shift)
        ]
        solutions = iter(self._problem.systems.solve(finite))
        return [self._solve_mass(g) if cmath.isinf(s) else next(solutions) for s, g in systems]

    def _solve_mass(self, block: Array) -> Array:
        try:
            return solve_mass(self._problem, self._pencil, block)
        except SingularShiftError:
            raise SingularShiftError(cmath.inf) from None

    def release(self, shift: complex) -> None:
        if not cmath.isinf(shift):
            self._problem.systems.release(self._pencil, shift)
        elif self._pencil.E is not None:
            self._problem.systems.release(self._pencil.of_mass, 0)
