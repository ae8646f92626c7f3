"""Blur that acts on the columns and on the rows of an image apart."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from sylvframe.applications.images.restoration import channels_of, stacked
from sylvframe.backends.inputs import as_matrix, require_finite
from sylvframe.errors import InputError
from sylvframe.toolkit import Array, Matrix, dense


def uniform_kernel(radius: int) -> Array:
    """Equal weights on so many pixels to each side, as from a lens out of focus or from motion.

    >>> uniform_kernel(2).tolist()
    [0.2, 0.2, 0.2, 0.2, 0.2]
    """
    width = len(_offsets(radius))
    return np.full(width, 1 / width)


def gaussian_kernel(sigma: float, radius: int | None = None) -> Array:
    """A bell of the deviation `sigma` in pixels, by default cut at `4 sigma`. It sums to one."""
    if not (isinstance(sigma, Real) and 1e-100 < sigma <= 2500):
        raise InputError(f"sigma must be a positive number of at most 2500, not {sigma!r}")
    bell = np.exp(
        -((_offsets(math.ceil(4 * sigma) if radius is None else radius) / sigma) ** 2) / 2
    )
    return bell / bell.sum()


def _offsets(radius: int) -> Array:
    if not (isinstance(radius, Integral) and 0 <= radius <= 10_000):
        raise InputError(f"the radius must be a whole number from 0 to 10,000, not {radius!r}")
    return np.arange(-radius, radius + 1)


def blur(image: Any, vertical: Any, horizontal: Any = None) -> Array:
    """`H1 X H2ᵀ` for each channel `X`, which is what `deblur` undoes.

    A blur is a kernel of odd length, for which the image is mirrored at its edges, or a square
    matrix. `horizontal` defaults to `vertical`.
    """
    channels = channels_of(image)
    H1, H2 = blur_matrices(channels[0].shape, vertical, horizontal)
    return stacked([H1 @ X @ H2.T for X in channels], np.ndim(image))


def blur_matrices(shape: tuple[int, ...], vertical: Any, horizontal: Any) -> tuple[Matrix, Matrix]:
    horizontal = vertical if horizontal is None else horizontal
    return _matrix(vertical, shape[0], "vertical"), _matrix(horizontal, shape[1], "horizontal")


def _matrix(given: Any, size: int, direction: str) -> Matrix:
    name = f"the {direction} blur"
    matrix = as_matrix(given, name)
    require_finite(matrix, name)
    if np.iscomplexobj(matrix) or not abs(matrix).sum():
        raise InputError(f"{name} must be real, and not zero")
    if np.ndim(given) == 2:
        if matrix.shape != (size, size):
            raise InputError(
                "{} is {} x {}, but must be {} x {}".format(name, *matrix.shape, size, size)
            )
        return matrix
    kernel = dense(matrix).ravel()
    if len(kernel) % 2 == 0:
        raise InputError(f"{name} has {len(kernel)} weights, but needs a middle one")
    sources = np.pad(np.arange(size), len(kernel) // 2, mode="symmetric")
    columns = np.lib.stride_tricks.sliding_window_view(sources, len(kernel)).ravel()
    rows = np.repeat(np.arange(size), len(kernel))
    return sp.csr_array((np.tile(kernel[::-1], size), (rows, columns)), shape=(size, size))
