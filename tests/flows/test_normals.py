"""The exact inverse flow on a user's polyhedron, against built-in sets and fractions."""

import itertools
import pickle

import numpy as np
import pytest
from scipy.optimize import isotonic_regression

import convexflow as cf
from convexflow.flows.method import Route
from convexflow.flows.methods.pivots.normals.integrator import NormalPivots
from tests.support.described import OnlyVertices, Wrapper
from tests.support.splitting import by_route


class ByProjection(Wrapper):
    polyhedral = True

    def project(self, x):
        return self.inner.project(x)


class Rounded(ByProjection):
    def project(self, x):
        return self.inner.project(x).round(9)


class Radial(ByProjection):
    """It gives a point of the ℓ1 ball, but not the nearest."""

    def project(self, x):
        return x / max(1.0, np.abs(x).sum())


class SortedByVertices(cf.ClosedConvexSet):
    """The dual ball of the sorted ℓ1 norm."""

    polyhedral = True

    def __init__(self, weights):
        super().__init__(shape=len(weights))
        self.weights = np.asarray(weights, dtype=float)

    def support_point(self, w):
        x = np.empty(self.size)
        x[np.argsort(-abs(w))] = self.weights
        return np.where(w < 0, -x, x)


class SortedByProjection(SortedByVertices):
    def project(self, x):
        order, excess = np.argsort(-abs(x)), np.empty(self.size)
        excess[order] = isotonic_regression(abs(x)[order] - self.weights, increasing=False).x
        return x - np.sign(x) * excess.clip(0)


both = pytest.mark.parametrize("described", [ByProjection, OnlyVertices])
CUBE = cf.Box(-np.ones(3), 1)


def problem(n, d, seed=0):
    rng = np.random.default_rng(seed)
    return cf.LeastSquares(rng.standard_normal((n, d)), rng.standard_normal(n))


def assert_same(path, true, *, routes=1):
    assert path.exact and len(path.attempts) == routes and path.at_rest == true.at_rest
    np.testing.assert_allclose(path.times, true.times, rtol=1e-8)
    np.testing.assert_allclose(path.horizon, true.horizon, rtol=1e-8)
    s = np.linspace(0, 2 * true.horizon + 1 if true.at_rest else 0.999 * true.horizon, 23)
    s = np.r_[s, 0.999 * true.times]
    w = true.dual(s)
    np.testing.assert_allclose(path.dual(s), w, rtol=0, atol=1e-9 * abs(w).max() + 1e-14)
    losses = [[event.loss for event in each.events] for each in (path, true)]
    np.testing.assert_allclose(*losses, rtol=0, atol=1e-9 * losses[1][0] + 1e-14)


def compare(K, same, loss, w0=None, **options):
    path = cf.inverse_scale_space(K, loss, w0, **options)
    assert_same(path, cf.inverse_scale_space(same, loss, w0, **options))
    return path


def refusal(K, loss):
    """Return why the route by projections fails."""
    with pytest.raises(cf.ConvergenceError) as caught:
        by_route(
            Route("exact", NormalPivots("project"), start="own"),
            cf.Support(K),
            loss,
            np.zeros(K.size),
        )
    return str(caught.value)


@pytest.mark.parametrize("described", [SortedByProjection, SortedByVertices])
@pytest.mark.parametrize("seed", range(6))
def test_sorted_l1_with_ties_against_fractions(described, seed):
    rng, weights = np.random.default_rng(seed), [3, 2, 2]
    A, b = rng.integers(-1, 2, (2 + seed % 3, 3)), rng.integers(-2, 3, 2 + seed % 3)
    rows = np.array([row for row in itertools.product([-1, 0, 1], repeat=3) if any(row)])
    facets = cf.Polyhedron(rows, np.cumsum(weights)[abs(rows).sum(axis=1) - 1])
    true = cf.symbolic.rational_flow(cf.Support(facets), A.T @ A, A.T @ b, [0, 0, 0])
    path = cf.inverse_scale_space(described(weights), cf.LeastSquares(A, b))
    assert path.exact and path.at_rest and len(path.attempts) == 1
    np.testing.assert_allclose(path.times, np.array(true.times, dtype=float), rtol=1e-11)
    for s, exact in zip(path.times, true.times, strict=True):
        w, x = (np.array(read(exact), dtype=float).ravel() for read in (true.dual, true.primal))
        assert np.linalg.norm(path.dual(s) - w) <= min(path.error_bound, 1e-11)
        np.testing.assert_allclose(A @ path.primal(s), A @ x, atol=1e-10)
    assert path.error_bound < 1e-4


