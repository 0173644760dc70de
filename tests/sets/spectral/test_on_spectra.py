"""Sets and potentials of a spectrum, against CVXPY, closed forms and the built-in sets."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow.potentials.description import describe_potential
from tests.support.described import OnlyConstraints, OnlySupportPoint, OnlyVertices, Wrapper


class OnlyProject(Wrapper):
    def project(self, x):
        return self.inner.project(x)


class Hyperbolic(cf.Potential):
    def mirror_map(self, w):
        return np.sinh(w)


class Burg(cf.Potential):
    def __call__(self, x):
        return -np.log(x).sum() if (x > 0).all() else inf

    def mirror_map(self, w):
        if (w >= 0).any():
            raise cf.AssumptionError("w must be negative.")
        return -1 / w


def problem(shape, rows=5, seed=0):
    rng = np.random.default_rng(seed)
    loss = cf.LeastSquares(rng.standard_normal((rows, *shape)), 2 * rng.standard_normal(rows))
    return loss, rng.standard_normal(shape)


def assert_same(path, other, atol):
    s = np.linspace(0, path.horizon, 15)
    assert_allclose(path.dual(s), other.dual(s), atol=atol)


@pytest.mark.first(2)
@pytest.mark.parametrize("seed", range(6))
def test_random_compositions_against_cvxpy(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(0.5, 2, 3)
    vectors = (cf.L1Ball(3, a + b) & cf.Box(-a, np.full(3, a))) + cf.Ball(3, c)
    if seed % 2:
        C, shape = cf.on_singular_values(vectors, (3, 4)), (3, 4)
    else:
        C, shape = cf.on_eigenvalues(vectors), (3, 3)
    W, (Y, Z) = 3 * rng.standard_normal(shape), (cp.Variable(shape) for _ in range(2))
    rules = [cp.normNuc(Y) <= a + b, cp.sigma_max(Y) <= a, cp.norm(Z, "fro") <= c]
    rules += [] if seed % 2 else [Y == Y.T, Z == Z.T]
    best = cp.Problem(cp.Maximize(cp.sum(cp.multiply(W, Y + Z))), rules).solve(solver="CLARABEL")
    assert C.support(W) == pytest.approx(best, rel=1e-6)
    assert C.polar().gauge(W) == pytest.approx(best, rel=1e-6)
    for X, constraints in (Y + Z, rules), (Y, C.constraints(Y)):
        cp.Problem(cp.Minimize(cp.sum_squares(X - W)), constraints).solve(solver="CLARABEL")
        assert_allclose(C.project(W), X.value, atol=1e-3)


@pytest.mark.parametrize(
    ("C", "name"),
    [
        (cf.on_eigenvalues(cf.Orthant(2)), "PSDCone(2)"),
        (cf.on_eigenvalues(cf.Box(-inf, [3, 3])), "-PSDCone(2) + [[3, 0], [0, 3]]"),
        (cf.on_eigenvalues(2 * cf.Simplex(2) - 1), "Spectraplex(2, radius=2) + [[-1, 0], [0, -1]]"),
        (cf.on_eigenvalues(cf.Orthant(3) & cf.Affine([[1, 1, 1]], [1])), "Spectraplex(3)"),
        (cf.on_eigenvalues(cf.Simplex(4, 2) & cf.Box(0, np.ones(4))), "Fantope(4, 2)"),
        (cf.on_eigenvalues(-cf.Simplex(3)), "-Spectraplex(3)"),
        (cf.on_eigenvalues(cf.Empty(2)), "Empty((2, 2))"),
        (cf.on_singular_values(cf.L1Ball(2, 3), (2, 4)), "NuclearBall((2, 4), radius=3)"),
        (cf.on_singular_values(cf.norms.l1(2), (4, 2)), "Support(SpectralBall((4, 2)))"),
        (cf.on_eigenvalues(cf.Indicator(cf.Orthant(2))), "Indicator(PSDCone(2))"),
        (2 * cf.on_eigenvalues(cf.Ball(2)), "on_eigenvalues(Ball(2, radius=2))"),
        (cf.on_eigenvalues(cf.Entropy(2)) / 2, "on_eigenvalues(Entropy(2) / 2)"),
    ],
)
def test_simplest_forms(C, name):
    assert repr(C) == repr(pickle.loads(pickle.dumps(C))) == name


@pytest.mark.parametrize(
    "C",
    [
        cf.ConvexHull(list(itertools.permutations([0, 1, 3, 4]))),
        cf.Simplex(4, 2.5) & cf.Box(0.1, np.ones(4)),
        cf.Orthant(4) & cf.Halfspace(-np.ones(4), -1),
        cf.ConvexHull([np.zeros(4)], rays=1 + np.eye(4)),
        cf.Singleton(np.ones(4)),
        cf.L1Ball(4, 2) & cf.Box(-1, np.ones(4)),
    ],
)
def test_polyhedra_that_resemble_a_named_set(C):
    for x in 3 * np.random.default_rng(0).standard_normal((5, 4)):
        assert_allclose(cf.on_eigenvalues(C).project(np.diag(x)), np.diag(C.project(x)), atol=1e-9)
        if -np.eye(4)[0] in C:
            found = cf.on_singular_values(C, (4, 4)).project(np.diag(x))
            assert_allclose(found, np.diag(C.project(x)), atol=1e-9)


@pytest.mark.parametrize("view", [OnlyProject, OnlyVertices, OnlyConstraints, OnlySupportPoint])
def test_a_users_simplex_gives_the_spectraplex(view):
    C, known, (loss, W) = cf.on_eigenvalues(view(cf.Simplex(3))), cf.Spectraplex(3), problem((3, 3))
    assert_allclose(C.project(W), known.project(W), atol=1e-6)
    assert C.subdifferential(np.diag([1, 1, 0])).affine_dimension() == 2
    path, other = (cf.limiting_flow(D, loss, W, horizon=0.5, tol=1e-3) for D in (C, known))
    assert_same(path, other, 1e-2)
    assert path.events[-1].rank == other.events[-1].rank


@pytest.mark.parametrize(
    "C",
    [
        cf.Box(0, [1, 2]),
        cf.Box(-inf, [1e20, 2e20]),
        cf.Box(0, np.append(np.ones(40), 1 + 1e-6)),
        cf.SecondOrderCone(3),
        cf.Orthant(2).preimage(np.diff(np.eye(3), axis=0)),
        OnlyProject(cf.Box(-inf, [1e6, 2e6])),
        OnlyProject(cf.Box(0, [1e-20, 2e-20])),
        OnlySupportPoint(cf.Ellipsoid(np.diag([1, 1, 1.01]))),
        cf.norms.l1(3, [1, 1, 2]),
        cf.norms.total_variation(4),
        cf.Entropy(1) * (2 * cf.Entropy(1)),
        cf.Entropy(1) * cf.norms.l1(1),
    ],
    ids=repr,
)
def test_what_is_not_invariant_is_refused(C):
    with pytest.raises(cf.InputError, match="invariant when entries are permuted,"):
        cf.on_eigenvalues(C)


@pytest.mark.parametrize("C", [cf.Simplex(2), cf.Orthant(2), cf.Entropy(2), Burg(2)], ids=repr)
def test_singular_values_need_signs_too(C):
    cf.on_eigenvalues(C)
    with pytest.raises(cf.InputError, match="change sign"):
        cf.on_singular_values(C, (2, 3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.on_eigenvalues([1, 2]), "a set or a potential"),
        (lambda: cf.on_eigenvalues(cf.PSDCone(2)), "on vectors"),
        (lambda: cf.on_singular_values(cf.Ball(2), (3, 4)), "has 3 singular values"),
        (lambda: cf.on_singular_values(cf.Ball(2), 2), "a pair"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(cf.InputError, match=message):
        call()


def test_a_users_set_that_changes_is_followed():
    vectors = OnlyProject(cf.Ball(2))
    C = cf.on_eigenvalues(vectors)
    assert C.support(np.diag([3, 4])) == pytest.approx(5)
    vectors.inner = cf.Ball(2, 2)
    assert C.support(np.diag([3, 4])) == pytest.approx(10)
    vectors.inner = cf.Box(0, [1, 2])
    with pytest.raises(cf.InputError, match="invariant"):
        C.support(np.eye(2))


def test_potentials_against_closed_forms():
    W = problem((3, 3))[1]
    X = W @ W.T
    h, known = cf.on_eigenvalues(cf.Entropy(3)), cf.VonNeumann(3)
    for oracle in ("__call__", "gradient", "conjugate", "mirror_map"):
        assert_allclose(getattr(h, oracle)(X), getattr(known, oracle)(X), rtol=1e-10)
    assert_allclose(h.prox(W, 0.3), known.prox(W, 0.3), atol=1e-12)
    assert h(np.outer(W[0], W[0])) == pytest.approx(known(np.outer(W[0], W[0])))
    barrier = cf.on_eigenvalues(Burg(3))
    assert barrier(X) == pytest.approx(-np.linalg.slogdet(X)[1])
    assert_allclose(barrier.mirror_map(-X), np.linalg.inv(X))
    nuclear = cf.on_eigenvalues(cf.norms.l1(3))
    assert nuclear(W + W.T) == pytest.approx(np.linalg.norm(W + W.T, "nuc"))
    assert h(X + np.eye(3, k=1)) == nuclear(W) == inf


@pytest.mark.parametrize("values", [[2, 1, 0.3], [1, 1, 0], [0, 0, 0]])
@pytest.mark.parametrize("shape", [None, (3, 3), (3, 5), (5, 3)])
def test_the_jacobian_against_differences(shape, values):
    if shape is None:
        h = cf.on_eigenvalues(cf.SimplexEntropy(3))
    else:
        h = cf.on_singular_values(Hyperbolic(3), shape)
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((n, 3)))[0] for n in h.shape)
    W, H = (U * values) @ (V if shape else U).T, rng.standard_normal(h.shape)
    found = (
        describe_potential(h).jacobian(W.ravel(), np.full(h.size, 1e-15)).apply(H.reshape(1, -1))
    )
    expected = (h.mirror_map(W + 1e-5 * H) - h.mirror_map(W - 1e-5 * H)) / 2e-5
    assert_allclose(found.reshape(h.shape), expected, atol=1e-5)


def test_smooth_flows_and_their_limit():
    loss, W = problem((3, 3))
    h = cf.on_eigenvalues(cf.SimplexEntropy(3))
    study = cf.convergence_study(h, loss, (W + W.T) / 30, [3, 10, 30], horizon=1)
    assert study.limit.method == "face_ode" and (np.diff(study.dual_error) < 0).all()
    entropies = cf.on_eigenvalues(cf.Entropy(3)), cf.VonNeumann(3)
    assert_same(*(cf.rescaled_flow(g, loss, -1e4 * np.eye(3), horizon=1) for g in entropies), 1e-5)


def test_the_flow_on_a_schatten_ball_is_the_ode_of_its_support_point():
    from scipy.integrate import solve_ivp

    loss, W = problem((3, 4), rows=4)
    path = cf.limiting_flow(cf.on_singular_values(cf.LpBall(3, 1.5), (3, 4)), loss, W, horizon=0.3)

    def velocity(s, w):
        U, values, Vt = np.linalg.svd(w.reshape(3, 4), full_matrices=False)
        return -loss.gradient((U * (values / np.linalg.norm(values, 3)) ** 2) @ Vt).ravel()

    end = solve_ivp(velocity, (0, 0.3), W.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
    assert_allclose(path.dual(0.3).ravel(), end, atol=2e-5)


def test_the_symmetric_nuclear_norm_adds_one_rank_at_a_time():
    loss = cf.LeastSquares(np.eye(9), np.diag([4.0, -2, 0]).ravel())
    path = cf.inverse_scale_space(cf.on_eigenvalues(cf.norms.l1(3)), loss)
    assert [event.rank for event in path.events] == [0, 1, 2]
    assert_allclose(path.times, [0, 0.25, 0.5], atol=1e-5)
    assert path.face(0.4).affine_dimension() == 1
