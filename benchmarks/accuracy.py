"""Count the ill-conditioned equations that sylvframe, SciPy and SLICOT solve to so many digits.

The true solutions are those of the rounded data, from FLINT in 600 bits.
"""

import warnings

import control
import numpy as np
import scipy.linalg as la
from flint import arb_mat, ctx

import sylvframe as sf
from ill_conditioned import collection, equation
from running import heading, row
from sylvframe import compat

LEVELS = (1e-12, 1e-10, 1e-6, 1e-1)
NOISE = 1e-14  # below this, errors are not compared
ctx.prec = 600


def precise(M):
    return arb_mat(np.asarray(M, float).tolist())


def rounded(M):
    return np.array(M.tolist(), float)


def true_solution(problem):
    """By Smith's squared iteration, or where that diverges, from the Kronecker form."""
    n, discrete = problem.shape[0], isinstance(problem, sf.DiscreteLyapunov)
    A, E, C = map(precise, (problem.A, np.eye(n) if problem.E is None else problem.E, problem.C))
    if not discrete:  # the Cayley transform
        A, E, C = A + E, A - E, 2 * C
    for forward, backward, sign in ((A, E, 1), (E, A, -1)):
        inverse = backward.solve(precise(np.eye(n)), algorithm="approx")
        power, X = inverse * forward, sign * inverse * C * inverse.transpose()
        for _ in range(80):
            X, power = (X + power * X * power.transpose()).mid(), (power * power).mid()
            if (size := abs(rounded(power)).max()) < 1e-60:
                return rounded(X)
            if size > 1e100:
                break
    pairs = [(i, j) for i in range(n) for j in range(n)]
    K = arb_mat([[E[i, k] * E[j, m] - A[i, k] * A[j, m] for k, m in pairs] for i, j in pairs])
    x = K.solve(arb_mat([[C[i, j]] for i, j in pairs]), algorithm="approx")
    return rounded(x).reshape(n, n)


def by_scipy(problem, module=la):
    """SciPy has no mass matrices, so they are inverted for it."""
    A, C = problem.A, problem.C
    if problem.E is not None:
        A, C = la.solve(problem.E, A), la.solve(problem.E, la.solve(problem.E, C).T).T
    if isinstance(problem, sf.DiscreteLyapunov):
        return module.solve_discrete_lyapunov(A, C)
    return module.solve_continuous_lyapunov(A, -C)


def by_slicot(problem):
    solve = control.dlyap if isinstance(problem, sf.DiscreteLyapunov) else control.lyap
    return solve(problem.A, problem.C, E=problem.E, method="slycot")


def attempt(solver, *arguments):
    """The result, or `None` if the solver refuses."""
    try:
        return solver(*arguments)
    except (sf.SylvframeError, ArithmeticError, ValueError):
        return None


def error(X, true):
    size = np.inf if X is None else la.norm(X - true, check_finite=False) / la.norm(true)
    return np.inf if np.isnan(size) else size


def measure(problem):
    true, solution = true_solution(problem), attempt(sf.solve, problem)
    drop_in = attempt(by_scipy, problem, compat) if problem.E is None else None
    return {
        "sylvframe": error(solution and solution.X, true),
        "SLICOT": error(attempt(by_slicot, problem), true),
        "SciPy": error(attempt(by_scipy, problem), true),
        "estimate": (solution.error or 0) if solution else np.inf,
        "compat": error(drop_in, true) if problem.E is None else np.nan,
    }


def main():
    warnings.simplefilter("ignore")
    measured = [measure(equation(*member)) for member in collection()]
    errors = {name: np.array([one[name] for one in measured]) for name in measured[0]}
    names = ("sylvframe", "SLICOT", "SciPy")
    heading(f"Of {len(measured)} equations, solved to", *names)
    for level in LEVELS:
        row(f"{level:g}", *((errors[name] <= level).sum() for name in names))
    row("Refused", *(np.isinf(errors[name]).sum() for name in names))
    wrong = [np.isfinite(errors[name]) & (errors[name] > LEVELS[-1]) for name in names]
    row("Answered, without a correct digit", *map(np.count_nonzero, wrong))

    ours, theirs, drop_in = errors["sylvframe"], errors["SciPy"], errors["compat"]
    hidden = np.isfinite(ours) & (ours > np.maximum(NOISE, 10 * errors["estimate"]))
    worse = (theirs < LEVELS[-1]) & (drop_in > np.maximum(NOISE, theirs))
    print(f"\n`error` is below a tenth of a true error above {NOISE:g}: {hidden.sum()} times")
    plain = np.count_nonzero(~np.isnan(drop_in))
    print(f"`compat` is worse than SciPy, where that has a digit: {worse.sum()} times of {plain}")


if __name__ == "__main__":
    main()
