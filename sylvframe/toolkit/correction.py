"""Correcting an answer by the solution for its residual, whose size estimates the error."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from sylvframe.linalg.blocks import EPS, column_norms, frobenius
from sylvframe.linalg.extended import two_sum
from sylvframe.linalg.factors import Factors
from sylvframe.linalg.full import added, norm
from sylvframe.linalg.operators import Operator
from sylvframe.linalg.sketch import noise
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array
from sylvframe.problem import Problem
from sylvframe.problem.problem import Form

MEANINGLESS = 1e-3
"""A relative residual, true or that of rounding alone, that says nothing of an answer's error."""
NO_DIGIT = 0.1
"""A relative error from which an answer has no correct digit."""
ROUNDING_MARGIN = 100
"""Times `Problem.rounding`: the largest residual that rounding can still explain."""
CORRECTION_TOL = 1e-4
"""The relative residual to which a correction is computed, unless a method solves exactly."""

_MOST_CORRECTIONS = 40
_SLOWEST = 0.8  # the most that a correction may be of the one before it
_EVIDENCE = 1e-3  # of the first correction: a later one this small shows that refinement converges
_PROBES = 2  # random vectors for the rounding errors of factors: one alone may miss a slow mode
_ROUNDINGS = 2  # times ε: the errors in compressing a residual, beside its terms
_MOST_INFLATION = 1e3  # of the error over the last correction, where corrections do not shrink


def corrections(
    problem: Problem, X: Form, solve: Callable[[Form], Form]
) -> Iterator[tuple[Form, float]]:
    """Ever better answers `X + solve(residual)`, each with an estimate of its relative error.

    The estimate is the size of the correction, and so errs on the safe side while corrections
    shrink. Once they do not, the last pair is the best answer with a larger estimate. There is no
    pair if the first residual overflows. Collective.
    """
    before = X = problem.symmetrised(X)
    rest, last, first_size, last_size = None, None, 0.0, math.inf
    for number in range(_MOST_CORRECTIONS):
        if isinstance(X, Factors):
            R = _residual_with_its_doubt(problem, X, seed=number)
        else:
            R = problem.exact_residual(X, rest)
        if not math.isfinite(size_of(problem, R)):
            return
        D = problem.symmetrised(solve(R))
        size, whole = size_of(problem, D), size_of(problem, X)
        first_size = first_size or size
        if last is not None and not size < _SLOWEST * last_size:
            # Corrections that change by the share s of themselves add up to 1 / s times as much.
            change = size_of(problem, added(D, last, -1)) / last_size
            error = max(size, last_size) / max(min(1, change), 1 / _MOST_INFLATION)
            X = X if size < last_size else before
            magnification = _magnification(problem, D, X)
            share = _share(problem, error * magnification, size_of(problem, X))
            unproven = not size < _EVIDENCE * first_size and _is_unproven(problem, whole)
            yield X, max(share, NO_DIGIT * magnification) if unproven else share
            return
        if not math.isfinite(size):
            return
        weighed = size * _magnification(problem, D, X)
        # The first residual of a full X has fewer digits, so its correction sets no standard.
        if isinstance(X, Factors) or rest is not None:
            before, last, last_size = X, D, size
        if isinstance(X, Factors):
            X = added(X, D).compress(0)
            weighed = max(weighed, _rounding_of_factors(problem, X))
        else:  # the rounding errors of X would be magnified in every later correction
            X, rest = two_sum(X, D if rest is None else rest + D)
        yield X, _share(problem, weighed, whole)
        if weighed <= 2 * EPS * whole:
            return


def error_of(problem: Problem, X: Array, solve: Callable[[Array], Array]) -> float | None:
    """An estimate of the relative error of `X`, from one correction. Collective."""
    return next((error for _, error in corrections(problem, X, solve)), None)


def relative_size(problem: Problem, D: Form, X: Form) -> float:
    """That of a correction `D`, in the units in which it is larger. Collective."""
    size = size_of(problem, D) * _magnification(problem, D, X)
    return _share(problem, size, size_of(problem, X))


def size_of(problem: Problem, X: Factors | Array) -> float:
    """The Frobenius norm of an answer or a residual in either form. Collective."""
    return X.norm() if isinstance(X, Factors) else norm(X, problem.rows)


def _magnification(problem: Problem, D: Form, X: Form) -> float:
    """By how much a correction is larger beside `X` in the user's units, if it is."""
    if problem.units is None:
        return 1.0
    of_D, of_X = (problem.units.unknowns.norm(M) / (size_of(problem, M) or 1) for M in (D, X))
    return max(1.0, of_D / of_X) if of_X and math.isfinite(of_D) else 1.0


def _residual_with_its_doubt(problem: Problem, X: Factors, seed: int) -> Factors:
    """The residual of a compressed `X`, plus random terms as large as its own rounding errors.

    Those may hide an error of `X` that is far above them. The solution for the random terms is as
    large as such an error can be.
    """
    R, doubt = problem.residual(X, accurate=True), _rounding_of_products(problem, X)
    assert isinstance(R, Factors)
    R = R.compress(0)
    # What is far below either the residual or the doubt would only make the factors wide.
    R = R.compress(min(1, max(CORRECTION_TOL, doubt / 10 / (R.norm() or 1))))
    if X.rank == 0:
        return R

    def block(factor: Array, layout: Layout, seed: int) -> Array:
        columns = [noise(layout, _PROBES * seed + k) for k in range(_PROBES)]
        return np.hstack([factor[:, :1], math.sqrt(3 / layout.size) * np.hstack(columns)])

    # A rounding error in one factor of a term is multiplied by the other, which is mostly X's.
    left = block(X.left, X.rows, 2 * seed)
    right = left if X.hermitian else block(X.right, X.columns, 2 * seed + 1)
    core = np.diag([0.0] + [doubt] * _PROBES)
    core[0, 1:] = core[1:, 0] = doubt
    return added(R, Factors(left, core, right, X.rows, X.columns)).compress()


def _rounding_of_products(problem: Problem, X: Factors) -> float:
    """The rounding errors in the `accurate` residual of a compressed `X`."""

    def sizes(M: Operator | None, factor: Array, layout: Layout) -> Array:
        """Of the columns of the product. That of a matrix-free operator is not accurate."""
        if M is None or problem.entries(M) is None:
            return np.full(X.rank, 1 if M is None else M.structure.norm)
        return layout.ranks.fold(column_norms(M.apply(factor)), np.hypot)

    values = abs(X.core.diagonal())
    terms = (
        sizes(L, X.left, X.rows) * values * sizes(R, X.right, X.columns)
        for _, L, R in problem.terms
    )
    return _ROUNDINGS * EPS * (problem.scale + sum(map(frobenius, terms)))


def _rounding_of_factors(problem: Problem, X: Factors) -> float:
    """Compression is accurate only beside the largest rows, which need not be the user's."""
    if problem.units is None or X.rank == 0:
        return 0.0
    weights, size = problem.units.unknowns, X.norm()
    return EPS * size * weights.typical() * size / (weights.norm(X) or math.inf)


def _is_unproven(problem: Problem, size: float) -> bool:
    """Whether only converging corrections could vouch for an answer of this norm.

    The solver may then be wrong on whole modes, and so miss their error as well.
    """
    return problem.graded or problem.rounding(size) >= MEANINGLESS


def _share(problem: Problem, error: float, size: float) -> float:
    """The relative error, which is at least that of rounding, unless the solution is zero."""
    if size == 0:
        return math.inf if problem.scale else 0.0
    return max(error / size, EPS) if math.isfinite(error) else math.inf
