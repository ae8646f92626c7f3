"""The embedded back end: one process, NumPy arrays and SciPy's solvers."""
