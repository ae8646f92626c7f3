"""Moving on from a method that fails to the next one."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence

from sylvframe.errors import SingularEquationError, SylvframeWarning, UnsuitableMethodError
from sylvframe.parallel.warning import warn
from sylvframe.pipeline.choose import Ranked, refusal
from sylvframe.pipeline.guess import Guess
from sylvframe.pipeline.outcome import Outcome, Run
from sylvframe.pipeline.plugins.options import Choice
from sylvframe.pipeline.request import Request, Setup
from sylvframe.pipeline.run.iteration import Iteration
from sylvframe.pipeline.verify.conditioning import Examiner, require_regular
from sylvframe.problem import Problem


def run(
    setup: Setup, request: Request, problem: Problem, guess: Guess | None, methods: Sequence[Ranked]
) -> list[Run]:
    """The runs that were made: one at least, and none after a success. Collective."""
    waiting = deque(methods)
    runs: list[Run] = []
    complaints: list[str] = []
    while waiting:
        _, choice = waiting.popleft()
        name = choice.solver.name
        if complaints:
            problem.release()  # this method gets the memory of the last one's factorisations
            warn(problem.rows.ranks, f"{complaints[-1]}; trying {name}", SylvframeWarning)
        iteration = Iteration(problem, choice, request, setup.named)
        cost_of_next = min((method.cost for method in waiting), default=math.inf)
        try:
            latest = iteration.run(None if guess is None else guess.checked, cost_of_next)
        except UnsuitableMethodError as error:
            complaints.append(f"{name} {error}")
            continue
        except SingularEquationError:
            require_regular(problem, setup.installed)  # which can name the eigenvalues at fault
            raise
        runs.append(latest)
        if latest.outcome.succeeded:
            if latest.history:
                setup.last_methods[problem.full] = name
            break
        if _ends_the_search(latest, request, problem, choice):
            break
        complaints.append(latest.shortfall(problem.tol, problem.accuracy))
        if latest.outcome is Outcome.TOO_SLOW:
            waiting.append(Ranked(math.inf, choice))  # it gets another turn if all others fail

    if not runs:
        require_regular(problem, setup.installed)
        raise refusal(setup, problem, complaints, [method.choice for method in methods])
    return runs


def _ends_the_search(failure: Run, request: Request, problem: Problem, choice: Choice) -> bool:
    """Whether the user has set the limit that it met, or no other method could do better."""
    if failure.outcome is Outcome.STOPPED or len(failure.history) == request.max_iterations:
        return True
    # Schur forms are backward stable. Only graded coefficients may suit a sparse method better.
    conclusive = isinstance(choice.solver, Examiner) and not problem.graded
    return conclusive and failure.outcome is Outcome.NO_DIGIT
