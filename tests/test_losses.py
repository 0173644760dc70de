import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import convexflow as cf


@pytest.mark.parametrize("rank", [0, 1, 4, 6])
def test_quadratic_matches_its_formula(rank):
    rng = np.random.default_rng(rank)
    B = rng.standard_normal((rank, 6))
    M, x = B.T @ B, rng.standard_normal(6)
    q = M @ rng.standard_normal(6)
    loss = pickle.loads(pickle.dumps(cf.Quadratic(M, q, 2.5)))
    assert loss(x) == pytest.approx(x @ M @ x / 2 - q @ x + 2.5)
    assert loss(np.zeros(6)) == loss.c == 2.5
    np.testing.assert_allclose(loss.gradient(x), M @ x - q, atol=1e-12)
    np.testing.assert_allclose(loss.M, M, atol=1e-13)
    np.testing.assert_allclose(loss.q, q, atol=1e-12)
    assert loss.A.shape == (max(rank, 1), 6)


def test_losses_on_matrices():
    rng = np.random.default_rng(0)
    A, b, X = rng.standard_normal((4, 2, 3)), rng.standard_normal(4), rng.standard_normal((2, 3))
    residual = np.tensordot(A, X) - b
    gram = cf.Quadratic(np.tensordot(A, A, (0, 0)), np.tensordot(b, A, 1), b @ b / 2)
    for loss in (cf.LeastSquares(A, b), cf.LeastSquares(A.reshape(4, 6), b), gram):
        assert loss(X) == pytest.approx(residual @ residual / 2)
        np.testing.assert_allclose(loss.gradient(X), np.tensordot(residual, A, 1))
    with pytest.raises(cf.InputError, match=r"x has shape \(3, 2\)"):
        gram(X.T)


def test_a_sparse_diagonal_M_stays_sparse():
    loss = cf.Quadratic(sparse.eye_array(10**5) * 4, np.ones(10**5))
    assert sparse.issparse(loss.A) and loss(np.ones(10**5)) == 10**5


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_M_need_only_be_psd_up_to_rounding(dtype):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        B, b = rng.standard_normal((4, 9)), rng.standard_normal(4)
        M = (B.T @ B + 1e-14 * rng.standard_normal((9, 9))).astype(dtype)
        loss = cf.Quadratic(M, (B.T @ b).astype(dtype))
        assert len(loss.b) == 4
        np.testing.assert_allclose(loss.M, M, atol=1e3 * np.finfo(dtype).eps * np.abs(M).max())


def test_a_row_of_rounding_errors_is_a_zero_row():
    loss = cf.Quadratic([[1, 1e-17], [1e-17, -1e-18]], [1, 1e-17])
    assert len(loss.b) == 1


def test_the_loss_keeps_its_own_copy():
    A, b = np.eye(2), np.ones(2)
    loss = cf.LeastSquares(A, b)
    A[:], b[:] = 7, 7
    assert loss([0, 0]) == 1 and A.flags.writeable


def test_a_large_A_is_not_copied_and_a_change_to_it_is_noticed():
    A = np.ones((5, 10**6))
    loss = cf.LeastSquares(A, np.ones(5))
    assert np.shares_memory(loss.A, A) and A.flags.writeable and loss(np.zeros(10**6)) == 2.5
    A *= 2
    with pytest.raises(cf.InputError, match="A was changed"):
        cf.limiting_flow(cf.Orthant(10**6), loss, -np.ones(10**6))


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize(
    ("M", "q", "message"),
    [
        ([[1, 0], [0, -1e-6]], [1, 0], "not positive semidefinite"),
        ([[0, 1], [1, 0]], [0, 0], "not positive semidefinite"),
        ([[-1, 0], [0, -1]], [0, 0], "not positive semidefinite"),
        ([[1, 1], [0, 1]], [1, 0], "not symmetric"),
        ([[1, 1], [1, 1]], [1, 1.0001], "not in Span M"),
        ([[1, 0], [0, 0]], [0, 1], "not in Span M"),
        ([[0, 0], [0, 0]], [0, 1], "not in Span M"),
    ],
)
def test_broken_assumptions(M, q, message, scale):
    for form in (np.array, sparse.csr_array):
        with pytest.raises(cf.AssumptionError, match=message):
            cf.Quadratic(form(scale * np.array(M)), scale * np.array(q))


@pytest.mark.parametrize(
    ("A", "b", "message"),
    [
        (np.eye(2), [1, 2, 3], "b has 3 entries, but A has 2 rows"),
        (np.eye(2), np.ones((3, 2)), r"b has shape \(3, 2\)"),
        ([1, 2], [1, 2], "a matrix is needed"),
        ([[1, 2], [3]], [1, 2], "A is not a rectangular array"),
        ([[1, np.nan]], [1], r"A\[0, 1\] is NaN"),
        (sparse.csr_array([[0, 0], [np.inf, 1]]), [1, 1], r"A\[1, 0\] is infinite"),
        ([[1]], [np.inf], r"b\[0\] is infinite"),
        ([["1"]], [1], "A must hold real numbers"),
        (None, [1], "A must hold real numbers"),
        (np.ma.masked_equal([[1, 2]], 2), [1], "A has masked entries"),
        (np.zeros((0, 3)), [], "A is empty"),
        (sparse.csr_array((2, 0)), [1, 1], "A is empty"),
        (LinearOperator((2, 2), lambda x: x, dtype=float), [1, 1], "no rmatvec"),
        (LinearOperator((2, 2), lambda x: x, lambda z: -z), [1, 1], "not its transpose"),
        (LinearOperator((2, 2), lambda x: x * np.nan, lambda z: z), [1, 1], "NaN"),
    ],
)
def test_bad_data(A, b, message):
    with pytest.raises(cf.InputError, match=message):
        cf.LeastSquares(A, b)


def test_sizes_are_refused_before_the_memory_is_taken():
    size = 10**6
    with pytest.raises(cf.InputError, match="size limit"):
        cf.Quadratic(np.broadcast_to(1.0, (size, size)), np.ones(size))
    with pytest.raises(cf.InputError, match="size limit"):
        cf.Quadratic(sparse.eye_array(size) + sparse.eye_array(size, k=1), np.ones(size))
    with pytest.raises(cf.InputError, match="size limit"):
        cf.LeastSquares(np.broadcast_to(1.0, (size, size)), np.ones(size))
    with pytest.raises(cf.InputError, match="size limit"):
        _ = cf.LeastSquares(sparse.eye_array(size), np.ones(size)).M
