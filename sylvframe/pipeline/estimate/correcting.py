"""When an estimate is due, and corrections of the answer by the method that has found it.

That method solves for the residual with the factorisations that it still has, so any can take part.
For a Riccati equation a correction is a step of Newton's method, which a linear method takes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sylvframe.errors import AccuracyWarning, BreakdownError, SylvframeError
from sylvframe.linalg.factors import Factors
from sylvframe.parallel.ranks import Array
from sylvframe.parallel.warning import warn
from sylvframe.pipeline.choose import cheapest
from sylvframe.pipeline.estimate.probe import probed_error
from sylvframe.pipeline.outcome import Checked, Outcome, Run
from sylvframe.pipeline.plugins.options import Choice
from sylvframe.pipeline.request import Request, Setup
from sylvframe.pipeline.run.iteration import Iteration
from sylvframe.pipeline.verify.residual import check_answer
from sylvframe.pipeline.verify.standards import DOUBTFUL, is_at_floor, judged, meets_aim
from sylvframe.problem import Problem
from sylvframe.problem.riccati import Linearised, Products, RiccatiProblem
from sylvframe.toolkit.correction import CORRECTION_TOL, MEANINGLESS, NO_DIGIT, corrections, size_of

_ROUGHEST = 0.1  # the residual of a correction that will do once its steps are used up
_FEWEST_STEPS = 20
_NOT_WORTH_IT = 1e-9  # an error of factors at their rounding floor that is left as it is
_DEAR = 300  # the order beyond which their correction can take a hundred times as long as the solve
_NARROW = 10  # the accuracy over an estimate that only just meets it
_AS_EXPECTED = 10  # times tol: an error of factors that meet tol which is not worth a correction


def estimate(
    setup: Setup, request: Request, problem: Problem, run: Run, doubted: bool = False
) -> Run:
    """The `run` with an estimate of its answer's error, where one is due. Collective.

    A residual that stays above the tolerance, or that is `doubted`, makes it due at any order.
    """
    doubted = doubted or run.outcome is Outcome.LIMITED_BY_ROUNDING
    due = problem.needs_accuracy or (
        problem.accuracy is None
        and (problem.wants_error or doubted)
        and bool(run.history or "mirrored" in run.details)
        and not problem.rank
    )
    if not (due and run.outcome.succeeded and run.answer.error is None):
        return run
    if isinstance(X := run.answer.X, Products):
        return _without_estimate(problem, run, "that takes X, which was not kept")
    try:
        near = Linearised(problem, X) if isinstance(problem, RiccatiProblem) else problem
    except BreakdownError as error:
        return _without_estimate(problem, run, str(error))
    probed = None if problem.needs_accuracy else _probed(problem, near, run)
    if probed is not None and _stands(problem, probed.answer):
        return probed
    if probed is None and not (problem.wants_error or problem.full):
        return _without_estimate(problem, run, "the projected equation for it has no solution")
    answer, cause = _corrected(setup, request, problem, near, run)
    if answer.error is None:
        return probed or _without_estimate(problem, run, cause or "its residual overflows")
    # Unless an accuracy was asked for, corrections that cannot go on leave factors as they are.
    ending = Outcome.BROKE_DOWN if cause and (problem.full or problem.accuracy) else None
    return _judged(problem, run, answer, cause or "its corrections have stalled", ending)


def _probed(problem: Problem, near: Problem, run: Run) -> Run | None:
    answer = run.answer
    with problem.event("Check"):
        error = None if answer.whole is None else probed_error(near, answer.whole)
    if error is None:
        return None
    answer = replace(answer, error=error + answer.cut, uncut_error=error + answer.cut)
    return _judged(problem, run, answer, "it can make no more progress")


def _corrected(
    setup: Setup, request: Request, problem: Problem, near: Problem, run: Run
) -> tuple[Checked, str | None]:
    """The last answer, and what has kept the corrections from going on, if anything."""
    same = next(choice for choice in setup.candidates if choice.solver.name == run.method)
    choose = (lambda _: same) if near is problem else partial(cheapest, setup)
    # Unasked, a correction of factors may take about as long as the solve.
    steps = None if problem.needs_accuracy or problem.full else max(_FEWEST_STEPS, len(run.history))
    solve = partial(_correction, near, choose, replace(request, max_iterations=steps))
    answer, met_before = run.answer, False
    try:
        for X, error in corrections(near, answer.whole or answer.X, solve):  # type: ignore[type-var]
            with problem.event("Check"):
                answer = check_answer(problem, X, error=error)
            met = meets_aim(problem, answer)
            if met and (met_before or not _may_be_luck(problem, answer)):
                break
            met_before = met
    except SylvframeError as failure:
        return answer, str(failure)
    return answer, None


def _may_be_luck(problem: Problem, answer: Checked) -> bool:
    """Whether factors meet the accuracy so narrowly that it takes a second estimate to be sure.

    At the rounding floor their correction is mostly random, and is small by chance now and then.
    """
    narrow = problem.needs_accuracy and _NARROW * (answer.error or 0) > (problem.accuracy or 0)
    return narrow and not problem.full and is_at_floor(answer)


def _judged(
    problem: Problem, run: Run, answer: Checked, reason: str, ending: Outcome | None = None
) -> Run:
    outcome, reason = judged(problem, answer, ending or Outcome.STAGNATED, reason)
    return replace(run, answer=answer, outcome=outcome, reason=reason)


def _stands(problem: Problem, answer: Checked) -> bool:
    """Whether probed factors stay as the method has made them.

    A residual at the rounding floor has a high rank, and is dear to solve for.
    """
    dear = max(problem.rows.size, problem.columns.size) > _DEAR
    bearable = DOUBTFUL if dear else _NOT_WORTH_IT
    if is_at_floor(answer) and (not problem.wants_error or (answer.error or 0) <= bearable):
        return True
    met = answer.uncut_residual <= problem.asked_tol
    expected = _AS_EXPECTED * problem.asked_tol if met else problem.asked_tol
    return (answer.error or 0) < min(expected, NO_DIGIT)


def _without_estimate(problem: Problem, run: Run, cause: str) -> Run:
    limited = run.outcome is Outcome.LIMITED_BY_ROUNDING
    # The rounding level can be so high that it would excuse any answer.
    unproven = run.answer.rounding >= MEANINGLESS and run.answer.own_residual > DOUBTFUL
    if problem.needs_accuracy or (limited and (problem.graded or unproven)):
        reason = f"its error could not be estimated: {cause}"
        return replace(run, outcome=Outcome.BROKE_DOWN, reason=reason)
    # Options such as a largest basis may suit the factors of C, and not those of a residual.
    if problem.full and not limited and not isinstance(run.answer.X, Products):
        fact = f"the residual is {run.answer.residual:.2e}, but the error could not be estimated"
        warn(problem.rows.ranks, f"{fact}: {cause}", AccuracyWarning)
    return run


def _correction(
    problem: Problem, choose: Callable[[Problem], Choice], request: Request, R: Factors | Array
) -> Factors | Array:
    """The solution for the constant term `R`."""
    if size_of(problem, R) == 0:
        return R
    inner = problem.with_constant(R, CORRECTION_TOL)
    # Corrections to an accuracy may take long, so the monitor has to be able to stop them.
    monitor = request.monitor if problem.needs_accuracy else None
    request = replace(request, monitor=monitor)
    run = Iteration(inner, choose(inner), request, named=False).run(None, math.inf)
    rough = run.outcome is Outcome.OUT_OF_ITERATIONS and run.answer.residual <= _ROUGHEST
    if not (run.outcome.succeeded or rough):
        raise BreakdownError(f"on a correction, {run.reason}")
    assert not isinstance(run.answer.X, Products)
    return run.answer.X
