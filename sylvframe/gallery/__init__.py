"""Model problems: finite differences on the unit interval, square and cube.

The heat equations are examples 6.1 and 6.2 of Kirsten 2018, Comparison of methods for solving
Sylvester systems, and their extension to a cube.
"""

from sylvframe.gallery.examples import example

__all__ = ["example"]
