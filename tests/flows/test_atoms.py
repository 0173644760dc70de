"""The inverse flow of an atomic norm, against built-in norms that have the same atoms."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

import convexflow as cf
from convexflow.flows.check import full_check
from convexflow.flows.trajectory import Trajectory
from convexflow.numerics.hull.atoms import AtomPool

flow = cf.inverse_scale_space


def signed_unit(w):
    k = abs(w).argmax()
    return np.sign(w[k]) * (np.arange(len(w)) == k)


def unit(w):
    return 1.0 * (np.arange(len(w)) == w.argmax())


def group_of_three(w):
    rows = w.reshape(-1, 3)
    best = rows * unit(np.linalg.norm(rows, axis=1))[:, None]
    return best.ravel() / np.linalg.norm(best)


def rank_one(w):
    U, _, Vt = np.linalg.svd(w)
    return np.outer(U[:, 0], Vt[0])


def atomic(shape, support_point, **options):
    return cf.norms.atomic(cf.define_set(shape, support_point=support_point, **options))


# Each norm by its atoms, and as a built-in one with a method of its own.
PAIRS = {
    "l1": (atomic(12, signed_unit), cf.norms.l1(12)),
    "groups": (atomic(12, group_of_three), cf.norms.group(np.arange(12) // 3)),
    "rank": (atomic((3, 4), rank_one), cf.norms.nuclear((3, 4))),
    "signs": (atomic(12, np.sign), cf.Support(cf.L1Ball(12))),
    "gauge": (atomic(12, unit), cf.Support(cf.Box(-np.inf, np.ones(12)))),
}
L1, GROUPS = PAIRS["l1"], PAIRS["groups"]


def squares(seed, n=8):
    rng = np.random.default_rng(seed)
    return cf.LeastSquares(rng.standard_normal((n, 12)), rng.standard_normal(n))


def assert_follows(path, truth, tol):
    end = path.horizon if truth.exact and truth.at_rest else min(path.horizon, truth.horizon)
    s = end * np.linspace(0, 1, 600) ** 2
    w = truth.dual(s).reshape(len(s), -1)
    error = path.dual(s).reshape(w.shape) - w
    assert path.method == "implicit-atoms" and path.check().ok
    assert abs(error).max() <= tol * abs(w).max()
    assert np.linalg.norm(error, axis=1).max() <= 1.5 * path.error_estimate
    assert path.error_estimate <= 4 * tol * abs(w).max()


@pytest.mark.parametrize("n", [8, 30])
@pytest.mark.parametrize("name", PAIRS)
def test_it_follows_the_built_in_norm_to_rest(name, n):
    (norm, built_in), loss = PAIRS[name], squares(n, n)
    path, truth = flow(norm, loss, tol=1e-3), flow(built_in, loss)
    assert_follows(path, truth, 1e-3)
    assert path.at_rest
    assert path.loss(path.horizon) - truth.loss(truth.horizon) <= 1e-3 * path.loss(0)
    assert_allclose(path.excess_loss(0), truth.excess_loss(0), rtol=1e-6)


@pytest.mark.parametrize("tol", [1e-1, 1e-5, 1e-8])
def test_every_tol(tol):
    path, truth = (flow(norm, squares(1), tol=tol) for norm in L1)
    assert_follows(path, truth, tol)


def test_at_the_default_tol_a_polytope_has_the_events_and_points_of_the_exact_flow():
    path, truth = (flow(norm, squares(2)) for norm in L1)
    assert_allclose(path.times, truth.times, rtol=1e-5)
    between = (truth.times[1:] + truth.times[:-1]) / 2
    assert_allclose(path.primal(between), truth.primal(between), atol=1e-4)
    assert_allclose(flow(L1[0], squares(2), max_events=2).horizon, truth.times[2], rtol=1e-5)


def test_the_steps_are_of_second_order_after_a_jump():
    w0 = -flow(GROUPS[1], squares(3), horizon=0.4).dual(0.4) / 2
    paths = [flow(GROUPS[0], squares(3), w0, horizon=1, tol=tol) for tol in (1e-3, 1e-5)]
    assert_follows(paths[1], flow(GROUPS[1], squares(3), w0, horizon=1, tol=1e-8), 1e-5)
    few, many = (len(path._claim.nodes()) for path in paths)
    assert many < 20 * few


@pytest.mark.parametrize("kind", ["logistic", "poisson", "huber"])
def test_another_loss(kind):
    rng = np.random.default_rng(4)
    u = (A := rng.standard_normal((60, 12)))[:, :4].sum(axis=1) / 2
    loss = {
        "logistic": cf.Logistic(A, rng.random(60) < expit(u)),
        "poisson": cf.Poisson(A, rng.poisson(np.exp(u))),
        "huber": cf.Huber(A, 5 * u + rng.standard_cauchy(60), 1.0),
    }[kind]
    path = flow(L1[0], loss, tol=1e-4)
    assert_follows(path, flow(L1[1], loss), 1e-4)
    assert path.at_rest


def test_separable_classes_end_the_path_where_the_exact_one_ends():
    A = np.random.default_rng(5).standard_normal((40, 12))
    loss = cf.Logistic(A, A[:, :3].sum(axis=1) > 0)
    paths = []
    for norm in L1:
        with pytest.warns(cf.AccuracyWarning, match="no minimiser on the face"):
            paths.append(flow(norm, loss, horizon=100, tol=1e-4))
    assert_allclose(paths[0].horizon, paths[1].horizon, rtol=1e-2)


@pytest.mark.parametrize("kind", ["columns", "effect", "copies", "sparse", "operator"])
def test_awkward_data(kind):
    rng = np.random.default_rng(6)
    A, b = rng.standard_normal((30, 12)), rng.standard_normal(30)
    loss = {
        "columns": cf.LeastSquares(A * np.logspace(-3, 3, 12), b),
        "effect": cf.LeastSquares(A, b + 1e5 * A[:, 0]),
        "copies": cf.LeastSquares(np.tile(A[:, :6], 2), b),
        "sparse": cf.LeastSquares(sparse.csr_array(A * (A > 1)), b),
        "operator": cf.LeastSquares(aslinearoperator(A), b),
    }[kind]
    assert_follows(flow(L1[0], loss, tol=1e-3), flow(L1[1], loss), 1e-3)


def test_a_flow_at_rest_is_held_to_any_horizon():
    path = flow(GROUPS[0], loss := squares(7, 30), horizon=1e30, tol=1e-3)
    assert path.at_rest and path.error_estimate < 1e-2
    assert_allclose(path.primal(1e30), np.linalg.lstsq(loss.A, loss.b)[0], atol=1e-9)


def test_x_is_a_combination_of_atoms_and_lowers_the_loss():
    path = flow(PAIRS["gauge"][0], squares(8, 30), tol=1e-2)
    s = np.linspace(0, path.horizon, 2000)
    assert path.primal(s).min() >= 0
    assert np.diff(path.loss(s)).max() <= 1e-4 * path.loss(0)
    assert_allclose(
        pickle.loads(pickle.dumps(path._claim.trajectory.spans[0].x))(s), path.primal(s)
    )


def test_a_start_on_the_edge_and_one_outside():
    w0 = flow(GROUPS[0], loss := squares(9), horizon=0.4, tol=1e-2).dual(0.35)
    path, truth = (
        flow(norm, loss, w0 / max(np.linalg.norm(w0.reshape(4, 3), axis=1)), horizon=1, tol=tol)
        for norm, tol in zip(GROUPS, (1e-3, 1e-7), strict=True)
    )
    assert_follows(path, truth, 1e-3)
    assert flow(GROUPS[0], loss, w0, horizon=0).horizon == 0
    with pytest.raises(cf.AssumptionError, match="product with an atom is 3, which is above 1"):
        flow(L1[0], loss, np.full(12, 3.0))


def test_nothing_to_fit():
    path = flow(GROUPS[0], cf.LeastSquares(np.eye(12), np.zeros(12)))
    assert path.at_rest and not path.primal(0).any() and path.check().ok


@pytest.mark.parametrize(
    "build",
    [
        lambda P: -2 * P,
        lambda P: P + np.full(12, 0.2),
        lambda P: P + cf.L1Ball(12),
        lambda P: cf.hull(P, cf.Simplex(12) * 3),
        lambda P: (np.eye(12) + np.tri(12, k=-10)) @ P,
    ],
)
def test_an_expression_of_atoms(build):
    norm = cf.norms.atomic(build(cf.define_set(12, support_point=signed_unit)))
    truth = flow(cf.norms.atomic(build(cf.L1Ball(12))), squares(10))
    assert_follows(flow(norm, squares(10), tol=1e-4), truth, 1e-4)


def test_a_multiple_of_the_norm():
    assert_follows(*(flow(1e50 * norm, squares(11), tol=1e-4) for norm in L1), 1e-4)


def test_a_polytope_is_exact_unless_steps_are_asked_for():
    norm = atomic(12, signed_unit, polyhedral=True)
    truth = flow(norm, squares(12))
    assert truth.exact
    assert_follows(flow(norm, squares(12), method="implicit", tol=1e-10), truth, 1e-10)


def test_a_tol_below_the_reach_of_support_point_is_reported():
    with pytest.warns(cf.AccuracyWarning, match="tol = 1e-12 was not reached"):
        assert_follows(flow(L1[0], squares(13), tol=1e-12), flow(L1[1], squares(13)), 1e-8)


def test_the_calls_do_not_grow_with_the_dimension_and_the_check_needs_few():
    def calls(d):
        rng, asked = np.random.default_rng(14), []
        A = rng.standard_normal((40, d))
        norm = atomic(d, lambda w: asked.append(0) or group_of_three(w))
        path = flow(norm, cf.LeastSquares(A, A[:, :6].sum(axis=1)), tol=1e-2)
        count = len(asked)
        assert path.at_rest and path.check().ok and len(asked) - count < 600
        return count

    assert calls(3000) < 6 * calls(60)


@pytest.mark.parametrize("fault", ["w inside", "w outside", "other atoms"])
def test_the_check_sees_an_x_that_is_off_its_face(fault):
    claim = flow(GROUPS[0], squares(15), horizon=0.3, tol=1e-4)._claim
    (span,) = claim.trajectory.spans
    wrong = {
        "w inside": span._replace(w=lambda s: 0.9 * span.w(s)),
        "w outside": span._replace(w=lambda s: 1.1 * span.w(s)),
        "other atoms": span._replace(x=lambda s: np.roll(span.x(s), 3, axis=1)),
    }[fault]
    claim = replace(claim, trajectory=Trajectory(claim.problem, [wrong], claim.horizon))
    assert full_check(claim, lambda: None).gap > 0.05


@pytest.mark.parametrize("n", [3, 20])
def test_the_pool_solves_non_negative_least_squares(n):
    rng = np.random.default_rng(n)
    atoms, loss = rng.standard_normal((60, 12)) + 0.7, squares(16, n)
    pool = AtomPool(cf.losses.as_datafit(loss), lambda w: atoms[(atoms @ w).argmax()])
    columns = loss.A @ atoms.T
    assert_allclose(loss.A @ pool.lowest().x, columns @ nnls(columns, loss.b)[0], atol=1e-10)


def test_the_norm_has_the_unit_ball_that_it_is_given():
    gauge = cf.norms.atomic(cf.ConvexHull([[1, 0], [0, 2]]))
    assert_allclose([gauge([1, 2]), gauge([-1, 0])], [2, np.inf])
    with pytest.raises(cf.InputError, match="P must be a ClosedConvexSet"):
        cf.norms.atomic([[1, 0], [0, 2]])
