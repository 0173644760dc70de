import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator

import convexflow as cf
from convexflow.flows.path import solution_of
from tests.benchmarks.peers import sensing_problem
from tests.support.described import OnlyConstraints, OnlySupportPoint, dual_error, fitting_problem
from tests.support.projected import (
    Hyperbola,
    OnlyProject,
    Parabola,
    RoughSimplex,
    SoftThreshold,
)
from tests.support.smooth_problems import Lens, problem

PLANE = cf.LeastSquares([[1, 0.5], [0, 2]], [3, -1])
STEPS = cf.LeastSquares(np.eye(2), [2, 1])
WIDE = np.array([[1.0, 2, 0], [0, 1, 1]])
POLYHEDRA = {
    "orthant": (cf.limiting_flow, cf.Orthant(7)),
    "simplex": (cf.limiting_flow, cf.Simplex(7)),
    "l1 ball": (cf.limiting_flow, cf.L1Ball(7)),
    "box": (cf.limiting_flow, cf.Box(-np.ones(7), np.ones(7))),
    "l1 flow": (cf.inverse_scale_space, cf.L1Ball(7).polar()),
}


def unit(w):
    return w / np.linalg.norm(w)


def gaussian_loss(seed, shape=(5, 7)):
    generator = np.random.default_rng(seed)
    return cf.LeastSquares(generator.standard_normal(shape), generator.standard_normal(shape[0]))


def assert_follows(path, truth, tol=1e-6):
    distance, error = dual_error(path, truth)
    assert error <= tol
    assert distance <= path.error_bound + (truth.error_bound if truth.exact else 0)
    assert path.error_bound <= 0.3 * np.abs(truth.dual([0, path.horizon])).max()
    np.testing.assert_allclose(path.times, truth.times, rtol=300 * tol)


@pytest.mark.covering
@pytest.mark.parametrize("name", POLYHEDRA)
@pytest.mark.parametrize("wrap", [OnlyProject, lambda C: C], ids=["project", "lifting"])
@pytest.mark.parametrize("ties", [False, True])
def test_a_polyhedral_flow_has_the_exact_events(name, wrap, ties):
    flow, C = POLYHEDRA[name]
    loss = gaussian_loss(0)
    w0 = np.zeros(7) if flow is cf.inverse_scale_space else -np.linspace(1, 2, 7)
    if ties:
        loss, w0 = cf.LeastSquares(loss.A.round(), (2 * loss.b).round()), w0.round()
    truth, path = flow(C, loss, w0), flow(wrap(C), loss, w0, method="implicit")
    assert path.method == "implicit"
    assert path.at_rest
    assert not path.exact
    assert_follows(path, truth)
    losses = [[event.loss for event in p.events] for p in (path, truth)]
    np.testing.assert_allclose(*losses, atol=1e-6)
    np.testing.assert_allclose(path.loss(path.times), losses[1], atol=1e-6)
    between = (path.times[1:] + path.times[:-1]) / 2
    np.testing.assert_allclose(path.loss(between), losses[1][:-1], atol=1e-6)


@pytest.mark.parametrize("wrap", [OnlyProject, lambda C: C], ids=["project", "lifting"])
def test_events_name_what_entered_and_left(wrap):
    loss = gaussian_loss(3, (6, 12))
    truth = cf.limiting_flow(cf.Orthant(12), loss, -np.ones(12))
    path = cf.limiting_flow(wrap(cf.Orthant(12)), loss, -np.ones(12), method="implicit")
    assert any(event.left for event in truth.events)
    assert [(e.entered, e.left) for e in path.events] == [(e.entered, e.left) for e in truth.events]


@pytest.mark.parametrize(
    ("C", "inverse"),
    [
        (cf.PSDCone(4), False),
        (cf.Spectraplex(3), False),
        (cf.NuclearBall((2, 3)), False),
        (cf.SpectralBall((3, 3)), True),
    ],
    ids=repr,
)
def test_a_spectral_flow_matches_the_face_ode(C, inverse):
    flow = cf.inverse_scale_space if inverse else cf.limiting_flow
    loss, w0 = fitting_problem(C, 1, inverse=inverse)
    truth = flow(C, loss, w0, horizon=5, tol=1e-9)
    path = flow(OnlyProject(C), loss, w0, horizon=5)
    assert truth.method == "face_ode"
    assert_follows(path, truth)
    assert [event.rank for event in path.events] == [event.rank for event in truth.events]
    s = np.linspace(0.1, 4.9, 15)
    assert np.median(np.abs(path.loss(s) - truth.loss(s))) <= 1e-5 * truth.loss(0)
    assert inverse or all(x in C for x in path.primal([*s, *path.times]))


