"""A `KSP` for one shifted matrix.

On a real PETSc, a complex system is a real one of twice the order, in which the real and the
imaginary part of each unknown stand side by side, as they do in NumPy's memory.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse as sp

from sylvframe.backends.fill import Fill
from sylvframe.backends.inputs import Matrix
from sylvframe.backends.operator import INNER_TOLERANCE
from sylvframe.backends.petsc.library import COMPLEX_BUILD, PETSc
from sylvframe.backends.petsc.matrices import by_columns, destroying, new_mat, new_shell
from sylvframe.backends.petsc.options import UserOptions
from sylvframe.backends.petsc.recipes import SCIPY_SUPERLU, Recipe, recipes
from sylvframe.backends.scipy.solvers import factorise
from sylvframe.errors import BreakdownError, SingularShiftError
from sylvframe.layout import Layout
from sylvframe.ranks import Array
from sylvframe.toolkit.shifted import BlockMap, Pencil

_REASONS = {
    code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if "DIVERGED" in name
}


class ShiftedMatrix:
    """`scale (A + shift E)` as a `Mat`, made from its local `rows` or from its `product`.

    The scale makes a definite matrix positive, as CG and Cholesky need it, and of norm about one,
    because PETSc's test for a zero pivot is absolute.
    """

    def __init__(
        self,
        layout: Layout,
        shift: complex,
        scale: float,
        *,
        real: bool,
        hermitian: bool,
        rows: Matrix | None = None,
        product: BlockMap | None = None,
    ) -> None:
        self.shift, self.scale, self.rows, self.hermitian = shift, scale, rows, hermitian
        self.real = real and not shift.imag
        self.doubled = not (self.real or COMPLEX_BUILD)
        factor = 2 if self.doubled else 1
        self.layout = Layout(layout.ranks, tuple(factor * offset for offset in layout.offsets))
        if product is not None:
            self.mat = new_shell(lambda x: self.pack(product(self.unpack(x))), self.layout)
        else:
            self.mat = new_mat(_doubled(rows) if self.doubled else rows, self.layout)
        if hermitian and self.real:
            self.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)

    def pack(self, block: Array) -> Array:
        """A block in the unknowns of `mat`."""
        return np.ascontiguousarray(block.T, complex).view(float).T if self.doubled else block

    def unpack(self, block: Array) -> Array:
        return np.ascontiguousarray(block.T).view(complex).T if self.doubled else block


def _doubled(rows: Matrix) -> Matrix:
    """Each entry `a + ib` as the block `[[a, -b], [b, a]]`."""
    a, b = rows.data.real, rows.data.imag
    blocks = np.stack([a, -b, b, a], axis=1).reshape(-1, 2, 2)
    shape = (2 * rows.shape[0], 2 * rows.shape[1])
    return sp.bsr_array((blocks, rows.indices, rows.indptr), shape=shape).tocsr()


def assembled_solver(
    matrices: tuple[Matrix, Matrix | None],
    shift: complex,
    layout: Layout,
    hermitian: bool,
    fill: Fill,
    options: UserOptions,
) -> KspSolver:
    """A solver for `A + shift E`, from the local rows of the two `matrices`. Collective."""
    (A, E), ranks, first = matrices, layout.ranks, layout.owned.start
    rows = A + shift * (sp.eye_array(*A.shape, k=first, format="csr") if E is None else E)
    diagonal = rows.diagonal(first).real
    negative, positive = ranks.all((diagonal < 0).all()), ranks.all((diagonal > 0).all())
    largest = ranks.fold(float(abs(rows.data).max(initial=0)), max)
    if largest == 0:
        raise SingularShiftError(shift)
    scale = (-1 if negative else 1) / largest
    real = np.isrealobj(rows)
    matrix = ShiftedMatrix(
        layout, shift, scale, real=real, hermitian=hermitian and not shift.imag, rows=scale * rows
    )
    # PETSc's Cholesky is for real symmetric matrices; few packages take Hermitian ones.
    choices = recipes(fill, ranks.size, hermitian and real, negative or positive, options)
    if matrix.doubled and len(choices) > 1 and choices[-1].package == SCIPY_SUPERLU:
        choices = choices[-1:]  # it works in complex numbers, at half the cost of doubling
    return KspSolver(matrix, choices, options)


def matrix_free_solver(pencil: Pencil, shift: complex, options: UserOptions) -> KspSolver:
    """A Krylov solver for `A + shift E` that needs products only. Collective."""

    def product(x: Array) -> Array:
        return pencil.A.apply(x) + shift * pencil.mass(x)

    layout, hermitian = pencil.layout, pencil.hermitian and not shift.imag
    ones = np.ones((layout.local_size, 1))
    sign = -1.0 if layout.ranks.all(layout.inner(ones, product(ones))[0, 0].real < 0) else 1.0
    matrix = ShiftedMatrix(
        layout,
        shift,
        sign,
        real=pencil.real,
        hermitian=hermitian,
        product=lambda x: sign * product(x),
    )
    return KspSolver(matrix, [Recipe("none")], options)


class KspSolver:
    """Solves with one matrix, by the first recipe that proves accurate. It owns the matrix."""

    def __init__(self, matrix: ShiftedMatrix, choices: Sequence[Recipe], options: UserOptions):
        self._matrix, self._choices, self._options = matrix, list(choices), options
        self._direct = matrix.rows is not None and not options.iterative
        self._vectors = matrix.mat.createVecs()
        self._ksp: Any = None

    def close(self) -> None:
        for thing in filter(None, (self._ksp, *self._vectors, self._matrix.mat)):
            thing.destroy()

    def __call__(self, block: Array) -> Array:
        matrix = self._matrix
        if matrix.real and np.iscomplexobj(block):
            return self(block.real) + 1j * self(block.imag)
        rhs = matrix.pack(block)
        solution = self._first_solve(rhs) if self._ksp is None else self._solve(rhs)
        solution = solution.real if matrix.real else matrix.unpack(solution)
        solution *= matrix.scale
        return solution

    def _first_solve(self, rhs: Array) -> Array:
        """Factorise. The fast recipes do not pivot, so each has to show that it works."""
        for recipe in self._choices:
            self._ksp = PETSc.KSP().create(self._matrix.layout.ranks.comm)
            try:
                self._set_up(recipe)
                solution = self._solve(rhs)
                if not self._direct or self._is_backward_stable(rhs, solution):
                    return solution
            except SingularShiftError:
                pass
            self._ksp.destroy()
        self._ksp = None
        raise SingularShiftError(self._matrix.shift)

    def _set_up(self, recipe: Recipe) -> None:
        ksp, matrix = self._ksp, self._matrix
        ksp.setOptionsPrefix(self._options.prefix)
        ksp.setOperators(matrix.mat)
        ksp.setType("preonly" if self._direct else "cg" if matrix.hermitian else "gmres")
        ksp.setTolerances(rtol=INNER_TOLERANCE, atol=0)
        if matrix.hermitian and matrix.real:
            matrix.mat.setOption(PETSc.Mat.Option.SPD, recipe.kind != "lu")
        try:
            with destroying(ksp.getPC()) as pc, self._options.defaults(recipe.settings):
                _configure(pc, recipe, matrix)
                ksp.setFromOptions()
                ksp.setUp()
        except PETSc.Error as error:
            if self._options.mention(""):
                raise self._options.rejected(error) from error
            raise BreakdownError(f"PETSc could not factorise a shifted matrix: {error}") from error
        self._blocked = recipe.package == "mumps" and ksp.getType() == "preonly"

    def _solve(self, rhs: Array) -> Array:
        if not self._blocked or rhs.shape[1] < 2:
            return by_columns(self._solve_column, rhs, *self._vectors)
        # MUMPS takes hardly longer for a block than for one column.
        layout = self._matrix.layout
        solution = np.zeros(rhs.shape, PETSc.ScalarType, order="F")
        with ExitStack() as stack:
            B, X, pc = (
                stack.enter_context(destroying(thing))
                for thing in (new_mat(rhs, layout), new_mat(solution, layout), self._ksp.getPC())
            )
            stack.enter_context(destroying(pc.getFactorMatrix())).matSolve(B, X)
        return solution

    def _solve_column(self, b: Any, x: Any) -> None:
        self._ksp.solve(b, x)
        reason = self._ksp.getConvergedReason()
        if reason < 0 and self._direct and self._ksp.getType() == "preonly":
            raise SingularShiftError(self._matrix.shift)
        if reason < 0:
            raise BreakdownError(
                f"the inner solver ({self._ksp.getType()}) failed with {_REASONS[reason]} after"
                f" {self._ksp.getIterationNumber()} steps, at the shift {self._matrix.shift:.6g};"
                f" see the -{self._options.prefix}ksp and -{self._options.prefix}pc options"
            )

    def _is_backward_stable(self, rhs: Array, solution: Array) -> bool:
        ranks = self._matrix.layout.ranks
        if not ranks.all(np.isfinite(solution).all()):
            return False
        defect = rhs - by_columns(self._matrix.mat.mult, solution, *self._vectors)
        error, size = (ranks.fold(abs(M).max(initial=0), max) for M in (defect, solution))
        return bool(error <= 1e-9 * size)  # the largest entry of the matrix is one


def _configure(pc: Any, recipe: Recipe, matrix: ShiftedMatrix) -> None:
    if recipe.package == SCIPY_SUPERLU:
        pc.setType("python")
        pc.setPythonContext(SuperLU(matrix))
        return
    if recipe.kind is not None:
        pc.setType(recipe.kind)
    if recipe.package is not None:
        pc.setFactorSolverType(recipe.package)
    if recipe.package == "petsc":
        pc.setFactorOrdering("nd")


class SuperLU:
    """SciPy's sparse LU as a `PC`, so that the `KSP` options and `-log_view` cover it too."""

    def __init__(self, matrix: ShiftedMatrix) -> None:
        self._matrix = matrix
        self._solve = factorise(matrix.rows, matrix.shift)

    def apply(self, _pc: Any, b: Any, x: Any) -> None:
        rhs = self._matrix.unpack(b.getArray(readonly=True)[:, None])
        rhs = rhs.real if self._matrix.real else rhs
        try:
            x.getArray()[:] = self._matrix.pack(self._solve(rhs))[:, 0]
        except SingularShiftError:
            x.set(np.inf)
