"""What polynomial Krylov steps will cost, by the spectra at first and then by their progress."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from sylvframe import Problem
from sylvframe.toolkit import EPS, TIME, Pencil

ARNOLDI_COLUMNS = 600  # by default: orthogonalisation and Schur forms grow too dear beyond it
LARGEST_ORDER = 5000  # of a projected equation
_ASSUMED_ENTRIES = 10  # in a row of an operator that is matrix-free
_RESOLVED = 100  # the largest condition number that the short Arnoldi run is sure to see in full


class Forecast:
    """Making it is collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._sides = [(p, *_column_costs(problem, p)) for p in dict.fromkeys(problem.pencils)]

    def conditioning(self) -> float:
        """The size of the eigenvalues over the gap between those of `A` and `-B`. Collective."""
        left, right = (pencil.spectrum for pencil in self._problem.pencils)
        gap = max(left.real.min() + right.real.min(), -left.real.max() - right.real.max())
        seen = max(abs(left).max(), abs(right).max()) / gap if gap > 0 else 1 / EPS
        # The run starts near the slow modes of a mesh. A dense matrix has no such known modes.
        if is_dense(self._problem):
            doubt = 2 * np.clip(2 * seen / _RESOLVED, 1, 4) ** 2
        else:
            doubt = (seen / _RESOLVED) ** 0.35
        return min(1 / EPS, seen * max(1, doubt))

    def steps(self) -> float:
        """As for CG, and more for oscillating modes. Collective."""
        values = np.concatenate([pencil.spectrum for pencil in self._problem.pencils])
        slope = (abs(values.imag) / np.maximum(abs(values.real), EPS * abs(values) + 1e-300)).max()
        digits = -math.log(min(0.1, max(self._problem.tol, EPS)))
        steps = digits * (0.3 + 0.3 * math.sqrt(self.conditioning()) + 0.5 * slope)
        return min(steps, 2 * LARGEST_ORDER)  # it would have given up by then

    def cost(self, steps: float) -> float:
        """The nanoseconds for so many steps, with the projected equations on the way."""
        growing, small = self._parts(steps)
        return sum(set_up for _, set_up, _ in self._sides) + growing + 2 * small

    def patience(self, steps: int) -> int:
        """The wait that balances needless steps at the end against needless projected equations."""
        growing, small = self._parts(steps)
        return max(4, int(steps * math.sqrt(4 * small / growing)))

    def _parts(self, steps: float) -> tuple[float, float]:
        """The times for the bases, and for one projected equation in each cycle."""
        problem, growing, small = self._problem, 0.0, TIME.polynomial_projected
        width, ranks = max(1, problem.width), problem.rows.ranks.size
        for pencil, _, product in self._sides:
            n, columns = pencil.layout.size, steps * width
            if pencil.hermitian and pencil.E is None:
                entry, step = TIME.lanczos_entry + TIME.lanczos_pair * width, TIME.lanczos_step
                small += TIME.lanczos_projected(columns)
            else:
                columns = min(n, columns) if n <= ARNOLDI_COLUMNS else columns
                held = min(columns, ARNOLDI_COLUMNS)
                # Wider blocks run faster in BLAS.
                entry = TIME.arnoldi_entry + TIME.arnoldi_pair * held / width**0.25
                step = TIME.arnoldi_step
                small += TIME.arnoldi_projected * columns * held**2
            growing += columns * (product + entry * n / ranks)
            growing += columns / width * step * (1 + math.log2(ranks))
        factor = TIME.arithmetic(problem.real)
        return factor * growing, factor * small

    def cost_to_go(self, history: Sequence[tuple[int, float]]) -> float | None:
        """After these steps with these residuals, at the rate of their latter half."""
        done, now = history[-1][0], min(residual for _, residual in history)
        earlier = [(steps, residual) for steps, residual in history if 2 * steps <= done]
        if not earlier or done < 20 or now <= self._problem.tol:
            return None
        since, before = earlier[-1][0], min(residual for _, residual in earlier)
        # Galerkin projection speeds up as it goes, so even a standstill may not last.
        halves = math.log(now / self._problem.tol) / max(math.log(before / now), 1)
        return self.cost(done + 0.5 * halves * (done - since)) - self.cost(done)


def is_dense(problem: Problem) -> bool:
    return any(isinstance(problem.entries(pencil.A), np.ndarray) for pencil in problem.pencils)


def _column_costs(problem: Problem, pencil: Pencil) -> tuple[float, float]:
    """The times to set `E⁻¹ A` up, and to apply it to one column."""
    rows, layout = problem.entries(pencil.A), pencil.layout
    mine = _ASSUMED_ENTRIES * layout.local_size if rows is None else rows.size
    # It is kept, so that the forecasts of `assess` and of `iterate` communicate only once.
    stored = problem.keep((Forecast, pencil), lambda: layout.ranks.fold(mine, max))
    entry = TIME.sparse_product
    if isinstance(rows, np.ndarray):
        entry = TIME.dense_product + TIME.dense_read / max(1, problem.width)
    product = stored * entry
    if pencil.E is None:
        return 0, product
    costs = problem.systems.costs(pencil.of_mass)
    return costs.factorisation, product + costs.solve
