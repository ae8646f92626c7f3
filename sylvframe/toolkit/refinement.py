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
from sylvframe.toolkit.protocols import Step

MEANINGLESS = 1e-3
"""A relative residual, true or that of rounding alone, from which an answer means nothing."""


class Stagnation(NamedTuple):
    """Where refinement has stalled."""

    residual: float
    rounding: float
    """The relative residual that rounding the answer could cause by itself."""

    @property
    def meaningless(self) -> bool:
        """Whether the answer is so large that rounding makes nonsense of it."""
        return not min(self.residual, self.rounding) < MEANINGLESS


def refined(
    problem: Problem, solve: Callable[[Array], Array], go_on: Callable[[], bool] = lambda: True
) -> Generator[Step, None, Stagnation]:
    """Yield `X = solve(C)`, and then `X + solve(residual)` for as long as that halves the residual.

    `solve(R)` gives this rank's rows of an approximate solution for the constant term `R`.
    """
    X, R, last = None, problem.constant, math.inf
    while True:
        with np.errstate(all="ignore"):  # the driver reports an answer that is not finite
            X = solve(R) if X is None else X + solve(R)
        X = X.real if problem.real else X
        yield Step(estimate=None, size=problem.columns.size, answer=partial(np.asarray, X))
        with np.errstate(all="ignore"):
            R = problem.apply(X) + problem.constant
        size = norm(R, problem.rows) / (problem.scale or 1)
        if not (problem.tol / 100 < size < last / 2 and go_on()):
            return Stagnation(min(size, last), problem.rounding(norm(X, problem.rows)))
        last = size
