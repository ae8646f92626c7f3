"""One solve, stage by stage. Each stage is the module or the folder of its name."""

from __future__ import annotations

from sylvframe.equations.solution import Solution
from sylvframe.pipeline.check import check
from sylvframe.pipeline.choose import choose
from sylvframe.pipeline.estimate import estimate
from sylvframe.pipeline.report import report
from sylvframe.pipeline.request import Request, Setup
from sylvframe.pipeline.run import run
from sylvframe.pipeline.verify import verify


def solve_in_stages(setup: Setup, request: Request) -> Solution:
    """Every solve takes this way, with any method and on either back end. Collective."""
    problem, guess = check(setup, request)
    methods = choose(setup, problem, guess)
    runs = run(setup, request, problem, guess, methods)
    best = verify(setup, problem, runs)
    best = estimate(setup, request, problem, best)
    return report(setup, problem, best)
