"""Data in float32 that is consistent but for its rounding, against the same data in float64."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import convexflow as cf
from convexflow import inputs

M, N = 5, 7
ROWS, COLUMNS = np.kron(np.eye(M), np.ones(N)), np.kron(np.ones(M), np.eye(N))
SUMS, ORTHANT = np.vstack([ROWS, COLUMNS]), cf.Orthant((M, N))
TRANSPORT = {
    "one system": lambda a, b: ORTHANT & cf.Affine(SUMS, np.r_[a, b]),
    "no bounds": lambda a, b: cf.Affine(SUMS.reshape(-1, M, N), np.r_[a, b]),
    "sparse": lambda a, b: ORTHANT & cf.Affine(sparse.csr_array(SUMS), pd.Series(np.r_[a, b])),
    "two systems": lambda a, b: ORTHANT & cf.Affine(ROWS, a) & cf.Affine(COLUMNS, b),
    "bounds last": lambda a, b: cf.Affine(ROWS, a) & cf.Affine(COLUMNS, b) & ORTHANT,
    "simplex": lambda a, b: cf.Simplex(M * N) & cf.Affine(ROWS, a) & cf.Affine(COLUMNS, b),
    "supply": lambda a, b: ORTHANT & cf.Polyhedron(ROWS, a) & cf.Polyhedron(-COLUMNS, -b),
    "demand": lambda a, b: ORTHANT & cf.Polyhedron(np.r_[-ROWS, COLUMNS], np.r_[-a, b]),
}
MARGINALS = {
    "even": lambda generator, n: generator.random(n) + 0.1,
    "graded": lambda generator, n: 10.0 ** generator.uniform(-7, 0, n),
    "with zeros": lambda generator, n: generator.random(n) * (np.arange(n) % 3 > 0),
}


def marginals(kind, seed):
    generator = np.random.default_rng(seed)
    return [(p := MARGINALS[kind](generator, n)) / p.sum() for n in (M, N)]


@pytest.mark.covering
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("kind", MARGINALS)
@pytest.mark.parametrize("form", TRANSPORT)
def test_rounded_marginals_give_the_same_polytope(form, kind, seed):
    a, b = marginals(kind, seed)
    C, true = TRANSPORT[form](np.float32(a), np.float32(b)), TRANSPORT[form](a, b)
    y = np.random.default_rng(seed).standard_normal(C.shape) / 10
    x = C.project(y)
    assert x in C
    assert_allclose(x, true.project(y), atol=1e-6)
    # With inequalities, what rounding leaves over may go anywhere.
    surplus = 1e-7 if form in ("supply", "demand") else 1e-14
    assert_allclose(SUMS @ x.ravel(), np.r_[a, b], rtol=1e-6, atol=surplus)


@pytest.mark.parametrize("form", TRANSPORT)
def test_a_conflict_above_the_rounding_of_its_type_stays(form):
    a, b = marginals("even", 0)
    sign = -1 if form == "demand" else 1
    assert TRANSPORT[form](np.float32(a), np.float32(b * (1 + sign * 1e-5))).is_empty
    assert TRANSPORT[form](a, b * (1 + sign * 1e-8)).is_empty
    assert not TRANSPORT[form](np.float16(a), np.float16(b * (1 + sign * 1e-4))).is_empty


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_many_rounded_equations_keep_their_solution(unit):
    generator = np.random.default_rng(0)
    A, x = generator.standard_normal((30, 4)), unit * generator.standard_normal(4)
    for data in (np.float32(A), A @ x), (A, np.float32(A @ x)):
        assert_allclose(cf.Affine(*data).project(np.zeros(4)), x, atol=1e-5 * unit)


def test_a_wide_system_needs_no_square_matrix(monkeypatch):
    monkeypatch.setattr(inputs, "MAX_ENTRIES", 20 * M * N)
    b = cf.Affine(sparse.csr_array(SUMS), np.float32(np.concatenate(marginals("even", 0)))).b
    assert b[:M].sum() == pytest.approx(b[M:].sum(), rel=1e-14, abs=0)


def test_a_far_point_excuses_no_conflict():
    one, two = (cf.Affine([[1, -1]], np.float32([b])) for b in (1, 1.1))
    assert (cf.Box(1e6, [np.inf, np.inf]) & one & two).is_empty


def test_consistent_data_is_kept_as_it_is():
    b = np.float32([0.1, 0.2, 0.7, 0.3, 0.4])
    assert_array_equal(cf.Affine(ROWS, b).b, b)
    assert_array_equal(cf.Polyhedron(ROWS, b).b, b)


@pytest.mark.parametrize("C", [cf.Simplex(9), cf.Ball(9), cf.PSDCone(3), cf.Birkhoff(3)], ids=repr)
def test_a_rounded_point_is_a_member(C):
    for y in np.random.default_rng(0).standard_normal((5, *C.shape)):
        x = C.project(y)
        assert np.float32(x) in C and not C.normal_cone(np.float32(x)).is_empty
        assert np.float32(x + 1e-4 * (y - x)) not in C
        assert x + 1e-7 * (y - x) not in C


@pytest.mark.parametrize("seed", range(3))
def test_a_rounded_start_is_valid(seed):
    generator = np.random.default_rng(seed)
    loss = cf.LeastSquares(generator.standard_normal((6, 4)), generator.standard_normal(6))
    K, C = cf.L1Ball(4), cf.Affine(generator.standard_normal((2, 4)), [1, 2])
    y = 3 * generator.standard_normal(4)
    flows = (cf.inverse_scale_space, K, K.project(y)), (cf.limiting_flow, C, C.project_dual(y))
    for flow, subject, w0 in flows:
        expected = flow(subject, loss, w0, horizon=1).dual(1)
        assert_allclose(flow(subject, loss, np.float32(w0), horizon=1).dual(1), expected, atol=1e-5)
        with pytest.raises(cf.AssumptionError, match="nearest valid start"):
            flow(subject, loss, np.float32(w0 + 1e-4 * (y - w0)))
