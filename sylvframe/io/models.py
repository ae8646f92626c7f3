"""The matrices of a model, and other factors, turned the way that equations need them."""

from __future__ import annotations

from sylvframe.errors import InputError
from sylvframe.io.guards import require_room
from sylvframe.io.reading import Reader
from sylvframe.io.spread import Spread
from sylvframe.linalg.blocks import dense


def read_model(reader: Reader, source: str, needed: str, optional: str = "E") -> dict[str, Spread]:
    """The matrices by their letters, with `B` and the adjoint of `C` as tall blocks. Collective."""
    model = reader.model(source, needed, optional)
    if sampling := reader.sampling_time(source):
        raise InputError(
            "{} is a discrete model, with the sampling time {} = {:g}, and only continuous models"
            " are taken; `lyapunov --discrete` gives its Gramians".format(source, *sampling)
        )
    A = model["A"]
    if "C" in model and model["C"].shape[1] == A.shape[0]:
        model["C"] = model["C"].adjoint()
    return model | {k: tall(model[k], f"{k} of {source}", A, "A") for k in "BC" if k in model}


def tall(factor: Spread, source: str, coefficient: Spread, name: str) -> Spread:
    """A factor with as many rows as `coefficient`. One that is stored as its adjoint is turned."""
    (n, m), (rows, columns) = coefficient.shape, factor.shape
    if n not in factor.shape and n == m:
        raise InputError(
            f"{source} is {rows} x {columns}, which does not fit {name}: that is {n} x {m}"
        )
    width, ranks = columns if rows == n else rows, factor.layout.ranks
    size = 8 * (3 * rows * columns + ranks.size * width**2)
    require_room(size, f"{source}, as a dense factor of {width} columns,", ranks)
    turned = factor if rows == n else factor.adjoint()
    return Spread(dense(turned.rows), turned.layout)
