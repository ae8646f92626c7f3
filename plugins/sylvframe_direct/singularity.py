"""Finding the eigenvalues that make an equation singular, and naming them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from sylvframe import (
    DiscreteLyapunov,
    Lyapunov,
    MultiTerm,
    Problem,
    SingularEquationError,
    Step,
)
from sylvframe.toolkit import EPS, Array, BreakdownError, gemm, norm, refined
from sylvframe_direct.sides import Sides, norms
from sylvframe_direct.spread import Reduced

BLUR = 8 * EPS
"""How far rounding moves a reduced matrix, relative to its norm."""

CLOSE = 1e-2
"""A relative gap that rounding can open within a defective eigenvalue."""

_HUGE = 1e-3 / EPS  # the terms of an equation over its C, from which the residual shows nothing
_ONE_DIGIT, _ALL_DIGITS = 0.1, 100 * EPS  # the relative errors of answers that have them
_GAIN = 1e-3  # of the first error that leaves a digit: a later one this small shows convergence


@dataclass(frozen=True)
class Collision:
    """An eigenvalue of each side as `(alpha, beta)`, and how close they are to colliding."""

    margin: float
    """Their distance in units of rounding."""
    left: tuple[complex, complex]
    right: tuple[complex, complex]
    gap: float = 0
    """Their distance relative to the eigenvalues, which may be far smaller than the norms."""
    cancels: bool = True
    """Whether they come close by cancellation, and not only because both are small."""


def diagonal(sides: Sides, left: Reduced, right: Reduced) -> Array:
    """This rank's rows of the numbers that substitution divides by."""
    owned, coupling = sides.left.layout.owned, sides.coupling
    mine = np.array([left.alpha[owned], coupling.sign * left.beta[owned]])
    return gemm(mine.T, np.array(coupling.partners(right.alpha, right.beta)).conj())


def closest(sides: Sides, left: Reduced, right: Reduced, divisors: Array) -> Collision:
    """The pair whose divisor is smallest beside its own rounding error. Collective."""
    layout, partners = sides.left.layout, sides.coupling.partners
    (a, e), (b, f) = (
        (pencil.A.structure.norm, 0 if pencil.E is None else pencil.E.structure.norm)
        for pencil in (sides.left, sides.right)
    )
    # Each factor of each product has an error, unless it belongs to the identity.
    of_left = np.array(partners(b, f)) @ abs(np.array([left.alpha, left.beta]))
    of_right = np.array([a, e]) @ abs(np.array(partners(right.alpha, right.beta)))
    margins = abs(divisors)
    with np.errstate(all="ignore"):
        margins /= np.add.outer(of_right, of_left[layout.owned] + np.finfo(float).tiny).T
    mine = (np.inf, 0, 0)
    if margins.size:
        j, i = divmod(int(margins.T.argmin()), len(margins))
        mine = (float(margins[i, j]) / BLUR, layout.owned.start + i, j)
    margin, i, j = layout.ranks.fold(mine, min)
    pair = (left.alpha[i], left.beta[i]), (right.alpha[j], right.beta[j])
    (alpha, beta), (first, second) = pair[0], partners(*pair[1])
    divisor = abs(alpha * np.conj(first) + sides.coupling.sign * beta * np.conj(second))
    # An eigenvalue at zero is measured against a small part of the largest one.
    size = np.dot(_sizes(left, i), partners(*_sizes(right, j)))
    gap = float(divisor / size) if size else float(divisor > 0)
    cancels = divisor <= CLOSE * (abs(alpha * first) + abs(beta * second))
    return Collision(margin, *pair, gap, bool(cancels))


def _sizes(side: Reduced, index: int) -> tuple[float, float]:
    alpha, beta = (abs(part[index]) + abs(part).max() / 100 for part in (side.alpha, side.beta))
    return alpha, beta


def require_apart(problem: Problem, sides: Sides, collision: Collision) -> None:
    if not (collision.margin == 0 or (collision.margin <= 1 and not problem.graded)):
        return
    cause, value = _cause(problem, sides, collision), _eigenvalues(sides, collision)[0]
    if collision.margin == 0 or collision.cancels:
        raise SingularEquationError(f"the equation is singular: {cause}").at(value)
    # Nothing cancels, so the eigenvalues are either lost in rounding, or too uncertain to name.
    if not all(value in (0, np.inf, None) for value in _eigenvalues(sides, collision)):
        cause = f"its condition number is above {1 / BLUR:.0e}"
    raise SingularEquationError(f"the equation is singular to working precision: {cause}").at(value)


def within_rounding(
    problem: Problem, sides: Sides, collision: Collision, condition: float
) -> SingularEquationError:
    """The error for an equation that a change within rounding could make singular."""
    cause = f"its condition number is about {condition:.0e}"
    if collision.cancels:
        cause = _cause(problem, sides, collision, nearly="nearly ")
    error = SingularEquationError(f"the equation is singular to working precision: {cause}")
    return error.at(_eigenvalues(sides, collision)[0])


