"""An equation as solvers see it: checked operators and local rows, on either back end."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from sylvframe.backends.base import Backend
from sylvframe.equations import Equation
from sylvframe.layout import Layout
from sylvframe.lowrank import LowRank, import_factors
from sylvframe.protocols import Operator
from sylvframe.toolkit import Factors, Pencil, ShiftedSystems


class Problem:
    """`Σ sign · L X Rᴴ + C = 0`, and what is asked of `X`. `solve` makes it; solvers read it.

    Every operator acts on tall blocks: `L` on the left factor of `X`, and `R` on the right one.
    The attributes are computed on first use, so reading one is collective.
    """

    def __init__(self, equation: Equation, backend: Backend, tol: float, rank: int | None) -> None:
        self.equation = equation
        self.tol = tol
        self.rank = rank
        """The rank that the user asked for, if any. `solve` cuts a longer answer down to it."""
        self.systems: ShiftedSystems = backend.systems
        self._backend = backend
        self._matrices = equation.matrices()
        self._operators: dict[tuple[int, Layout], Operator] = {}

        C = self._matrices["C"]
        factors = (C.left, C.right) if isinstance(C, LowRank) else (C, None)
        self.rows, self.columns = (
            backend.layout(size, [*map(self._matrices.get, names), factor])
            for size, names, factor in zip(equation.shape, equation.sides(), factors, strict=True)
        )
        if all(term.adjoint for term in equation.terms()):
            self.columns = self.rows
        self.width: int = max(C.core.shape) if isinstance(C, LowRank) else equation.shape[1]
        """The number of columns in the factors of `C`, known without computing them."""
        self.terms = [
            (
                term.sign,
                self._operator(term.left, self.rows, adjoint=False),
                self._operator(term.right, self.columns, adjoint=not term.adjoint),
            )
            for term in equation.terms()
        ]
        """Each `(sign, L, R)`, where `None` stands for the identity."""

    def _operator(self, name: str, layout: Layout, adjoint: bool) -> Operator | None:
        """One operator for each matrix, so that the two sides can share its factorisations."""
        if name not in self._matrices:
            return None
        key = (id(self._matrices[name]), layout)
        if key not in self._operators:
            self._operators[key] = self._backend.operator(self._matrices[name], name, layout)
        return self._operators[key].adjoint() if adjoint else self._operators[key]

    @cached_property
    def pencils(self) -> tuple[Pencil, Pencil]:
        """`(A, F)` and `(Bᴴ, Eᴴ)` of `A X E + F X B`. They are one object where they are equal."""
        (_, A, E), (_, F, B) = self.terms
        assert A is not None
        assert B is not None
        left = Pencil(A, F)
        return left, left if A is B and E is F else Pencil(B, E)

    @cached_property
    def C(self) -> Factors:
        """The constant term, compressed. If it is `hermitian`, then so is the solution."""
        C = constant_term(self)
        pairs = {(sign, id(L), id(R)) for sign, L, R in self.terms}
        if pairs == {(sign, R, L) for sign, L, R in pairs}:
            return C.symmetrised().compress()
        return Factors(C.left, C.core, C.right.view(), C.rows, C.columns).compress()

    @cached_property
    def real(self) -> bool:
        """Whether all data are real, and so the solution."""
        C = constant_term(self)
        operators = self._operators.values()
        return all(map(np.isrealobj, (C.left, C.core, C.right))) and all(
            operator.structure.real for operator in operators
        )

    @cached_property
    def _given(self) -> Factors:
        C: Any = self._matrices["C"]
        if isinstance(C, LowRank):
            return import_factors(C, "C", self._backend, self.rows, self.columns)
        return as_factors(self._backend.block(C, "C", self.rows), self.rows, self.columns)


def constant_term(problem: Problem) -> Factors:
    """`C` as the user gave it, which is what answers are checked against."""
    return problem._given


def as_factors(matrix: Any, rows: Layout, columns: Layout) -> Factors:
    """The local rows of a full matrix as that matrix times the identity."""
    identity = np.eye(columns.local_size, columns.size, k=columns.owned.start)
    return Factors(matrix, np.eye(columns.size), identity, rows, columns)