def ode_error(path, support_point, loss, w0):
    """Return the error in the two norms against SciPy, on a set with a smooth support function."""
    s = np.linspace(0, path.horizon, 201)
    truth = solve_ivp(
        lambda _, w: -loss.gradient(support_point(w)),
        (0, path.horizon), w0, "DOP853", s, rtol=1e-12, atol=1e-13,
    ).y.T  # fmt: skip
    miss = path.dual(s) - truth
    return np.linalg.norm(miss, axis=1).max(), np.abs(miss).max() / np.abs(truth).max()


def test_the_error_and_its_bound_fall_with_tol():
    C, w0, bounds = cf.Ellipsoid(np.diag([1.0, 4])), [1.0, 2.0], []
    for tol in (1e-3, 1e-6, 1e-9):
        path = cf.limiting_flow(C, PLANE, w0, horizon=3, tol=tol)
        distance, error = ode_error(path, C.support_point, PLANE, w0)
        assert error <= tol
        assert distance <= path.error_bound
        assert len(path.times) == 1
        bounds.append(path.error_bound)
    assert bounds[0] > 1.5 * bounds[1] > 2.25 * bounds[2]


@pytest.mark.parametrize(
    ("C", "point"),
    [
        (cf.Ball(2) + WIDE @ OnlyProject(cf.Ball(3)), lambda w: unit(w) + WIDE @ unit(w @ WIDE)),
        (WIDE @ OnlyProject(cf.Ball(3)), lambda w: WIDE @ unit(w @ WIDE)),
        (Parabola(2), lambda w: [-w[0] / w[1] / 2, (w[0] / w[1] / 2) ** 2]),
    ],
    ids=["sum", "image", "parabola"],
)
def test_a_smooth_set_matches_scipy(C, point):
    path = cf.limiting_flow(C, PLANE, [-1, -2], horizon=0.5)
    distance, error = ode_error(path, point, PLANE, [-1.0, -2.0])
    assert error <= 1e-6
    assert distance <= path.error_bound
    assert all(x in C for x in path.primal([0, 0.123, 0.5]))


def test_a_stadium_as_a_hull_and_as_a_sum():
    ball, end = cf.Ball(2), np.array([2.0, 0])
    hull = cf.limiting_flow(cf.hull(ball, ball + end), PLANE, [-1, -2], horizon=1, tol=1e-5)
    total = cf.limiting_flow(ball + cf.Box([0, 0], end), PLANE, [-1, -2], horizon=1, tol=1e-7)
    assert len(total.times) == 2
    assert_follows(hull, total, 1e-5)


def test_group_sparsity_has_its_closed_form():
    loss = cf.LeastSquares(np.eye(4), [3, 4, 0.6, -0.8])
    path = cf.inverse_scale_space(cf.Ball(2) * cf.Ball(2), loss)
    np.testing.assert_allclose(path.times, [0, 0.2, 1], rtol=1e-7)
    assert [event.entered for event in path.events] == [(), (0, 1), (2, 3)]
    np.testing.assert_allclose(path.primal(0.5), [3, 4, 0, 0], atol=1e-7)


def test_a_start_that_is_zero_but_for_rounding():
    K = np.array([[1.0, 2], [0, 1]]) @ OnlyProject(cf.Ball(2))
    paths = [cf.inverse_scale_space(K, PLANE, [w, -w], horizon=1, tol=1e-5) for w in (0, 1e-16)]
    assert_follows(*paths, 1e-5)


def test_a_dual_that_is_all_rounding_does_not_move_x():
    K = cf.SecondOrderCone(5)
    path = cf.inverse_scale_space(K, *fitting_problem(K, 0, inverse=True), horizon=8)
    assert path.loss([0, 1, 8]).max() <= 1e-15


def test_a_potential_with_only_a_prox():
    loss = gaussian_loss(1)
    truth = cf.inverse_scale_space(cf.L1Ball(7).polar(), loss)
    assert_follows(cf.mirror_flow(SoftThreshold(7), loss, np.zeros(7)), truth)
    with pytest.raises(cf.AssumptionError, match="outside the domain"):
        cf.mirror_flow(SoftThreshold(7), loss, np.full(7, 2.0))


