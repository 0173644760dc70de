"""Projections through large sparse matrices, against SciPy and the general solver."""

import numpy as np
import pytest
from scipy import optimize, sparse

import convexflow as cf


def differences(d):
    return sparse.diags_array([-np.ones(d - 1), np.ones(d - 1)], offsets=[0, 1], shape=(d - 1, d))


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_isotonic_regression_of_many_samples(scale):
    y = np.linspace(0, 3, 20_000) + np.random.default_rng(0).standard_normal(20_000)
    nearest = cf.Orthant(len(y) - 1).preimage(differences(len(y))).project(scale * y)
    np.testing.assert_allclose(nearest / scale, optimize.isotonic_regression(y).x, atol=1e-10)


def test_total_variation_denoising_meets_its_optimality_conditions():
    rng = np.random.default_rng(0)
    y = np.repeat(rng.standard_normal(50), 100) + rng.standard_normal(5000)
    K = differences(5000).T @ cf.Box(-3, np.full(4999, 3))
    w = K.project(y)
    assert np.abs(np.cumsum(w)).max() <= 3 + 1e-10
    assert w @ (y - w) == pytest.approx(3 * np.abs(np.diff(y - w)).sum(), rel=1e-10)
    assert w in K
    assert 1.001 * w not in K


@pytest.mark.parametrize("dependent", [False, True])
def test_sparse_and_dense_matrices_agree(dependent):
    rng = np.random.default_rng(1)
    L = np.eye(110, 130) + rng.standard_normal((110, 130)) * (rng.random((110, 130)) < 0.02)
    if dependent:
        L[-1] = L[0] - L[1]
    lower, y = rng.choice([-np.inf, -1, 0], 110), rng.standard_normal(130)
    box = cf.Box(lower, np.where(lower == -1, np.inf, 0))
    for make in (lambda M: M.T @ box, box.preimage):
        expected = make(L).project(y)
        np.testing.assert_allclose(make(sparse.csr_array(L)).project(y), expected, atol=1e-10)
