"""Small equations that other libraries get wrong, each with its right result, for every method."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp

import sylvframe as sf
from helpers import (
    assert_solves,
    distance,
    full,
    kronecker_solution,
    laplacian,
    mass,
    normal,
    whole,
)
from oracle import true_solution

DIRECT = ["bartels-stewart", "hessenberg-schur", "eigen", "sparse-dense"]
DISCRETE = ["auto", *DIRECT, "kronecker"]
EVERY = [*DISCRETE, "sign", "rational-krylov"]
every_method = pytest.mark.parametrize("method", EVERY)


def orthogonal(size, seed):
    return np.linalg.qr(normal(size, size, seed))[0]


def similar(M, seed):
    Q = orthogonal(len(M), seed)
    return Q @ M @ Q.T


@every_method
def test_real_values_stored_as_complex(method, place):
    A, expected = np.array([[-1.0, 2], [-3, -1]]), np.array([[12, -1], [-1, 17]]) / 28
    for one, other in itertools.product([float, complex], repeat=2):
        equation = sf.Lyapunov(A.astype(one), np.eye(2, dtype=other))
        assert distance(whole(sf.solve(place(equation), method).X), expected) < 1e-13


@every_method
def test_every_mix_of_real_and_complex(method, place, takes_complex):
    """A real Schur form has 2 x 2 blocks, which a complex substitution must not ignore."""
    A, B = np.array([[-1.0, 2], [-3, -1]]), np.array([[-2.0, 5, 0], [-1, -2, 1], [0, 1, -3]])
    for a, b, c in itertools.product([0, 0.25j] if takes_complex else [0], repeat=3):
        equation = sf.Sylvester(A * (1 + a), B * (1 + b), normal(2, 3) * (1 + c) + c)
        X = whole(sf.solve(place(equation), method).X)
        assert distance(X, kronecker_solution(equation)) < 1e-12


@every_method
@pytest.mark.parametrize("turn", [False, True])
@pytest.mark.parametrize("C", [np.ones((2, 2)), sf.LowRank(np.ones(2))], ids=["full", "low-rank"])
def test_a_singular_equation_names_its_eigenvalues(method, turn, C, place):
    A, B = np.diag([1.0, 2]), np.diag([-1.0, 3])
    A, B = (similar(A, 1), similar(B, 2)) if turn else (A, B)
    message = "eigenvalue 1 of A and the eigenvalue -1 of B add up to zero"
    with pytest.raises(sf.SingularEquationError, match=message):
        sf.solve(place(sf.Sylvester(A, B, C)), method)


SINGULAR = {
    "the eigenvalue 2 of A and the eigenvalue 0.5 of B multiply to one": sf.DiscreteSylvester(
        similar(np.diag([2.0, 0.1]), 1), similar(np.diag([0.3, 0.5, 0.7]), 2), np.ones((2, 3))
    ),
    r"eigenvalue 0[+-]2j of A and the eigenvalue 0[+-]2j of Aᴴ add": sf.Lyapunov(
        similar(np.array([[0, 2.0, 1], [-2, 0, 1], [0, 0, -1]]), 3), np.eye(3)
    ),
    r"eigenvalue 1 of \(A, E\) and the eigenvalue 1 of \(Aᴴ, Eᴴ\) multiply": sf.DiscreteLyapunov(
        np.diag([2.0, 1]), np.eye(2), np.diag([2.0, 3])
    ),
    r"eigenvalue 2 of \(A1, A2\) and the eigenvalue -2 of B2 add": sf.MultiTerm(
        [(np.diag([4.0, 1]), None), (np.diag([2.0, 1]), np.diag([-2.0, 7]))], np.ones((2, 2))
    ),
    "mass matrix E is singular": sf.Lyapunov(
        -np.eye(3), np.eye(3), similar(np.diag([1.0, 2, 0]), 4)
    ),
    "mass matrices F and E are both singular": sf.Sylvester(
        np.eye(2), np.eye(3), np.ones((2, 3)), np.diag([1.0, 0, 1]), np.diag([0.0, 1])
    ),
    r"pencil \(A, F\) is singular at every shift": sf.Sylvester(
        np.diag([1.0, 0]), np.eye(3), np.ones((2, 3)), F=np.diag([2.0, 0])
    ),
}


def test_a_residual_that_vanishes_by_luck_proves_nothing(place, monkeypatch):
    """In `A X` with this `X`, terms of 1e16 cancel exactly. Rounded otherwise, they leave noise."""

    class Lucky:
        name, summary, options = "lucky", "", sf.solvers()["sign"].options

        def assess(self, problem, options):
            return sf.Assessment(cost=1)

        def iterate(self, problem, options):
            X = np.array([[2.0**53], [2 - 2.0**53]])[problem.rows.owned]
            yield sf.Step(estimate=None, size=1, answer=lambda: X)

    monkeypatch.setattr("sylvframe.pipeline.plugins.registry.solvers", lambda: {"lucky": Lucky()})
    with pytest.raises(sf.NotConvergedError):
        sf.solve(place(sf.Sylvester(np.ones((2, 2)), 0, np.full((2, 1), -2))))


@pytest.mark.parametrize("method", DISCRETE)
@pytest.mark.parametrize("message", SINGULAR)
@pytest.mark.ranks
def test_other_singular_equations(method, message, place):
    with pytest.raises(sf.SingularEquationError, match=message):
        sf.solve(place(SINGULAR[message]), method)


@pytest.mark.parametrize("method", DIRECT)
@pytest.mark.parametrize("wide", [False, True])
def test_a_direct_method_names_the_eigenvalues_by_itself(method, wide, place, monkeypatch):
    monkeypatch.setattr("sylvframe.pipeline.verify.conditioning._QUICK_ORDER", 0)
    A, B = similar(np.diag([1.0, 2, 4, 8]), 1), similar(np.diag([-4.0, 3]), 2)
    A, B, values = (B, A, (-4, 4)) if wide else (A, B, (4, -4))
    message = "eigenvalue {} of A and the eigenvalue {} of B".format(*values)
    with pytest.raises(sf.SingularEquationError, match=message):
        sf.solve(place(sf.Sylvester(A, B, np.ones((len(A), len(B))))), method)


@pytest.mark.parametrize("method", ["auto", "bartels-stewart", "hessenberg-schur", "sparse-dense"])
def test_defective_eigenvalues_that_collide(method, place):
    """Those of `(λ ∓ 1)³`. Rounding in the method moves them apart by the cube root of itself."""
    A = np.array([[0.0, 1, 0], [0, 0, 1], [1, -3, 3]])
    B = np.array([[0.0, 1, 0], [0, 0, 1], [-1, -3, -3]])
    with pytest.raises(sf.SingularEquationError, match=r"eigenvalue (1|0\.9999).* of A and the"):
        sf.solve(place(sf.Sylvester(A, B, normal(3, 3))), method)


def defective_in_integers(seed, gap=0.0):
    """Each side is similar to a Jordan block, and their eigenvalues add up to exactly `gap`."""
    random, identity = np.random.default_rng(seed), np.eye(3)

    def side():
        lower, upper = np.tril(random.integers(-2, 3, (3, 3)), -1), random.integers(-2, 3, (3, 3))
        T = (identity + lower) @ (identity + np.triu(upper, 1))
        return T @ (identity + np.eye(3, k=1)) @ np.rint(np.linalg.inv(T))

    return sf.Sylvester(side() + gap * identity, -side(), random.standard_normal((3, 3)))


@pytest.mark.parametrize("seed", [149, 1321, 1921, 1942, 2782, 3346])
def test_a_correction_that_is_small_by_chance_does_not_hide_a_collision(seed, place):
    """For these seeds, rounding errors cancel exactly with the kernels for AVX2 or AVX-512."""
    with pytest.raises(sf.SingularEquationError, match="add up to zero"):
        sf.solve(place(defective_in_integers(seed)), "sparse-dense")


def test_refinement_proves_that_defective_eigenvalues_only_nearly_collide(place):
    equation = defective_in_integers(149, gap=2.0**-8)
    exact = true_solution(equation)
    assert abs(exact).max() > 1e12
    solution = sf.solve(place(equation), "sparse-dense", accuracy=1e-13)
    assert distance(whole(solution.X), exact) < 1e-13


@every_method
def test_a_solution_near_overflow(method, place):
    solution = sf.solve(place(sf.Sylvester([[5e-151]], [[5e-151]], [[-1e150]])), method)
    assert whole(solution.X)[0, 0].real == pytest.approx(1e300, rel=1e-14)
    assert solution.residual < 1e-14


@pytest.mark.parametrize("method", EVERY[1:])
def test_a_solution_beyond_overflow(method, place):
    with pytest.raises(sf.NotConvergedError, match="not finite"):
        sf.solve(place(sf.Sylvester([[5e-171]], [[5e-171]], [[-1e150]])), method)


@pytest.mark.parametrize("method", DISCRETE)
def test_a_discrete_lyapunov_equation(method, place):
    X = whole(sf.solve(place(sf.DiscreteLyapunov([[0.5, 1], [0, 0.25]], np.eye(2))), method).X)
    assert X.diagonal().real == pytest.approx([332 / 105, 16 / 15], rel=1e-13)


@every_method
def test_a_complex_lyapunov_equation(method, place, takes_complex):
    equation = sf.Lyapunov([[-1 + 2j, 1], [0, -2 - 1j]], np.eye(2))
    if not takes_complex:
        with pytest.raises(sf.InputError, match="built for real numbers"):
            sf.solve(place(equation), method)
        return
    X = whole(sf.solve(place(equation), method).X)
    assert distance(X, np.array([[13, 1 + 1j], [1 - 1j, 6]]) / 24) < 1e-13


@every_method
def test_symmetry_is_judged_relative_to_size(method, place):
    A, G, S = normal(6, 6) - 4 * np.eye(6), 1e4 * normal(6, 3, 1), normal(3, 3, 2)
    large, tiny = G @ (S + S.T) @ G.T, 1e-20 * normal(6, 6, 3)
    assert not np.array_equal(large, large.T)
    for C, symmetric in ((large, True), (tiny, False)):
        solution = sf.solve(place(sf.Lyapunov(A, C)), method)
        X = whole(solution.X)
        assert_solves(sf.Lyapunov(A, C), solution)
        assert np.array_equal(X, X.T) if symmetric else distance(X, X.T) > 0.1


@every_method
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("writeable", [True, False])
@pytest.mark.parametrize("masses", [False, True])
def test_inputs_are_left_as_they_were(method, order, writeable, masses, place):
    """LAPACK overwrites an array in its own order if it is allowed to."""
    for A in (
        normal(5, 5) - 4 * np.eye(5),
        full(laplacian(5)) + 1,
        -np.triu(1 + abs(normal(5, 5))),
    ):
        given = [A, A - np.eye(5), normal(5, 5, 1), *([full(mass(5))] * 2 if masses else [])]
        arrays = [np.array(M, order=order) for M in given]
        for array in arrays:
            array.flags.writeable = writeable
        equation = place(sf.Sylvester(*arrays))
        assert_solves(sf.Sylvester(*given), sf.solve(equation, method))
        for name, array, original in zip("ABCEF", arrays, given, strict=False):
            assert np.array_equal(array, original)
            assert np.array_equal(whole(getattr(equation, name)), original)


def with_duplicates(M):
    """Unsorted entries, each in two parts."""
    entries = sp.coo_array(M)
    twice = [np.tile(part, 2)[::-1] for part in (entries.data / 2, entries.row, entries.col)]
    return sp.coo_array((twice[0], (twice[1], twice[2])), shape=M.shape)


FORMS = {
    "matrix": lambda M: M.view(np.matrix),
    "lists": np.ndarray.tolist,
    "duplicates": with_duplicates,
    **{kind: lambda M, kind=kind: M.astype(kind) for kind in ("uint8", "int16", "bool", "float32")},
    "sparse uint8": lambda M: sp.csc_matrix(M.astype("uint8")),
    **{
        kind: lambda M, kind=kind: sp.coo_array(M).asformat(kind)
        for kind in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    },
}


@every_method
def test_every_form_of_input(method, place):
    A, B, C = np.triu(np.ones((4, 4))), np.eye(3) + np.eye(3, k=-1), np.tril(np.ones((4, 3)))
    if method == "eigen":
        A, B = np.eye(4) + np.eye(4, k=1) + np.eye(4, k=-1), np.eye(3)
    expected = kronecker_solution(sf.Sylvester(A, B, C))
    for name, form in FORMS.items():
        X = whole(sf.solve(place(sf.Sylvester(form(A), form(B), form(C))), method).X)
        assert distance(X, expected) < 1e-9, name
    assert whole(sf.solve(place(sf.Sylvester(1, np.uint8(3), True)), method).X) == pytest.approx(
        -0.25
    )
    X = whole(sf.solve(place(sf.Sylvester(A, B, sf.LowRank([1, 1, 1, 1], [1, 1, 1]))), method).X)
    assert distance(X, kronecker_solution(sf.Sylvester(A, B, np.ones((4, 3))))) < 1e-9


@every_method
def test_a_factor_where_cholesky_fails(method, place):
    places = np.arange(1.0, 31)
    X = 1 / np.add.outer(places, places)
    with pytest.raises(np.linalg.LinAlgError):
        np.linalg.cholesky(X)
    equation = place(sf.Lyapunov(-np.diag(places), sf.LowRank(np.ones(30))))
    Z = whole(
        sf.solve(equation, method, tol=1e-10 if method == "bartels-stewart" else 1e-13).X.factor()
    )
    assert distance(Z @ Z.conj().T, X) < (1e-14 if method == "bartels-stewart" else 1e-13)


@every_method
@pytest.mark.parametrize("C", [np.zeros((3, 3)), sf.LowRank(np.zeros(3))], ids=["full", "low-rank"])
def test_a_zero_constant(method, C, place):
    with pytest.raises(sf.SingularEquationError, match="eigenvalue 0 of A and the eigenvalue 0 of"):
        sf.solve(place(sf.Lyapunov(np.diag([-1.0, -2, 0]), C)), method)
    solution = sf.solve(place(sf.Lyapunov(normal(3, 3) - 4 * np.eye(3), C)), method)
    assert (solution.residual, solution.converged) == (0, True)
    assert not whole(solution.X).any()
    assert not isinstance(C, sf.LowRank) or solution.X.rank == 0


@pytest.mark.parametrize("method", [name for name in EVERY if name != "sign"])
@pytest.mark.parametrize("C", [np.eye(2), sf.LowRank(np.eye(2))], ids=["full", "low-rank"])
def test_equations_that_are_not_stable(method, C, place):
    X = whole(sf.solve(place(sf.Lyapunov(np.diag([1.0, -3]), C)), method).X)
    assert distance(X, np.diag([-1 / 2, 1 / 6])) < 1e-13
    if method != "rational-krylov":
        X = whole(sf.solve(place(sf.DiscreteLyapunov(np.diag([1.5, 0.5]), C)), method).X)
        assert distance(X, np.diag([-0.8, 4 / 3])) < 1e-13


def test_sign_says_why_it_cannot_take_those(place):
    with pytest.raises(
        sf.UnsuitableMethodError, match=r"one side of the imaginary axis.*; try .*eigen"
    ):
        sf.solve(place(sf.Lyapunov(np.diag([1.0, -3]), np.eye(2))), "sign")
    with pytest.raises(sf.UnsuitableMethodError, match="Sylvester and Lyapunov equations only"):
        sf.solve(place(sf.DiscreteLyapunov(np.diag([1.5, 0.5]), np.eye(2))), "sign")


@every_method
@pytest.mark.parametrize("turn", [False, True])
def test_a_jordan_block(method, turn, place):
    A = np.eye(12, k=1) - np.eye(12)
    equation = sf.Lyapunov(similar(A, 1) if turn else A, np.eye(12))
    if method == "eigen":
        with pytest.raises(sf.UnsuitableMethodError, match=r"eigenvectors.*; try bartels-stewart"):
            sf.solve(place(equation), method)
        return
    X = whole(sf.solve(place(equation), method).X)
    assert distance(X, kronecker_solution(equation)) < 1e-12


@pytest.mark.parametrize("method", [name for name in EVERY if name != "rational-krylov"])
@pytest.mark.parametrize("low_rank", [False, True])
def test_scaling_changes_nothing(method, low_rank, place):
    A, B, E = normal(9, 9) - 5 * np.eye(9), laplacian(6), mass(6)
    facts = set()
    for a, c, e in ((1, 1, 1), (1e-12, 1, 1), (1e12, 1, 1), (1, 1e-100, 1), (1, 1, 1e-12)):
        C = sf.LowRank(c * normal(9, 2), normal(6, 2)) if low_rank else c * normal(9, 6)
        equation = sf.Sylvester(a * A, a * e * B, C, e * E)
        solution = sf.solve(place(equation), method)
        assert_solves(equation, solution)
        facts.add((solution.method, solution.iterations))
    assert len(facts) == 1
