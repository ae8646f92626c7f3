"""The fifth stage: estimate the error of an answer that came without one, and lower it if need be.

The error of `X` solves the same equation with the residual of `X` for `C`. The method that found
`X` solves that too, with the factorisations that it still has, so any method can take part.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from sylvframe.errors import AccuracyWarning, BreakdownError, SylvframeError
from sylvframe.linalg.factors import Factors
from sylvframe.parallel.ranks import Array
from sylvframe.parallel.warning import warn
from sylvframe.pipeline.outcome import Outcome, Run
from sylvframe.pipeline.plugins.options import Choice
from sylvframe.pipeline.request import Request, Setup
from sylvframe.pipeline.run.iteration import Iteration
from sylvframe.pipeline.verify.residual import check_answer
from sylvframe.pipeline.verify.standards import judged, meets_aim
from sylvframe.problem import Problem
from sylvframe.toolkit.correction import CORRECTION_TOL, corrections, size_of


def estimate(setup: Setup, request: Request, problem: Problem, run: Run) -> Run:
    """The `run` with an estimate of its answer's error, where one is wanted. Collective."""
    asked = problem.accuracy is not None
    # Unasked, a correction is worth its time only beside the work on a full C.
    due = problem.wants_error and (asked or (problem.full and run.history and not problem.rank))
    if not (due and run.outcome.succeeded and run.answer.error is None):
        return run
    choice = next(choice for choice in setup.candidates if choice.solver.name == run.method)
    answer, cause = run.answer, None
    solve = partial(_correction, problem, choice, request)
    try:
        for X, error in corrections(problem, answer.X, solve):  # type: ignore[type-var]
            with problem.event("Check"):
                answer = check_answer(problem, X, error=error)
            if meets_aim(problem, answer):
                break
    except SylvframeError as failure:
        cause = str(failure)
    if answer.error is not None:
        ending = Outcome.BROKE_DOWN if cause else Outcome.STAGNATED
        outcome, reason = judged(problem, answer, ending, cause or "its corrections have stalled")
        return replace(run, answer=answer, outcome=outcome, reason=reason)
    cause = cause or "its residual overflows"
    # Graded coefficients make the rounding level so high that it would excuse any answer.
    if asked or (problem.graded and run.outcome is Outcome.LIMITED_BY_ROUNDING):
        reason = f"its error could not be estimated: {cause}"
        return replace(run, outcome=Outcome.BROKE_DOWN, reason=reason)
    doubt = f"the residual is {answer.residual:.2e}, but the error could not be estimated: {cause}"
    warn(problem.rows.ranks, doubt, AccuracyWarning)
    return run


def _correction(
    problem: Problem, choice: Choice, request: Request, R: Factors | Array
) -> Factors | Array:
    """The solution for the constant term `R`."""
    if size_of(problem, R) == 0:
        return R
    inner = problem.with_constant(R, CORRECTION_TOL)
    # Corrections to an accuracy may take long, so the monitor has to be able to stop them.
    monitor = request.monitor if problem.needs_accuracy else None
    request = replace(request, max_iterations=None, monitor=monitor)
    run = Iteration(inner, choice, request, named=False).run(None, math.inf)
    if not run.outcome.succeeded:
        raise BreakdownError(f"on a correction, {run.reason}")
    return run.answer.X
