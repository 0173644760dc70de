"""The triangular factor of tall data, against Householder's QR and rational arithmetic."""

import numpy as np
import pytest
import sympy
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from convexflow.gram import triangular_factor
from convexflow.operators import LinearMap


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
    found = triangular_factor(LinearMap(kind(A)), b)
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
    R = triangular_factor(LinearMap(unit * A), unit * b) / unit
    lengths = np.linalg.norm(A.astype(float), axis=0)
    miss = (np.linalg.solve(R[:-1, :-1], R[:-1, -1]) - true) * lengths
    assert np.abs(miss).max() < 1e-15 * np.linalg.cond(A / lengths) * np.linalg.norm(1.0 * b)


def test_dependent_columns_stay_dependent():
    A, b = tall(1, 1)
    A[:, 5], A[:, 4] = 3 * A[:, 0], 0
    R = triangular_factor(LinearMap(sparse.csc_array(A)), b)
    assert np.abs(R[:, 5] - 3 * R[:, 0]).max() < 1e-14 * np.abs(R[:, 5]).max()
    assert not R[:, 4].any()
