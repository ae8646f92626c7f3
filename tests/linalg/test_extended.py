"""Products in extended precision, against rational numbers."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from helpers import normal
from sylvframe.linalg.extended import Extended, product
from sylvframe.toolkit import Layout

exact = np.frompyfunc(Fraction, 1, 1)


@pytest.mark.ranks
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("precision", [92, 140])
@pytest.mark.parametrize("size", [2, 40])
def test_a_product_has_its_precision_in_any_units(size, precision, form, backend):
    layout, powers = Layout.even(backend.ranks, size), 2.0 ** np.rint(60 * normal(size, 3, 1))
    A = powers[:, :1] * normal(size, size, 2) / powers[:, 1]
    high, low = (powers[:, 1:2] * normal(size, 3, seed) * [1, 1e40, 0] for seed in (3, 4))
    B = Extended((high[layout.owned], 2.0**-53 * low[layout.owned]))
    parts = product(form(A[layout.owned]), B, layout, precision).parts
    true = exact(A) @ (exact(high) + exact(2.0**-53 * low))
    error = abs(sum(exact(layout.gather(part)) for part in parts) - true).astype(float)
    assert (error <= 2.0 ** (4 - precision) * (abs(A) @ abs(high))).all()
