"""What small equations cost through `sylvframe.compat`, beside SciPy, in turns."""

from collections.abc import Callable
from statistics import median
from timeit import timeit

import numpy as np
import scipy.linalg

import sylvframe as sf
from running import heading, row

ROUNDS = 15
FUNCTIONS = "solve_continuous_lyapunov", "solve_discrete_lyapunov", "solve_sylvester"


def compare(title: str, theirs: Callable, ours: Callable, calls: int) -> None:
    rounds = [
        [timeit(call, number=calls) / calls for call in (theirs, ours)] for _ in range(ROUNDS)
    ]
    times = (f"{1e3 * median(times):.3g}" for times in zip(*rounds, strict=True))
    row(title, *times, f"{median(mine / other for other, mine in rounds):.2f}")


def measure(name: str, count: int, order: int) -> None:
    theirs, ours = getattr(scipy.linalg, name), getattr(sf.compat, name)
    shape = 2 + (name == "solve_sylvester"), count, order, order
    stacks = np.random.default_rng(0).standard_normal(shape)
    given = stacks if count > 1 else stacks[:, 0]
    singly = list(zip(*stacks, strict=True))
    compare(
        f"`{name}`, {count:,} of order {order}",
        lambda: [theirs(*matrices) for matrices in singly],
        lambda: ours(*given),
        calls=max(1, 100 // count),
    )


if __name__ == "__main__":
    heading("Call", "SciPy, ms", "sylvframe, ms", "Ratio")
    for name in FUNCTIONS:
        for count, order in ((1000, 5), (1, 6), (1, 20)):
            measure(name, count, order)
