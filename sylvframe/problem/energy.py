"""The norm that a definite equation defines, in which `syirka` is optimal."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sylvframe.backends import backend_for
from sylvframe.equations import Equation, require_equation, shape_of_answer
from sylvframe.equations.lowrank import LowRank, import_factors, parts_of
from sylvframe.errors import InputError
from sylvframe.linalg.blocks import EPS, frobenius
from sylvframe.linalg.full import norm
from sylvframe.linalg.operators import Operator
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array
from sylvframe.problem.coefficients import Coefficients
from sylvframe.problem.problem import Problem


def energy_norm(equation: Equation, X: Any) -> float:
    """`|⟨X, Σ L X R⟩|^½`, for an equation whose coefficients are all Hermitian.

    It is a norm where the terms are definite. `X` is a matrix, or a `LowRank`, of which only the
    factors are used. With PETSc matrices the call is collective.

    >>> from sylvframe import Lyapunov
    >>> round(energy_norm(Lyapunov([[-2.0]], [[1.0]]), LowRank([1.0], core=3)), 12)
    6.0
    """
    require_equation(equation)
    if (shape := shape_of_answer(X)) != equation.shape:
        raise InputError("X is {} x {}, but must be {} x {}".format(*shape, *equation.shape))
    with backend_for([*equation.parts(), *parts_of(X)]) as backend:
        problem = Problem(equation, Coefficients(equation, backend), EPS, None)
        rows, columns = problem.rows, problem.columns
        if not all(M is None or M.structure.hermitian for _, *both in problem.terms for M in both):
            raise InputError(
                "an equation has an energy norm only if its coefficients are Hermitian"
            )
        if not isinstance(X, LowRank):
            full = backend.block(X, "X", rows)
            size = norm(full, rows) or 1
            mine = np.vdot(full / size, problem.apply(full / size))
            return size * math.sqrt(abs(backend.ranks.sum(np.array([mine], complex))[0].real))
        # On orthonormal factors, the difference of two close matrices has lost no digits.
        Y = import_factors(X, "X", backend, rows, columns).compress(0)
        size = frobenius(Y.core) or 1
        K = Y.core / size
        energy = sum(
            sign * np.vdot(K, _projected(L, Y.left, rows) @ K @ _projected(R, Y.right, columns))
            for sign, L, R in problem.terms
        )
        return size * math.sqrt(abs(energy.real))


def _projected(M: Operator | None, V: Array, layout: Layout) -> Array:
    return layout.inner(V, V if M is None else M.apply(V))