@pytest.mark.parametrize("seed", range(4))
def test_x_is_constant_up_to_a_jump_that_a_step_lands_on(seed):
    loss = gaussian_loss(seed, (4, 4))
    loss, C = cf.LeastSquares(np.logspace(0, -3, 4)[:, None] * loss.A, loss.b), cf.L1Ball(4)
    truth = cf.limiting_flow(C, loss, [1, 2, 3, 4])
    path = cf.limiting_flow(C, loss, [1, 2, 3, 4], method="implicit")
    s = 0.99 * path.times
    np.testing.assert_allclose(path.primal(s), truth.primal(s), atol=1e-6)


def test_the_order_rises_again_after_a_kink():
    _, A, b, w0 = problem("Entropy")
    path = cf.limiting_flow(Lens(4), cf.LeastSquares(A, b), w0, horizon=1)
    assert len(path.times) > 1
    assert len(solution_of(path).trajectory.nodes()) < 500


def test_a_rounded_projection_is_not_taken_for_rest():
    K = cf.define_set(7, project=lambda x: cf.L1Ball(7).project(x).round(6))
    with pytest.raises(cf.ConvergenceError, match="too rough"):
        cf.inverse_scale_space(K, gaussian_loss(2))
    line = cf.define_set(2, project=lambda x: x * [1, 0])
    path = cf.inverse_scale_space(line, cf.LeastSquares(np.eye(2), [0, 3]))
    np.testing.assert_allclose(path.primal(0), [0, 3], atol=1e-6)


def test_a_rough_projection_gives_the_flow():
    loss, w0 = gaussian_loss(2), np.arange(7.0)
    truth = cf.limiting_flow(cf.Simplex(7), loss, w0)
    assert_follows(cf.limiting_flow(RoughSimplex(7), loss, w0), truth)


@pytest.mark.parametrize(("gain", "target", "start"), [(1e30, 1, 1e-30), (1e-30, 1e30, 1)])
def test_units_only_rescale_time(gain, target, start):
    loss = gaussian_loss(0)
    truth = cf.limiting_flow(cf.Orthant(7), loss, -np.ones(7))
    scaled = cf.LeastSquares(gain * loss.A, target * loss.b)
    path = cf.limiting_flow(OnlyProject(cf.Orthant(7)), scaled, -start * np.ones(7))
    np.testing.assert_allclose(path.times * gain * target / start, truth.times, rtol=1e-6)


def test_columns_of_unlike_lengths_work_or_are_refused():
    loss, lengths = gaussian_loss(0), np.logspace(-6, 6, 7)
    loss = cf.LeastSquares(loss.A * lengths, loss.b)
    truth = cf.limiting_flow(cf.Orthant(7), loss, -lengths)
    assert_follows(cf.limiting_flow(cf.Orthant(7), loss, -lengths, method="implicit"), truth)
    with pytest.raises(cf.ConvergenceError, match="columns") as caught:
        cf.limiting_flow(OnlyProject(cf.Orthant(7)), loss, -lengths)
    assert not caught.value.path.at_rest


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_the_form_of_a_does_not_matter(form):
    loss, C = gaussian_loss(0), cf.Simplex(7)
    truth, other = cf.limiting_flow(C, loss, np.arange(7)), cf.LeastSquares(form(loss.A), loss.b)
    for S in (C, OnlyProject(C)):
        assert_follows(cf.limiting_flow(S, other, np.arange(7), method="implicit"), truth)


@pytest.mark.parametrize(
    ("options", "times", "horizon", "last"),
    [
        ({"horizon": 0}, [0], 0, [0, 0]),
        ({"max_events": 0}, [0], 0, [0, 0]),
        ({"max_events": 1}, [0, 0.5], 0.5, [2, 0]),
        ({"horizon": 1}, [0, 0.5, 1], 1, [2, 1]),
        ({"horizon": 1e12}, [0, 0.5, 1], 1e12, [2, 1]),
    ],
)
def test_where_a_path_ends(options, times, horizon, last):
    path = cf.limiting_flow(OnlyProject(cf.Orthant(2)), STEPS, [-1, -1], **options)
    np.testing.assert_allclose(path.times, times, rtol=1e-7)
    assert path.horizon == pytest.approx(horizon, rel=1e-7)
    np.testing.assert_allclose(path.primal(path.horizon), last, atol=1e-6)


