"""What is asked of a reduction, and what it gives."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from sylvframe.applications.models.model import Model
from sylvframe.errors import InputError, SylvframeError
from sylvframe.io.containers import CONTAINERS
from sylvframe.io.writing import as_path, replacing, require_suffix, write_container
from sylvframe.parallel.ranks import Ranks
from sylvframe.toolkit import Array

SAMPLES, _FEWEST_SAMPLES = 10, 4


class ReductionError(SylvframeError):
    """No reduced model of the order or the accuracy that was asked for could be vouched for."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Reduction:
    """A stable reduced model. All but the two bases is in NumPy, and the same on every rank."""

    model: Model
    """It has a `D`, and no `E`."""
    bound: float
    """On the spectral norm of the error of the frequency response."""
    error: float
    """The largest such error at the sampled frequencies."""
    converged: bool
    """False if IRKA has not come to rest. The bound holds all the same."""
    hankel_singular_values: Array = field(repr=False)
    frequencies: Array = field(repr=False)
    response: Array = field(repr=False)
    """That of the full model at the `frequencies`."""
    V: Any = field(repr=False)
    """The full state is about `V z`."""
    W: Any = field(repr=False)
    """The reduced state is `Wᴴ E x`."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `A`, `B`, `C`, `D`, `hsv` and the `bound` to a `.mat` or `.npz` file.

        It is not collective: call it on one rank.
        """
        target, model, alone = as_path(path), self.model, Ranks()
        require_suffix(target, CONTAINERS)
        variables = {name: getattr(model, name) for name in "ABCD"}
        variables["hsv"] = self.hankel_singular_values[:, None]
        variables["bound"] = np.array(self.bound)
        with replacing(target, alone) as temporary:
            write_container(temporary, target.suffix.lower(), {}, variables, alone)


def require_aim(ranks: Ranks, order: Any, error: Any, samples: Any) -> None:
    """Collective."""
    if not ranks.agree(repr((order, error, samples))):
        raise InputError("the order, the error or the samples differ between the ranks")
    if (order is None) == (error is None):
        raise InputError("give either the order of the reduced model, or its error")
    if order is not None and not _is_count(order, 1):
        raise InputError(f"the order must be a positive integer, not {order!r}")
    if error is not None and not (isinstance(error, Real) and error > 0):  # type: ignore[operator]
        raise InputError(f"the error must be a positive number, not {error!r}")
    if not _is_count(samples, _FEWEST_SAMPLES):
        raise InputError(
            f"samples must be an integer of {_FEWEST_SAMPLES} or more, not {samples!r}"
        )


def _is_count(number: Any, least: int) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool) and int(number) >= least