def test_the_two_oracles_agree_on_too_many_faces_to_list():
    weights = np.linspace(2, 1, 9)
    path = compare(SortedByVertices(weights), SortedByProjection(weights), problem(7, 9))
    assert len(path.times) > 10 and path.loss(path.horizon) < 1e-20


@both
@pytest.mark.parametrize("seed", range(12))
def test_degenerate_and_flat_sets_from_the_boundary(described, seed):
    rng = np.random.default_rng(seed)
    K = [cf.L1Ball(5), cf.Simplex(5), cf.Box([0, -1, 0, -2, 1], [0, 1, 2, 0, 1])][seed % 3]
    A = rng.integers(-1, 2, (4, 5)) if seed % 2 else np.eye(5)
    loss = cf.LeastSquares(A, rng.integers(-2, 3, len(A)))
    compare(described(K), K, loss, K.project(rng.integers(-1, 2, 5)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "K",
    [
        cf.Orthant(4),
        cf.Box([-1, -np.inf, 0, -np.inf], [np.inf, 2, 1, np.inf]),
        cf.Halfspace([1, -2, 0, 1], 1),
        cf.Affine([[1, 1, 1, 1]], [0]),
        cf.Box(-np.ones(4), [1e20, 1e20, 1, 1]),
    ],
    ids=repr,
)
def test_unbounded_sets_and_far_bounds(K, seed):
    compare(ByProjection(K), K, problem(5, 4, seed))


@both
@pytest.mark.parametrize(
    "build",
    [
        lambda K: -3 * K + np.array([0.5, 1, 3]),
        lambda K: np.array([[3, 4, 0], [-4, 3, 0], [0, 0, 5]]) @ K,
        lambda K: K & cf.Halfspace([1, 1, 1], 0.5),
        lambda K: K.polar(),
    ],
)
def test_expressions(described, build):
    compare(build(described(CUBE)), build(CUBE), problem(3, 3))


@both
def test_a_product_with_a_cone(described):
    compare(described(CUBE) * cf.Orthant(1), CUBE * cf.Orthant(1), problem(4, 4))


def test_sums_and_images_pass_vertices_on():
    L = np.random.default_rng(0).standard_normal((3, 3))
    K, same = (L @ C + cf.L1Ball(3) for C in (OnlyVertices(CUBE), CUBE))
    compare(K, same, problem(3, 3))


def test_a_matrix_set():
    K = cf.Birkhoff(3)
    compare(OnlyVertices(K), K, problem(5, 9), np.eye(3))


@both
def test_a_large_shift_costs_no_event(described):
    shift = np.full(3, 1e12)
    path = cf.inverse_scale_space(described(CUBE) + shift, problem(3, 3), shift)
    np.testing.assert_allclose(path.times, cf.inverse_scale_space(CUBE, problem(3, 3)).times)


@both
@pytest.mark.parametrize(("size", "gain", "target"), list(itertools.permutations([1e30, 1e-30, 1])))
def test_units(described, size, gain, target):
    loss = problem(3, 4)
    true = cf.inverse_scale_space(cf.L1Ball(4), loss)
    scaled = cf.LeastSquares(gain * loss.A, target * loss.b)
    path = cf.inverse_scale_space(described(cf.L1Ball(4, size)), scaled)
    assert path.exact and path.at_rest and len(path.attempts) == 1
    np.testing.assert_allclose(path.times * gain * target / size, true.times, rtol=1e-10)
    np.testing.assert_allclose(path.dual(path.times) / size, true.dual(true.times), atol=1e-10)


@both
@pytest.mark.parametrize(("seed", "d"), [(2, 6), (5, 8), (7, 8)])
def test_columns_of_unequal_length(described, seed, d):
    loss, K = problem(d - 2, d, seed), cf.L1Ball(d)
    compare(described(K), K, cf.LeastSquares(loss.A * np.logspace(-1.5, 1.5, d), loss.b))


def test_drift_does_not_build_up_over_many_events():
    K = cf.Box(-np.ones(300), 1)
    assert len(compare(ByProjection(K), K, problem(100, 300)).times) > 100


def test_vertices_with_a_unit_for_each_coordinate():
    units, loss = np.array([1e-6, 1, 1e6]), problem(3, 3)
    K = cf.Box(-units, units)
    compare(OnlyVertices(K), K, cf.LeastSquares(loss.A * units, loss.b))


def test_a_face_lost_beside_the_others_is_noticed():
    units, loss = np.array([1e-6, 1, 1e6]), problem(3, 3)
    K, loss = cf.Box(-units, units), cf.LeastSquares(loss.A * units, loss.b)
    assert "lost in the rounding" in refusal(ByProjection(K), loss)


def test_far_vertices_go_to_cuts():
    K, loss = cf.Box(-np.ones(3), [1e9, 1, 1]), cf.LeastSquares(np.eye(3), [-1, 2, 3])
    path = cf.inverse_scale_space(OnlyVertices(K), loss)
    assert_same(path, cf.inverse_scale_space(K, loss), routes=2)


@both
@pytest.mark.parametrize(
    "options",
    [
        {"horizon": 0},
        {"horizon": 0.6},
        {"horizon": 1e9},
        *({"max_events": k} for k in (0, 2, 3, 9)),
    ],
    ids=str,
)
def test_where_the_path_ends(described, options):
    compare(described(CUBE), CUBE, problem(4, 3, 1), **options)


@both
def test_events_faces_and_pickling(described):
    path = cf.inverse_scale_space(described(CUBE), cf.LeastSquares(np.eye(3), [2, -2, 1]))
    path = pickle.loads(pickle.dumps(path))
    assert [event.entered for event in path.events] == [(), (0, 1), (2,)]
    np.testing.assert_allclose(path.primal([0.5, 1e30]), [[2, -2, 0], [2, -2, 1]], atol=1e-14)
    np.testing.assert_allclose(path.dual(1e30), [1, -1, 1])
    assert [1, -1, 0] in path.face(0.7)


@both
@pytest.mark.parametrize("seed", range(3))
def test_noiseless_data_has_no_late_events(described, seed):
    A, K = problem(6, 8, seed).A, cf.Box(-np.ones(8), 1)
    compare(described(K), K, cf.LeastSquares(A, A[:, :2] @ [1, -2]))


@both
def test_a_start_outside(described):
    with pytest.raises(cf.AssumptionError, match="w0 is not in K"):
        cf.inverse_scale_space(described(CUBE), problem(3, 3), [1.01, 0, 0])


@both
def test_a_curved_set_goes_to_implicit_steps(described):
    loss, options = problem(2, 2, 1), {"horizon": 3, "tol": 1e-3}
    path = cf.inverse_scale_space(described(cf.Ball(2)), loss, **options)
    assert not path.exact and "no polyhedron" in path.attempts[0].outcome
    true = cf.inverse_scale_space(cf.Ball(2), loss, **options)
    np.testing.assert_allclose(path.dual(3), true.dual(3), atol=3e-3)


@pytest.mark.parametrize("described", [Rounded, Radial])
@pytest.mark.parametrize("seed", range(4))
def test_a_rough_or_wrong_projection_is_refused(described, seed):
    assert "gave no exact path" in refusal(described(cf.L1Ball(3)), problem(3, 3, seed))


def test_an_error_in_the_users_code_reaches_the_user():
    class Broken(ByProjection):
        def project(self, x):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        cf.inverse_scale_space(Broken(CUBE), problem(3, 3))


def test_a_projection_may_fail_at_a_probe():
    failures = []

    class Fragile(ByProjection):
        def project(self, x):
            if 0 < abs(x).max() < 1e-3:
                failures.append(x)
                raise IndexError("no threshold")
            return self.inner.project(x)

    path = cf.inverse_scale_space(Fragile(CUBE), problem(3, 3))
    assert_same(path, cf.inverse_scale_space(CUBE, problem(3, 3)))
    assert failures


def test_a_fault_in_the_code_that_reads_the_probes_is_not_hidden(monkeypatch):
    monkeypatch.delattr("convexflow.flows.methods.pivots.normals.oracles.Projections._offset")
    with pytest.raises(AttributeError, match="_offset"):
        cf.inverse_scale_space(ByProjection(CUBE), problem(3, 3))
