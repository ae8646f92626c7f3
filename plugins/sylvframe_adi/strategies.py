"""The shift strategies of the literature."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from copy import copy

from sylvframe import Problem, Step, UnsuitableMethodError, solvers
from sylvframe.toolkit import BreakdownError, IterationState, Pair, spectra
from sylvframe_adi.modes import Modes, estimates
from sylvframe_adi.zolotarev import Intervals


class Wachspress:
    """The best shifts for real spectra, as many as meet the tolerance in one pass."""

    name = "wachspress"

    def shifts(self, problem: Problem, state: IterationState) -> Iterator[Sequence[Pair]]:
        intervals = Intervals.around(*spectra(problem))
        yield intervals.shifts(state.count or intervals.count_for(problem.tol / 2))


class Penzl:
    """Penzl 2000, A cyclic low-rank Smith method for large sparse Lyapunov equations."""

    name = "penzl"

    def shifts(self, problem: Problem, state: IterationState) -> Iterator[Sequence[Pair]]:
        yield Modes.at(*spectra(problem), problem.real).new_shifts(state.count or 16)


class Projection:
    """Benner, Kürschner and Saak 2014, Self-generating and efficient shift parameters in ADI
    methods for large Lyapunov and Sylvester equations."""

    name = "projection"

    def shifts(self, problem: Problem, state: IterationState) -> Iterator[Sequence[Pair]]:
        known = estimates(problem)
        while True:
            yield Modes.of_the_residual(problem, state, known).new_shifts(state.count or 4)


class H2Optimal:
    """IRKA's points: section 3 of Benner and Breiten 2012, On optimality of interpolation-based low
    rank approximations of large-scale matrix equations."""

    name = "h2-optimal"

    def shifts(self, problem: Problem, state: IterationState) -> Iterator[Sequence[Pair]]:
        if (irka := solvers().get("syirka")) is None:
            raise UnsuitableMethodError(
                "needs the method syirka for these shifts, and it is missing"
            )
        reduced = copy(problem)
        reduced.rank = state.count or problem.rank or 12
        last: deque[Step] = deque(maxlen=1)
        with suppress(BreakdownError):  # points that have not settled are good shifts all the same
            last.extend(irka.iterate(reduced, irka.options()))
        if not last:
            raise BreakdownError("syirka found no points to serve as shifts")
        yield list(zip(*last[0].details["points"], strict=True))
