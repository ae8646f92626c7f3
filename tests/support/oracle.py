"""True solutions of small real equations, by Gaussian elimination in 80 decimal digits."""

from decimal import Decimal, localcontext

import numpy as np

import sylvframe as sf
from helpers import full, terms

_precise = np.frompyfunc(lambda entry: Decimal(float(entry)), 1, 1)


def true_solution(equation):
    """That of the very numbers that are stored, with a `LowRank` multiplied out exactly."""
    with localcontext() as context:
        context.prec, C = 80, equation.C
        factors = (C.left, C.core, C.right.T) if isinstance(C, sf.LowRank) else (C,)
        C = _precise(full(factors[0]))
        for factor in factors[1:]:
            C = C @ _precise(full(factor))
        K = sum(np.kron(_precise(full(L)), _precise(full(R).T)) for L, R in terms(equation))
        system = np.column_stack([K, -C.ravel()])
        for k in range(len(K)):
            pivot = k + np.argmax(abs(system[k:, k]))
            system[[k, pivot]] = system[[pivot, k]]
            row = system[k, k:] / system[k, k]
            system[:, k:] -= np.outer(system[:, k], row)
            system[k, k:] = row
        return system[:, -1].astype(float).reshape(C.shape)
