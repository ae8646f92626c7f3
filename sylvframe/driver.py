"""`solve`: check the input, choose a method, run it, verify the answer, and report."""

from __future__ import annotations

import math
import re
import time
import warnings
from numbers import Integral, Real
from typing import Any

from sylvframe.backends import backend_for
from sylvframe.backends.base import Backend
from sylvframe.equations import Equation
from sylvframe.errors import AccuracyWarning, InputError, NotConvergedError, SylvframeWarning
from sylvframe.iteration import Monitor, Run
from sylvframe.lowrank import LowRank, export_factors
from sylvframe.machine import fair_threads
from sylvframe.problem import Problem, as_factors
from sylvframe.selection import candidates, ranking, shared_solvers
from sylvframe.solution import Solution
from sylvframe.toolkit import gemm
from sylvframe.verification import Checked, Residual

DEFAULT_TOLERANCE = 1e-10
_MOST_ITERATIONS = 1000


def solve(
    equation: Equation,
    method: str = "auto",
    tol: float = DEFAULT_TOLERANCE,
    rank: int | None = None,
    max_iterations: int | None = None,
    monitor: Monitor | None = None,
    *,
    options_prefix: str | None = None,
    **method_options: Any,
) -> Solution:
    """Solve `equation`, and return an answer whose residual has been recomputed.

    NumPy and SciPy matrices are solved in this process. With PETSc matrices the call is collective
    on their communicator, and all ranks return or raise together.

    Args:
        equation: A `Sylvester` or `Lyapunov` equation. It is left as it was.
        method: A name from `solvers()`. `auto` tries the methods in the order of their costs.
        tol: The bound on `‖left-hand side‖ / ‖C‖`, in the Frobenius norm.
        rank: Return an answer of at most this rank. Its residual is reported, not judged.
        max_iterations: Stop a method after this many iterations; by default 1000.
        monitor: Called with a `Progress` after each iteration.
        options_prefix: The prefix of the inner PETSc and SLEPc objects; by default `sylv_`.
        **method_options: Options of the method.

    Raises:
        InputError: A matrix or an argument is not valid.
        UnsuitableMethodError: The method does not take this equation.
        SingularEquationError: The equation has no unique solution.
        NotConvergedError: `tol` was not reached. It carries the best answer so far.
    """
    began = time.perf_counter()
    if not isinstance(equation, Equation):
        raise InputError(f"expected an equation such as Lyapunov, not {type(equation).__name__}")
    with backend_for(equation.parts(), options_prefix) as backend, fair_threads(backend.ranks):
        installed = shared_solvers(backend.ranks)
        with backend.ranks.together():
            _check_arguments(tol, rank, max_iterations, monitor)
            choices = candidates(installed, method, method_options)
        request = repr((method, float(tol), rank, max_iterations, sorted(method_options.items())))
        if not backend.ranks.agree(re.sub(r" at 0x\w+", "", request)):
            raise InputError("the arguments of solve differ between the ranks")
        problem = Problem(equation, backend, tol, rank)
        limit = max_iterations or _MOST_ITERATIONS
        failures: list[tuple[Run, Checked]] = []
        for solver, options in ranking(problem, choices, installed):
            if failures:
                _warn(backend, f"{_failure(*failures[-1])}; trying {solver.name}", SylvframeWarning)
            run = Run(problem, solver, options, limit, monitor, began)
            checked = run.finish()
            if run.converged or run.limited_by_rounding:
                return _conclude(run, checked, backend)
            failures.append((run, checked))
            backend.systems.close()  # the next method gets the memory of these factorisations
        return _conclude(*min(failures, key=lambda pair: pair[1].residual), backend)


def _check_arguments(tol: Any, rank: Any, max_iterations: Any, monitor: Any) -> None:
    if not (isinstance(tol, Real) and 0 < tol < math.inf):  # type: ignore[operator]
        raise InputError(f"tol must be a positive number, not {tol!r}")
    for name, count in (("rank", rank), ("max_iterations", max_iterations)):
        whole = isinstance(count, Integral) and not isinstance(count, bool)
        if count is not None and not (whole and count > 0):
            raise InputError(f"{name} must be a positive integer, not {count!r}")
    if monitor is not None and not callable(monitor):
        raise InputError(f"monitor must be a function, not {monitor!r}")


def _conclude(run: Run, checked: Checked, backend: Backend) -> Solution:
    """Hand the answer over, or raise if it falls short of what was asked."""
    problem = run.problem
    X, residual = _in_the_form_of_C(problem, checked, backend)
    finished = run.converged or run.limited_by_rounding
    converged = finished and (problem.rank is not None or residual <= problem.tol)
    rounded = finished and not converged
    solution = Solution(
        X=X,
        residual=residual,
        converged=converged,
        reason="rounding allows no better" if rounded or run.limited_by_rounding else run.reason,
        method=run.solver.name,
        iterations=len(run.history),
        history=tuple(run.history),
    )
    if rounded:
        message = f"the residual is {residual:.2e}: rounding puts tol={problem.tol:g} out of reach"
        _warn(backend, message, AccuracyWarning, depth=4)
    elif not converged:
        raise NotConvergedError(_failure(run, checked), solution)
    return solution


def _in_the_form_of_C(problem: Problem, checked: Checked, backend: Backend) -> tuple[Any, float]:
    X = checked.X
    if isinstance(problem.equation.matrices()["C"], LowRank):
        return export_factors(X, backend), checked.residual
    full = gemm(X.left, X.core @ X.columns.gather(X.right).conj().T)
    residual = Residual(problem, as_factors(full, X.rows, X.columns))
    return backend.export(full, X.rows), backend.ranks.once(residual.relative)


def _failure(run: Run, checked: Checked) -> str:
    residual = checked.residual if run.problem.rank is None else checked.uncut_residual
    return (
        f"{run.solver.name} stopped at a residual of {residual:.2e}, short of"
        f" tol={run.problem.tol:g}: {run.reason}"
    )


def _warn(backend: Backend, message: str, kind: type[Warning], depth: int = 3) -> None:
    with backend.ranks.together():  # a filter may turn the warning into an error on some ranks
        warnings.warn(message, kind, stacklevel=depth)
