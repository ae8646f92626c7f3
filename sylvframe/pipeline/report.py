"""The last stage: hand the answer over in the user's types, or raise if it falls short."""

from __future__ import annotations

from sylvframe.equations.lowrank import export_factors
from sylvframe.equations.solution import Solution
from sylvframe.errors import AccuracyWarning, NotConvergedError
from sylvframe.linalg.factors import Factors
from sylvframe.parallel.warning import warn
from sylvframe.pipeline.outcome import Run
from sylvframe.pipeline.request import Setup
from sylvframe.problem import Problem


def report(setup: Setup, problem: Problem, run: Run) -> Solution:
    """Collective."""
    backend, X, residual = setup.backend, run.answer.X, run.answer.residual
    converged = run.outcome.succeeded and (problem.rank is not None or residual <= problem.tol)
    solution = Solution(
        X=export_factors(X, backend)
        if isinstance(X, Factors)
        else backend.export(X, problem.rows, problem.columns),
        residual=residual,
        converged=converged,
        reason=run.reason,
        method=run.method,
        iterations=len(run.history),
        history=run.history,
        details=dict(run.details),
    )
    if not run.outcome.succeeded:
        raise NotConvergedError(run.shortfall(problem.tol), solution)
    if not converged:
        cause = f"rounding puts tol={problem.tol:g} out of reach"
        warn(backend.ranks, f"the residual is {residual:.2e}: {cause}", AccuracyWarning)
    return solution
