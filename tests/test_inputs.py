"""Input as users bring it gives the same answer as clean input."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import convexflow as cf

RNG = np.random.default_rng(0)
A, B = 1.0 * RNG.integers(-4, 5, (6, 9)), 1.0 * RNG.integers(-4, 5, 6)


def read_only(array):
    array = array.copy()
    array.setflags(write=False)
    return array


def as_matrix(array):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        return np.matrix(array)


DENSE = {
    "list": np.ndarray.tolist,
    "int8": lambda a: a.astype(np.int8),
    "float32": lambda a: a.astype(np.float32),
    "object": lambda a: a.astype(object),
    "big-endian": lambda a: a.astype(">f8"),
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=0)[::2],
    "read-only": read_only,
    "matrix": as_matrix,
    "masked, with no mask": np.ma.array,
    "frame": pd.DataFrame,
    "nullable frame": lambda a: pd.DataFrame(a).astype("Int64"),
}
FORMATS = ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
MATRICES = {
    **DENSE,
    **{f"{name} array": getattr(sparse, f"{name}_array") for name in FORMATS},
    **{f"{name} matrix": getattr(sparse, f"{name}_matrix") for name in FORMATS},
    "integer sparse": lambda a: sparse.csr_array(a.astype(int)),
    "operator": aslinearoperator,
    "operator of functions": lambda a: LinearOperator(a.shape, a.__matmul__, a.T.__matmul__),
}
VECTORS = {**DENSE, "column": lambda a: a[:, None], "series": pd.Series, "tuple": tuple}


def assert_clean_answer(loss, w0=None):
    w0 = -np.ones(9) if w0 is None else w0
    clean = cf.limiting_flow(cf.Orthant(9), cf.LeastSquares(A, B), -np.ones(9))
    path = cf.limiting_flow(cf.Orthant(9), loss, w0)
    np.testing.assert_allclose(path.times, clean.times, rtol=1e-10)
    np.testing.assert_allclose(path.dual(clean.times), clean.dual(clean.times), atol=1e-10)


@pytest.mark.parametrize("form", MATRICES)
def test_matrices(form):
    assert_clean_answer(cf.LeastSquares(MATRICES[form](A), B))
    assert_clean_answer(cf.Quadratic(MATRICES[form](A.T @ A), A.T @ B))


@pytest.mark.parametrize("form", VECTORS)
def test_vectors(form):
    assert_clean_answer(cf.LeastSquares(A, VECTORS[form](B)), VECTORS[form](-np.ones(9)))
    assert_clean_answer(cf.Quadratic(A.T @ A, VECTORS[form](A.T @ B)))


def test_a_sparse_matrix_with_repeated_entries_is_left_as_it_is():
    matrix = sparse.csc_array(([1.0, 2.0, 0.0], [0, 0, 1], [0, 3]), shape=(2, 1))
    assert cf.LeastSquares(matrix, [0, 0])([1]) == 4.5
    assert matrix.data.tolist() == [1, 2, 0]


def test_column_names_label_the_events():
    frame = pd.DataFrame(np.eye(2), columns=["age", "<b>"])
    path = cf.inverse_scale_space(cf.L1Ball(2).polar(), cf.LeastSquares(frame, pd.Series([1, 2])))
    assert path.to_frame()["entered"].tolist() == [(), ("<b>",), ("age",)]


@pytest.mark.parametrize("missing", [pd.array([1, None], dtype="Int64"), ["1", "x"], [1, None]])
def test_missing_and_text_entries_of_a_frame(missing):
    with pytest.raises(cf.InputError, match="A"):
        cf.LeastSquares(pd.DataFrame({"a": missing, "b": [1, 2]}), [1, 2])
