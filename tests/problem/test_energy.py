"""The energy norm, against the Kronecker matrix."""

import numpy as np
import pytest
import scipy.linalg as la

import sylvframe as sf
from helpers import (
    convection,
    heat,
    kronecker_matrix,
    laplacian,
    mass,
    normal,
)

pytestmark = pytest.mark.ranks


@pytest.mark.parametrize("kind", ["sylvester", "lyapunov", "discrete"])
def test_energy_norm(kind, place):
    A, E = laplacian(9), mass(9)
    equation = {
        "sylvester": sf.Sylvester(A, 2 * A + E / 9, np.eye(9), F=E),
        "lyapunov": sf.Lyapunov(-A, np.eye(9), E),
        "discrete": sf.DiscreteLyapunov(A / 999, np.eye(9)),
    }[kind]
    X = sf.LowRank(normal(9, 2), normal(9, 2, 1), [[1, 2], [3, 4]])
    x = X.to_dense().ravel()
    expected = np.sqrt(abs(x @ kronecker_matrix(equation) @ x))
    spread = place(equation)
    assert sf.energy_norm(spread, X) == pytest.approx(expected, rel=1e-12)
    assert sf.energy_norm(spread, X.to_dense()) == pytest.approx(expected, rel=1e-12)
    close = sf.LowRank(
        np.hstack([X.left, X.left]),
        np.hstack([X.right, (1 + 1e-10) * X.right]),
        la.block_diag(X.core, -X.core),
    )
    assert sf.energy_norm(spread, close) == pytest.approx(1e-10 * expected, rel=1e-3)


def test_energy_norm_of_what_has_none(place):
    with pytest.raises(sf.InputError, match="only if its coefficients are Hermitian"):
        sf.energy_norm(place(sf.Lyapunov(convection(3), np.eye(9))), np.eye(9))
    with pytest.raises(sf.InputError, match="X is 4 x 4, but must be 9 x 9"):
        sf.energy_norm(place(heat(3)), np.eye(4))
