"""What iterations on interpolation points share, where they run on small dense matrices."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from sylvframe.parallel.ranks import Array


def movement(old: Array, new: Array) -> float:
    """The farthest that a point has moved, relative to its size. Their order may have changed."""
    if len(old) != len(new):
        return np.inf
    gaps = abs(old[:, None] - new) / (abs(old[:, None]) + abs(new) + 1e-300)
    return 2 * float(max(gaps.min(axis=0).max(), gaps.min(axis=1).max()))


class Relaxation:
    """Under-relaxation, which makes a fixed-point iteration converge where it would cycle.

    The step length falls after `patience` steps without a new least movement of the points.
    """

    def __init__(self, patience: int) -> None:
        self._patience, self._share, self._least, self._idle = patience, 1.0, np.inf, 0

    def note(self, moved: float) -> float:
        """Take note of a step's movement, and return what that of a whole step would have been."""
        moved /= self._share
        self._least, self._idle = (
            (moved, 0) if moved < self._least else (self._least, self._idle + 1)
        )
        if self._idle == self._patience:
            self._share, self._least, self._idle = max(0.1, 0.45 * self._share), np.inf, 0
        return moved

    def towards(self, old: Array, new: Array) -> Array:
        """The leading space of a mean of the projectors on two orthonormal bases."""
        if self._share == 1:
            return new
        both = np.hstack([np.sqrt(1 - self._share) * old, np.sqrt(self._share) * new])
        return np.linalg.svd(both, full_matrices=False)[0][:, : old.shape[1]]


def substitute(S: Array, T: Array, G: Array, first: str, second: str) -> Array:
    """The `Y` of `op(S) Y + Y op(T) = G` for two Schur forms, or of a nearby regular equation.

    Each `op` is "N" for the matrix itself, or "C" for its adjoint.
    """
    size = max(abs(S).max(), abs(T).max()) or 1
    (trsyl,) = la.get_lapack_funcs(["trsyl"], [S, T, G])
    Y, shrunk, _ = trsyl(S / size, T / size, G, trana=first, tranb=second)
    return Y / (shrunk * size)
