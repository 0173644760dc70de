"""The triangular factor of tall data, against Householder's QR and rational arithmetic."""

import numpy as np
import pytest
import sympy
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from convexflow.errors import InputError
from convexflow.gram import triangular_factor
from convexflow.operators import LinearMap, as_linear_map


def triangle(A, b):
    R, c = triangular_factor(LinearMap(A), b)
    return np.column_stack([R.matrix, c])


def tall(condition, noise):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((n, 6)))[0] for n in (400, 6))
    A = (U * np.geomspace(1, 1 / condition, 6)) @ V * 10.0 ** rng.integers(-6, 7, 6)
    x = rng.standard_normal(6) / np.linalg.norm(A, axis=0)
    return A, A @ x + noise * rng.standard_normal(400) / 20


@pytest.mark.parametrize("kind", [np.asarray, sparse.csc_array, aslinearoperator])
@pytest.mark.parametrize("noise", [0, 1e-6, 1])
@pytest.mark.parametrize("condition", [1, 50, 1e4, 1e9])
def test_the_factor_is_that_of_qr(kind, noise, condition):
    A, b = tall(condition, noise)
    found = triangle(kind(A), b)
    true = np.linalg.qr(np.column_stack([A, b]), mode="r")
    misses = (np.abs(found) - np.abs(true)) / np.linalg.norm(true, axis=0)
    assert np.abs(misses).max() < 1e-13 and abs(misses[-1, -1]) < 2e-15


@pytest.mark.parametrize(("condition", "by_qr"), [(1, False), (50, False), (1e3, True)])
def test_only_bad_conditioning_pays_for_qr(monkeypatch, condition, by_qr):
    (A, b), calls, qr = tall(condition, 1), [], np.linalg.qr
    monkeypatch.setattr(np.linalg, "qr", lambda *args, **kw: calls.append(1) or qr(*args, **kw))
    triangular_factor(LinearMap(A), b)
    assert bool(calls) == by_qr


@pytest.mark.parametrize("degree", [2, 3, 7])
@pytest.mark.parametrize("unit", [1, 2.0**-520, 2.0**520])
def test_a_polynomial_fit_keeps_its_digits(degree, unit):
    A = np.vander(np.arange(300) % 21, degree + 1)
    b = A.sum(axis=1) + np.random.default_rng(0).integers(-9, 10, 300)
    exact = sympy.Matrix(A)
    true = np.array((exact.T * exact).solve(exact.T * sympy.Matrix(b)), dtype=float).ravel()
    R = triangle(unit * A, unit * b) / unit
    lengths = np.linalg.norm(A.astype(float), axis=0)
    miss = (np.linalg.solve(R[:-1, :-1], R[:-1, -1]) - true) * lengths
    assert np.abs(miss).max() < 1e-15 * np.linalg.cond(A / lengths) * np.linalg.norm(1.0 * b)


def test_dependent_columns_stay_dependent():
    A, b = tall(1, 1)
    A[:, 5], A[:, 4] = 3 * A[:, 0], 0
    R = triangle(sparse.csc_array(A), b)
    assert np.abs(R[:, 5] - 3 * R[:, 0]).max() < 1e-14 * np.abs(R[:, 5]).max()
    assert not R[:, 4].any()


@pytest.mark.parametrize("unused", [slice(0), slice(1, None, 3), slice(100, None), slice(None)])
@pytest.mark.parametrize("order", "CF")
def test_strips_of_the_triangle_give_the_whole_products(order, unused):
    rng = np.random.default_rng(0)
    A, b = np.asarray(rng.standard_normal((7000, 256)), order=order), rng.standard_normal(7000)
    (R, c), x = triangular_factor(LinearMap(A), b), rng.standard_normal((3, 256))
    x[:, unused] = 0
    residuals = c - R.apply_to_rows(x)
    np.testing.assert_allclose(R.adjoint_to_rows(residuals), (b - x @ A.T) @ A, atol=1e-9)
    np.testing.assert_allclose(
        np.linalg.norm(residuals, axis=1), np.linalg.norm(b - x @ A.T, axis=1)
    )
    np.testing.assert_allclose(R.column_norms, np.linalg.norm(A, axis=0))


@pytest.mark.parametrize("weight", [None, 1, 0, 1e-320, 1e300, np.nan])
@pytest.mark.parametrize(("entry", "cause"), [(np.nan, "NaN"), (-np.inf, "infinite"), (1e305, "")])
def test_a_large_tall_matrix_is_checked_entry_by_entry(entry, cause, weight, monkeypatch):
    monkeypatch.setattr("convexflow.operators.COPY_LIMIT", 10)
    A, b = np.ones((50, 3)), None if weight is None else np.where(np.arange(50) == 17, weight, 1.0)
    A[17, 2] = entry
    if not cause:
        assert as_linear_map(A, "A", target=b)[0].column_norms[2] == entry
        return
    with pytest.raises(InputError, match=rf"A\[17, 2\] is {cause}"):
        as_linear_map(A, "A", target=b)


@pytest.mark.parametrize("unit", [1e-90, 1, 1e90])
def test_the_search_for_nan_serves_only_its_own_target(unit, monkeypatch):
    monkeypatch.setattr("convexflow.operators.COPY_LIMIT", 10)
    A, b = tall(1, 1)
    b *= unit
    linear, true = as_linear_map(A, "A", target=b)[0], b @ A
    with monkeypatch.context() as patch:
        patch.delattr(LinearMap, "adjoint")
        np.testing.assert_allclose(linear.adjoint_of_target(b), true, rtol=1e-13)
    b[5] *= 100
    np.testing.assert_allclose(linear.adjoint_of_target(b), b @ A, rtol=1e-13)
