"""`compare`: every method that applies, on one equation."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from sylvframe.cli import report
from sylvframe.equations.explanation import Explanation
from sylvframe.equations.solution import Progress, Solution
from sylvframe.errors import (
    NotConvergedError,
    SingularEquationError,
    StopSolving,
    SylvframeError,
    UnsuitableMethodError,
)
from sylvframe.parallel.ranks import Ranks
from sylvframe.pipeline.request import Monitor

_PATIENCE, _LEAST = 30, 10.0  # a method gets so many times the best time, or so many seconds
_COLUMNS = ("method", "seconds", "iterations", "basis", "rank", "residual", "outcome")


class NothingSolvedError(SylvframeError):
    """Every method has failed or declined."""


@dataclass
class Comparison:
    """Its methods are collective."""

    solve: Callable[[str, Monitor], Solution]
    ranks: Ranks
    time_limit: float | None
    """For each method."""
    signalled: Callable[[], str | None]
    rows: list[dict[str, Any]] = field(default_factory=list)
    histories: dict[str, tuple[Progress, ...]] = field(default_factory=dict)

    def run(self, explanation: Explanation) -> Iterator[str]:
        """Run the methods in the order of `auto`. Yield each one's name before it starts."""
        best = math.inf
        for name, expected in explanation.ranking.items():
            limit = max(_LEAST, _PATIENCE * best) if self.time_limit is None else self.time_limit
            if not self.ranks.all(self.signalled() is None):
                self._add(name, "skipped after a signal")
            elif self.rows and expected > 3 * max(
                limit, _LEAST
            ):  # its first step alone might never end
                self._add(name, f"skipped: it expects to take {expected:,.0f} s")
            else:
                yield name
                self._try(name, limit)
                best = min(best, self.rows[-1]["seconds"]) if self.rows[-1]["solved"] else best
        for name, reason in explanation.declined.items():
            self._add(name, f"declines: it {reason}")
        self.rows.sort(key=lambda row: (not row["solved"], row["seconds"] or math.inf))

    def _try(self, name: str, limit: float) -> None:
        def monitor(step: Progress) -> None:
            if (signal := self.signalled()) or step.seconds > limit:
                raise StopSolving(f"it received {signal}" if signal else f"{limit:.3g} s were up")

        began, outcome = time.perf_counter(), None
        try:
            solution = self.solve(name, monitor)
        except NotConvergedError as error:
            solution, outcome = error.solution, f"not converged: {error.solution.reason}"
        except (UnsuitableMethodError, SingularEquationError) as error:
            self._add(name, str(error).split("; try ")[0])
            return
        seconds = self.ranks.fold(time.perf_counter() - began, max)
        self.histories[name] = solution.history
        self._add(
            name,
            outcome or ("solved" if solution.converged else "solved to rounding"),
            solved=outcome is None,
            converged=solution.converged,
            seconds=round(seconds, 4),
            iterations=solution.iterations,
            basis=max((step.size for step in solution.history), default=0),
            rank=report.rank_of(solution),
            residual=solution.residual,
        )

    def _add(self, name: str, outcome: str, **facts: Any) -> None:
        blank = dict.fromkeys(_COLUMNS) | {"solved": False, "converged": False}
        self.rows.append(blank | facts | {"method": name, "outcome": outcome})

    def table(self) -> str:
        lines = [list(_COLUMNS), *map(_cells, self.rows)]
        name, *widths, _ = (max(map(len, column)) for column in zip(*lines, strict=True))
        return "\n".join(
            "  ".join([first.ljust(name), *map(str.rjust, figures, widths), last])
            for first, *figures, last in lines
        )


def _cells(row: Mapping[str, Any]) -> list[str]:
    formats = {"seconds": ".3f", "residual": ".1e"}
    return ["" if row[k] is None else format(row[k], formats.get(k, "")) for k in _COLUMNS]
