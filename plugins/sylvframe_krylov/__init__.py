"""Galerkin projection on block Krylov spaces."""

from sylvframe import Solver, hookimpl
from sylvframe_krylov.rational import RationalKrylov


@hookimpl
def sylvframe_solvers() -> list[Solver]:
    return [RationalKrylov()]
