"""Block Arnoldi and block Lanczos, for `M = E⁻¹ A`: `M V = V H + next · below`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from sylvframe import Problem
from sylvframe.toolkit import (
    EPS,
    Array,
    Layout,
    Pencil,
    frobenius,
    gemm,
    orthonormalise,
    solve_mass,
    subtract,
    triangle,
)

_CANCELLED = 0.02  # of the norm of A


class Recurrence(ABC):
    """A growing basis that starts with an orthonormal block. Its methods are collective."""

    def __init__(
        self, problem: Problem, pencil: Pencil, start: Array, limit: int, room: int
    ) -> None:
        """It holds up to `limit` columns, and memory has `room` for so many."""
        self.pencil, self._layout = pencil, pencil.layout
        self._problem, self._limit = problem, limit
        self.next = start
        """The block that joins the basis in the next step. It is empty once that is invariant."""
        self.size, self._room = 0, min(room, self._layout.size)
        self._columns: list[tuple[int, Array]] = []
        """Each block column of `H`, with `below` under it, and the row at which it starts."""
        self._storage = np.empty((len(start), 0), float if problem.real else complex, order="F")

    @property
    @abstractmethod
    def full(self) -> bool:
        """Whether it has to be restarted before it can take another step."""

    @abstractmethod
    def step(self) -> None: ...

    def projected(self) -> tuple[Array, Array]:
        """`H`, and `below`."""
        H = np.zeros((self.size + self.next.shape[1], self.size), self._storage.dtype)
        start = 0
        for top, column in self._columns:
            H[top : top + len(column), start : start + column.shape[1]] = column
            start += column.shape[1]
        return H[: self.size], H[self.size :]

    def combine(self, Y: Array) -> Array:
        """`V Y`, where `Y` may belong to an earlier, smaller basis."""
        return gemm(self._storage[:, : len(Y)], Y)

    def _product(self, block: Array) -> Array:
        return solve_mass(self._problem, self.pencil, self.pencil.A.apply(block))

    def _store(self, block: Array) -> None:
        size = self.size + block.shape[1]
        if size > self._storage.shape[1]:
            # Columns that are never written take no memory, so there is no harm in plenty.
            room = max(size, min(self._limit, max(3 * size, self._room)))
            storage = np.empty((len(block), room), self._storage.dtype, order="F")
            storage[:, : self.size] = self._storage[:, : self.size]
            self._storage = storage
        self._storage[:, self.size : size] = block


class Arnoldi(Recurrence):
    @property
    def full(self) -> bool:
        return self.size > 0 and self.size + self.next.shape[1] > self._limit

    def step(self) -> None:
        self._store(self.next)
        self.size += self.next.shape[1]
        V, image = self._storage[:, : self.size], self._product(self.next)
        self.next = orthonormalise(self._layout, image, V)
        column = np.vstack([gemm(V, image, adjoint=True), gemm(self.next, image, adjoint=True)])
        self._columns.append((0, self._layout.ranks.sum(column)))


class _Recipe(NamedTuple):
    """The coefficients of one Lanczos step."""

    above: Array
    diagonal: Array
    normaliser: Array
    repair: tuple[Array, Array] | None


class Lanczos(Recurrence):
    """Two reductions a step, as a rule. Beyond its limit it keeps two blocks, and remakes the rest.

    The basis loses its orthogonality, as in CG. That delays convergence, but the relation with `H`
    holds to rounding, and with it the formula for the residual.
    """

    full = False

    def __init__(
        self, problem: Problem, pencil: Pencil, start: Array, limit: int, room: int
    ) -> None:
        super().__init__(problem, pencil, start, limit, room)
        self._start, self._previous = start, start[:, :0]
        self._coupling = np.zeros((start.shape[1], 0))
        self._recipes: list[_Recipe] = []
        self._stored = 0

    def step(self) -> None:
        block, layout, above = self.next, self._layout, self._coupling.conj().T
        if self._stored == self.size and self.size + block.shape[1] <= self._limit:
            self._store(block)
            self._stored += block.shape[1]
        rest = self._beyond(block, self._previous, above)
        diagonal = layout.inner(block, rest)
        rest = subtract(rest, block, diagonal)
        size = self.pencil.A.structure.norm
        normaliser, coupling = _normalising(layout, rest, negligible=4 * EPS * size)
        new, repair = gemm(rest, normaliser), None
        if len(coupling) and frobenius(coupling[-1]) < _CANCELLED * size:
            # Rounding errors were blown up with the block. Left in, they would grow at every step.
            both = np.hstack([self._previous, block])
            overlap = layout.inner(both, new)
            new -= gemm(both, overlap)
            again, triangular = _normalising(layout, new, negligible=0.1)
            new, coupling, repair = gemm(new, again), triangular @ coupling, (overlap, again)
        self._recipes.append(_Recipe(above, diagonal, normaliser, repair))
        self._columns.append((self.size - len(above), np.vstack([above, diagonal, coupling])))
        self.size += block.shape[1]
        self._previous, self.next, self._coupling = block, new, coupling

    def _beyond(self, block: Array, previous: Array, above: Array) -> Array:
        image = self._product(block)
        ours = self._problem.entries(self.pencil.A) is not None  # a user's operator may keep it
        return subtract(image if ours else image.copy("F"), previous, above)

    def combine(self, Y: Array) -> Array:
        if len(Y) <= self._stored:
            return super().combine(Y)
        total, done, waiting = np.zeros((len(self.next), Y.shape[1]), Y.dtype, order="F"), 0, []
        for block in self._second_pass():
            waiting.append(block)
            width = sum(part.shape[1] for part in waiting)
            if width >= min(32, self._limit) or done + width == len(Y):
                total = total + gemm(np.hstack(waiting), Y[done : done + width])
                done, waiting = done + width, []
            if done == len(Y):
                break
        return total

    def _second_pass(self) -> Iterator[Array]:
        """The same operations in the same order give the same blocks, without a reduction."""
        previous, block = self._start[:, :0], self._start
        for above, diagonal, normaliser, repair in self._recipes:
            yield block
            rest = subtract(self._beyond(block, previous, above), block, diagonal)
            new = gemm(rest, normaliser)
            if repair is not None:
                new = gemm(new - gemm(np.hstack([previous, block]), repair[0]), repair[1])
            previous, block = block, new


def _normalising(layout: Layout, block: Array, negligible: float) -> tuple[Array, Array]:
    """`N` and `R` with `block N` orthonormal and `block = block N R`, but for the negligible."""
    R = triangle(layout, [block])
    if R.shape == (1, 1) and negligible < abs(R[0, 0]) < np.inf:
        return 1 / R, R  # every rank has the same bits, and a division rounds alike on all

    def split() -> tuple[Array, Array]:
        _, values, Vh = la.svd(R, full_matrices=False, lapack_driver="gesvd")
        keep = values > negligible
        return Vh[keep].conj().T / values[keep], values[keep, None] * Vh[keep]

    return layout.ranks.once(split)
