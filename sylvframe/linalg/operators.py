"""The contract for a coefficient: what solvers may ask of it, however it is stored."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What is known of an operator. It is the same on every rank."""

    norm: float
    """The 2-norm, to within a modest factor."""
    hermitian: bool = False
    real: bool = True
    graded: bool = False
    """Whether some rows are so small that the rounding errors of other rows may exceed them."""


@runtime_checkable
class Operator(Protocol):
    """A square linear map on tall blocks. Its methods are collective."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def layout(self) -> Layout:
        """The rows of a block that each rank holds."""

    @property
    def structure(self) -> Structure: ...

    def apply(self, block: Array) -> Array:
        """The product with a real or complex block, which is left as it was."""

    def adjoint(self) -> Operator:
        """The conjugate transpose."""

    def spectrum(self, mass: Operator | None) -> Array:
        """Estimates of a few eigenvalues of `mass⁻¹ self`, from both ends of its spectrum."""

    def shifted(self, shift: complex, mass: Operator | None) -> Callable[[Array], Array]:
        """A reusable solver for `self + shift mass`, where `None` stands for the identity.

        If the solver has a `close` method, it is called once the solver is no longer needed.
        """