def steps(
    problem: Problem,
    sides: Sides,
    solve: Callable[[Array], Array],
    suspect: Callable[[], Collision],
) -> Iterator[Step]:
    """The refined answers of a direct method, and the cause if they fall far short.

    Rounding splits a defective eigenvalue widely, so that its collision shows only in a huge `X`.
    """
    outcome = yield from refined(problem, solve)
    if not outcome.meaningless:
        return
    if problem.graded:
        raise BreakdownError(
            "the large rows of a coefficient drown the small ones in rounding; look for a nearly"
            " singular mass matrix, or for penalty rows that could be eliminated"
        )
    growth = outcome.rounding / EPS
    if (collision := suspect()).gap < CLOSE and collision.cancels:
        raise within_rounding(problem, sides, collision, growth)
    raise BreakdownError(
        f"the equation is too ill-conditioned for double precision, with terms {growth:.0e} times"
        " as large as C; its coefficients are far from normal, or in units of very different sizes"
    )


def once_convincing(
    problem: Problem, sides: Sides, refinement: Iterator[Step], suspect: Callable[[], Collision]
) -> Iterator[Step]:
    """The `steps`. Those with a huge `X` beside a collision are held back until they converge.

    In the factorisation of a matrix of small integers, rounding errors can cancel exactly. A single
    correction is then small by chance, although the equation is singular.
    """
    first, converging, refusal = None, False, None
    for step in refinement:
        collision, error, refusal = suspect(), step.error, None
        close = collision.gap < CLOSE and collision.cancels and not problem.graded
        if close and error is not None and error < _ONE_DIGIT and not converging:
            first = first or error
            converging = error <= max(_GAIN * first, _ALL_DIGITS)
            growth = problem.rounding(norm(np.asarray(step.answer()), problem.rows)) / EPS
            if growth >= _HUGE and not converging:
                refusal = within_rounding(problem, sides, collision, growth)
                continue
        yield step
    if refusal is not None:
        raise refusal


def _eigenvalues(sides: Sides, collision: Collision) -> list[complex | None]:
    """In the order of the equation as it was given. A singular pencil has none."""
    found = [(sides.left, collision.left), (sides.right, collision.right)]
    values: list[complex | None] = []
    for pencil, (alpha, beta) in found[:: -1 if sides.swapped else 1]:
        a, e = norms(pencil)
        if beta == 0 or (pencil.E is not None and abs(beta) <= BLUR * e):
            values.append(None if pencil.E is not None and abs(alpha) <= BLUR * a else np.inf)
        else:
            values.append(_rounded(alpha / beta, BLUR * a / abs(beta)))
    return values


def _cause(problem: Problem, sides: Sides, collision: Collision, nearly: str = "") -> str:
    values, titles = _eigenvalues(sides, collision), _titles(problem, sides)
    equation, (one, other) = problem.equation, values
    if one is None or other is None:
        return f"the pencil {titles[values.index(None)]} is singular at every shift"
    if isinstance(equation, Lyapunov) and np.inf in values:
        return (
            f"the mass matrix E is {nearly}singular; gramian(Model(A, B, C, E=E)) takes such an E"
        )
    if sides.coupling.crossed and one == other == np.inf and not isinstance(equation, MultiTerm):
        return f"the mass matrices F and E are both {nearly}singular"
    relation = "add up to zero"
    if not sides.coupling.crossed:
        relation = f"multiply to {'one' if sides.coupling.sign < 0 else 'minus one'}"
    return (
        f"the eigenvalue {one:.6g} of {titles[0]} and the eigenvalue {other.conjugate():.6g} of"
        f" {titles[1]} {nearly}{relation}"
    )


def _rounded(value: complex, blur: float) -> complex:
    real, imaginary = (part if abs(part) > blur else 0.0 for part in (value.real, value.imag))
    return complex(real, imaginary) if imaginary else float(real)


def _titles(problem: Problem, sides: Sides) -> list[str]:
    """The names of the two pencils, in the order of the equation as it was given."""
    equation = problem.equation
    names = [("A", "F"), ("B", "E")]
    if isinstance(equation, Lyapunov | DiscreteLyapunov):
        names = [("A", "E"), ("Aᴴ", "Eᴴ")]
    if isinstance(equation, MultiTerm):
        j, k = (1, 2) if problem.terms[0][1] is not None else (2, 1)
        names = [(f"A{j}", f"A{k}"), sides.coupling.partners(f"B{j}", f"B{k}")]
    pencils = [sides.left, sides.right][:: -1 if sides.swapped else 1]
    return [A if p.E is None else f"({A}, {E})" for p, (A, E) in zip(pencils, names, strict=True)]
