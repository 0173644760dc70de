"""Sparse arguments stay as they are, and data frames are read by their types, not their names."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import convexflow as cf

DENSE, W = np.array([[2.0, 1], [1, 2]]), [1.0, -0.5]
TAKERS = {
    "Quadratic": lambda M: cf.Quadratic(M, W)(W),
    "LeastSquares": lambda M: cf.LeastSquares(M, W)(W),
    "Polyhedron": lambda M: cf.Polyhedron(M, [0, 0]).project(W),
    "Affine": lambda M: cf.Affine(M, W).project(W),
    "ConvexHull": lambda M: cf.ConvexHull(M, M).project(W),
    "Ellipsoid": lambda M: cf.Ellipsoid(M).support(W),
    "image": lambda M: cf.Ball(2).__rmatmul__(M).support(W),
    "preimage": lambda M: cf.Ball(2).preimage(M).support(W),
    "point": lambda M: cf.Spectraplex(2).project(M),
    "Box": lambda M: cf.Box(0, M).support(DENSE),
    "rational": lambda M: float(cf.symbolic.rational_flow(cf.Orthant(2), M, W, [-1, -1]).times[1]),
}


def untidy(kind, dtype):
    """Return DENSE, with unsorted and repeated entries where the format allows them."""
    data = np.array([1, 1, 1, 2, 0, 1], dtype=dtype)
    indices, starts = np.array([1, 0, 0, 1, 1, 0]), np.array([0, 3, 6])
    name = kind.__name__[:3]
    if name == "coo":
        return kind((data, (np.repeat([0, 1], 3), indices)))
    if name in ("csr", "csc", "bsr"):
        return kind((data.reshape(-1, 1, 1) if name == "bsr" else data, indices, starts))
    return kind(DENSE.astype(dtype))


@pytest.mark.covering
@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int64])
@pytest.mark.parametrize("family", ["array", "matrix"])
@pytest.mark.parametrize("form", ["coo", "csr", "csc", "bsr", "dia", "lil", "dok"])
def test_a_sparse_argument_is_left_alone_and_may_be_read_only(form, family, dtype):
    for name, take in TAKERS.items():
        for writeable in (True, False):
            M = untidy(getattr(sparse, f"{form}_{family}"), dtype)
            for held in (*vars(M).values(), *getattr(M, "coords", ())):
                if isinstance(held, np.ndarray):
                    held.setflags(write=writeable)
            before = pickle.dumps(M)
            assert_allclose(take(M), take(DENSE), atol=1e-9, err_msg=name)
            assert pickle.dumps(M) == before, name


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame,
        lambda M: pd.DataFrame(M).astype("Float32"),
        lambda M: pd.DataFrame(M).astype(pd.SparseDtype(np.float32, 0)),
        pl.DataFrame,
        list,
    ],
)
def test_float32_gets_its_tolerance_in_any_container(frame):
    A = np.random.default_rng(0).standard_normal((3, 8)).astype(np.float32)
    M, q = A.T @ A, A.T @ np.ones(3)
    with pytest.raises(cf.AssumptionError):
        cf.Quadratic(M.astype(float), q)
    assert_allclose(cf.Quadratic(frame(M), q).M, M, atol=1e-5)


@pytest.mark.parametrize("series", [pl.Series, lambda q: pd.Series(q, dtype="Float32")])
def test_float32_gets_its_tolerance_in_a_series(series):
    a = np.array([1, 1 / 3, 1 / 7])
    q = (a / 11).astype(np.float32)
    assert_allclose(cf.Quadratic(np.outer(a, a), series(q)).q, q, rtol=1e-6)


NAMES = ["_mask", "_data", "mask", "columns", "dtype", "dtypes", "shape", "ndim", "format", "nnz"]


@pytest.mark.parametrize("name", [*NAMES, "toarray", "__array_interface__", "__array_struct__"])
def test_no_column_name_is_special(name):
    names = (name, "other")
    b = pd.Series(W, index=names)
    for frame in (pd.DataFrame(DENSE, columns=names), pl.DataFrame(DENSE, schema=names)):
        assert cf.LeastSquares(frame, b).labels == cf.Quadratic(frame, b).labels == names
        for label, take in TAKERS.items():
            assert_allclose(take(frame), take(DENSE), atol=1e-9, err_msg=label)
    assert_allclose(cf.Orthant(2).project(b), [1, 0])
