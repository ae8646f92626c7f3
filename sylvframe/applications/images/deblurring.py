"""Tikhonov deblurring, as in section 2 of "On rational interpolation for symmetric Sylvester
equations"."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from sylvframe.applications.images.blurring import blur_matrices
from sylvframe.applications.images.restoration import Restoration, restored, shared_channels
from sylvframe.backends import backend_on
from sylvframe.equations import Sylvester
from sylvframe.errors import InputError
from sylvframe.toolkit import EPS, Array, Matrix, dense, frobenius, gemm

_RIDGE = 0.1
_DECADES = (-4, 2)  # of λ, for blur and penalty of unit norm
_POINTS_TOL = 1e-2  # the paper's: a picture does not change beyond it


def deblur(
    image: Any,
    vertical: Any,
    horizontal: Any = None,
    *,
    weight: float | None = None,
    rank: int | None = None,
    ridge: float = _RIDGE,
    comm: Any = None,
    **options: Any,
) -> Restoration:
    """The `X` for which `‖H1 X H2ᵀ - image‖² + λ² ‖L1 X L2ᵀ‖²` is least, channel by channel.

    It solves `H1ᵀH1 X H2ᵀH2 + λ² L1ᵀL1 X L2ᵀL2 = H1ᵀ image H2`.

    Args:
        image: Rows, columns and perhaps colours.
        vertical: The blur `H1` along the columns, as for `blur`.
        horizontal: The blur `H2` along the rows; by default the same.
        weight: `λ`. By default generalised cross-validation chooses it.
        rank: Return the `X` of this rank that `syirka` finds best.
        ridge: `LᵀL = DᵀD + ridge I`, for first differences `D`. With zero, stripes go unpunished.
        comm: Solve on this communicator. Every rank passes and gets the whole image.
        **options: Those of `solve`.
    """
    with backend_on(comm) as backend:
        ranks = backend.ranks
        given = {} if weight is None else {"weight": weight}
        channels = shared_channels(image, ranks, ridge=ridge, **given)
        with ranks.together():
            H1, H2 = blur_matrices(channels[0].shape, vertical, horizontal)
        sides = [(H.T @ H, _roughness(H.shape[0], ridge)) for H in (H1, H2)]
        constants = [-(H1.T @ G @ H2) for G in channels]
        if weight is None:
            weight = ranks.once(partial(_cross_validated, sides, constants, channels))
    (A, F), (E, B) = sides
    if rank is not None:
        by_syirka = options.get("method", "syirka") == "syirka"
        options = ({"method": "syirka", "points_tol": _POINTS_TOL} if by_syirka else {}) | options
    equation = Sylvester(A, B, constants[0], E, weight**2 * F)
    return restored(equation, constants, np.ndim(image), weight, comm, options | {"rank": rank})


def _roughness(size: int, ridge: float) -> Matrix:
    identity = sp.eye_array(size, format="csr")
    D = identity[1:] - identity[:-1]
    return sp.csr_array(D.T @ D + ridge * identity)


def _cross_validated(
    sides: Sequence[tuple[Matrix, Matrix]], constants: Sequence[Array], channels: Sequence[Array]
) -> float:
    """The `λ` that minimises `‖misfit‖² / trace(I - influence)²`.

    That is the rule of Golub, Heath and Wahba. On the generalised eigenvectors of the two sides,
    both terms of the equation are diagonal, so that each `λ` takes only a pass over the pixels.
    """
    from scipy.optimize import minimize_scalar  # slow to import

    (a, b, P, gain), (c, d, Q, other_gain) = (_diagonalised(*side) for side in sides)
    size = np.hypot.reduce([frobenius(G) for G in channels]) or 1
    fit, roughness, unit = np.outer(a, c), np.outer(b, d), np.sqrt(gain * other_gain)
    power = sum((gemm(gemm(P, C, adjoint=True), Q) / (size * unit)) ** 2 for C in constants)

    def score(exponent: float) -> float:
        divisors = fit + 100.0**exponent * roughness + EPS
        kept = fit / divisors
        misfit = max(1 - (power * (2 - kept) / divisors).sum(), 100 * EPS)
        return float(misfit / max((1 - kept).sum(), EPS) ** 2)

    # The score may have several valleys, so a grid finds the deepest.
    grid = np.arange(_DECADES[0], _DECADES[1] + 0.1, 0.25)
    middle = min(grid, key=score)
    best = minimize_scalar(score, bounds=(middle - 0.25, middle + 0.25), options={"xatol": 0.01})
    return float(unit * 10**best.x)


def _diagonalised(fit: Matrix, roughness: Matrix) -> tuple[Array, Array, Array, float]:
    """The diagonals of `Zᵀ fit Z / gain` and `Zᵀ roughness Z`, then `Z` and the `gain`."""
    gain = float(abs(fit).sum(axis=1).max())
    try:
        values, Z = la.eigh(dense(fit) / gain, dense(fit / gain + roughness), driver="gvd")
    except la.LinAlgError:
        raise InputError("the blur wipes out a constant image, so it needs a ridge") from None
    values = values.clip(0, 1)
    return values, 1 - values, Z, gain
