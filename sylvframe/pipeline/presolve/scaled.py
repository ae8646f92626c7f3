"""An equation in other units: its coefficients, its `C`, and the way back for its answers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from sylvframe.linalg.blocks import EPS
from sylvframe.linalg.factors import Factors
from sylvframe.linalg.graded import compressed_row_by_row
from sylvframe.linalg.operators import Operator
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array, Matrix
from sylvframe.pipeline.presolve.balancing import Scaling, power_of_two
from sylvframe.pipeline.presolve.sides import (
    UNEVEN,
    Modified,
    diagonal_rows,
    entries_of,
    extremes,
    rewritten,
)
from sylvframe.pipeline.presolve.simplification import Answer, Derived, RowMaps, Simplification
from sylvframe.problem import Problem
from sylvframe.problem.units import Units, Weights

Scalings = Sequence[Scaling | None]
"""One for each of `sides_of`, where `None` leaves the side as it is."""


class Scaled:
    """The coefficients under these scalings. The methods are collective."""

    def __init__(self, problem: Problem, scalings: Scalings) -> None:
        self._scalings, self._derived = scalings, None
        self._layouts = (problem.rows, problem.columns)[: len(scalings)]
        if not any(scalings):
            return
        whole = [
            _centred(s, layout) if s else Scaling(*[np.ones(layout.local_size)] * 2)
            for s, layout in zip(scalings, self._layouts, strict=True)
        ]
        left, right = whole[0], whole[-1]
        if right is not left and _same(left, right, problem):
            right = left
        self._equations = Weights(left.equations, right.equations, problem.rows, problem.columns)
        self._unknowns = Weights(left.unknowns, right.unknowns, problem.rows, problem.columns)

        def scaled(M: Operator, index: int) -> tuple[Matrix, Layout] | Operator:
            if scalings[index] is None:
                return M
            # A coefficient on the right is the adjoint of what its side holds.
            factors = (1 / whole[index].equations, whole[index].unknowns)[:: -1 if index else 1]
            if isinstance(M, Modified):
                return M.scaled(*factors)
            return entries_of(M).scaled(*factors), M.layout

        def moved(index: int, block: Array) -> Array:
            return block / whole[index].unknowns[:, None]

        matrices = rewritten(problem, scaled)
        for names, scaling, layout in zip(
            problem.equation.sides(), whole, self._layouts, strict=False
        ):
            if identities := [name for name in names if matrices.get(name, ...) is None]:
                matrices |= dict.fromkeys(identities, _scaled_identity(scaling, layout))
        self._derived = Derived(problem, matrices, moved)

    def problem(self, given: Problem) -> Problem:
        if self._derived is None:
            return given
        C = self._equations.inverse().times(given.as_given)
        return self._derived.problem(given, C, (given.rows, given.columns))

    def resembles(self, others: Scalings) -> bool:
        """Whether these units would serve about as well as the `others`."""

        def close(mine: Scaling | None, other: Scaling | None, layout: Layout) -> bool:
            if mine is None or other is None:
                return mine is other
            return mine.then(other.inverse()).width(layout) <= UNEVEN

        return all(map(close, self._scalings, others, self._layouts))

    def simplification(self, given: Problem, scaled: Problem) -> Simplification:
        equations, unknowns = self._equations, self._unknowns
        scaled.units = Units(unknowns, equations, given.tol)
        if scaled.scale:
            # The method aims so low that the residual meets tol in the user's units, however it
            # is spread over the rows. It is stopped as soon as it does.
            worst = equations.largest() * scaled.scale / equations.norm(scaled.as_given)
            scaled.tol = max(given.tol / max(1, worst), min(given.tol, EPS))
        pairs = zip(self._scalings, self._layouts, strict=True)
        bits = math.log2(max(scaling.width(layout) for scaling, layout in pairs if scaling))
        note = f"scaled the equations and the unknowns by up to 2^{bits:.0f}"
        factors = 1 / equations.left, unknowns.left, unknowns.left
        rows = RowMaps(*(partial(np.multiply, each[:, None]) for each in factors))
        forward, back = unknowns.inverse().times, partial(_back, unknowns)
        return Simplification(note, scaled, forward, back, rows=rows)

    def close(self) -> None:
        if self._derived is not None:
            self._derived.close()


def _scaled_identity(scaling: Scaling, layout: Layout) -> tuple[Matrix, Layout] | None:
    """This rank's rows of `D⁻¹ T`, unless that is the identity again. Collective."""
    if layout.ranks.all(np.array_equal(scaling.equations, scaling.unknowns)):
        return None
    return diagonal_rows(scaling.unknowns / scaling.equations, layout)


def _back(unknowns: Weights, X: Answer) -> Answer:
    X = unknowns.times(X)
    return compressed_row_by_row(X) if isinstance(X, Factors) else X


def _centred(scaling: Scaling, layout: Layout) -> Scaling:
    """A common factor changes no coefficient. This one keeps `C` and `X` far from overflow."""
    least, largest = extremes(np.sqrt(scaling.equations * scaling.unknowns), layout)
    return scaling.times(1 / float(power_of_two(np.sqrt(least) * np.sqrt(largest))))


def _same(left: Scaling, right: Scaling, problem: Problem) -> bool:
    equal = map(np.array_equal, (left.equations, left.unknowns), (right.equations, right.unknowns))
    return problem.rows == problem.columns and problem.rows.ranks.all(all(equal))
