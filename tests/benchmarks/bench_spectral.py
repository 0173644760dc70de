"""The flow on the PSD cone against the paper's recipe and a stiff solver, and at size."""

import numpy as np
from scipy import sparse

import convexflow as cf
from tests.benchmarks.harness import Row, peak_memory, timed
from tests.benchmarks.peers import paper_problem, paper_recipe, sensing_problem, smooth_lsoda


def completion_problem(d, n, seed=0):
    """Return a sparse A, b and w0 for n entries of a matrix with eigenvalues 3, 2 and 1.

    The rows are scaled so that AᵀA is the identity on average.
    """
    generator = np.random.default_rng(seed)
    upper = np.ravel_multi_index(np.triu_indices(d), (d, d))
    seen = generator.choice(upper, n, replace=False)
    A = sparse.csr_array((np.full(n, d / np.sqrt(n)), (np.arange(n), seen)), shape=(n, d * d))
    U = np.linalg.qr(generator.standard_normal((d, 3)))[0]
    return A, A @ ((U * [3.0, 2.0, 1.0]) @ U.T).ravel(), -np.eye(d)
