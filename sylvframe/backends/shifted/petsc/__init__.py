"""Shifted solves by PETSc's `KSP`, on groups of ranks that each take shifts of their own."""
