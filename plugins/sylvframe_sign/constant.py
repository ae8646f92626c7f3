"""The third iterate, `C ← (c C + A⁻¹ C B⁻ᴴ / c) / 2`, as a full matrix or as factors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from sylvframe import Problem
from sylvframe.toolkit import Array, Factors, Layout, added, frobenius, norm
from sylvframe_sign.algebra import Algebra, Dense


class Constant(Protocol):
    """Its methods are collective. A factor that is `None` is the identity."""

    def between(self, A: Dense | None, B: Dense | None) -> Constant:
        """`A C Bᴴ`."""

    def mix(self, a: float, A: Dense, B: Dense, b: float) -> Constant:
        """`a C + b A C Bᴴ`."""

    def times(self, factor: float) -> Factors | Array:
        """A multiple of it that outlives the algebra."""

    @property
    def held(self) -> Dense | None:
        """What the algebra has to keep of it."""


@dataclass(frozen=True)
class Full:
    held: Dense
    hermitian: bool = False

    def between(self, A: Dense | None, B: Dense | None) -> Full:
        if A is None and B is None:
            return self
        if self.hermitian and A is B and A is not None:
            return Full(self.held.congruence(A), hermitian=True)
        C = self.held if A is None else A @ self.held
        return Full(C if B is None else C @ B.adjoint())

    def mix(self, a: float, A: Dense, B: Dense, b: float) -> Full:
        image = self.between(A, B)
        return Full(self.held.mix(a, image.held, b), image.hermitian)

    def times(self, factor: float) -> Array:
        return factor * self.held.local()


@dataclass(frozen=True)
class Factored:
    """Section 2.2 of Benner 2004. Each step doubles the width, and an SVD takes it down again."""

    algebra: Algebra
    C: Factors
    held = None

    def between(self, A: Dense | None, B: Dense | None) -> Factored:
        if A is None and B is None:
            return self
        C, (AU, BW) = self.C, self._images(A, B)
        return Factored(self.algebra, Factors(AU, C.core, BW, C.rows, C.columns).compress())

    def mix(self, a: float, A: Dense, B: Dense, b: float) -> Factored:
        AU, BW = self._images(A, B)
        C = self.C
        image = Factors(AU, b * C.core, BW, C.rows, C.columns)
        return Factored(self.algebra, self.times(a).plus(image).compress())

    def times(self, factor: float) -> Factors:
        C = self.C
        return Factors(C.left, factor * C.core, C.right, C.rows, C.columns, orthonormal=True)

    def _images(self, A: Dense | None, B: Dense | None) -> tuple[Array, Array]:
        left = self._image(A, self.C.left)
        return left, left if A is B and self.C.hermitian else self._image(B, self.C.right)

    def _image(self, M: Dense | None, block: Array) -> Array:
        if M is None or block.shape[1] == 0:
            return block
        narrow = Layout.even(M.rows.ranks, block.shape[1])
        return (M @ self.algebra.matrix(block, M.rows, narrow)).local()


def normalised(problem: Problem, algebra: Algebra, R: Factors | Array) -> tuple[Constant, float]:
    """`R` at the norm one, where nothing overflows, and the norm that it had."""
    if isinstance(R, Factors):
        size = frobenius(R.core) or 1
        return Factored(algebra, Factored(algebra, R).times(1 / size)), size
    size = norm(R, problem.rows) or 1
    return Full(algebra.matrix(R / size, problem.rows, problem.columns), problem.hermitian), size


def accumulated(X: Factors | Array | None, Y: Factors | Array) -> Factors | Array:
    """The answer so far, if there is one, plus the correction `Y`."""
    if X is None:
        return Y
    total = added(X, Y)
    return total.compress() if isinstance(total, Factors) else total


def residual(problem: Problem, X: Factors | Array) -> Factors | Array:
    R = problem.residual(X)
    return R.compress(1e-4) if isinstance(R, Factors) else R
