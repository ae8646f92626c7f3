"""What the low-rank methods send between the ranks does not grow with their bases."""

from itertools import pairwise

import pytest

import sylvframe as sf
from counting import counted_solve
from helpers import assert_solves, convection, laplacian, normal

pytestmark = pytest.mark.mpi

N = 50**2
SYMMETRIC = sf.Lyapunov(laplacian(50, 2), sf.LowRank(normal(N, 1)))
UNSYMMETRIC = sf.Lyapunov(convection(50, (5, 10)), sf.LowRank(normal(N, 1)))
CASES = {
    "rational-krylov": {"poles": [-100.0, -3000.0]},
    "extended-krylov": {},
    "adi": {"shifts": [-100.0, -3000.0]},
    "restarted-krylov": {"poles": [-100.0, -3000.0]},
}


def steps_of(equation, method, comm, **options):
    solution, steps = counted_solve(sf.distribute(equation, comm), method, tol=1e-9, **options)
    assert_solves(equation, solution, 1e-9)
    most_bytes = comm.allreduce(max(step.bytes for step in steps[1:]), max)
    assert most_bytes < 8 * N * solution.X.rank, "a rank has moved as much as the whole answer"
    return steps[1:-1]


@pytest.mark.parametrize("equation", [SYMMETRIC, UNSYMMETRIC], ids=["symmetric", "unsymmetric"])
@pytest.mark.parametrize("method", CASES)
def test_late_steps_take_as_many_collectives_as_early_ones(method, equation, comm):
    counts = [step.collectives for step in steps_of(equation, method, comm, **CASES[method])]
    early, late = sorted(counts[: len(counts) // 2]), sorted(counts[len(counts) // 2 :])
    assert len(counts) >= 8
    assert (early[0] > 0) == (comm.size > 1)
    assert late[len(late) // 2] <= early[-1]


@pytest.mark.parametrize(("equation", "most"), [(SYMMETRIC, 2), (UNSYMMETRIC, 7)])
def test_each_block_of_block_krylov_takes_a_few_collectives(equation, most, comm):
    steps = steps_of(equation, "block-krylov", comm)
    assert steps[-1].size > 100
    for before, step in pairwise(steps):
        assert step.collectives <= most * (step.size - before.size) + 6
