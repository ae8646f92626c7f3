"""Iterative refinement: the steps of every method that solves for a full `X` in one go."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from functools import partial
from typing import NamedTuple

import numpy as np

from sylvframe.linalg.full import norm
from sylvframe.parallel.ranks import Array
from sylvframe.problem import Problem
from sylvframe.toolkit.correction import MEANINGLESS, NO_DIGIT, ROUNDING_MARGIN, corrections
from sylvframe.toolkit.protocols import Step


class Stagnation(NamedTuple):
    """Where refinement has ended."""

    residual: float
    rounding: float
    """The relative residual that rounding the answer could cause by itself."""
    error: float | None

    @property
    def meaningless(self) -> bool:
        """Whether the answer has no correct digit, or is too large for its residual to show one."""
        if self.error is not None:
            return not self.error < NO_DIGIT
        return not min(self.residual, self.rounding) < MEANINGLESS


def refined(
    problem: Problem, solve: Callable[[Array], Array], go_on: Callable[[], bool] = lambda: True
) -> Generator[Step, None, Stagnation]:
    """Yield `X = solve(C)`, and then `X + solve(residual)` for as long as that improves `X`.

    `solve(R)` gives this rank's rows of an approximate solution for the constant term `R`, and
    `go_on()` whether the last one was sound. Where an estimate of the error is wanted, each step
    has one, and the first has already had a correction.
    """

    def solved(R: Array) -> Array:
        with np.errstate(all="ignore"):  # `solve` reports an answer that is not finite
            X = solve(R)
        return X.real if problem.real else X

    def step(X: Array, error: float | None = None) -> Step:
        answer = partial(np.asarray, X)
        return Step(estimate=None, size=problem.columns.size, answer=answer, error=error)

    X, error, last, unseen = solved(problem.constant), None, math.inf, True
    # A residual in working precision is cheap, and will do while it is far above its own errors.
    while not problem.wants_error:
        yield step(X)
        R, unseen = problem.apply(X) + problem.constant, False
        residual, rounding = _relative(problem, X, R)
        if not (ROUNDING_MARGIN * rounding < residual < last / 2 and go_on()):
            break
        X, last = X + solved(R), residual
    if go_on():
        for better, estimate in corrections(problem, X, solved):
            X, error, unseen = better, estimate if go_on() else None, False
            yield step(X, error)
            if error is None:
                break
    if unseen:
        yield step(X)
    return Stagnation(*_relative(problem, X, problem.apply(X) + problem.constant), error)


def _relative(problem: Problem, X: Array, R: Array) -> tuple[float, float]:
    """The relative size of the residual `R`, and of the one that rounding `X` could cause."""
    return norm(R, problem.rows) / (problem.scale or 1), problem.rounding(norm(X, problem.rows))
