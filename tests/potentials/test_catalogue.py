"""The built-in potentials against their formulas, CVXPY and high precision."""

import copy
import pickle

import cvxpy as cp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.linalg import logm
from scipy.sparse.linalg import aslinearoperator

import convexflow as cf
from convexflow.operators import LinearMap
from convexflow.potentials.scaled import Scaled
from tests.support.smooth_problems import MIRROR_MAPS, Exponential

CUBE = cf.L1Ball(3).polar()
SMOOTH = [
    cf.Entropy(3),
    cf.SimplexEntropy(3),
    cf.VonNeumann(2),
    cf.Euclidean(cf.Ball(3)),
    Exponential(3),
    cf.Entropy(2) * cf.VonNeumann(2) * cf.SimplexEntropy(2),
]
BUILT_IN = [*SMOOTH[:4], SMOOTH[5], cf.Indicator(CUBE), cf.Support(CUBE)]


def draw(h, seed=0):
    return np.random.default_rng(seed).standard_normal(h.shape)


@pytest.mark.parametrize("name", MIRROR_MAPS)
def test_mirror_maps(name):
    h = getattr(cf, name)(3)
    assert_allclose(h.mirror_map(draw(h)), MIRROR_MAPS[name](draw(h)), rtol=1e-12)


def test_constants():
    x, w = np.array([0.2, 0.8, 0.0]), np.array([1.0, -2.0, 0.5])
    value = 0.2 * np.log(0.2) + 0.8 * np.log(0.8) - 1
    assert cf.Entropy(3)(x) == pytest.approx(value)
    assert cf.SimplexEntropy(3)(x) == pytest.approx(value)
    assert cf.VonNeumann(3)(np.diag(x)) == pytest.approx(value)
    assert cf.Entropy(3).conjugate(w) == pytest.approx(np.exp(w).sum())
    assert cf.SimplexEntropy(3).conjugate(w) == pytest.approx(1 + np.log(np.exp(w).sum()))
    assert_allclose(cf.VonNeumann(2).gradient([[2, 1], [1, 3]]), logm([[2, 1], [1, 3]]))


@pytest.mark.parametrize("factor", [1, 3, 1 / 50])
@pytest.mark.parametrize("h", BUILT_IN, ids=repr)
def test_prox_makes_fenchel_young_an_equality(h, factor):
    h, y = factor * h, draw(h)
    x = h.prox(y, 2 / factor)
    w = (y - x) * factor / 2
    assert h(x) + h.conjugate(w) == pytest.approx(np.vdot(w, x), abs=1e-11)
    assert h(x) + h.conjugate(h.gradient(x)) == pytest.approx(np.vdot(h.gradient(x), x), abs=1e-11)


@pytest.mark.parametrize("step", [0.05, 1, 20])
def test_simplex_prox_against_cvxpy(step):
    y, x = np.array([0.3, -0.1, 0.5, 0.2]), cp.Variable(4)
    objective = -step * cp.sum(cp.entr(x)) + cp.sum_squares(x - y) / 2
    cp.Problem(cp.Minimize(objective), [cp.sum(x) == 1]).solve(cp.CLARABEL)
    assert_allclose(cf.SimplexEntropy(4).prox(y, step), x.value, atol=1e-4)


@pytest.mark.parametrize("step", [1e-300, 1e-9, 1, 1e9, 1e300])
@pytest.mark.parametrize("x", [-1e300, -500, -1e-7, 0, 3, 1e300])
def test_entropy_prox_at_any_scale(x, step):
    with mpmath.workdps(50):
        ratio = mpmath.mpf(x) / step
        if abs(ratio) < 1e100:
            expected = float(step * mpmath.lambertw(mpmath.exp(ratio) / step))
        else:
            expected = max(x, 0)
    assert cf.Entropy(1).prox([x], step)[0] == pytest.approx(expected, rel=1e-12, abs=0)


def test_nothing_overflows_on_the_way_to_a_finite_result():
    assert cf.SimplexEntropy(2).conjugate([1e308, -1e308]) == 1e308
    assert (cf.SimplexEntropy(2) / 1e300).conjugate([1e10, 0]) == 1e10
    assert_array_equal((cf.SimplexEntropy(2) / 1e300).mirror_map([1e10, 0]), [1, 0])
    assert_array_equal(cf.SimplexEntropy(2).prox([1e308, -1e308], 1e-300), [1, 0])
    assert np.log((cf.Entropy(1) / 1e9).conjugate([7.2e-7])) == pytest.approx(720 - np.log(1e9))
    assert_allclose(np.log(cf.VonNeumann(2).mirror_map(np.full((2, 2), 355))), 710 - np.log(2))
    assert (cf.Euclidean(cf.Orthant(1)) / 1e200)([1e200]) == pytest.approx(5e199)
    assert_array_equal((cf.Euclidean(CUBE) / 1e300).mirror_map([1e10, 0, -1e9]), [1, 0, -1])
    assert_array_equal(cf.Support(CUBE).prox([1e10, 0, 0], 1e-300), [1e10, 0, 0])


def test_a_result_that_overflows():
    assert cf.Entropy(1).conjugate([1000]) == np.inf
    with pytest.raises(cf.InputError, match="overflows"):
        cf.VonNeumann(2).mirror_map(1000 * np.eye(2))


@pytest.mark.parametrize(
    ("h", "x", "cause"),
    [
        (cf.Entropy(2), [1, -1], r"x\[1\] = -1 is not positive"),
        (cf.SimplexEntropy(2), [1, 1], "outside"),
        (cf.VonNeumann(2), [[1, 2], [2, 1]], "least eigenvalue"),
        (cf.VonNeumann(2), [[2, 1], [0, 2]], "outside"),
        (cf.Euclidean(CUBE), [2, 0, 0], "outside"),
        (cf.Indicator(CUBE), [2, 0, 0], "outside"),
    ],
)
def test_outside_the_domain(h, x, cause):
    assert h(x) == np.inf
    with pytest.raises(cf.AssumptionError, match=cause):
        h.gradient(x)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("h", SMOOTH, ids=repr)
