"""From an equation in NumPy and SciPy to the same equation in PETSc."""

from __future__ import annotations

from typing import Any, TypeVar, cast

from sylvframe.backends import backend_on
from sylvframe.backends.base import Backend
from sylvframe.backends.inputs import as_matrix, is_petsc, require_same_everywhere, values
from sylvframe.equations.kinds import Equation
from sylvframe.equations.lowrank import LowRank
from sylvframe.errors import InputError
from sylvframe.linalg.blocks import dense
from sylvframe.parallel.exchange import dealt
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Matrix

AnyEquation = TypeVar("AnyEquation", bound=Equation)


def distribute(equation: AnyEquation | None, comm: Any) -> AnyEquation:
    """The same equation with its matrices as PETSc objects, spread evenly over `comm`.

    Collective. Either every rank passes the whole equation, and keeps its own rows of it, or the
    first rank passes it and the others pass `None`. `comm` is of mpi4py or of PETSc. Matrices
    that are PETSc objects already stay as they are.
    """
    if comm is None:
        raise InputError("expected a communicator of mpi4py or PETSc, not None")
    with backend_on(comm) as backend:
        ranks = backend.ranks
        with ranks.together():
            if not isinstance(equation, Equation) and (ranks.rank == 0 or equation is not None):
                raise InputError(f"expected an equation, not {type(equation).__name__}")
        given = {} if equation is None else equation.arguments()
        kind, absent = ranks.once(lambda: (type(equation), {k: given[k] is None for k in given}))
        spread = _Spreader(backend, everywhere=ranks.all(equation is not None))
        matrices = {k: None if absent[k] else spread(given.get(k), k) for k in absent}
        return cast(AnyEquation, cast(type[Equation], kind).from_arguments(matrices))


class _Spreader:
    """Spreads matrices as the first rank has them. One that appears twice is spread once."""

    def __init__(self, backend: Backend, everywhere: bool) -> None:
        self._backend, self._ranks, self._everywhere = backend, backend.ranks, everywhere
        self._done: dict[int, Any] = {}

    def __call__(self, matrix: Any, name: str, factor: bool = False) -> Any:
        low_rank = isinstance(matrix, LowRank)
        key, core = self._ranks.once(lambda: (id(matrix), matrix.core if low_rank else None))
        if core is not None:
            left, right = (matrix.left, matrix.right) if low_rank else (None, None)
            return LowRank(self(left, name, factor=True), self(right, name, factor=True), core)
        if self._ranks.all(is_petsc(matrix)):
            return matrix
        if key not in self._done:
            rows, layout = self._rows(matrix, name)
            self._done[key] = self._backend.export(dense(rows) if factor else rows, layout)
        return self._done[key]

    def _rows(self, matrix: Any, name: str) -> tuple[Matrix, Layout]:
        ranks = self._ranks
        with ranks.together():
            whole: Matrix = None if matrix is None else as_matrix(matrix, name)
        if self._everywhere:
            require_same_everywhere(whole, name, ranks)
            layout = Layout.even(ranks, whole.shape[0])
            rows = whole[layout.owned]
        else:
            rows, layout = dealt(whole, ranks)
        if ranks.all(not values(rows).imag.any()):
            return rows.real.copy(), layout
        self._backend.require_complex(name)
        return rows.copy(), layout
