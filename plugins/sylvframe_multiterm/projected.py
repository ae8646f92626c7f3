"""The projected equation `Σ Lᵢ Y Rᵢᴴ + C = 0`, and the Krylov methods that solve it.

It has as many terms as the large one, so no direct method applies.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sylvframe.toolkit import Array, Layout, frobenius, gemm
from sylvframe_multiterm.inverses import (
    Inverse,
    for_any_terms,
    for_definite_terms,
    for_least_squares,
    sandwich,
)
from sylvframe_multiterm.sides import Basis
from sylvframe_multiterm.two_terms import TwoTerms, nearest_two_terms, rayleigh_quotients

_MOST_STEPS = 400
_RESTART, _KRYLOV_ENTRIES = 25, 2**22  # GCR keeps so many vectors, or more within so many entries
_STAGNANT = 0.1  # of the residual: a shorter step leaves it almost as it was
_WORTH_SHARING = 3e7  # operations of one product with all terms
_LEAST_GAIN = 1e-3  # of the squared residual: least squares ends when three steps remove less


@dataclass(frozen=True)
class _Terms:
    """The `ranks` share the terms among them. All else is repeated on each. It is collective."""

    left: Array
    right: Array
    ranks: Any

    def __call__(self, Y: Array) -> Array:
        total = np.zeros((self.left.shape[1], self.right.shape[1]), Y.dtype, order="F")
        for term in range(self.ranks.rank, len(self.left), self.ranks.size):
            total += sandwich(self.left[term], Y, self.right[term])
        return self.ranks.sum(total)

    def adjoint(self) -> _Terms:
        left, right = (M.conj().transpose(0, 2, 1) for M in (self.left, self.right))
        return _Terms(left, right, self.ranks)


class Core(NamedTuple):
    Y: Array
    solved: bool
    """Whether it meets the aim."""
    two_terms: TwoTerms


Method = Callable[[_Terms, Inverse, Array, float], Iterator[tuple[Array, bool]]]
"""For a constant term and an aim for the residual, the updates, and whether each has met that."""


def solve_core(left: Basis, right: Basis, C: Array, start: Array, aim: float) -> Core:
    """Improve the `start` until the projected residual has the norm `aim`. Collective."""
    ranks, lefts, rights = left.side.layout.ranks, left.terms, right.terms
    operations = len(lefts) * lefts.shape[1] * start.shape[1] * (len(start) + rights.shape[1])

    def on(team: Any) -> Core:
        method, inverse, two = team.once(partial(_plan, left, right))
        terms, Y, solved = _Terms(lefts, rights, team), start.copy(), False
        inverse = partial(_real_part, inverse) if np.isrealobj(Y) else inverse
        updates = method(terms, inverse, -(terms(Y) + C), aim)
        for _, (update, met) in zip(range(_MOST_STEPS), updates, strict=False):
            if not team.all(np.isfinite(update).all()):
                break
            Y += update
            if solved := team.all(met):
                break
        return team.once(lambda: Core(Y, solved, two))

    return on(ranks) if operations > _WORTH_SHARING else ranks.once(lambda: on(Layout.of(0).ranks))


def _plan(left: Basis, right: Basis) -> tuple[Method, Inverse, TwoTerms]:
    galerkin, hermitian = (
        (left.galerkin, right.galerkin),
        left.side.hermitian and right.side.hermitian,
    )
    one, other = (rayleigh_quotients(terms) for terms in galerkin)
    if hermitian:  # a real basis has had imaginary parts added
        one, other = one.real, other.real
    two = nearest_two_terms(one, other, real=hermitian or np.isrealobj(left.V))
    if left.least_squares:
        return _least_squares, for_least_squares((left.terms, right.terms), galerkin, two), two
    if hermitian and (inverse := for_definite_terms(*galerkin, two)) is not None:
        return _conjugate_gradients, inverse, two
    return _conjugate_residuals, for_any_terms(*galerkin, two), two


def _real_part(inverse: Inverse, G: Array) -> Array:
    return np.asfortranarray(inverse(G).real)


def _dot(A: Array, B: Array) -> Any:
    return np.einsum("ij,ij->", A.conj(), B)


def _conjugate_gradients(
    terms: _Terms, inverse: Inverse, R: Array, aim: float
) -> Iterator[tuple[Array, bool]]:
    """Terms that turn out to be indefinite are left to the generalised conjugate residuals."""
    P = Z = inverse(R)
    product = _dot(R, Z).real
    while True:
        image = terms(P)
        length = product / _dot(P, image).real
        if not terms.ranks.all(length > 0):
            yield from _conjugate_residuals(terms, inverse, R, aim)
        R = R - length * image
        yield length * P, frobenius(R) <= aim
        Z, before = inverse(R), product
        product = _dot(R, Z).real
        P = Z + product / before * P


def _conjugate_residuals(
    terms: _Terms, inverse: Inverse, R: Array, aim: float
) -> Iterator[tuple[Array, bool]]:
    """Restarted GCR, whose iterates are those of GMRES.

    After a step that has hardly changed the residual, its image gives the next direction, as in
    simpler GMRES. The residual would give the same direction again.
    """
    shape, count = R.shape, max(_RESTART, min(_MOST_STEPS, _KRYLOV_ENTRIES // R.size))
    directions, units = (np.empty((R.size, count), R.dtype, order="F") for _ in range(2))
    source = r = R.reshape(-1, 1, order="F")
    while True:
        for step in range(count):
            P = inverse(source.reshape(shape, order="F"))
            p, image = (M.reshape(-1, 1, order="F") for M in (P, terms(P)))
            overlaps = gemm(units[:, :step], image, adjoint=True)
            p, image = (
                p - gemm(directions[:, :step], overlaps),
                image - gemm(units[:, :step], overlaps),
            )
            size = frobenius(image) or 1
            directions[:, [step]], units[:, [step]] = p / size, image / size
            length = _dot(image, r) / size
            r = r - length / size * image
            source = r if terms.ranks.all(abs(length) > _STAGNANT * frobenius(r)) else image / size
            yield (length / size * p).reshape(shape, order="F"), frobenius(r) <= aim
        source = r


def _least_squares(
    terms: _Terms, inverse: Inverse, R: Array, aim: float
) -> Iterator[tuple[Array, bool]]:
    """CGLS: conjugate gradients on the normal equations, with the residual itself kept."""
    adjoint, squares = terms.adjoint(), [frobenius(R) ** 2]
    P = Z = inverse(gradient := adjoint(R))
    product = _dot(gradient, Z).real
    while True:
        image = terms(P)
        # The usual `product` for the numerator lets the residual grow once rounding dominates.
        length = _dot(image, R).real / (frobenius(image) ** 2 or 1)
        R = R - length * image
        squares.append(frobenius(R) ** 2)
        settled = len(squares) > 3 and squares[-1] > (1 - _LEAST_GAIN) * squares[-4]
        yield length * P, settled or squares[-1] <= aim**2
        Z, before = inverse(gradient := adjoint(R)), product
        product = _dot(gradient, Z).real
        P = Z + product / (before or 1) * P
