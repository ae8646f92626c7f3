"""The cheapest way to diagonalise a pencil, by what is known of its structure."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sylvframe import Operator, Problem
from sylvframe.toolkit import TIME, Array, Layout, Matrix, Pencil, adjoint, dense, gemm
from sylvframe_direct import costs
from sylvframe_direct.forms import Form
from sylvframe_direct.householder import eigh
from sylvframe_direct.spread import Reduction

_MOST_GRADING = 100  # of the scaling that makes a tridiagonal matrix symmetric
_SAFELY_DEFINITE = 1e-8  # eigh loses as many digits as the condition number of the mass matrix has


@dataclass(frozen=True)
class Plan:
    reduction: Reduction
    cost: float = 0
    memory: int = 0
    """The numbers that it takes. Without dense eigenvectors they are too few to count."""
    sine: bool = False
    """Whether the form leaves out its eigenvectors, which are the `SineTransform`."""


class Bands(NamedTuple):
    below: Array
    on: Array
    above: Array

    @property
    def diagonal(self) -> bool:
        return not (self.below.any() or self.above.any())

    @property
    def constant(self) -> bool:
        """Whether the matrix is a symmetric Toeplitz one."""
        beside = np.concatenate([self.below, self.above])
        return bool((self.on == self.on[0]).all() and (beside == beside[:1]).all())


def plan(problem: Problem, pencil: Pencil) -> Plan:
    """Collective."""
    n = pencil.layout.size
    A = _bands(problem, pencil.A)
    E = Bands(np.zeros(n - 1), np.ones(n), np.zeros(n - 1))
    if A and (mass := E if pencil.E is None else _bands(problem, pencil.E)):
        if A.diagonal and mass.diagonal:
            return Plan(lambda *_: Form(alpha=A.on, beta=mass.on))
        if A.constant and mass.constant:
            return Plan(lambda *_: Form(alpha=_sine_values(A), beta=_sine_values(mass)), sine=True)
        scaling = _symmetrising_scaling(A, mass) if pencil.real else None
        if pencil.layout.ranks.all(scaling is not None):
            assert scaling is not None
            cost = TIME.tridiagonal_eigenproblem(n)
            return Plan(lambda *_: _tridiagonal(A, mass.on, scaling), cost, 3 * n**2)
    if pencil.hermitian:
        factor = 1 if pencil.E is None else TIME.definite_pencil_factor
        return Plan(hermitian_form, factor * TIME.hermitian_eigenproblem(n), 6 * n**2)
    cost = TIME.eigenvectors_factor * costs.schur_form(pencil) + TIME.eigenvectors_start
    return Plan(_general, cost, 12 * n**2)


def _bands(problem: Problem, operator: Operator) -> Bands | None:
    """The three diagonals of a tridiagonal matrix, whole on every rank."""
    rows, layout = problem.entries(operator), operator.layout
    if rows is None:
        return None
    mine = [rows.diagonal(layout.owned.start + k) for k in (-1, 0, 1)]
    stored = np.count_nonzero(rows.data if sp.issparse(rows) else rows)
    if not layout.ranks.all(stored == sum(map(np.count_nonzero, mine))):
        return None
    return Bands(*map(np.concatenate, zip(*layout.ranks.collect(mine), strict=True)))


def _sine_values(bands: Bands) -> Array:
    """`a + 2b cos θ`, written so that the small eigenvalues of a Laplacian keep their digits."""
    n, a, b = len(bands.on), bands.on[0], bands.above[0]
    return (a + 2 * b) - 4 * b * np.sin(np.pi * np.arange(1, n + 1) / (2 * n + 2)) ** 2


@dataclass(frozen=True)
class SineTransform:
    """The eigenvectors of every symmetric tridiagonal Toeplitz matrix. It is its own inverse."""

    layout: Layout

    def left(self, X: Array) -> Array:
        columns = Layout.even(self.layout.ranks, X.shape[1])
        return adjoint(self.right(adjoint(X, self.layout, columns)), columns, self.layout)

    def right(self, X: Array) -> Array:
        from scipy.fft import dst  # slow to import, and every solve loads this module

        return dst(X, type=1, axis=1, norm="ortho") if X.size else X


def _symmetrising_scaling(A: Bands, E: Bands) -> Array | None:
    """The diagonal `D` that makes `D⁻¹ E⁻¹ A D` symmetric, if there is a mild one."""
    if not (E.diagonal and E.on.all()):
        return None
    below, above = A.below / E.on[1:], A.above / E.on[:-1]
    if (np.sign(below) != np.sign(above)).any():
        return None
    ratios = np.divide(below, above, out=np.ones_like(below), where=above != 0)
    logarithms = np.concatenate([[0], np.cumsum(np.log(ratios)) / 2])
    return np.exp(logarithms) if np.ptp(logarithms) <= np.log(_MOST_GRADING) else None


def _tridiagonal(A: Bands, mass: Array, scaling: Array) -> Form:
    beside = A.above / mass[:-1] * scaling[1:] / scaling[:-1]
    values, V = la.eigh_tridiagonal(A.on / mass, beside, check_finite=False)
    size = abs(mass).max()
    P, Z = V.T * (size / mass / scaling), scaling[:, None] * V
    return Form(alpha=size * values, beta=np.full(len(V), size), P=P, Z=Z)


def hermitian_form(A: Matrix, E: Matrix | None) -> Form:
    """By `eigh` if either matrix is definite. Other Hermitian pencils have no advantage."""
    A = dense(A)
    if E is None:
        values, Z = eigh(A)
        return Form(alpha=values, beta=np.ones(len(A)), P=Z.conj().T, Z=Z)
    E = dense(E)
    if form := _definite(A, E):
        return form
    if form := _definite(E, A):
        return replace(form, alpha=form.beta, beta=form.alpha)
    return _general(A, E)


def _definite(A: Array, E: Array) -> Form | None:
    sign = np.sign(E[0, 0].real)
    potrf, pocon = la.get_lapack_funcs(["potrf", "pocon"], [E])
    factor, failed = potrf(sign * E)
    if failed or pocon(factor, la.norm(E, 1))[0] < _SAFELY_DEFINITE:
        return None
    values, Z = la.eigh(A, sign * E, driver="gvd", check_finite=False)
    lengths = np.linalg.norm(Z, axis=0)
    Z /= lengths
    return Form(alpha=values / lengths**2, beta=sign / lengths**2, P=Z.conj().T, Z=Z)


def _general(A: Matrix, E: Matrix | None) -> Form:
    """`A Z = W diag(alpha)` and `E Z = W diag(beta)`, so that `P = W⁻¹` and `E` is not inverted."""
    A, E = dense(A), None if E is None else dense(E)
    size = abs(A).max() or 1  # LAPACK's own scaling of extreme entries is not always undone
    (alpha, beta), Z = la.eig(A / size, E, homogeneous_eigvals=True, check_finite=False)
    alpha = alpha * size
    if np.isrealobj(Z) and not alpha.imag.any():
        alpha, beta = alpha.real, beta.real
    W = Z
    if E is not None:
        # Each column comes from the matrix in which it is the longer.
        by_A = abs(alpha) * abs(E).max() > abs(beta) * abs(A).max()
        divisors = np.where(by_A, alpha, np.where(beta == 0, 1, beta))
        W = np.where(by_A, gemm(A, Z), gemm(E, Z)) / divisors
    P, condition = W, np.inf
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        P = np.linalg.inv(W)
        # The norms are those of a typical column, so that a unitary W scores one.
        condition = float(np.linalg.norm(W, axis=0) @ np.linalg.norm(P, axis=1)) / len(W)
    return Form(alpha=alpha, beta=beta, P=P, Z=Z, condition=condition)
