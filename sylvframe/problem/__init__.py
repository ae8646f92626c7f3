"""The equation as a solver sees it: checked operators and local rows, on either back end."""

from sylvframe.problem.problem import Problem

__all__ = ["Problem"]
