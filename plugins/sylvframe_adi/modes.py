"""The residual as a sum of modes, each of which a step damps on its own.

The shifts `(σ, τ)` multiply the left mode at `λ` by `(λ - τ̄) / (λ + σ)`, and the right mode at `μ`
by `(μ - σ̄) / (μ + τ)`. So shifts are chosen greedily, on the modes that are largest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy.linalg as la

from sylvframe import Problem
from sylvframe.toolkit import (
    Array,
    HalfPlane,
    IterationState,
    Pair,
    Pencil,
    orthonormalise,
    spectra,
)


def estimates(problem: Problem) -> Sequence[Array]:
    """Those that take no factorisation, unless the spectra part away from the imaginary axis."""
    rough = [pencil.spectrum for pencil in problem.pencils]
    return spectra(problem) if HalfPlane.of(*rough).edge else rough


@dataclass(frozen=True)
class Modes:
    points: tuple[Array, Array]
    weights: tuple[Array, Array]
    real: bool
    """Whether a complex pair of shifts brings its conjugate along."""
    edge: float
    """That of the left side's half-plane."""

    @classmethod
    def at(cls, left: Array, right: Array, real: bool) -> Modes:
        """Modes of equal weight, but for a slight preference that starts in the middle."""
        plane = HalfPlane.of(left, right)
        points = _inside(left, plane), _inside(right, plane.opposite)
        logarithms = [
            np.log(abs(p - edge)) for p, edge in zip(points, (plane.edge, -plane.edge), strict=True)
        ]
        distances = [abs(x - 0.51 * x.max() - 0.49 * x.min()) for x in logarithms]  # and no ties
        return cls(points, (1 - 1e-6 * distances[0], 1 - 1e-6 * distances[1]), real, plane.edge)

    @classmethod
    def of_the_residual(
        cls, problem: Problem, state: IterationState, known: Sequence[Array]
    ) -> Modes:
        """From a projection on the latest columns, given `known` eigenvalues. Collective."""
        (left, right), R = problem.pencils, state.residual
        one = other = _projected(left, state.recent[0], R.left, R.core)
        if not (left is right and R.hermitian):
            other = _projected(right, state.recent[1], R.right, R.core)
        # New values may show better where the spectra part, unless they stray across.
        a, b = np.concatenate([known[0], one[0]]), np.concatenate([known[1], other[0]])
        plane = HalfPlane.of(a, b)
        if not (plane.holds(a).all() and plane.opposite.holds(b).all()):
            plane = HalfPlane.of(*known)
        points = _inside(one[0], plane), _inside(other[0], plane.opposite)
        return cls(points, (one[1], other[1]), problem.real, plane.edge)

    def new_shifts(self, count: int) -> list[Pair]:
        """Shifts on the modes themselves, as in Penzl's heuristic."""
        modes = self
        pairs: list[Pair] = []
        while len(pairs) < count and min(w.max() for w in modes.weights) > 1e-10:
            tau, sigma = (
                p[w.argmax()].conjugate() for p, w in zip(modes.points, modes.weights, strict=True)
            )
            pairs.append((sigma, tau))
            modes = modes._after(sigma, tau)
        # Shifts of like size go together, or the residual could grow on the way.
        sigmas = sorted((sigma for sigma, _ in pairs), key=lambda sigma: abs(sigma + self.edge))
        taus = sorted((tau for _, tau in pairs), key=lambda tau: abs(tau - self.edge))
        return list(zip(sigmas, taus, strict=True))

    def best_of(self, pairs: Sequence[Pair], count: int) -> list[Pair]:
        """`count` of these, with repetition, each the best for what those before it leave."""
        modes, chosen = self, []
        for _ in range(count):
            outcomes = [modes._after(*pair) for pair in pairs]
            best = int(np.argmin([np.prod([*map(np.linalg.norm, m.weights)]) for m in outcomes]))
            chosen.append(pairs[best])
            modes = outcomes[best]
        return chosen

    def after(self, pairs: Sequence[Pair]) -> Modes:
        """What these shifts leave."""
        return reduce(lambda modes, pair: modes._after(*pair), pairs, self)

    def _after(self, sigma: complex, tau: complex) -> Modes:
        (left, right), (v, w) = self.points, self.weights
        twice = self.real and (sigma.imag or tau.imag)
        for s, t in [(sigma, tau), (sigma.conjugate(), tau.conjugate())][: 2 if twice else 1]:
            v, w = v * _damping(left, t.conjugate(), s), w * _damping(right, s.conjugate(), t)
        balance = np.sqrt(v.max() / w.max()) if v.any() and w.any() else 1
        return replace(self, weights=(v / balance, w * balance))


def _damping(points: Array, zero: complex, shift: complex) -> Array:
    """A mode that only rounding keeps from the `zero` is gone, or rounding would pick shifts."""
    distances = abs(points - zero)
    distances[distances <= 1e-12 * abs(zero)] = 0
    return distances / np.maximum(abs(points + shift), 1e-300)


def _projected(pencil: Pencil, recent: Array, W: Array, core: Array) -> tuple[Array, Array]:
    """Ritz values, and the share of the residual factor `W` that goes with each."""
    layout, spectrum = pencil.layout, pencil.spectrum
    Q = orthonormalise(layout, np.hstack([recent, W]))
    images = layout.inner(Q, np.hstack([pencil.A.apply(Q), pencil.mass(Q), W]))
    A, E, W = np.hsplit(images, [Q.shape[1], 2 * Q.shape[1]])

    def modes() -> tuple[Array, Array]:
        values, vectors = la.eig(A, E) if A.size else (np.zeros(0), A)
        if not np.isfinite(values).any():
            return spectrum, np.ones(len(spectrum))
        EX = E @ vectors
        shares = la.lstsq(EX / (np.linalg.norm(EX, axis=0) + 1e-300), W @ np.sqrt(abs(core)))[0]
        weights, finite = np.linalg.norm(shares, axis=1), np.isfinite(values)
        values = values.real if pencil.hermitian else values
        return values[finite], weights[finite] / (weights.max() or 1) + 1e-15

    return layout.ranks.once(modes)


def _inside(values: Array, plane: HalfPlane) -> Array:
    """Stray values mirrored, and none on the edge, where a shift would do nothing."""
    values = plane.mirrored(values.astype(complex)) - plane.edge
    least = 1e-8 * abs(values) + 1e-14 * (abs(values).max() or 1)
    return plane.edge + plane.side * np.maximum(abs(values.real), least) + 1j * values.imag
