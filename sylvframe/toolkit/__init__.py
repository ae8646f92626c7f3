"""What solvers are built from. Everything here runs unchanged on both back ends."""

from sylvframe.blas import gemm
from sylvframe.errors import BreakdownError, SingularShiftError
from sylvframe.layout import Layout
from sylvframe.machine import memory_per_rank
from sylvframe.ranks import Array
from sylvframe.toolkit.blocks import frobenius, orthonormalise
from sylvframe.toolkit.factors import Factors
from sylvframe.toolkit.shifted import Costs, Pencil, ShiftedSystems
from sylvframe.toolkit.sketch import Sketch

__all__ = [
    "Array",
    "BreakdownError",
    "Costs",
    "Factors",
    "Layout",
    "Pencil",
    "ShiftedSystems",
    "SingularShiftError",
    "Sketch",
    "frobenius",
    "gemm",
    "memory_per_rank",
    "orthonormalise",
]
