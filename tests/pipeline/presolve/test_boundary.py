"""Boundary values that are not zero, whose loads would hide the residual of all other rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import sylvframe as sf
from helpers import distance, laplacian, marked, mass, normal, whole

UNASKED = {"accuracy": np.inf}  # as for a large equation, no estimate comes to the rescue


def diagonal(values):
    return sp.diags_array(values, format="csr")


def sweep(terms, form, n=80, samples=30):
    """`(K + p M + q N) x = 1` with the values 1 and 2 at the ends, and its solutions."""
    x, ends = np.linspace(0, 1, n), 1.0 * np.isin(np.arange(n), [0, n - 1])
    lefts = [-laplacian(n), sp.eye_array(n) if "identity" in form else mass(n), diagonal(x * x)]
    weights = [np.ones(samples), *(50 * abs(normal(2, samples)))][:terms]
    X = np.outer(ends * (1 + x), weights[0])
    for j in range(samples):
        S = sum(w[j] * M for w, M in zip(weights, lefts, strict=False)).tocsr()
        X[1:-1, j] = spsolve(S[1:-1, 1:-1], (1 - S @ X[:, j])[1:-1])
    factor, inner = (1, 1e-18 * (1 - ends)) if form == "Dirichlet rows" else (1e30, np.ones(n))
    lefts = [sp.csr_array(diagonal(inner) @ M) for M in lefts]
    lefts[0] += diagonal(factor * ends)
    lefts[1] = None if "identity" in form else lefts[1] + diagonal(1e-18 * ends)
    pairs = [*zip(lefts, map(diagonal, weights), strict=False)]
    load = -(inner + factor * ends * (1 + x))
    if "right" in form:
        return sf.MultiTerm([pair[::-1] for pair in pairs], sf.LowRank(weights[0], load)), X.T
    return sf.MultiTerm(pairs, sf.LowRank(load, weights[0])), X


FORMS = ["penalty", "Dirichlet rows", "penalty beside an identity", "identity on the right"]


@pytest.mark.parametrize("form", marked(FORMS, ranks=["identity on the right"]))
@pytest.mark.parametrize(("terms", "method"), [(2, "rational-krylov"), (3, "subspace-galerkin")])
def test_the_inner_unknowns_are_right(terms, method, form, place):
    equation, true = sweep(terms, form)
    assert distance(whole(sf.solve(place(equation), method, **UNASKED).X), true) <= 1e-8


def test_a_mild_penalty_costs_no_digits():
    """Equilibration leaves the root of its ratio to the other rows, which is small but not one."""
    equation, _ = sweep(3, "penalty")
    (K, one), *others = equation.pairs
    K, load = K.minimum(1e9), np.maximum(equation.C.left / 1e21, -2e9)
    load[1:-1] = -1
    mild = sf.MultiTerm([(K, one), *others], sf.LowRank(load, equation.C.right))
    true = [sum(R[j, j] * L for L, R in mild.pairs).tocsc() for j in range(30)]
    true = np.column_stack([spsolve(S, -load) for S in true])
    assert distance(whole(sf.solve(mild, "subspace-galerkin", **UNASKED).X), true) <= 1e-8


def penalised(n, penalties):
    K = -laplacian(n).tolil()
    K[0, 0], K[-1, -1] = np.broadcast_to(penalties, 2)
    return K.tocsr()


def square(kind="Sylvester", penalties=(1e30, 1e30), unit=1, n=24):
    """Poisson's equation on a rectangle, with a solution of rank two, which is returned too."""
    m = n - 4 * (kind != "Lyapunov")
    x, y = np.linspace(0, 1, n), np.linspace(0, 1, m)
    U = np.column_stack([1 + unit * x, 9 * x * (1 - x) * np.sin(3 * x)])
    edge = y * (1 - y) if kind == "zeros on one side" else 2 + np.cos(3 * y)
    W = U if kind == "Lyapunov" else np.column_stack([edge, y * (1 - y)])
    A, B, F, E = penalised(n, penalties[0]), penalised(m, penalties[1]), mass(n), mass(m)
    if kind == "no mass":
        F, E = sp.eye_array(n), sp.eye_array(m)
    if kind == "wind":
        A, B = 20 * n * sp.diags_array([1.0, -1.0], offsets=[-1, 0], shape=(n, n)) - A, -B
    pairs = [(A, E), (F, B), *[(diagonal(3 * x * x), diagonal(y))] * (kind == "three terms")]
    C = sf.LowRank(-np.hstack([L @ U for L, _ in pairs]), np.hstack([R.T @ W for _, R in pairs]))
    C = C.to_dense() if kind == "full" else C
    equation = sf.Lyapunov(A, C, F) if kind == "Lyapunov" else sf.MultiTerm(pairs, C)
    return equation, U @ W.conj().T


