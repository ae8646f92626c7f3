import numpy as np
import pytest
import scipy.sparse as sp

import sylvframe as sf
from helpers import distance, normal


@pytest.fixture
def spread(place):
    def spread(X):
        return place(sf.Sylvester(*map(sp.eye_array, X.shape), X)).C

    return spread


@pytest.mark.ranks
def test_to_dense(spread):
    left, core, right = normal(7, 2), normal(2, 3), normal(5, 3)
    X = spread(sf.LowRank(left, right, core))
    assert (X.shape, X.rank) == ((7, 5), 2)
    assert distance(X.to_dense(), left @ core @ right.T) < 1e-15


def test_the_right_factor_is_conjugated():
    assert sf.LowRank([1j, 1]).to_dense() == pytest.approx(np.array([[1, 1j], [-1j, 1]]))


def test_a_core_may_be_a_diagonal_or_a_number():
    assert np.array_equal(sf.LowRank(np.eye(2), core=[2, -1]).core, np.diag([2, -1]))
    assert np.array_equal(sf.LowRank(np.eye(2), core=-1).core, -np.eye(2))


@pytest.mark.parametrize(("tol", "rank"), [(0.5, 1), (2e-5, 5), (2e-13, 13), (2, 0)])
@pytest.mark.ranks
def test_compress_finds_the_least_rank(tol, rank, spread):
    U, W = (np.linalg.qr(normal(n, 15, n))[0] for n in (40, 30))
    mixing = np.linalg.qr(normal(15, 15))[0]
    X = sf.LowRank(U @ np.diag(0.1 ** np.arange(15)) @ mixing, W @ mixing)
    short = spread(X).compress(tol)
    assert short.rank == rank
    assert distance(short.to_dense(), X.to_dense()) <= tol


@pytest.mark.parametrize("columns", [20, 150, 400])
@pytest.mark.parametrize("kind", ["rank three", "smooth kernel"])
def test_compress_of_many_dependent_columns(kind, columns, spread):
    Z = normal(500, 3) @ normal(3, columns, 1)
    if kind == "smooth kernel":
        Z = np.exp(-(np.subtract.outer(np.linspace(0, 5, 500), np.linspace(0, 5, columns)) ** 2))
    short = spread(sf.LowRank(Z)).compress(1e-13)
    assert short.rank <= (3 if kind == "rank three" else 20)
    assert distance(short.to_dense(), Z @ Z.T) < 2e-13


@pytest.mark.ranks
def test_factor_where_cholesky_fails(spread):
    index = np.arange(1, 31)
    X = 1 / np.add.outer(index, index)
    with pytest.raises(np.linalg.LinAlgError):
        np.linalg.cholesky(X)
    Z = spread(sf.LowRank(X, np.eye(30))).factor()
    assert distance(sf.LowRank(Z).to_dense(), X) < 1e-14


@pytest.mark.ranks
def test_factor_refuses_what_has_none(spread):
    with pytest.raises(sf.InputError, match="negative eigenvalue"):
        spread(sf.LowRank(normal(6, 2), core=[1, -1])).factor()
    with pytest.raises(sf.InputError, match="not Hermitian"):
        spread(sf.LowRank(normal(6, 2), normal(6, 2, 1))).factor()