def test_jacobians_against_central_differences(h, form):
    h, w = h / 3, draw(h).ravel() / 3
    A = np.random.default_rng(1).standard_normal((2, h.size))
    moved = [[h.mirror_map((w + t * a).reshape(h.shape)).ravel() for a in A] for t in (1e-6, -1e-6)]
    expected = np.subtract(*moved) / 2e-6
    jacobian = h._jacobian(w, np.full(h.size, 1e-16))
    assert_allclose(jacobian.apply(A), expected, atol=1e-5)
    assert_allclose(jacobian.gram(LinearMap(form(A))), A @ expected.T, atol=1e-5)


def test_a_huge_dormant_entry_does_not_spoil_differences():
    w = np.array([0.0, -1e12])
    assert_allclose(
        Exponential(2)._jacobian(w, 2e-16 * np.maximum(-w, 1)).apply(np.eye(2)),
        np.diag([1, 0]),
        atol=1e-6,
    )


@pytest.mark.parametrize("h", [*BUILT_IN, cf.Entropy(2) / 7, Exponential(2) / 7], ids=repr)
def test_pickling(h):
    h.domain.project(draw(h))
    for other in (pickle.loads(pickle.dumps(h)), copy.deepcopy(h)):
        assert repr(other) == repr(h)
        assert_array_equal(other.prox(draw(h), 1), h.prox(draw(h), 1))


def test_scaling_leaves_the_original_and_prints_as_written():
    h = cf.Entropy(2)
    assert [repr(g) for g in (h / 8, np.float64(2) * h, h * 2 / 2, h)] == [
        "Entropy(2) / 8",
        "2 * Entropy(2)",
        "Entropy(2)",
        "Entropy(2)",
    ]


@pytest.mark.parametrize(
    "call",
    [
        lambda h: 0 * h,
        lambda h: -1 * h,
        lambda h: h / 0,
        lambda h: h / np.inf,
        lambda h: h / 1e200 / 1e200,
        lambda h: h * [1, 2],
        lambda h: h * CUBE,
        lambda h: h.prox([1, 1], 0),
        lambda h: h([1, 1, 1]),
        lambda h: h.mirror_map([np.nan, 0]),
        lambda h: cf.Entropy(0),
        lambda h: cf.Euclidean(h),
        lambda h: cf.ProductPotential(),
        lambda h: cf.ProductPotential(h, CUBE),
        lambda h: (h * h).join([1, 1]),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(cf.InputError):
        call(cf.Entropy(2))


def test_products_flatten_split_and_join():
    h = cf.Entropy(1) * (cf.VonNeumann(2) * cf.Support(CUBE))
    parts = h.split(np.arange(8))
    assert [part.shape for part in parts] == [(1,), (2, 2), (3,)]
    assert_array_equal(h.join(*parts), np.arange(8))
    assert h(h.join([1], np.eye(2), [1, -2, 3])) == pytest.approx(-1 - 2 + 6)


def test_the_domain_of_a_support_function():
    assert [5, -7, 9] in cf.Support(CUBE).domain
    half = cf.Support(cf.Box([0, 0], [1, np.inf])).domain
    assert_allclose(half.minimize(cf.LeastSquares(np.eye(2), [3, 4])), [3, 0], atol=1e-12)


def test_scaled_and_multiplied_polyhedral_potentials_keep_exact_flows():
    loss = cf.LeastSquares(np.eye(4), [2, -1, 4, 0.5])
    cone, norm = cf.Indicator(cf.Orthant(1)), cf.Support(CUBE)
    path = cf.mirror_flow(3 * (cone * norm), loss, [-1, 0, 0, 0])
    assert path.exact
    assert_allclose(path.times, [0, 1 / 2, 3 / 4, 3, 6])
    assert [1, 0, 0, 0] in path.face(0.6)
    assert [1, 0, 1, 0] not in path.face(0.6)
    assert cf.mirror_flow(Scaled(cone * norm, 3), loss, [-1, 0, 0, 0]).times[-1] == pytest.approx(6)
    assert cf.mirror_flow(cone * cone * cone * cone / 9, loss, -np.ones(4)).exact
    assert cf.mirror_flow(norm * cf.Support(cf.L1Ball(1)) / 9, loss, np.zeros(4)).exact


@pytest.mark.parametrize("entropy", [cf.Entropy, cf.SimplexEntropy])
def test_an_entropy_of_any_shape_is_that_of_the_flat_entries(entropy):
    rng = np.random.default_rng(0)
    h, flat, w = entropy((2, 3)), entropy(6), rng.standard_normal((2, 3))
    loss = cf.LeastSquares(rng.standard_normal((4, 6)), rng.standard_normal(4))
    path, other = (cf.mirror_flow(g, loss, w.reshape(g.shape), horizon=2) for g in (h, flat))
    assert_allclose(path.primal(2), other.primal(2).reshape(2, 3))
    assert h(path.primal(2)) == pytest.approx(flat(other.primal(2)))
    assert_allclose(h.prox(w, 2), flat.prox(w.ravel(), 2).reshape(2, 3))
    assert repr(h / 2) == f"{entropy.__name__}((2, 3)) / 2"
    with pytest.raises(cf.AssumptionError, match=r"x\[0, 1\] = 0 is not positive"):
        h.gradient([[1, 0, 1], [1, 1, 1]])