def test_a_long_plateau_is_not_rest():
    loss = cf.LeastSquares(np.eye(2), [1, 1e-4])
    path = cf.limiting_flow(OnlyProject(cf.Orthant(2)), loss, [-1, -1])
    np.testing.assert_allclose(path.times, [0, 1, 1e4], rtol=1e-5)


def test_with_no_horizon_the_loss_ends_at_its_minimum():
    path = cf.limiting_flow(cf.Ball(2), PLANE, [-1, 1])
    assert path.at_rest
    assert path.excess_loss(path.horizon) <= 1e-6 * path.excess_loss(0)


def test_a_flow_that_runs_off_along_an_asymptote():
    loss = cf.LeastSquares([[0, 1]], [0])
    path = cf.limiting_flow(Hyperbola(2), loss, [-1, -1], horizon=1e6, tol=1e-4)
    assert len(path.times) == 1
    assert path.dual(1e6)[1] == pytest.approx(-((1 + 1.5e6) ** (2 / 3)), rel=1e-4)
    # Further out the set is too flat for its projection to tell x, and the flow says so.
    with pytest.raises(cf.ConvergenceError, match="could not be solved"):
        cf.limiting_flow(Hyperbola(2), loss, [-1, -1], horizon=1e10, tol=1e-3)


def test_starts_are_checked_with_room_for_rounding():
    C = OnlyProject(cf.Orthant(2))
    path = cf.limiting_flow(C, STEPS, [1e-12, -1])
    np.testing.assert_allclose(path.times, [0, 1], rtol=1e-7)
    with pytest.raises(cf.AssumptionError, match=r"w0\[0\] = 0.001 is positive"):
        cf.limiting_flow(C, STEPS, [1e-3, -1])
    with pytest.raises(cf.AssumptionError, match="edge of the valid starts"):
        cf.limiting_flow(Parabola(2), STEPS, [1, 0])
    with pytest.raises(cf.AssumptionError, match="not in K"):
        cf.inverse_scale_space(cf.Ball(2), STEPS, [1, 1])
    with pytest.raises(cf.AssumptionError, match="empty"):
        cf.limiting_flow(cf.Ball(2) & (cf.Ball(2) + np.array([3.0, 0])), STEPS, [1, 1])


def test_a_tol_out_of_reach_gets_one_warning():
    with pytest.warns(cf.AccuracyWarning, match="reached about") as caught:
        cf.limiting_flow(cf.Ball(2), PLANE, [1, 1], horizon=0.1, tol=1e-15)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("C", "solver", "method"),
    [
        (OnlyConstraints(cf.Ball(2)), None, "implicit-conic"),
        (cf.Ball(2), "scs", "implicit-conic"),
        (OnlySupportPoint(cf.Ball(2)), None, "implicit-support"),
    ],
)
def test_the_method_names_the_stepper(C, solver, method):
    path = cf.limiting_flow(C, PLANE, [1, 1], horizon=0.5, tol=1e-4, solver=solver)
    assert path.method == method
    assert ode_error(path, cf.Ball(2).support_point, PLANE, [1.0, 1.0])[1] <= 1e-4


def test_a_path_pickles_and_stores_low_rank_points():
    A, b, w0 = sensing_problem(16, 20)
    C = OnlyProject(cf.PSDCone(16))
    path = cf.limiting_flow(C, cf.LeastSquares(A, b), w0, max_events=1, tol=1e-4)
    data = pickle.dumps(path)
    np.testing.assert_array_equal(pickle.loads(data).primal(path.times), path.primal(path.times))
    assert all(
        point.values.size <= 16 for point in solution_of(path).trajectory.spans[0].x.__self__.points
    )


@pytest.mark.parametrize(
    "K",
    [
        np.array([[2, -1], [1, 3], [1, 1]]) @ cf.Simplex(2).polar(),
        cf.ConvexHull(-np.eye(3), [[1, 1, 1]]),
    ],
    ids=["image", "rays"],
)
def test_an_unbounded_polyhedron_is_not_taken_for_a_polytope(K):
    loss, w0 = cf.LeastSquares(np.tri(3), [1, -2, 3]), K.project(np.zeros(3))
    exact = cf.inverse_scale_space(K, loss, w0, horizon=2)
    implicit = cf.inverse_scale_space(K, loss, w0, horizon=2, method="implicit")
    np.testing.assert_allclose(implicit.dual([1, 2]), exact.dual([1, 2]), atol=1e-5)
