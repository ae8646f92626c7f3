"""What deblurring and denoising share: one equation for each channel of an image."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from sylvframe.backends import backend_on
from sylvframe.backends.inputs import as_matrix, require_finite, require_same_everywhere
from sylvframe.equations import Equation
from sylvframe.equations.distribution import distribute
from sylvframe.errors import InputError
from sylvframe.parallel.ranks import Ranks
from sylvframe.pipeline.calls import prepare
from sylvframe.toolkit import Array

_LARGEST = {"weight": 1e100, "ridge": 1e50, "noise": 1e300}
_FOR_EACH_SOLVE = ("tol", "accuracy", "rank", "max_iterations", "monitor")


@dataclass(frozen=True, eq=False, kw_only=True)
class Restoration:
    image: Array = field(repr=False)
    """In floating point, on the scale of the input, and not clipped."""
    weight: float
    """The `λ` of the penalty on roughness."""
    method: str
    residual: float
    """The largest among the channels' equations, and so is `iterations`."""
    iterations: int


def channels_of(image: Any) -> list[Array]:
    try:
        shape = np.shape(image)
    except ValueError:
        raise InputError("the rows of the image differ in length") from None
    if len(shape) not in (2, 3) or np.iscomplexobj(image) or 0 in shape or sp.issparse(image):
        raise InputError(
            "an image must be a real, dense array of rows, columns and perhaps colours, and not"
            f" empty; this has the shape {shape}"
        )
    pixels = np.atleast_3d(image)
    if pixels.shape[2] > 4 and pixels.shape[0] <= 4:
        raise InputError(f"the colours must come last in the shape, unlike in {pixels.shape}")
    channels = [as_matrix(pixels[:, :, k], "the image") for k in range(pixels.shape[2])]
    for channel in channels:
        require_finite(channel, "the image")
    return channels


def shared_channels(image: Any, ranks: Ranks, **numbers: Any) -> list[Array]:
    """The channels, once they and the `numbers` are known to be the same everywhere. Collective."""
    with ranks.together():
        channels = channels_of(image)
        for name, value in numbers.items():
            if not (isinstance(value, Real) and 0 <= value <= _LARGEST[name]):  # type: ignore[operator]
                raise InputError(
                    f"{name} must be a number from 0 to {_LARGEST[name]:g}, not {value!r}"
                )
    if not ranks.agree((len(channels), numbers)):
        raise InputError("the arguments differ between the ranks")
    for channel in channels:
        require_same_everywhere(channel, "the image", ranks)
    return channels


def stacked(channels: Sequence[Array], dimensions: int) -> Array:
    return np.dstack(channels) if dimensions == 3 else channels[0]


def restored(
    equation: Equation,
    constants: Sequence[Array],
    dimensions: int,
    weight: float,
    comm: Any,
    options: Mapping[str, Any],
) -> Restoration:
    """Solve for each of the `constants`, with one set-up. Collective."""
    # A `Restoration` tells no error, so none is estimated unless the user asks for an accuracy.
    each: dict[str, Any] = {"accuracy": math.inf}
    each |= {name: value for name, value in options.items() if name in _FOR_EACH_SOLVE}
    shared = {name: value for name, value in options.items() if name not in each}
    with backend_on(comm) as backend:
        if comm is not None:
            equation = distribute(equation, comm)
            for matrix in equation.parts():
                backend.own(matrix)
        with prepare(equation, **shared) as solver:
            solutions = [solver.solve(C, **each) for C in constants]
        channels = [backend.whole(backend.own(solution.X), "X") for solution in solutions]
    return Restoration(
        image=stacked(channels, dimensions),
        weight=weight,
        method=solutions[0].method,
        residual=max(solution.residual for solution in solutions),
        iterations=max(solution.iterations for solution in solutions),
    )
