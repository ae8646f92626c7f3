"""The list of steps, and the way through them in both directions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sylvframe.errors import SingularEquationError
from sylvframe.pipeline.presolve.eliminate import eliminate
from sylvframe.pipeline.presolve.lift import lift
from sylvframe.pipeline.presolve.recognise import recognise
from sylvframe.pipeline.presolve.renumber import renumber
from sylvframe.pipeline.presolve.scale import scale
from sylvframe.pipeline.presolve.simplification import Answer, Simplification, unchanged
from sylvframe.pipeline.request import Setup
from sylvframe.pipeline.verify.conditioning import require_regular
from sylvframe.problem import Problem
from sylvframe.problem.riccati import Products, RiccatiProblem, pencil_of


@dataclass(frozen=True)
class Presolved:
    """The user's problem, and the steps that have acted on it. The methods are collective."""

    given: Problem
    steps: tuple[Simplification, ...] = ()

    @property
    def problem(self) -> Problem:
        """What the methods solve."""
        return self.steps[-1].problem if self.steps else self.given

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(step.note for step in self.steps)

    @property
    def same_unknowns(self) -> bool:
        """Whether an answer and its residual are those of the user's equation as they stand."""
        return all(step.back is unchanged for step in self.steps)

    @property
    def same_residual(self) -> bool:
        """Whether the unknowns are at most in another order."""
        return all(step.back is unchanged or step.only_permutes for step in self.steps)

    @property
    def exact(self) -> bool:
        return all(step.defect is None for step in self.steps)

    @property
    def error(self) -> float:
        return sum(step.error for step in self.steps)

    @contextmanager
    def naming_singularities(self, setup: Setup) -> Iterator[None]:
        """An error that names the matrices of a recognised equation has to say which those are."""
        try:
            yield
        except SingularEquationError as error:
            if type(self.problem.equation) is type(self.given.equation):
                raise
            if self.same_unknowns:
                require_regular(self.given, setup.installed)
            raise SingularEquationError(f"{error}; presolve has {self.notes[0]}") from None

    def forward(self, X: Answer) -> Answer:
        for step in self.steps:
            X = step.forward(X)
        return X

    def back(self, X: Any) -> tuple[Any, float]:
        """The user's `X`, and the largest `defect` of a step."""
        defect = 0.0
        for step in reversed(self.steps):
            X = step.back(X)
            if step.defect is not None and not isinstance(X, Products):
                defect = max(defect, step.defect(X))
        return X, defect


def presolve(
    setup: Setup, given: Problem, exactly: bool = False, same_type: bool = False
) -> Presolved:
    """Let each step look at what the one before it has left. Collective.

    With `exactly`, no step may change the solution, however little. With `same_type`, a
    `MultiTerm` stays one.
    """
    presolved = Presolved(given)
    if setup.presolves:
        with given.event("Presolve"):
            lifting = partial(lift, setup, exactly=exactly)
            steps = (recognise, lifting, partial(eliminate, exactly=exactly), renumber, scale)
            for step in steps[1:] if same_type else steps:
                simpler = step(problem := presolved.problem)
                if simpler is not None:
                    if isinstance(problem, RiccatiProblem):
                        simpler = _with_quadratic(simpler, problem)
                    presolved = Presolved(given, (*presolved.steps, simpler))
    return presolved


def _with_quadratic(step: Simplification, problem: RiccatiProblem) -> Simplification:
    """A step on the linear part of a Riccati equation takes `B` and `S` along."""
    form, rows = problem.quadratic, step.rows
    assert rows is not None
    B, S = rows.duals(form.B), None if form.S is None else rows.loads(form.S)
    form = replace(form, pencil=pencil_of(step.problem.coefficients), B=np.asfortranarray(B), S=S)

    def back(X: Any) -> Any:
        return replace(X, block=rows.states(X.block)) if isinstance(X, Products) else step.back(X)

    return replace(step, problem=RiccatiProblem(problem.equation, step.problem, form), back=back)
