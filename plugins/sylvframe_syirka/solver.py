"""`syirka`: interpolate at the mirrored poles of the reduced model, until they stay where they are.

The plain iteration takes up to hundreds of steps, each with a factorisation for every point. Here
the solutions of all steps are kept in a space, and the iteration runs to its end on the equation
projected there, which is cheap. Only then are the points factorised, and the space grows. At a
fixed point it holds the true solutions, so that is one of the plain iteration. The idea is from
Castagnotto and Lohmann 2018, A new framework for H2-optimal model reduction.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from sylvframe import Assessment, InputError, Problem, Step
from sylvframe.toolkit import (
    EPS,
    MOST_COLUMNS,
    TIME,
    BreakdownError,
    HalfPlane,
    SingularShiftError,
    assess_low_rank,
    frobenius,
    movement,
    require_regular_masses,
)
from sylvframe_syirka import symmetric, unsymmetric
from sylvframe_syirka.interpolant import Optimum
from sylvframe_syirka.spaces import Spaces

_MOST_STEPS = 40
_OBLIQUE_STEPS = 20
_PATIENCE = 4  # steps in which the small iteration fails, or the spaces gain nothing
_STEPS_TO_A_TOLERANCE = 5  # on the small equation, when only the residual counts


@dataclass(frozen=True)
class Options:
    start: Literal["spectrum", "svd"] | None = None
    """By default the SVD of `C` if its rank is enough."""
    points_tol: float = 1e-8
    """With `rank`, the points have settled when they move by less than this, relatively."""
    two_sided: bool | None = None
    """Oblique projection for unsymmetric sides. By default with `rank`, for as long as it works."""

    def __post_init__(self) -> None:
        if not 0 < self.points_tol < 1:
            raise InputError(f"points_tol must lie between 0 and 1, not {self.points_tol}")


class SyIrka:
    name = "syirka"
    summary = "Interpolation at optimal points: the best answer of a given rank in the energy norm"
    options = Options
    reads_guess = True

    def assess(self, problem: Problem, options: Options) -> Assessment:
        n, m = problem.rows.size, problem.columns.size
        able = problem.has_pencils and not problem.extreme
        if able and problem.full:
            reason = problem.shortage(6 * n * m + 6 * min(n, m) ** 2 * problem.rows.ranks.size)
            cost = TIME.interpolation_start + TIME.interpolation_svd * n * m * min(n, m)
            return Assessment(declined=reason, cost=cost, grounds="an SVD of the full C")
        verdict = assess_low_rank(
            problem, factorisations=100 * problem.width, columns=100, widest=max(n, m, MOST_COLUMNS)
        )
        if verdict.declined and able and _is_hermitian(problem):
            return Assessment(cost=TIME.interpolation_semidefinite, grounds="a semidefinite side")
        return verdict

    def iterate(self, problem: Problem, options: Options) -> Iterator[Step]:
        if not _is_hermitian(problem):
            require_regular_masses(problem)
        C = problem.C.compress(problem.tol / 10) if problem.full else problem.C
        if C.rank == 0:
            return
        search = Search(problem, options, Spaces(problem, C))
        yield from (
            search.to_the_tolerance() if problem.rank is None else search.of_rank(problem.rank)
        )


def _is_hermitian(problem: Problem) -> bool:
    return all(pencil.hermitian for pencil in problem.pencils)


class Search:
    def __init__(self, problem: Problem, options: Options, spaces: Spaces) -> None:
        self._problem, self._options, self._spaces = problem, options, spaces
        self._oblique = problem.rank is not None if options.two_sided is None else options.two_sided

    def of_rank(self, rank: int) -> Iterator[Step]:
        spaces, options, once = self._spaces, self._options, self._problem.rows.ranks.once
        optimum, moved, failures, idle = None, 1.0, 0, 0
        self._start(rank)
        for number in range(1, _MOST_STEPS + 1):
            # Early spaces are too rough to be worth an exact optimum.
            tol = max(options.points_tol, min(moved, 1) / 100) / 30
            steps = int(np.clip(3e8 / (max(spaces.sizes) * rank**2 + 2e5), 30, 1000))
            steps = steps if max(spaces.sizes) > rank else 1
            old, optimum = optimum, self._optimise(rank, optimum, steps, tol)
            moved, allowed = once(partial(_progress, old, optimum))
            step = self._step(optimum)
            assert step.estimate is not None
            # An unstable model is no optimum, but an orthogonal projection may be all there is.
            sound = optimum.stable or (not self._oblique and step.estimate < 1)
            settled = sound and moved <= max(options.points_tol, allowed)
            yield replace(step, settled=settled)
            if settled or step.estimate <= self._problem.tol / 100:
                return
            failures = 0 if optimum.at_rest and sound else failures + 1
            hopeless = failures >= _PATIENCE or number >= _OBLIQUE_STEPS
            if hopeless and self._oblique and options.two_sided is None:
                self._oblique, idle = False, 0
            if max(spaces.sizes) > min(max(12 * rank, 150), spaces.limit - 2 * rank):
                optimum = spaces.shrink(optimum)
            if (idle := 0 if spaces.interpolate(optimum) else idle + 1) > _PATIENCE:
                break
        cause = f"points still moved by {moved:.1e}" if sound else "reduced model was unstable"
        raise BreakdownError(f"its {cause} after {number} steps")

    def to_the_tolerance(self) -> Iterator[Step]:
        """The rank grows by half at each step."""
        problem, spaces, rank, estimates = self._problem, self._spaces, 4, []
        rank = max(rank, problem.guess.rank if problem.guess else 0)
        self._start(rank)
        while True:
            optimum = self._optimise(rank, None, _STEPS_TO_A_TOLERANCE, 1e-2)
            yield (step := self._step(optimum))
            estimates.append(step.estimate or 0.0)
            stuck = len(estimates) > 2 and min(estimates[-2:]) > min(estimates[:-2]) / 2
            rounding = problem.rounding(problem.scale * frobenius(optimum.Y))
            if problem.rows.ranks.all(stuck and min(estimates) <= 10 * rounding):
                return
            if not spaces.interpolate(optimum) and rank >= min(spaces.sizes):
                break
            rank += rank // 2
        if spaces.limit in spaces.sizes:
            raise BreakdownError(f"its space reached {spaces.limit} columns")

    def _start(self, rank: int) -> None:
        spaces, start = self._spaces, self._options.start
        if (guess := self._problem.guess) is not None:
            spaces.start_from(guess)
            if guess.rank >= rank:
                return
        if start == "svd" or (start is None and len(spaces.K) >= rank):
            spaces.start_from_svd(rank)
            return
        try:
            spaces.start_from_spectra(
                min(rank, self._problem.rows.size, self._problem.columns.size)
            )
        except SingularShiftError:  # of a semidefinite mass matrix, or of a point that is unlucky
            spaces.start_from_svd(rank)

    def _optimise(self, rank: int, previous: Optimum | None, steps: int, tol: float) -> Optimum:
        problem, spaces = self._problem, self._spaces
        arguments = (spaces.projected, spaces.K, min(rank, *spaces.sizes), previous, steps, tol)
        optimise = partial(symmetric.optimise, *arguments)
        if not _is_hermitian(problem):
            plane = HalfPlane.of(*(pencil.spectrum for pencil in problem.pencils))
            oblique = [self._oblique and not pencil.hermitian for pencil in spaces.pencils]
            optimise = partial(unsymmetric.optimise, *arguments, plane, oblique)
        try:
            with np.errstate(all="ignore"):
                return problem.rows.ranks.once(optimise)
        except ValueError as error:  # LAPACK's failures, and SciPy's complaint of an infinity
            raise BreakdownError(f"its reduced models have broken down: {error}") from error

    def _step(self, optimum: Optimum) -> Step:
        spaces = self._spaces
        return Step(
            estimate=self._problem.rows.ranks.once(partial(spaces.estimate, optimum.Y)),
            size=sum(spaces.sizes),
            answer=spaces.answer(optimum.Y),
            details=spaces.details(optimum),
        )


def _progress(old: Optimum | None, new: Optimum) -> tuple[float, float]:
    """How far the points have moved, and how far rounding alone moves those of weak directions."""
    if old is None or not np.isfinite(new.Y).all():
        return np.inf, 0
    values = np.linalg.svd(new.Y, compute_uv=False)[: len(new.sides[0].points)]
    moved = max(
        movement(one.points, other.points) for one, other in zip(old.sides, new.sides, strict=True)
    )
    return moved, min(0.1, 100 * EPS * values[0] / max(values[-1], 1e-300))
