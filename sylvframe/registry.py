"""Finding the solver plugins.

pluggy's own loader stops at the first broken import, hides duplicates, and takes entry points in
the order of the file system, which may differ between nodes. This one does none of that.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, is_dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points

import pluggy

from sylvframe import hookspecs
from sylvframe.errors import PluginError, SylvframeWarning
from sylvframe.protocols import Solver


@dataclass
class Catalogue:
    """The installed solvers, the plugin behind each, and the plugins that were skipped."""

    solvers: dict[str, Solver] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)


def solvers() -> dict[str, Solver]:
    """The installed methods by name, in alphabetical order.

    A plugin that fails to load is skipped with a `SylvframeWarning`. Two plugins that claim one
    name raise `PluginError`.
    """
    found = catalogue()
    for message in found.skipped:
        warnings.warn(message, SylvframeWarning, stacklevel=2)
    return dict(sorted(found.solvers.items()))


@cache
def catalogue() -> Catalogue:
    found = Catalogue()
    for entry in sorted(entry_points(group=hookspecs.GROUP), key=_origin):
        try:
            offered = _load(entry)
        except (Exception, SystemExit) as error:
            found.skipped.append(
                f"the plugin {_origin(entry)} was skipped: {type(error).__name__}: {error}"
            )
            continue
        for solver in offered:
            if solver.name in found.solvers:
                raise PluginError(
                    f"the method {solver.name!r} is claimed by both {found.origins[solver.name]}"
                    f" and {_origin(entry)}; uninstall one of them"
                )
            found.solvers[solver.name] = solver
            found.origins[solver.name] = _origin(entry)
    return found


def _origin(entry: EntryPoint) -> str:
    return entry.value if entry.dist is None else f"{entry.value} (from {entry.dist.name})"


def _load(entry: EntryPoint) -> list[Solver]:
    """One plugin's solvers. Each has a manager to itself, so that its faults stay its own."""
    manager = pluggy.PluginManager(hookspecs.GROUP)
    manager.add_hookspecs(hookspecs)
    manager.register(entry.load())
    manager.check_pending()
    offered = [solver for batch in manager.hook.sylvframe_solvers() for solver in batch]
    for solver in offered:
        for member in ("name", "summary", "options", "assess", "iterate"):
            if not hasattr(solver, member):
                raise TypeError(f"its solver {type(solver).__name__} has no {member!r}")
        if not isinstance(solver.name, str) or solver.name == "auto":
            raise TypeError(f"{solver.name!r} cannot be the name of a method")
        if not is_dataclass(solver.options):
            raise TypeError(f"the options of {solver.name} are not a dataclass")
    return offered
