"""Shifts as users and strategies give them."""

from __future__ import annotations

import cmath
from collections.abc import Iterator, Mapping, Sequence
from numbers import Complex
from typing import Any

import numpy as np

from sylvframe.errors import InputError
from sylvframe.problem import Problem
from sylvframe.toolkit.protocols import IterationState, ShiftStrategy

Pair = tuple[complex, complex]
"""The shifts of the left and of the right pencil."""


class Listed:
    """The user's own shifts as a strategy."""

    name = "listed"

    def __init__(self, shifts: Sequence[Any]) -> None:
        self._shifts = shifts

    def shifts(self, problem: Problem, state: IterationState) -> Iterator[Sequence[complex | Pair]]:
        yield self._shifts


def strategy_for(shifts: Any, installed: Mapping[str, ShiftStrategy]) -> ShiftStrategy:
    """The strategy of this name, or one for these shifts."""
    if not isinstance(shifts, str):
        shifts = [shifts] if isinstance(shifts, Complex) else list(shifts)
        as_pairs(shifts, real=False)
        return Listed(shifts)
    if shifts not in installed:
        raise InputError(f"there is no shift strategy {shifts!r}; there are {', '.join(installed)}")
    return installed[shifts]


def as_pairs(shifts: Sequence[Any], real: bool) -> list[Pair]:
    """Checked pairs. For `real` data, the conjugate of an earlier one is left out."""
    pairs: list[Pair] = []
    implied: list[Pair] = []
    for item in shifts:
        both = tuple(item) if np.ndim(item) == 1 else (item, item)
        if len(both) != 2 or not all(isinstance(s, Complex) and cmath.isfinite(s) for s in both):
            raise InputError(f"a shift must be a finite number or a pair of them, not {item!r}")
        s, t = (complex(z) if abs(z.imag) > 1e-10 * abs(z) else float(z.real) for z in both)
        if s + t.conjugate() == 0:
            raise InputError(f"the shift {item!r} would do nothing: it needs a real part")
        twin = next(
            (p for p in implied if abs(p[0] - s) + abs(p[1] - t) <= 1e-10 * (abs(s) + abs(t))), None
        )
        if twin is not None:
            implied.remove(twin)
            continue
        pairs.append((s, t))
        if real and (s.imag or t.imag):
            implied.append((s.conjugate(), t.conjugate()))
    if not pairs:
        raise InputError("there must be one or more shifts")
    return pairs
