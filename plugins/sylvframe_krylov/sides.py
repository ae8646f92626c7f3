"""Growing the rational Krylov spaces of an equation's two sides."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sylvframe import Problem, SingularEquationError
from sylvframe.toolkit import Array, Pencil, SingularShiftError
from sylvframe_krylov.galerkin import Iterate
from sylvframe_krylov.poles import first_poles
from sylvframe_krylov.schedule import Schedule
from sylvframe_krylov.space import Images, Space

_SINGULAR_POLES_IN_A_STEP = 24


@dataclass
class Side:
    """One space with its poles, and the block that they act on next."""

    problem: Problem
    space: Space
    schedule: Schedule
    block: Array

    @property
    def poles(self) -> Sequence[complex]:
        return self.schedule.active if self.block.shape[1] else ()

    def plan(self, iterate: Iterate, estimates: Sequence[float]) -> tuple[Images, Schedule]:
        gap, tol = iterate.gap(self.space), self.problem.tol
        directions = gap.directions(negligible=0.05 * tol / math.sqrt(self.space.C.shape[1]))
        width = directions.C.shape[1]
        schedule = self.schedule.advance(gap, width, estimates, tol) if width else self.schedule
        return directions, schedule

    def follow(self, directions: Images, schedule: Schedule) -> None:
        for pole in self.schedule.poles:
            if pole not in schedule.poles:
                self.problem.systems.release(self.space.pencil, pole)
        self.schedule, self.block = schedule, self.space.assemble(directions)

    def extend(self, solutions: list[Array], limit: int) -> int:
        # Without a mass matrix the pole at infinity is free: its solution is the block itself.
        if solutions and self.space.pencil.E is None and self.schedule.costs is not None:
            solutions = [*solutions, self.block]
        return self.space.extend(solutions, limit) if solutions else 0

    def escape(self, limit: int) -> int:
        """Add `E V` to a space that the poles cannot enlarge, though its residual asks for more.

        Such a space is invariant and holds the solution, but an indefinite `E` can make `Vᴴ E V`
        singular on it.
        """
        space = self.space
        stuck = self.poles and space.pencil.E is not None
        return space.extend([space.pencil.mass(space.V)], limit) if stuck else 0

    def dodge(self, pole: complex) -> None:
        """Move a pole that has hit an eigenvalue."""
        pencil = self.space.pencil
        self.problem.systems.release(pencil, pole)
        nearby = 1.07 * pole if pole else 1e-3 * float(abs(pencil.spectrum).max())
        self.schedule = self.schedule.avoiding(pole, nearby)


def make_sides(problem: Problem, poles: Sequence[complex] | None) -> list[Side]:
    """The left and the right side, or only one if the solution is Hermitian."""
    C, (left, right) = problem.C, problem.pencils
    one = C.hermitian and left is right

    def side(pencil: Pencil, factor: Array, other: Pencil) -> Side:
        if poles is not None:
            schedule = Schedule(tuple(poles))
        else:
            costs = problem.systems.costs(pencil)
            costs = costs if one else replace(costs, concurrent=(costs.concurrent + 1) // 2)
            count = min(max(2, costs.concurrent), costs.capacity)
            schedule = Schedule(first_poles(other.spectrum, count, pencil.E is None), costs=costs)
        return Side(problem, Space(pencil, factor, problem.real), schedule, factor)

    return [side(left, C.left, right), *([] if one else [side(right, C.right, left)])]


def expand(problem: Problem, sides: Sequence[Side], limit: int) -> bool:
    """Apply every side's poles to its block, in one batch. Return whether a space has grown."""
    for _ in range(_SINGULAR_POLES_IN_A_STEP):
        systems = [(side.space.pencil, pole, side.block) for side in sides for pole in side.poles]
        try:
            solutions = iter(problem.systems.solve(systems))
        except SingularShiftError as error:
            if sides[0].schedule.costs is None:
                raise
            for side in sides:
                side.dodge(error.shift)
        else:
            gains = [side.extend([next(solutions) for _ in side.poles], limit) for side in sides]
            return any(gains) or sum(side.escape(limit) for side in sides) > 0
    raise SingularEquationError("the equation is singular: so is its pencil, at every shift tried")
