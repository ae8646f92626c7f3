"""Loading a binary file with PETSc's own reader. Its structure has to be checked before."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sylvframe.backends.petsc_common.library import PETSc
from sylvframe.backends.petsc_common.matrices import destroying, local_rows
from sylvframe.backends.petsc_common.options import UserOptions
from sylvframe.parallel.layout import Layout
from sylvframe.parallel.ranks import Matrix

INTEGER, SCALAR = (np.dtype(kind).newbyteorder(">") for kind in (PETSc.IntType, PETSc.ScalarType))
"""The types in which this build reads and writes."""

# PETSc would put the content of FILE.info into the host's options, and read through one rank.
_SETTINGS = {"viewer_binary_skip_info": True, "viewer_binary_mpiio": True}
_LONGEST_NAME = 200  # Open MPI makes the name of a lock from it, in a buffer of 256 bytes


def can_load(integer: np.dtype[Any], scalar: np.dtype[Any], count: int) -> bool:
    return (integer, scalar) == (INTEGER, SCALAR) and 0 < count < 2**31


def load(path: Path, objects: Sequence[tuple[str, int, Layout]]) -> list[Matrix] | None:
    """This rank's rows of each object, given its kind, its width and its layout. Collective.

    The result is `None` where PETSc or MPI cannot open the file.
    """
    ranks, options = objects[0][2].ranks, UserOptions("sylv_")
    # PETSc takes .gz for an order to unpack, and MPI a colon for the name of a file system.
    name = ranks.once(lambda: str(path.absolute()))
    if re.search(r"\.gz|[:$]", name) or not name.isascii() or len(name) > _LONGEST_NAME:
        return None
    with destroying(PETSc.Viewer().create(ranks.comm)) as viewer, options.defaults(_SETTINGS):
        viewer.setOptionsPrefix(options.prefix)
        viewer.setType("binary")
        viewer.setFileMode("r")
        viewer.setFileName(name)
        viewer.setFromOptions()
        with suppress(PETSc.Error):  # a file system may lack what MPI needs
            return [_next(viewer, *thing) for thing in objects]
    return None


def _next(viewer: Any, kind: str, width: int, layout: Layout) -> Matrix:
    sizes, vector = (layout.local_size, layout.size), kind == "vector"
    with destroying((PETSc.Vec if vector else PETSc.Mat)().create(layout.ranks.comm)) as thing:
        thing.setOptionsPrefix(viewer.getOptionsPrefix())
        thing.setSizes(sizes if vector else (sizes, (PETSc.DECIDE, width)))
        thing.setType({"vector": "standard", "dense": "dense", "sparse": "aij"}[kind])
        thing.load(viewer)
        return local_rows(thing).copy()
