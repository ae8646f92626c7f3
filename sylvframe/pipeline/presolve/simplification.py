"""What a step of presolve gives, and where it keeps the coefficients that it has made."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import scipy.sparse as sp

from sylvframe.backends.operator import NearNullSpace, near_null_space, set_near_null_space
from sylvframe.equations import Equation
from sylvframe.equations.lowrank import export_factors, parts_of
from sylvframe.linalg.factors import Factors
from sylvframe.linalg.pencils import BlockMap
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array, Matrix
from sylvframe.problem import Problem
from sylvframe.problem.coefficients import Coefficients

Answer = Factors | Array
Moved = Callable[[int, Array], Array]
"""Takes a block of one side's unknowns to those of the simpler problem."""


def unchanged(X: Answer) -> Answer:
    return X


class RowMaps(NamedTuple):
    """What a step does to tall blocks, if both sides of its equation are alike."""

    loads: BlockMap
    """Forward, for a block like a factor of `C`."""
    duals: BlockMap
    """Forward, for a block that `X` multiplies."""
    states: BlockMap
    """Back, for a block like a factor of `X`."""


@dataclass(frozen=True)
class Simplification:
    """A simpler problem, and the maps between its answers and those of the problem before it."""

    note: str
    """What the step did, for the user."""
    problem: Problem
    forward: Callable[[Answer], Answer] = unchanged
    back: Callable[[Answer], Answer] = unchanged
    """It keeps factors orthonormal around a diagonal core."""
    error: float = 0.0
    """The relative error that an inexact step causes in a well-conditioned problem."""
    defect: Callable[[Answer], float] | None = None
    """For an inexact step: the relative residual, in the rows that stay, of what `back` gives."""
    only_permutes: bool = False
    """Whether the residual and the error stay exactly as they are."""
    rows: RowMaps | None = None


class Derived:
    """An equation that presolve has made, in the back end's types. All of it is collective.

    A prepared solver keeps it for as long as its constant terms call for the same one.
    """

    def __init__(
        self,
        origin: Problem,
        matrices: Mapping[str, Any],
        moved: Moved | None = None,
        kind: type[Equation] | None = None,
    ) -> None:
        """Each of the `matrices` is an operator, `None`, or this rank's rows with their layout.

        New rows take the near-null space of the old ones along, by `moved`. The equation is of
        the `kind` of the `origin`, unless another is given.
        """
        self._backend = backend = origin.coefficients.backend
        self._kind = kind or type(origin.equation)
        self._coefficients: Coefficients | None = None
        self._resources, self._of_constant = ExitStack(), ExitStack()
        origin.coefficients.resources.callback(self.close)
        with backend.owning(self._resources):
            new = {id(M): M for M in matrices.values() if isinstance(M, tuple)}
            exports = {key: backend.own(backend.export(*M)) for key, M in new.items()}
        self._near_null = {} if moved is None else _near_null_spaces(origin, matrices, moved)
        self._matrices = {name: exports.get(id(M), M) for name, M in matrices.items()}

    def problem(
        self, like: Problem, C: Factors | Matrix, layouts: tuple[Layout, Layout]
    ) -> Problem:
        """The problem with this constant term, of which the same is asked as of `like`."""
        backend = self._backend
        self._of_constant.close()
        constant = (
            export_factors(C, backend) if isinstance(C, Factors) else backend.export(C, *layouts)
        )
        with backend.owning(self._of_constant):
            for part in parts_of(constant):
                backend.own(part)
        equation = self._kind.from_arguments(self._matrices | {"C": constant})
        if self._coefficients is None:
            with backend.owning(self._resources):
                self._coefficients = Coefficients(equation, backend)
            for name, near_null in self._near_null.items():
                set_near_null_space(self._coefficients.named[name], near_null)
        return Problem(equation, self._coefficients, like.tol, like.rank, like.accuracy)

    def close(self) -> None:
        self._matrices, self._coefficients = {}, None
        self._of_constant.close()
        self._resources.close()


def _near_null_spaces(
    origin: Problem, matrices: Mapping[str, Any], moved: Moved
) -> dict[str, NearNullSpace]:
    """That of a scalar equation is the constant, which a change of units makes worth knowing."""
    found, named = {}, origin.coefficients.named
    for side, names in enumerate(origin.equation.sides()):
        for name in names:
            if (
                name in named
                and name not in found
                and isinstance(new := matrices.get(name), tuple)
                and sp.issparse(new[0])
            ):
                old = near_null_space(named[name]) or NearNullSpace(None)
                found[name] = old.moved(partial(moved, side), named[name].layout, new[1])
    return found
