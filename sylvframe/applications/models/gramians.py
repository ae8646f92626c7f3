"""The three Gramians of a model, and what their factors give: Hankel values and the H2 norm."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from sylvframe.applications.models.model import Model
from sylvframe.applications.models.system import System, opened
from sylvframe.equations import Equation, Lyapunov, Sylvester
from sylvframe.equations.lowrank import LowRank
from sylvframe.equations.solution import Solution
from sylvframe.errors import AccuracyWarning, InputError, NotConvergedError, SingularEquationError
from sylvframe.linalg.blocks import svd
from sylvframe.parallel.warning import warn
from sylvframe.pipeline.calls import solve
from sylvframe.pipeline.plugins.registry import shared_solvers
from sylvframe.toolkit import EPS, Array, frobenius, gemm
from sylvframe.toolkit.correction import NO_DIGIT

Kind = Literal["controllability", "observability", "cross"]
KINDS = ("controllability", "observability", "cross")

_TOLERANCE = 1e-12  # a small Hankel singular value has far fewer digits than the Gramians
_ROUGH = 1e-6  # a Gramian with a larger residual gives a warning
_HAMMARLING = "bartels-stewart"  # the method that computes the factor directly
_SMALL, _SMALL_WITH_MASS = 600, 250  # the largest orders that get that method
_GENERAL = {"tol", "accuracy", "monitor", "max_iterations", "options_prefix"}


def gramian(model: Model, kind: Kind = "controllability", **options: Any) -> Solution:
    """Solve one of these equations. The `options` are those of `solve`.

    controllability:  A X Eᴴ + E X Aᴴ + B Bᴴ = 0
    observability:    Aᴴ X E + Eᴴ X A + Cᴴ C = 0
    cross:            A X E + E X A + B C = 0

    For a small model the first two keep all digits, whatever `tol` is, so they can be inverted.

    >>> float(gramian(Model([[-2.0]], [2.0], [1.0])).X.to_dense().round(12)[0, 0])
    1.0
    """
    if kind not in KINDS:
        raise InputError(f"there is no {kind!r} Gramian; there are {', '.join(KINDS)}")
    with opened(model, options) as system:
        return _solve(system, kind, options)


def gramian_parts(
    kind: str, A: Any, E: Any, B: Any, Ch: Any
) -> tuple[type[Equation], dict[str, Any], tuple[Any, ...]]:
    """The type of a Gramian's equation, its coefficients, and the factors of its `C`."""
    if kind == "controllability":
        return Lyapunov, {"A": A, "E": E}, (B,)
    if kind == "observability":
        return Lyapunov, {"A": A.adjoint(), "E": E and E.adjoint()}, (Ch,)
    if B.shape[1] != Ch.shape[1]:
        raise InputError(
            "a cross-Gramian needs as many inputs as outputs, but the model has"
            f" {B.shape[1]} and {Ch.shape[1]}"
        )
    return Sylvester, {"A": A, "B": A, "E": E, "F": E}, (B, Ch)


def _equation(system: System, kind: str) -> Equation:
    pencil = system.pencil
    form, coefficients, factors = gramian_parts(kind, pencil.A, pencil.E, system.B, system.Ch)
    return form.from_arguments(coefficients | {"C": LowRank(*map(system.lend, factors))})


def gramian_factors(system: System, kind: Kind, options: Mapping[str, Any]) -> tuple[Array, Array]:
    """The Gramian of a stable model as `left rightᴴ`, in two equally long factors. Collective."""
    solution = _solve_accurately(system, kind, options)
    X, values = solution.X, solution.X.core.diagonal().real
    left = system.take(X.left)
    right = left if X.right is X.left else system.take(X.right)
    if kind == "cross":
        lengths = np.sqrt(abs(values))
        return left * lengths, right * np.copysign(lengths, values)
    # By Lyapunov's theorem, a negative part comes from an unstable mode, or else from the residual.
    if frobenius(values[values < 0]) > max(EPS, solution.residual) ** 0.5 * frobenius(values):
        raise InputError(f"the model is not stable: its {kind} Gramian has a negative eigenvalue")
    Z = left[:, values > 0] * np.sqrt(values[values > 0])
    return Z, Z


def _solve_accurately(system: System, kind: Kind, options: Mapping[str, Any]) -> Solution:
    if "rank" in options or "guess" in options:
        raise InputError("the options rank and guess do not apply here")
    options = {"tol": _TOLERANCE, **options}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # tol is only an aim here
            solution = _solve(system, kind, options)
    except SingularEquationError as error:
        raise SingularEquationError(
            f"a model needs a regular E and no pole on or across the imaginary axis: {error}"
        ) from None
    measure = "residual" if solution.error is None else "error"
    if (doubt := getattr(solution, measure)) > max(_ROUGH, options["tol"]):
        fact = f"the {kind} Gramian has the {measure} {doubt:.1e}"
        warn(system.ranks, f"{fact}, and rounding allows no better", AccuracyWarning)
    return solution


def _solve(system: System, kind: Kind, options: Mapping[str, Any]) -> Solution:
    """A small model gets the method that keeps all digits, unless the user has other wishes."""
    equation, others = _equation(system, kind), {k: options[k] for k in options if k != "method"}
    small = system.layout.size <= (_SMALL if system.pencil.E is None else _SMALL_WITH_MASS)
    free = options.get("method", "auto") == "auto" and set(others) <= _GENERAL
    if small and free and _HAMMARLING in shared_solvers(system.ranks):
        try:
            return solve(equation, _HAMMARLING, **others)  # it keeps them only if it is named
        except NotConvergedError as failure:
            if failure.solution.error is None or failure.solution.error < NO_DIGIT:
                raise  # a limit of the user's, and no fault of the method
    return solve(equation, **options)


class Balancing:
    """The bases in which both Gramians are the diagonal of Hankel singular values. Collective."""

    def __init__(self, system: System, options: Mapping[str, Any]) -> None:
        self._controllability, _ = gramian_factors(system, "controllability", options)
        self._observability, _ = gramian_factors(system, "observability", options)
        product = system.layout.inner(
            self._observability, system.pencil.mass(self._controllability)
        )
        self._U, self.values, self._Vh = system.ranks.once(lambda: svd(product))

    def bases(self, order: int) -> tuple[Array, Array]:
        """`V` and `W` for the leading states, with `Wᴴ E V = I`."""
        scale = self.values[:order] ** -0.5
        return (
            gemm(self._controllability, self._Vh[:order].conj().T * scale),
            gemm(self._observability, self._U[:, :order] * scale),
        )


def hankel_singular_values(model: Model, **options: Any) -> Array:
    """Those of a stable model, the largest first, as far as its Gramians' ranks reach.

    >>> hankel_singular_values(Model([[-1.0]], [4.0], [1.0])).round(12).tolist()
    [2.0]
    """
    with opened(model, options, rescaled=True) as system:
        return Balancing(system, options).values


def h2_norm(model: Model, **options: Any) -> float:
    """The H2 norm of a stable model, which is infinite unless `D` is zero.

    >>> round(h2_norm(Model([[-2.0]], [2.0], [3.0])), 12)
    3.0
    """
    with opened(model, options, rescaled=True) as system:
        if system.D.any():
            return math.inf
        kind: Kind = "observability" if model.outputs < model.inputs else "controllability"
        other = system.B if kind == "observability" else system.Ch
        seen = system.layout.inner(other, gramian_factors(system, kind, options)[0])
        return system.ranks.once(lambda: frobenius(seen))
