import numpy as np
import pytest

import sylvframe as sf
from helpers import assert_solves, convection, full, laplacian, normal
from sylvframe.gallery import example


def heated(points, dimensions, position=0):
    b = np.zeros((points**dimensions, 1))
    b[position::points] = (points + 1) ** 2
    return sf.Lyapunov(laplacian(points, dimensions), sf.LowRank(b))


EXPECTED = {
    "heat1d": heated(8, 1, position=7),
    "heat2d": heated(8, 2),
    "heat3d": heated(8, 3),
    "convdiff": sf.Lyapunov(convection(8), sf.LowRank(normal(64, 2, 1))),
    "mixed-sylvester": sf.Sylvester(
        laplacian(8, 2), convection(6), sf.LowRank(normal(64, 2, 1), normal(2, 36, 2).T)
    ),
}


@pytest.mark.parametrize("name", EXPECTED)
def test_examples_are_the_stated_equations(name, any_comm):
    equation, expected = example(name, 8, any_comm), EXPECTED[name]
    assert type(equation) is type(expected)
    for built, wanted in zip(equation.parts(), expected.parts(), strict=True):
        whole = sf.LowRank(built).gather().left
        np.testing.assert_allclose(whole, full(wanted), rtol=1e-13, atol=1e-12)
    assert_solves(expected, sf.solve(equation))


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [("heat", 5, "no example 'heat'"), ("heat2d", 0, "positive"), ("heat3d", 10**5, "GB")],
)
def test_bad_requests(name, size, message, any_comm):
    with pytest.raises(sf.InputError, match=message):
        example(name, size, any_comm)
