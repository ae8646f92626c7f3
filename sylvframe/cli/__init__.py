"""The command line, which is the same with and without `mpiexec`."""

from sylvframe.cli.program import main

__all__ = ["main"]
