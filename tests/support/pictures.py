"""A noisy picture, and the dual balls of total variation."""

import numpy as np
from scipy import sparse

import convexflow as cf


def picture(m, seed=0):
    """Return the identity, and a noisy m×m picture of a disc and a bar with its mean taken off."""
    i, j = np.mgrid[:m, :m] / m
    clean = 1.0 * (np.hypot(i - 0.35, j - 0.4) < 0.22) + 0.5 * ((abs(i - 0.8) < 0.1) & (j > 0.3))
    b = clean.ravel() + 0.1 * np.random.default_rng(seed).standard_normal(m * m)
    return sparse.eye_array(m * m, format="csr"), b - b.mean()


def differences(m):
    """Return D, whose rows 2k and 2k + 1 are the differences down and across at pixel k."""
    step = sparse.diags_array([np.append(-np.ones(m - 1), 0), np.ones(m - 1)], offsets=[0, 1])
    same = sparse.eye_array(m)
    D = sparse.vstack([sparse.kron(step, same), sparse.kron(same, step)], format="csr")
    return D[np.arange(2 * m * m).reshape(2, -1).T.ravel()]


def variation_ball(m, *, isotropic):
    ball = cf.Product(*[cf.Ball(2)] * (m * m)) if isotropic else cf.L1Ball(2 * m * m).polar()
    return differences(m).T @ ball


def blur(size, width):
    """Return the Gaussian blur of a signal, cut off at about three widths."""
    kernel = np.exp(-0.5 * ((np.arange(size)[:, None] - np.arange(size)) / width) ** 2)
    kernel[kernel < 1e-2] = 0
    return sparse.csr_array(kernel / kernel.sum(axis=1).max())
