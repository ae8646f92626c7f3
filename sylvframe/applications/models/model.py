"""A linear time-invariant model, as the user gives it."""

from __future__ import annotations

import os
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from sylvframe.backends import backend_on
from sylvframe.backends.base import Backend
from sylvframe.backends.inputs import is_petsc, shape_of
from sylvframe.equations import require_square
from sylvframe.errors import InputError
from sylvframe.io.models import read_model
from sylvframe.io.reading import Reader
from sylvframe.io.spread import Spread
from sylvframe.io.writing import as_path
from sylvframe.toolkit import dense


@dataclass(frozen=True, eq=False)
class Model:
    """`E x' = A x + B u`, `y = C x + D u`, with n states, m inputs and p outputs.

    `A` and `E` are whatever a coefficient of an equation may be, and `B` whatever a factor may be.
    `C` is a p x n matrix, or a vector for one output. A PETSc `Vec`, or each of a list, stands for
    the output `x.dot(vec)`. `D` is a small matrix.
    By default `E` is the identity, and `D` zero.

    >>> Model([[-1.0, 0.0], [0.0, -2.0]], [1.0, 1.0], [1.0, 0.0])
    <Model of order 2 with 1 input and 1 output>
    """

    A: Any
    B: Any
    C: Any
    _: KW_ONLY
    D: Any = None
    E: Any = None

    def __post_init__(self) -> None:
        square = {"A": self.A} if self.E is None else {"A": self.A, "E": self.E}
        require_square({name: shape_of(M, name) for name, M in square.items()})
        n, B, C = self.order, shape_of(self.B, "B"), self._shape_of_C
        if B[0] != n or B[1] == 0:
            raise InputError(f"B is {B[0]} x {B[1]}, but needs {n} rows like A, and a column")
        if C[1] != n or C[0] == 0:
            raise InputError(f"C is {C[0]} x {C[1]}, but needs {n} columns like A, and a row")
        if self.D is not None:
            require_shape(self.D, "D", (C[0], B[1]))

    @property
    def order(self) -> int:
        return shape_of(self.A, "A")[0]

    @property
    def inputs(self) -> int:
        return shape_of(self.B, "B")[1]

    @property
    def outputs(self) -> int:
        return self._shape_of_C[0]

    @property
    def _shape_of_C(self) -> tuple[int, int]:
        rows, columns = shape_of(self.C, "C")
        return (columns, rows) if is_vectors(self.C) else (rows, columns)

    def __repr__(self) -> str:
        m, p = self.inputs, self.outputs
        ends = f"{m} input{'s' * (m > 1)} and {p} output{'s' * (p > 1)}"
        return f"<Model of order {self.order} with {ends}>"


def require_shape(matrix: Any, name: str, shape: tuple[int, int]) -> None:
    """A vector will do for a row too."""
    given = shape_of(matrix, name)
    if given != shape and not (is_vectors(matrix) and given == shape[::-1]):
        raise InputError("{} is {} x {}, but must be {} x {}".format(name, *given, *shape))


def is_vectors(C: Any) -> bool:
    """Whether this is a vector or a list of `Vec`, which elsewhere count as columns."""
    if is_petsc(C):
        return isinstance(C, list | tuple) or not isinstance(C.getSize(), tuple)
    return np.ndim(C) == 1


def load_model(source: str | os.PathLike[str], comm: Any = None) -> Model:
    """The model in a MAT or NPZ file, or in the files `source.A`, `source.B`, and so on.

    It is in NumPy and SciPy, or with a `comm` of mpi4py or PETSc, in PETSc matrices that are spread
    evenly over it. The call is then collective.
    """
    with backend_on(comm) as backend:
        name = backend.ranks.once(lambda: str(as_path(source)))
        return model_on(backend, read_model(Reader(backend.ranks), name, "ABC", "DE"))


def model_on(backend: Backend, stored: dict[str, Spread]) -> Model:
    """From what `read_model` gives. Collective."""
    for name, matrix in stored.items():
        if np.iscomplexobj(matrix.rows):
            backend.require_complex(name)
    A, E, D = stored["A"], stored.get("E"), stored.get("D")
    direct = None if D is None else D.layout.gather(dense(D.rows))
    return Model(
        backend.export(*A),
        backend.export(*stored["B"]),
        backend.export(*stored["C"].adjoint()),
        D=direct if direct is not None and direct.any() else None,  # D = 0 is written in any shape
        E=E and backend.export(*E),
    )
