"""The main back end: rows spread over MPI ranks, PETSc's Mat and KSP, SLEPc's EPS."""
