"""Wiener's filter, as in chapter 3 of Kirsten 2018, Comparison of methods for solving Sylvester
systems."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sylvframe.applications.images.restoration import (
    Restoration,
    restored,
    shared_channels,
    stacked,
)
from sylvframe.backends import backend_on
from sylvframe.equations import DiscreteSylvester
from sylvframe.errors import InputError
from sylvframe.toolkit import EPS, Array, Matrix

_MEDIAN_DEVIATION = 0.6745  # of a normal variable of unit variance
_LIMITS = [(-12, 5), (0, 3), (0, 3)]  # of log λ, and of artanh ρ
_BANDS = 100


def denoise(
    image: Any, noise: float | None = None, *, comm: Any = None, **options: Any
) -> Restoration:
    """The best linear estimate of an image under white noise of the standard deviation `noise`.

    Pixels that lie i rows and j columns apart are taken to have the correlation `ρ₁ⁱ ρ₂ʲ`, which is
    that of the matrices `R1` and `R2`. Each channel `G`, less its mean, then gives the equation
    `X + λ² R1⁻¹ X R2⁻¹ = G`, where `λ` is the deviation of the noise over that of the clean image.
    Both inverses are tridiagonal. `λ` and the two `ρ` are fitted to the image, and by default the
    noise is estimated from it too.

    With a `comm`, every rank passes and gets the whole image. The `options` are those of `solve`.
    """
    with backend_on(comm) as backend:
        channels = shared_channels(
            image, backend.ranks, **({} if noise is None else {"noise": noise})
        )
        means = [G.mean() for G in channels]
        channels = [G - mean for G, mean in zip(channels, means, strict=True)]
        weight, correlations = backend.ranks.once(partial(_statistics, channels, noise))
    A, B = map(_inverse_correlation, channels[0].shape, correlations)
    equation = DiscreteSylvester(-(weight**2) * A, B, channels[0])
    result = restored(equation, channels, np.ndim(image), weight, comm, options)
    return replace(result, image=result.image + stacked([*map(np.array, means)], np.ndim(image)))


def _statistics(channels: Sequence[Array], noise: float | None) -> tuple[float, list[float]]:
    """`λ` and the two `ρ` for which Stein's unbiased estimate of the squared error is least.

    The image's own moments would do only if it fitted the model: they blur a photograph that has
    little noise. The cosine transform nearly diagonalises the filter, so a trial is cheap.
    """
    from scipy.fft import dctn  # slow to import
    from scipy.optimize import minimize

    G = np.stack(channels)
    G /= (size := abs(G).max() or 1)
    noise = _estimated_noise(G) if noise is None else min(noise, 1e6 * size) / size
    if noise <= EPS:
        return 0.0, [0.0, 0.0]
    power = np.mean(dctn(G, axes=(1, 2), norm="ortho") ** 2, axis=0)
    (down, tall, starts), (across, wide, lefts) = map(_bands, power.shape)
    power = np.add.reduceat(np.add.reduceat(power, starts), lefts, axis=1) / power.size
    shares = np.outer(tall, wide)

    def risk(trial: Array) -> float:
        weight, (a, b) = np.exp(trial[0]), np.tanh(trial[1:])
        gains = [
            (1 + r**2 - 2 * r * cosines) / (1 - r**2) for r, cosines in ((a, down), (b, across))
        ]
        kept = 1 / (1 + weight**2 * np.outer(*gains))
        return float(((1 - kept) ** 2 * power / noise**2 + 2 * kept * shares).sum())

    start = [np.clip(np.log(noise / (np.sqrt(power.sum()) or noise)), *_LIMITS[0]), 1, 1]
    best = minimize(risk, start, method="L-BFGS-B", bounds=_LIMITS).x
    return float(np.exp(best[0])), np.tanh(best[1:]).tolist()


def _bands(size: int) -> tuple[Array, Array, Array]:
    """Frequencies in bands: the cosine at each one's middle, its share, and its first index."""
    edges = np.unique(np.ceil(np.linspace(0, 1, _BANDS) ** 2 * size).astype(int))
    return (
        np.cos(np.pi * (edges[1:] + edges[:-1] - 1) / (2 * size)),
        np.diff(edges) / size,
        edges[:-1],
    )


def _estimated_noise(G: Array) -> float:
    """A photograph has little in its mixed second differences, and the median ignores its edges."""
    detail = np.diff(np.diff(G, 2, axis=1), 2, axis=2) / 6
    if detail.size == 0:
        raise InputError("the noise of an image of under 3 x 3 pixels cannot be estimated; give it")
    return float(np.median(abs(detail)) / _MEDIAN_DEVIATION)


def _inverse_correlation(size: int, rho: float) -> Matrix:
    """The inverse of the matrix with the entries `rho ** |i - j|`."""
    diagonal = np.full(size, 1 + rho**2)
    diagonal[0] -= rho**2
    diagonal[-1] -= rho**2
    beside = np.full(size - 1, -rho)
    return sp.diags_array([beside, diagonal, beside], offsets=[-1, 0, 1], format="csr") / (
        1 - rho**2
    )
