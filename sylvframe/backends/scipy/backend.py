"""NumPy and SciPy matrices in, NumPy arrays out."""

from __future__ import annotations

from typing import Any

from scipy.sparse.linalg import LinearOperator

from sylvframe.backends.base import Backend
from sylvframe.backends.inputs import as_matrix
from sylvframe.backends.scipy.operator import ScipyOperator, ritz_values
from sylvframe.backends.shifted.sequential import SequentialSystems
from sylvframe.linalg.operators import Operator
from sylvframe.linalg.pencils import BlockMap
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Array, Matrix, Ranks


class ScipyBackend(Backend):
    def __init__(self) -> None:
        super().__init__(Ranks(), SequentialSystems())

    def require_complex(self, name: str) -> None:
        """NumPy holds complex answers."""

    def arnoldi(self, product: BlockMap, start: Array, hermitian: bool, layout: Layout) -> Array:
        return ritz_values(product, start, hermitian, layout)

    def export(self, rows: Matrix, layout: Layout, columns: Layout | None = None) -> Any:
        return rows

    def _operator(self, matrix: Any, name: str, layout: Layout) -> Operator:
        if not isinstance(matrix, LinearOperator):
            matrix = self.entries(matrix, name, layout)
        return ScipyOperator(name, layout, matrix)

    def _rows(self, matrix: Any, name: str, layout: Layout) -> Matrix:
        return as_matrix(matrix, name)
