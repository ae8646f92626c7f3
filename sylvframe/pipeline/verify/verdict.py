"""Which run has the answer, and whether the equation has a unique one."""

from __future__ import annotations

from collections.abc import Sequence

from sylvframe.pipeline.outcome import Outcome, Run
from sylvframe.pipeline.request import Setup
from sylvframe.pipeline.verify.conditioning import require_regular
from sylvframe.problem import Problem


def verify(setup: Setup, problem: Problem, runs: Sequence[Run]) -> Run:
    """The last of the `runs` if it has succeeded, or else the one that came closest. Collective.

    Raises `SingularEquationError` where that is the cause of the failures.
    """
    last = runs[-1]
    if last.outcome.succeeded:
        if problem.scale == 0:  # X = 0 has no residual, but it may be one solution of many
            require_regular(problem, setup.installed)
        return last
    if last.outcome is not Outcome.STOPPED:  # the user who stops a solve is waiting for its end
        require_regular(problem, setup.installed)
    return min(runs, key=lambda run: run.answer.residual)
