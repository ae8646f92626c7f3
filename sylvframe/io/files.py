"""The variables of one file, with their rows spread evenly over the ranks."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from sylvframe.backends.inputs import as_matrix, require_finite, values
from sylvframe.errors import InputError
from sylvframe.io import petsc_binary
from sylvframe.io.formats import variables_of
from sylvframe.io.guards import UNNAMED, Variables, blaming, require_room_for
from sylvframe.io.spread import Spread
from sylvframe.io.table import Doubtful
from sylvframe.parallel.exchange import dealt
from sylvframe.parallel.ranks import Matrix, Ranks


class File:
    """All ranks read a PETSc binary file, and the first rank any other. All is collective."""

    def __init__(self, path: Path, ranks: Ranks) -> None:
        self.path, self._ranks = path, ranks
        self._variables: Variables = {}
        self._spread: dict[str, Spread] = {}
        self.parallel = ranks.once(self._is_petsc_binary)
        if self.parallel:
            found = petsc_binary.read(ranks.once(lambda: path), ranks)
            names = [str(k + 1) for k in range(len(found))] if len(found) > 1 else [UNNAMED]
            self._spread = dict(zip(names, found, strict=True))
        self.names: list[str] = list(self._spread) or ranks.once(self._open)

    def _is_petsc_binary(self) -> bool:
        with blaming(self.path):
            if not self.path.is_file():  # a pipe can be read only once
                return False
            with self.path.open("rb") as file:
                return petsc_binary.is_petsc_binary(file.read(8))

    def _open(self) -> list[str]:
        with blaming(self.path):
            self._variables = variables_of(self.path)
        return list(self._variables)

    @property
    def listing(self) -> str:
        """What the file holds, for a message."""
        if len(self._spread) > 1:
            return ", ".join("{} ({} x {})".format(k, *M.shape) for k, M in self._spread.items())
        return ", ".join(name or "one matrix without a name" for name in self.names) or "nothing"

    def label(self, name: str) -> str:
        return f"{self.path}:{name}" if name else str(self.path)

    def small(self, name: str) -> Any:
        """A variable as it is stored, whole on every rank."""
        if self.parallel:
            rows, layout = self._spread[name]
            return layout.gather(rows.toarray() if sp.issparse(rows) else rows)
        return self._ranks.once(partial(self._stored, name))

    def matrix(self, name: str, factor: bool = False) -> Spread:
        """Finite rows, real if all are. A `factor` has no shape that could settle a doubt."""
        ranks, whole = self._ranks, None
        with ranks.together():
            if ranks.rank == 0 and not self.parallel:
                whole = self._whole(name, factor)
        rows, layout = self._spread[name] if self.parallel else dealt(whole, ranks)
        with ranks.together():
            require_finite(rows, self.label(name), layout.owned.start)
        if np.iscomplexobj(rows) and ranks.all(not values(rows).imag.any()):
            rows = rows.real.copy()
        return Spread(rows, layout)

    def _stored(self, name: str) -> Any:
        with blaming(self.label(name)):
            return self._variables[name]()

    def _whole(self, name: str, factor: bool) -> Matrix:
        stored = self._stored(name)
        with blaming(self.label(name)):
            if isinstance(stored, Doubtful):
                if factor or stored.matrix.shape[0] != stored.matrix.shape[1]:
                    raise InputError(stored.doubt)
                stored = stored.matrix
            if sp.issparse(stored):
                require_room_for(stored.shape, stored=stored.data.size)
            if hasattr(stored, "check_format"):  # bad indices would crash compiled code
                stored.check_format(full_check=True)
                if (np.diff(stored.indptr) < 0).any():  # SciPy skips that if the last one is zero
                    raise ValueError("its index pointers fall")
        return as_matrix(stored, self.label(name))