KINDS = ["Sylvester", "Lyapunov", "no mass", "wind", "full", "zeros on one side", "three terms"]


@pytest.mark.parametrize("kind", marked(KINDS, ranks=["Lyapunov", "full", "three terms"]))
def test_values_on_both_sides_are_lifted(kind, place):
    equation, true = square(kind, (1e30, 1e30 if kind == "Lyapunov" else 1e22))
    method = "subspace-galerkin" if kind == "three terms" else "rational-krylov"
    solution = sf.solve(place(equation), method, **UNASKED)
    assert distance(whole(solution.X), true) <= 1e-9
    assert solution.residual <= 1e-10
    assert kind != "Lyapunov" or solution.X.right is solution.X.left


@pytest.mark.parametrize("penalty", [1e6, 1e10, 1e14])
@pytest.mark.parametrize("kind", ["Sylvester", "three terms"])
def test_a_lifting_is_exact_for_a_finite_penalty(kind, penalty):
    equation, true = square(kind, (penalty, penalty), unit=1j)
    solution = sf.solve(equation)
    assert distance(solution.X.to_dense(), true) <= solution.error <= 1e-9


def test_a_large_equation_is_lifted_in_low_rank():
    equation, true = square(n=1100)
    solution = sf.solve(equation)
    assert distance(solution.X.to_dense(), true) <= 1e-9
    assert "with a solve by subspace-galerkin" in solution.details["presolve"][1]


def test_a_prepared_solver_lifts_each_constant_term(place):
    equation, true = square()
    other, other_true = square("zeros on one side")
    with sf.prepare(place(equation)) as solver:
        assert distance(whole((first := solver.solve()).X), true) <= 1e-9
        assert distance(whole(solver.solve(place(other).C).X), other_true) <= 1e-9
        assert solver.solve(guess=first, tol=1e-6, **UNASKED).iterations == 0
        assert distance(whole(solver.solve(rank=2).X), true) <= 1e-9


@pytest.mark.parametrize(
    ("penalty", "options", "advice"),
    [(1e30, {}, "penalty, or eliminate"), (1e14, UNASKED, "ask for an accuracy")],
)
def test_penalties_too_uneven_to_be_lifted_are_named(penalty, options, advice, place):
    equation, _ = square("Lyapunov", [(penalty, penalty / 1e5)] * 2)
    with pytest.raises(sf.InputError, match=f"the columns of X have boundary values.*{advice}"):
        sf.solve(place(equation), **options)


@pytest.mark.ranks
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_a_gramian_with_a_boundary_input_is_no_boundary_value_problem(store, place):
    """Its entry on the boundary is all of its norm, whichever form `C` has."""
    penalty, first = 1e20, np.eye(30)[0]
    A, b = laplacian(30) - diagonal(penalty * first), 1 + penalty * first
    X = whole(sf.solve(place(sf.Lyapunov(A, store(np.outer(b, b))))).X)
    assert distance(X, penalty / 2 * np.outer(first, first)) <= 1e-9
