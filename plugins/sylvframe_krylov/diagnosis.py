"""Naming the cause when an equation cannot be solved."""

from __future__ import annotations

import numpy as np

from sylvframe import Lyapunov, Problem, SingularEquationError
from sylvframe.toolkit import Array, BreakdownError, SingularShiftError
from sylvframe_krylov.projected import EPS


def singular_mass(problem: Problem) -> str | None:
    """The name of a mass matrix that the estimate of the spectrum finds to be singular."""
    for pencil, name in zip(problem.pencils, "FE", strict=True):
        try:
            _ = pencil.spectrum
        except SingularShiftError:
            if isinstance(problem.equation, Lyapunov):
                raise SingularEquationError(
                    "the equation is singular, because the mass matrix E is"
                ) from None
            return name
    return None


def collide(left: Array, right: Array) -> bool:
    """Whether a Ritz value of one side and one of the other add up to zero but for rounding."""
    return bool(abs(np.add.outer(left, right)).min() <= _blur(left, right))


def check_ritz_values(problem: Problem, left: Array, right: Array) -> None:
    """Raise if the two sides' last Ritz values explain why a method could get no further."""
    if not collide(left, right):
        return
    blur, largest = _blur(left, right), max(abs(left).max(), abs(right).max())
    i, j = divmod(int(abs(np.add.outer(left, right)).argmin()), len(right))
    # A block Krylov space finds a null vector once for each column. More than that are not null
    # vectors, but eigenvalues that the largest ones drown.
    if abs(left[i]) <= blur and np.count_nonzero(abs(left) <= blur) > problem.C.rank:
        raise BreakdownError(
            f"eigenvalues as large as {largest:.1e} drown the small ones in rounding; look for a"
            " nearly singular mass matrix, or for penalty rows that could be eliminated"
        )
    partner = "Aᴴ" if isinstance(problem.equation, Lyapunov) else "B"
    raise SingularEquationError(
        f"the equation is singular: the eigenvalue {_text(left[i], blur)} of A and the eigenvalue"
        f" {_text(right[j], blur)} of {partner} add up to zero, to working precision"
    )


def _blur(left: Array, right: Array) -> float:
    return 100 * EPS * max(abs(left).max(), abs(right).max())


def _text(value: complex, blur: float) -> str:
    real, imaginary = (part if abs(part) > blur else 0.0 for part in (value.real, value.imag))
    return f"{complex(real, imaginary) if imaginary else real:.6g}"
