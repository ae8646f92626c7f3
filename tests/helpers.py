"""Model matrices, and checks that use none of the code under test."""

import numpy as np
import scipy.sparse as sp

import sylvframe as sf


def normal(rows, columns, seed=0):
    return np.random.default_rng(seed).standard_normal((rows, columns))


def laplacian(points, dimensions=1):
    line = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(points, points)) * (points + 1) ** 2
    A = line
    for _ in range(dimensions - 1):
        A = sp.kronsum(A, line)
    return sp.csr_array(A)


def convection(points, drifts=(10, 100)):
    h = 1 / (points + 1)
    slope = sp.diags(h * np.arange(1, points + 1)) @ sp.diags(
        [-0.5 / h, 0.5 / h], [-1, 1], shape=(points, points)
    )
    return sp.csr_array(laplacian(points, 2) - sp.kronsum(drifts[0] * slope, drifts[1] * slope))


def mass(size, skew=0.0):
    """The mass matrix of linear elements on a graded mesh; `skew` makes it unsymmetric."""
    grading = sp.diags(np.linspace(1, 3, size))
    stencil = sp.diags([1 - skew, 4, 1 + skew], [-1, 0, 1], shape=(size, size), dtype=float) / 6
    return sp.csr_array(grading @ stencil @ grading)


def oscillators(frequencies=(150, 300, 500), tail=800):
    """Penzl's example: lightly damped pairs, and then a long real spectrum."""
    blocks = [np.array([[-1.0, w], [-w, -1.0]]) for w in frequencies]
    return sp.csr_array(sp.block_diag([*blocks, sp.diags(-np.arange(1.0, tail + 1))]))


def heat(points=12):
    return sf.Lyapunov(laplacian(points, 2), sf.LowRank(normal(points**2, 2)))


def full(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def coefficients(equation):
    """`A, E, F, B` of `A X E + F X B`, for an equation in NumPy and SciPy."""
    n, m = equation.shape
    A = sp.csr_array(equation.A)
    if isinstance(equation, sf.Lyapunov):
        F = sp.eye_array(n) if equation.E is None else sp.csr_array(equation.E)
        return A, F.conj().T, F, A.conj().T
    E = sp.eye_array(m) if equation.E is None else sp.csr_array(equation.E)
    F = sp.eye_array(n) if equation.F is None else sp.csr_array(equation.F)
    return A, E, F, sp.csr_array(equation.B)


def residual(equation, X):
    """The relative residual of a `LowRank` or an array, in an equation in NumPy and SciPy."""
    A, E, F, B = coefficients(equation)
    C = equation.C
    if not isinstance(X, sf.LowRank):
        return np.linalg.norm(A @ X @ E + F @ X @ B + full(C)) / np.linalg.norm(full(C))
    X = X.gather()
    left, C_left = X.left @ X.core, full(C.left) @ C.core
    U = np.hstack([A @ left, F @ left, C_left])
    W = np.hstack([E.conj().T @ X.right, B.conj().T @ X.right, full(C.right)])
    return _product_norm(U, W) / _product_norm(C_left, full(C.right))


def _product_norm(U, W):
    small = np.linalg.qr(U, "r") @ np.linalg.qr(W, "r").conj().T
    largest = abs(small).max() or 1
    return largest * np.linalg.norm(small / largest)


def kronecker_solution(equation):
    A, E, F, B = map(full, coefficients(equation))
    C = equation.C
    C = full(C.left) @ C.core @ full(C.right).conj().T if isinstance(C, sf.LowRank) else full(C)
    x = np.linalg.solve(np.kron(A, E.T) + np.kron(F, B.T), -C.ravel())
    return x.reshape(C.shape)


def assert_solves(equation, solution, tol=1e-10):
    """The answer meets `tol`, and the reported residual is the true one."""
    true = residual(equation, solution.X)
    assert solution.converged
    assert true <= tol
    assert abs(solution.residual - true) <= 0.02 * true + 2e-13


def distance(X, Y):
    return np.linalg.norm(X - Y) / np.linalg.norm(Y)
