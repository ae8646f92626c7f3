"""PETSc's objects, options and failures, for the back end, the shifted solves and plugins."""
