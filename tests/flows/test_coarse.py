"""Steps over small jumps, against exact flows, closed forms and Newton's method at small sizes."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import convexflow as cf
from convexflow.flows import plan as planner
from convexflow.flows.methods.proximal.coarse.settings import CoarseSettings
from convexflow.flows.methods.proximal.steppers.one_prox import isotropic_gain
from convexflow.flows.problem import Request
from convexflow.losses import as_datafit
from convexflow.numerics.splitting import solver, system
from convexflow.operators import LinearMap
from convexflow.sets.algebra.split_form import split_form
from tests.support.pictures import blur, picture, variation_ball
from tests.support.splitting import by_splitting
from tests.sweeps import signals
from tests.sweeps.strides import compare


def assert_follows(path, true, tol):
    s = np.linspace(0, path.horizon, 14)
    expected = true(s).reshape(len(s), -1)
    misses = path.dual(s).reshape(len(s), -1) - expected
    assert np.abs(misses).max() <= tol * np.abs(expected).max()
    assert np.linalg.norm(misses, axis=1).max() <= path.error_bound < np.inf


def regression(n, d, seed=0):
    generator = np.random.default_rng(seed)
    return generator.standard_normal((n, d)) / np.sqrt(n), generator.standard_normal(n)


class Cube(cf.ClosedConvexSet):
    def project(self, x):
        return np.clip(x, -0.5, 0.5)


class Lens(cf.ClosedConvexSet):
    def constraints(self, x):
        return [cp.norm(x[:3]) <= 1, cp.norm(x[3:]) <= 0.5, x[0] + x[5] <= 0.2]


class Correlations(cf.ClosedConvexSet):
    def constraints(self, x):
        return [x == x.T, x >> 0, cp.diag(x) == 1]


BOX = cf.Box(np.full(6, -0.5), 0.5)
MIXING = np.random.default_rng(1).standard_normal((6, 9))
SETS = {
    "intersection": (cf.L1Ball(6) & Cube(6), cf.L1Ball(6) & BOX),
    "image": (MIXING @ cf.Box(np.full(9, -0.2), 0.1),) * 2,
    "preimage": (cf.Polyhedron(MIXING.T, np.ones(9)) & (4 * BOX),) * 2,
    "sum": (cf.Simplex(6) + BOX - np.full(6, 1 / 6),) * 2,
    "product": (cf.Ball(2) * cf.Box([-1], [1]) * cf.Ball(2, 0.5) * cf.Box([-2], [0.1]),) * 2,
    "constraints": (
        Lens(6),
        cf.Ball(3) * cf.Ball(3, 0.5) & cf.Halfspace([1, 0, 0, 0, 0, 1], 0.2),
    ),
}


@pytest.mark.parametrize("potential", [cf.Indicator, cf.Support])
@pytest.mark.parametrize("name", SETS)
def test_each_kind_of_expression_gives_its_flow(name, potential):
    (C, same), loss = SETS[name], cf.LeastSquares(*regression(4, 6))
    w0 = np.linspace(-1, 0.7, 6) * (potential is cf.Indicator)
    true = cf.mirror_flow(potential(same), loss, w0, horizon=3, tol=1e-4)
    assert_follows(by_splitting(potential(C), loss, w0, 3, 1e-2), true.dual, 1e-2)


@pytest.mark.parametrize(("unit", "gain", "tol"), [(1, 1, 4e-3), (1e-9, 1e6, 1e-2)])
def test_total_variation_is_the_exact_flow_in_any_units(unit, gain, tol):
    (A, b), K = picture(8), variation_ball(8, isotropic=False)
    true = cf.inverse_scale_space(K, cf.LeastSquares(A, b), horizon=8)
    loss = cf.LeastSquares(gain * A, b)
    path = by_splitting(cf.Support(unit * K), loss, np.zeros(64), 8 * unit / gain, tol)
    assert_follows(path, lambda s: unit * true.dual(np.minimum(s * gain / unit, 8)), tol)


@pytest.mark.covering
@pytest.mark.parametrize("potential", [cf.Indicator, cf.Support])
@pytest.mark.parametrize("kind", [np.asarray, aslinearoperator, sparse.csr_array])
def test_conjugate_gradients_take_over_from_a_factor(kind, potential, monkeypatch):
    monkeypatch.setattr(system, "_DENSE_ORDER", 0)
    monkeypatch.setattr(system, "_LONG_ROW", 3)
    (A, b), C = regression(4, 6), cf.L1Ball(6) & BOX
    w0 = np.linspace(-1, 0.7, 6) * (potential is cf.Indicator)
    true = cf.mirror_flow(potential(C), cf.LeastSquares(A, b), w0, horizon=2)
    path = by_splitting(potential(C), cf.LeastSquares(kind(A), b), w0, 2, 2e-2)
    assert_follows(path, true.dual, 2e-2)


def test_psd_constraints_give_the_flow_of_the_algebra():
    G = np.random.default_rng(0).standard_normal((3, 3))
    loss = cf.LeastSquares(np.eye(9), (G + G.T).ravel() / 4)
    same = cf.PSDCone(3) & cf.Affine(np.eye(9)[::4].reshape(3, 3, 3), np.ones(3))
    true = cf.limiting_flow(same, loss, np.ones((3, 3)), horizon=1, tol=1e-3)
    path = by_splitting(cf.Indicator(Correlations((3, 3))), loss, np.ones(9), 1, 1e-2)
    assert_follows(path, true.dual, 1e-2)


def test_second_order_cones_as_one_array():
    C, loss = cf.Product(*[cf.SecondOrderCone(3)] * 2), cf.LeastSquares(*regression(5, 6, 2))
    w0 = np.tile([-0.5, 0.1, 0.2], 2)
    true = cf.limiting_flow(C, loss, w0, horizon=3, tol=1e-4)
    assert_follows(by_splitting(cf.Indicator(C), loss, w0, 3, 1e-2), true.dual, 1e-2)


def test_the_nuclear_norm_clips_the_singular_values_and_lists_the_large_jump():
    generator = np.random.default_rng(0)
    U, V = (np.linalg.qr(generator.standard_normal((d, 3)))[0] for d in (3, 5))
    values = np.array([4, 1, 0.7])
    loss = cf.LeastSquares(np.eye(15), (U * values @ V.T).ravel())
    path = by_splitting(cf.Support(cf.SpectralBall((3, 5), 2)), loss, np.zeros(15), 4, 1e-2)
    assert_follows(path, lambda s: U * np.minimum(s[:, None, None] * values, 2) @ V.T, 1e-2)
    assert_allclose(path.times, [0, 0.5], atol=5e-3)
    assert 1 < path.least_jump < 4 and "not resolved" in repr(path)
    assert np.linalg.matrix_rank(path.primal(1), tol=1e-9) == 1


def test_a_small_jump_that_two_sweeps_cross_alike_is_found():
    _, _, error, wrong_times = compare(5, 1e-3)
    assert error <= 1 and not wrong_times


@pytest.mark.parametrize(
    "C", [cf.PSDCone(5), cf.Fantope(5, 2), cf.Fantope(5, 5), cf.Spectraplex(5)]
)
def test_the_quick_projections_are_those_of_the_sets(C):
    (block,) = split_form(C).blocks
    assert block.atom is not C
    G = np.random.default_rng(0).standard_normal((5, 5))
    for x in (G, 1e3 * G, 1e-9 * G, np.eye(5), -np.eye(5), np.zeros((5, 5))):
        assert_allclose(block.atom.project(x), C.project(x), atol=1e-12 * max(1, abs(x).max()))


def test_a_potential_with_a_prox():
    class Absolute(cf.Potential):
        def prox(self, x, step):
            return np.sign(x) * np.maximum(np.abs(x) - step, 0)

    loss = cf.LeastSquares(*regression(4, 6))
    true = cf.inverse_scale_space(2 * BOX, loss, horizon=4)
    assert_follows(by_splitting(Absolute(6), loss, np.zeros(6), 4, 1e-2), true.dual, 1e-2)


def test_with_no_horizon_it_comes_to_rest():
    (A, b), K = picture(5), variation_ball(5, isotropic=False)
    path = by_splitting(cf.Support(K), cf.LeastSquares(A, b), np.zeros(25), None, 1e-2)
    assert path.at_rest
    assert_allclose(path.primal(path.horizon), b, atol=2e-2)


def test_many_balls_take_splitting_and_the_path_pickles():
    (A, b), K = picture(8), variation_ball(8, isotropic=True)
    path = cf.inverse_scale_space(K, cf.LeastSquares(A, b), horizon=4, tol=1e-2)
    assert path.method == "implicit-splitting"
    s = np.linspace(0, 4, 9)
    assert_allclose(pickle.loads(pickle.dumps(path)).dual(s), path.dual(s), atol=1e-12)


def test_denoising_takes_one_prox_for_each_step():
    b = np.random.default_rng(0).standard_normal(5000)
    loss = cf.LeastSquares(2 * sparse.eye_array(5000), b)
    path = cf.inverse_scale_space(cf.L1Ball(5000).polar(), loss, horizon=2, tol=1e-3)
    assert path.method == "implicit-prox"
    assert_follows(path, lambda s: np.clip(2 * s[:, None] * b, -1, 1), 1e-3)


def test_one_prox_keeps_the_events_at_a_tight_tol():
    b = np.append([2.0, -1.0], np.zeros(62))
    loss = cf.LeastSquares(np.eye(64), b)
    assert "one prox" in str(cf.explain(Cube(64), loss))
    path = cf.inverse_scale_space(Cube(64), loss, horizon=1)
    assert len(path.attempts) == 1 and path.least_jump == 0
    assert_allclose(path.times, [0, 0.25, 0.5], atol=1e-5)


def test_only_orthogonal_columns_of_one_length_are_isotropic():
    Q = np.linalg.qr(regression(9, 5)[0])[0]
    assert isotropic_gain(LinearMap(1e-20 * Q))
    assert not any(
        isotropic_gain(LinearMap(A)) for A in (Q.T, Q * [1, 1, 1, 1, 2], np.ones((5, 5)))
    )


def test_an_invalid_start_is_refused():
    loss = cf.LeastSquares(*regression(8, 6))
    with pytest.raises(cf.AssumptionError, match="not a valid start"):
        by_splitting(cf.Support(cf.L1Ball(6) & BOX), loss, np.ones(6), 1, 1e-2)


def test_an_empty_set_gives_no_path(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_ITERATIONS", 200)
    C = cf.Ball(6) & cf.Affine(np.ones((2, 6)), [0, 1])
    with pytest.raises(cf.ConvergenceError, match="not empty") as caught:
        by_splitting(cf.Indicator(C), cf.LeastSquares(*regression(4, 6)), np.ones(6), 1, 1e-2)
    assert caught.value.path is None


def test_uneven_columns_end_in_an_error_and_not_in_a_stalled_path(monkeypatch):
    monkeypatch.setattr(solver, "_MOST_ITERATIONS", 300)
    (A, b), K = regression(6, 12, 9), cf.L1Ball(12, 2) & cf.Box(np.full(12, -0.5), 0.5)
    loss = cf.LeastSquares(A * np.logspace(-3, 2, 12), b)
    with pytest.raises(cf.ConvergenceError, match="scale the columns"):
        by_splitting(cf.Support(K), loss, np.zeros(12), 10, 1e-2)


def test_an_error_above_tol_is_reported():
    settings = CoarseSettings(max_rounds=1, safety=1e6)
    loss = cf.LeastSquares(*regression(4, 6))
    with pytest.warns(
        cf.AccuracyWarning, match=r"tol = 1e-07 was not reached.*about \d.\de-0[2-6]"
    ):
        by_splitting(cf.Indicator(cf.Ball(6)), loss, np.ones(6), 5, 1e-7, settings)


@pytest.mark.parametrize("isotropic", [False, True])
def test_a_large_picture_goes_straight_to_splitting(isotropic):
    K, loss = variation_ball(100, isotropic=isotropic), cf.LeastSquares(*picture(100))
    request = Request(cf.Support(K), as_datafit(loss), horizon=8, tol=1e-4)
    assert [route.name for route in planner.plan(request)] == ["implicit-splitting"]


def test_small_problems_keep_their_route_at_any_tol():
    loss = cf.LeastSquares(*picture(8))
    text = str(cf.explain(variation_ball(8, isotropic=False), loss, horizon=8, tol=1e-2))
    assert text.index("event to event") < text.index("if that is measured to be quicker")


@pytest.mark.parametrize("kind", ["blurred", "trend", "fused", "spikes"])
def test_solves_do_not_lag_where_the_set_or_a_blur_magnifies_their_residual(kind):
    rng, d = np.random.default_rng(7), 200
    x, D = np.repeat(rng.standard_normal(8), d // 8), sparse.csr_array(np.diff(np.eye(d), axis=0))
    A, K, horizon = blur(d, 2), D.T @ cf.L1Ball(d - 1).polar(), 4
    if kind == "trend":
        A, x, horizon = sparse.eye_array(d), x.cumsum() * 8 / d, 1
        K = (D[1:] - D[:-1]).T @ cf.L1Ball(d - 2).polar()
    elif kind == "fused":
        K = K + 0.1 * cf.L1Ball(d).polar()
    elif kind == "spikes":
        A, K, horizon = blur(d, 6), cf.L1Ball(d).polar(), 20
        x = 5 * rng.standard_normal(d) * (rng.random(d) < 0.05)
    loss = cf.LeastSquares(A, A @ x + 0.1 * rng.standard_normal(d))
    true = cf.inverse_scale_space(K, loss, horizon=horizon, method="exact")
    assert_follows(by_splitting(cf.Support(K), loss, np.zeros(d), horizon, 1e-2), true.dual, 1e-2)


@pytest.mark.parametrize("usual", [0.015, 0.018, 0.03, 0.033])
def test_mixing_does_not_run_away_on_inexact_linear_solves(usual, monkeypatch):
    monkeypatch.setattr(system, "_DENSE_ORDER", 0)
    monkeypatch.setattr(system, "_LONG_ROW", 3)
    monkeypatch.setattr(solver, "_COUPLED", usual)
    monkeypatch.setattr(solver.lag, "in_inverse_flow", lambda *_: (1.0, 0.0))
    h, loss = cf.Support(cf.L1Ball(6) & BOX), cf.LeastSquares(*regression(4, 6))
    true = cf.mirror_flow(h, loss, np.zeros(6), horizon=2)
    assert_follows(by_splitting(h, loss, np.zeros(6), 2, 2e-2), true.dual, 2e-2)


@pytest.mark.parametrize("kind", ["monotone", "lipschitz"])
def test_solves_do_not_lag_on_a_chain_of_inequalities(kind):
    rng, d = np.random.default_rng(7), 120
    x, D = np.repeat(rng.standard_normal(8), d // 8), sparse.csr_array(np.diff(np.eye(d), axis=0))
    if kind == "monotone":
        C, w0, x = cf.Polyhedron(-D, np.zeros(d - 1)), -D.T @ (1 + rng.random(d - 1)), np.sort(x)
    else:
        C = cf.Polyhedron(sparse.vstack([D, -D]), np.full(2 * d - 2, 0.1))
        w0 = D.T @ rng.standard_normal(d - 1) / 10
    loss = cf.LeastSquares(blur(d, 3), blur(d, 3) @ x + 0.1 * rng.standard_normal(d))
    true = cf.limiting_flow(C, loss, w0, horizon=4, method="exact")
    assert_follows(by_splitting(cf.Indicator(C), loss, w0, 4, 1e-2), true.dual, 1e-2)


@pytest.mark.parametrize("seed", [30, 140, 170])
def test_a_jump_that_the_first_sweep_meets_at_another_time_is_timed(seed):
    _, _, error, wrong_times = compare(seed, 1e-3)
    assert error <= 1 and not wrong_times


@pytest.mark.parametrize(("seed", "unit"), [(5, 1.0), (17, 1e20), (23, 1e-30)])
def test_solves_do_not_lag_in_the_few_entries_that_are_measured(seed, unit):
    assert signals.error(seed, 5e-3, unit) <= 1
