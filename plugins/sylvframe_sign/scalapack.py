"""Dense matrices in ScaLAPACK's two-dimensional layout, through PETSc.

PETSc makes such a matrix only if its rows and columns deal out equally among the ranks, so each one
is padded with zeros to a multiple of their number.
"""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from sylvframe.toolkit import Array, Layout, move_rows
from sylvframe.toolkit.petsc import PETSc, destroying, has_package
from sylvframe_sign.algebra import Dense


def available() -> bool:
    return has_package("scalapack")


class ScalapackAlgebra:
    """A `Mat` has to be destroyed at a point that all ranks reach, so they are all listed here."""

    def __init__(self, real: bool) -> None:
        self.real = real
        self._mats: list[Any] = []
        self._identities: dict[int, Any] = {}

    def matrix(self, local: Array, rows: Layout, columns: Layout) -> Dense:
        return self.own(_converted(move_rows(local, rows, _filled(rows)), rows), rows, columns)

    def identity(self, layout: Layout) -> Any:
        """The padded identity."""
        if layout.size not in self._identities:
            filled = _filled(layout)
            local = np.eye(filled.local_size, layout.size, k=filled.owned.start)
            self._identities[layout.size] = _converted(local, layout)
        return self._identities[layout.size]

    def own(self, mat: Any, rows: Layout, columns: Layout) -> Cyclic:
        self._mats.append(mat)
        return Cyclic(self, mat, rows, columns)

    def keep(self, *matrices: object) -> None:
        kept = {id(matrix.mat) for matrix in matrices if isinstance(matrix, Cyclic)}
        for mat in self._mats:
            if id(mat) not in kept:
                mat.destroy()
        self._mats = [mat for mat in self._mats if id(mat) in kept]

    def close(self) -> None:
        self.keep()
        while self._identities:
            self._identities.popitem()[1].destroy()


def _share(size: int, layout: Layout) -> int:
    return -(-size // layout.ranks.size)


def _filled(layout: Layout) -> Layout:
    """The true rows of a padded matrix: the first ranks are full, and the padding comes last."""
    share, ranks = _share(layout.size, layout), layout.ranks
    return Layout(ranks, tuple(min(k * share, layout.size) for k in range(ranks.size + 1)))


def _converted(local: Array, rows: Layout) -> Any:
    """A new ScaLAPACK `Mat`, from this rank's rows under the filled layout."""
    ranks, shares = rows.ranks, [_share(size, rows) for size in (rows.size, local.shape[1])]
    padded = np.zeros((shares[0], shares[1] * ranks.size), PETSc.ScalarType, order="F")
    padded[: len(local), : local.shape[1]] = local
    sizes = [(share, share * ranks.size) for share in shares]
    mat = PETSc.Mat().createDense(sizes, array=padded.ravel("F"), comm=ranks.comm)
    with destroying(mat) as dense:
        dense.assemble()
        return dense.convert("scalapack", PETSc.Mat())


@dataclass(frozen=True)
class Cyclic:
    algebra: ScalapackAlgebra
    mat: Any
    rows: Layout
    """The layout in which `local` hands the rows out."""
    columns: Layout

    def _copy(self) -> Cyclic:
        return self.algebra.own(self.mat.duplicate(copy=True), self.rows, self.columns)

    def local(self) -> Array:
        filled, dense = _filled(self.rows), self.mat.convert("dense", PETSc.Mat())
        entries = dense.getDenseArray(readonly=True)[: filled.local_size, : self.columns.size]
        entries = np.array(entries.real if self.algebra.real else entries, order="F")
        dense.destroy()
        return move_rows(entries, filled, self.rows)

    def __matmul__(self, other: Cyclic) -> Cyclic:
        return self.algebra.own(self.mat.matMult(other.mat), self.rows, other.columns)

    def congruence(self, A: Cyclic) -> Cyclic:
        return A @ self @ A.adjoint()

    def scaled(self, factor: float) -> Cyclic:
        scaled = self._copy()
        scaled.mat.scale(factor)
        return scaled

    def mix(self, a: float, other: Cyclic, b: float) -> Cyclic:
        mixed = self.scaled(a)
        mixed.mat.axpy(b, other.mat)
        return mixed

    def shifted(self, shift: float) -> Cyclic:
        shifted = self._copy()
        shifted.mat.axpy(shift, self.algebra.identity(self.rows))
        return shifted

    def adjoint(self) -> Cyclic:
        mat = self.mat.transpose(PETSc.Mat())
        mat.conjugate()
        return self.algebra.own(mat, self.columns, self.rows)

    def inverse(self) -> Cyclic:
        identity, inverse = self.algebra.identity(self.rows), self._copy()
        with ExitStack() as stack:
            regular, pc = identity.duplicate(copy=True), PETSc.PC().create(self.mat.getComm())
            stack.callback(regular.destroy)
            stack.callback(pc.destroy)
            regular.scale(-1)
            regular.shift(1)  # which leaves ones in the padding alone
            regular.axpy(1, self.mat)
            pc.setOperators(regular)
            pc.setType("lu")
            pc.setFactorSolverType("scalapack")
            try:
                pc.setUp()
            except PETSc.Error as error:  # pdgetrf tells every rank of a zero pivot
                if "getrf" not in str(error):
                    raise
                raise np.linalg.LinAlgError from error
            factor = pc.getFactorMatrix()
            stack.callback(factor.destroy)
            factor.matSolve(identity, inverse.mat)
        return inverse

    def norm(self) -> float:
        return float(self.mat.norm(PETSc.NormType.FROBENIUS))
