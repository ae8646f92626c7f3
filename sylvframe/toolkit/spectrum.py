"""Estimates of both ends of a spectrum, by shift-and-invert, and the half-plane it lies in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sylvframe.errors import SingularShiftError
from sylvframe.linalg.blocks import EPS
from sylvframe.linalg.full import norm
from sylvframe.linalg.pencils import BlockMap, Pencil
from sylvframe.linalg.sketch import noise
from sylvframe.parallel.ranks import Array
from sylvframe.problem import Problem

_MOST_ROUNDS = 5


@dataclass(frozen=True)
class HalfPlane:
    """Where the eigenvalues of a pencil belong: `side · (Re λ - edge) > 0`.

    Those of the equation's other pencil belong in the `opposite` one, which has the edge `-edge`.
    """

    side: int
    edge: float = 0.0

    @classmethod
    def of(cls, left: Array, right: Array) -> HalfPlane:
        """That of the left pencil, from estimates of both spectra. The medians decide the side."""
        a, b = left.real, right.real
        side = -1 if np.median(a) + np.median(b) < 0 else 1
        near_a, near_b = (side * a).min(), (side * b).min()
        if min(near_a, near_b) > 0 or near_a + near_b <= 0:
            return cls(side)
        return cls(side, side * float(near_a - near_b) / 2)

    @property
    def opposite(self) -> HalfPlane:
        return HalfPlane(self.side, -self.edge)

    def holds(self, values: Array) -> Array:
        return self.side * (values.real - self.edge) > 0

    def mirrored(self, values: Array) -> Array:
        """The `values`, with those that lie outside reflected in the edge."""
        return np.where(self.holds(values), values, 2 * self.edge - values.conj())


def solve_mass(problem: Problem, pencil: Pencil, block: Array) -> Array:
    """`E⁻¹ block`. The factorisation is kept. Collective."""
    return block if pencil.E is None else problem.systems.solve([(pencil.of_mass, 0, block)])[0]


def lowest_shift(problem: Problem, pencil: Pencil) -> float:
    """Zero, or if `A` is singular, a shift just inside the other side's spectrum. Collective.

    The factorisation of `A + σE` is kept.
    """
    probe = noise(pencil.layout, seed=5)
    try:
        (image,) = problem.systems.solve([(pencil, 0, probe)])
        growth = norm(image, pencil.layout) / norm(probe, pencil.layout)
        if growth * pencil.A.structure.norm * EPS < 1e-4:
            return 0.0
    except SingularShiftError:
        pass
    problem.systems.release(pencil, 0)
    left, right = problem.pencils
    values = (right if pencil is left else left).spectrum
    size = max(abs(values).min() / 10, 1e-8 * abs(values).max()) or 1
    return float(np.copysign(size, np.median(values.real)))


def spectra(problem: Problem) -> tuple[Array, Array]:
    """For each pencil, Ritz values of `E⁻¹ A` and of its inverse, which find both ends. Collective.

    The ends that matter are those of `A` and `-B` that face each other. So in a Sylvester equation
    each inverse is taken about the other side's end, again and again while the ends still move.
    """
    left, right = problem.pencils
    if left is right:
        values = np.concatenate(
            [_far(problem, left), _near(problem, left, lowest_shift(problem, left))]
        )
        return values, values
    far = found = [_far(problem, left), _far(problem, right)]
    side = HalfPlane.of(*far).side
    ends = [side * float((side * values.real).min()) for values in far]
    for _ in range(_MOST_ROUNDS):
        gap = side * sum(ends)
        shifts = (
            ends[::-1] if gap > 0 else [lowest_shift(problem, pencil) for pencil in (left, right)]
        )
        found = [
            np.concatenate([f, _near(problem, p, s)])
            for f, p, s in zip(far, (left, right), shifts, strict=True)
        ]
        ends = [side * float((side * values.real).min()) for values in found]
        if side * sum(ends) > gap / 10 or side * sum(ends) <= 0 or gap <= 0:
            break
    return found[0], found[1]


def _far(problem: Problem, pencil: Pencil) -> Array:
    values = _ritz_values(problem, pencil, lambda x: solve_mass(problem, pencil, pencil.A.apply(x)))
    if pencil.E is not None:
        problem.systems.release(pencil.of_mass, 0)
    return values


def _near(problem: Problem, pencil: Pencil, shift: float) -> Array:
    systems = problem.systems
    values = _ritz_values(
        problem, pencil, lambda x: systems.solve([(pencil, shift, pencil.mass(x))])[0]
    )
    systems.release(pencil, shift)
    return 1 / values[abs(values) > 1e-10 * abs(values).max()] - shift


def _ritz_values(problem: Problem, pencil: Pencil, product: BlockMap) -> Array:
    layout = pencil.layout
    start = 1 + noise(layout, seed=6).astype(float if pencil.real else complex)
    scale = norm(product(start), layout) / norm(start, layout) or 1
    hermitian = pencil.hermitian and pencil.E is None
    return scale * problem.arnoldi(lambda x: product(x) / scale, start, hermitian, layout)
