"""Time the whole `solve` call on one workload, under mpiexec, and print one JSON object."""

import json
import sys
import time

from mpi4py import MPI

import sylvframe as sf
from workloads import WORKLOADS, peak_gigabytes


def main(name: str) -> None:
    comm, w = MPI.COMM_WORLD, WORKLOADS[name]()
    if w.lyapunov:
        equation = sf.distribute(sf.Lyapunov(w.A, sf.LowRank(w.C), w.F), comm)
    else:
        equation = sf.distribute(sf.Sylvester(w.A, w.B, sf.LowRank(w.C, w.D.T), w.E, w.F), comm)
    comm.Barrier()
    began = time.perf_counter()
    solution = sf.solve(equation, tol=w.tol)
    seconds = comm.allreduce(time.perf_counter() - began, MPI.MAX)
    memory = comm.allreduce(peak_gigabytes(), MPI.MAX)
    X = solution.X.gather()
    if comm.rank == 0:
        residual = w.residual(X.left @ X.core, X.right)
        if not residual <= w.tol:
            sys.exit(f"{name}: reported a residual of {solution.residual}, but it is {residual}")
        print(
            json.dumps({"seconds": seconds, "rank": X.rank, "memory": memory, "residual": residual})
        )


if __name__ == "__main__":
    main(sys.argv[1])
