"""Shifted systems solved one after another, each by its operator's own solver."""

from __future__ import annotations

from collections.abc import Sequence

from sylvframe.backends.fill import Fill, iterative_costs
from sylvframe.backends.operator import close, entries
from sylvframe.machine import memory_per_rank
from sylvframe.ranks import Array
from sylvframe.toolkit.shifted import BlockMap, Costs, Pencil


def plain(shift: complex) -> complex:
    """A `float` if the shift is real, so that real systems stay real."""
    return complex(shift) if shift.imag else float(shift.real)


class SequentialSystems:
    """The `ShiftedSystems` of one process, and of operators that cannot be copied to groups."""

    def __init__(self) -> None:
        self._solvers: dict[tuple[Pencil, complex], BlockMap] = {}
        self._costs: dict[Pencil, Costs] = {}

    def solve(self, systems: Sequence[tuple[Pencil, complex, Array]]) -> list[Array]:
        return [self._solver(pencil, plain(shift))(block) for pencil, shift, block in systems]

    def _solver(self, pencil: Pencil, shift: complex) -> BlockMap:
        if (pencil, shift) not in self._solvers:
            self._solvers[pencil, shift] = pencil.A.shifted(shift, pencil.E)
        return self._solvers[pencil, shift]

    def release(self, pencil: Pencil, shift: complex) -> None:
        if (pencil, shift) in self._solvers:
            close(self._solvers.pop((pencil, shift)))

    def costs(self, pencil: Pencil) -> Costs:
        if pencil not in self._costs:
            self._costs[pencil] = self._forecast(pencil)
        return self._costs[pencil]

    def _forecast(self, pencil: Pencil) -> Costs:
        matrices, ranks = entries(pencil), pencil.layout.ranks
        if matrices is None or ranks.size > 1:
            return iterative_costs(pencil.layout.size, ranks.size)
        return Fill.of(*matrices).costs(1, 1, memory_per_rank(ranks))

    def close(self) -> None:
        for pencil, shift in list(self._solvers):
            self.release(pencil, shift)
