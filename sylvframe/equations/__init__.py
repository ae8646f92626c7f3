"""What the user builds and gets: the equations, `LowRank`, `Solution` and `Explanation`."""

from sylvframe.equations.kinds import (
    DiscreteLyapunov,
    DiscreteSylvester,
    Equation,
    Lyapunov,
    MultiTerm,
    Sylvester,
    Term,
    require_equation,
    require_square,
    shape_of_answer,
)
from sylvframe.equations.lowrank import LowRank

__all__ = [
    "DiscreteLyapunov",
    "DiscreteSylvester",
    "Equation",
    "LowRank",
    "Lyapunov",
    "MultiTerm",
    "Sylvester",
    "Term",
    "require_equation",
    "require_square",
    "shape_of_answer",
]
