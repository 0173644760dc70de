"""Flows on sets that show only `constraints` or only `support_point`."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest

import convexflow as cf
from convexflow.flows.methods.proximal.steppers.conic import ConicSettings
from convexflow.flows.methods.proximal.steppers.support import SupportSettings
from convexflow.sets.description import describe_set
from tests.support.built_ins import SETS
from tests.support.described import (
    Constrained,
    OnlyConstraints,
    OnlyFaces,
    OnlySupportPoint,
    OnlyVertices,
    Stadium,
    dual_error,
    fitting_problem,
)

BUILT_IN = {code: eval(code, {"cf": cf, "np": np}) for code in SETS if "Empty" not in code}
EGG = cf.Ellipsoid(np.diag([1, 4, 0.25]))


@pytest.mark.covering
@pytest.mark.parametrize(
    ("wrapper", "code"),
    [
        *((OnlyConstraints, code) for code in BUILT_IN if "Space(" not in code),
        *((OnlySupportPoint, code) for code, C in BUILT_IN.items() if describe_set(C).bounded),
    ],
)
def test_the_flow_agrees_with_the_built_in(wrapper, code):
    C = BUILT_IN[code]
    loss, w0 = fitting_problem(C, 1)
    path = cf.limiting_flow(wrapper(C), loss, w0, horizon=2, tol=1e-4)
    truth = cf.limiting_flow(C, loss, w0, horizon=2)
    error, relative = dual_error(path, truth)
    assert path.method == ("implicit-conic" if wrapper is OnlyConstraints else "implicit-support")
    assert relative <= 1e-4
    assert error <= path.error_bound + (truth.error_bound if truth.exact else 0.0)


@pytest.mark.parametrize(
    ("wrapper", "solver"),
    [(OnlyConstraints, "CLARABEL"), (OnlyConstraints, "scs"), (OnlySupportPoint, None)],
)
def test_the_error_falls_with_tol_on_a_face_of_rank_two(wrapper, solver):
    C = cf.Spectraplex(3)
    A, w0 = np.random.default_rng(0).standard_normal((5, 3, 3)) / 2, np.diag([0.0, -0.03, -0.3])
    loss = cf.LeastSquares(A, np.tensordot(A, np.diag([0.5, 0.5, 0.0])) + 0.1)
    truth = cf.limiting_flow(C, loss, w0, horizon=2, tol=1e-9)
    assert truth.events[-1].rank == 2
    errors = []
    for tol in (1e-2, 1e-6):
        path = cf.limiting_flow(wrapper(C), loss, w0, horizon=2, tol=tol, solver=solver)
        errors.append(dual_error(path, truth))
        assert errors[-1][0] <= path.error_bound and errors[-1][1] <= tol
    assert errors[1][0] < errors[0][0] / 30
    np.testing.assert_allclose(path.times, truth.times, rtol=1e-4)


@pytest.mark.parametrize("wrapper", [OnlyConstraints, OnlySupportPoint])
def test_w_reaches_zero_and_the_face_becomes_the_whole_set(wrapper):
    # On a ray through the target, x = w / ‖w‖, so ‖w‖ falls at the speed 1 − ‖b‖.
    b = np.array([0.3, 0.4, 0.0])
    path = cf.limiting_flow(wrapper(cf.Ball(3)), cf.LeastSquares(np.eye(3), b), 2 * b, horizon=3)
    np.testing.assert_allclose(path.times, [0, 2], rtol=1e-6)
    np.testing.assert_allclose(path.dual([1, 3]), [b, 0 * b], atol=1e-6)
    np.testing.assert_allclose(path.primal([1, 3]), [2 * b, b], atol=1e-6)


def test_a_stadium_runs_to_rest_on_its_flat_face():
    loss = cf.LeastSquares([[1, 0.3], [0, 1]], [1.1, 2])
    path = cf.limiting_flow(Stadium(shape=2), loss, [-1, -0.5])
    stadium = cf.Ball(2) + cf.Box([-1, 0], [1, 0])
    truth = cf.limiting_flow(stadium, loss, [-1, -0.5], horizon=path.horizon, tol=1e-8)
    assert path.at_rest and dual_error(path, truth)[1] <= 1e-6
    np.testing.assert_allclose(path.primal(path.horizon), [0.8, 1], atol=1e-5)


@pytest.mark.covering
@pytest.mark.parametrize("wrapper", [OnlyConstraints, OnlySupportPoint, OnlyFaces])
@pytest.mark.parametrize("K", [cf.Ball(3), cf.L1Ball(4).polar(), cf.Birkhoff(2)], ids=repr)
def test_inverse_scale_space(wrapper, K):
    loss, w0 = fitting_problem(K, 2, inverse=True)
    path = cf.inverse_scale_space(wrapper(K), loss, w0, horizon=3, tol=1e-3)
    truth = cf.inverse_scale_space(K, loss, w0, horizon=3)
    error, relative = dual_error(path, truth)
    assert relative <= 1e-3 and error <= path.error_bound + 1e-12
    assert path.loss(3) == pytest.approx(truth.loss(3), abs=1e-3 * loss(0 * w0))


@pytest.mark.parametrize("wrapper", [OnlyConstraints, OnlySupportPoint])
@pytest.mark.parametrize("flow", [cf.limiting_flow, cf.inverse_scale_space])
def test_units_only_rescale_time(wrapper, flow):
    loss, w0 = fitting_problem(EGG, 0, inverse=flow is cf.inverse_scale_space)
    truth = flow(EGG, loss, w0, horizon=2)
    for unit in (1e-30, 1e30):
        scaled = cf.LeastSquares(unit * loss.A, unit * loss.b)
        path = flow(wrapper(EGG), scaled, w0, horizon=2 / unit**2, tol=1e-3)
        np.testing.assert_allclose(path.dual(2 / unit**2), truth.dual(2), atol=1e-3)


def test_columns_in_other_units_leave_the_times_on_the_orthant_alone():
    loss, w0 = fitting_problem(cf.Orthant(6), 3, rows=5)
    units = 10.0 ** np.array([6, -6, 0, 3, -3, 0])
    scaled = cf.LeastSquares(loss.A * units, loss.b)
    path = cf.limiting_flow(OnlyConstraints(cf.Orthant(6)), scaled, w0 * units)
    np.testing.assert_allclose(path.times, cf.limiting_flow(cf.Orthant(6), loss, w0).times, 1e-5)


@pytest.mark.parametrize("wrapper", [OnlyConstraints, OnlySupportPoint])
def test_an_inverse_flow_with_nothing_to_fit_stays_put(wrapper):
    loss = cf.LeastSquares([[1, 2, 3], [0, 1, -1]], [0, 0])
    path = cf.inverse_scale_space(wrapper(EGG), loss, [0.1, 0.2, -0.1], horizon=1)
    np.testing.assert_allclose(
        [path.dual(1), path.primal(1)], [[0.1, 0.2, -0.1], [0] * 3], atol=1e-9
    )


def test_cvxpy_compiles_no_problem_for_a_step(monkeypatch):
    compile_problem, calls = cp.Problem.get_problem_data, []

    def counted(*arguments, **options):
        calls.append(1)
        return compile_problem(*arguments, **options)

    monkeypatch.setattr(cp.Problem, "get_problem_data", counted)
    loss, w0 = fitting_problem(EGG, 0)
    cf.limiting_flow(OnlyConstraints(EGG), loss, w0, horizon=1, tol=1e-3)
    assert len(calls) == 1


@pytest.mark.parametrize("wrapper", [OnlyConstraints, OnlySupportPoint])
def test_a_tol_out_of_reach_warns_with_what_was_reached(wrapper):
    loss = cf.LeastSquares(np.eye(2), [0.3, 0.4])
    with pytest.warns(cf.AccuracyWarning, match=r"reached about \d\.\de-"):
        cf.limiting_flow(wrapper(cf.Ball(2)), loss, [0.6, 0.8], horizon=3, tol=1e-16)


def test_an_unknown_solver_and_an_empty_set():
    loss = cf.LeastSquares(np.eye(2), [1, 2])
    with pytest.raises(cf.InputError, match=r"solver must be.*'mosek'"):
        cf.limiting_flow(OnlyConstraints(cf.Ball(2)), loss, [1, 1], solver="mosek")
    with pytest.raises(cf.AssumptionError, match="empty"):
        cf.limiting_flow(Constrained(2, lambda x: [x >= 1, x <= 0]), loss, [1, 1])


@pytest.mark.parametrize("wrapper", [OnlyConstraints, OnlySupportPoint, OnlyFaces])
def test_a_progress_bar_shows_and_the_path_pickles(wrapper, capsys):
    loss = cf.LeastSquares(np.eye(2), [0.3, 0.7])
    C = wrapper(cf.Simplex(2))
    path = cf.limiting_flow(C, loss, [1, 0], horizon=1, tol=1e-2, progress=True)
    assert f"{path.method}: 100%" in capsys.readouterr().err
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(path)).dual(0.9), path.dual(0.9))


def test_an_inverse_flow_on_a_hull_agrees_with_that_on_its_constraints():
    # The variables of the idle part are not unique, and at first they are far larger than w.
    K = cf.hull(cf.Ball(4), 2 * cf.Simplex(4))
    A, b = [[0.09, -0.09, 0.45, 0.07], [-0.38, 0.26, 0.92, 0.67]], [-0.86, -0.85]
    lifted, conic = (
        cf.inverse_scale_space(C, cf.LeastSquares(A, b), horizon=6) for C in (K, OnlyConstraints(K))
    )
    assert dual_error(conic, lifted)[1] < 1e-6
    assert lifted.times[-1] == pytest.approx(conic.times[-1], rel=1e-4)


VERTICES = cf.ConvexHull(list(itertools.permutations([1, 2, 3, 4])))


@pytest.mark.parametrize(("seed", "tol"), [(1, 1e-6), (15, 1e-8)])
def test_an_inverse_flow_on_a_product_with_a_flat_polytope_reaches_tol(seed, tol):
    # The lifting is degenerate, so its solver is noisy: no jump may hide in that noise.
    K, generator = cf.Ball(2) * VERTICES, np.random.default_rng(seed)
    A, _, x = (generator.standard_normal(shape) for shape in [(4, 6), 6, 6])
    loss = cf.LeastSquares(A / 2, A @ x / 2 + 0.1 * generator.standard_normal(4))
    path, truth = (
        cf.inverse_scale_space(C, loss, K.project(0 * x), horizon=8, tol=tol)
        for C in (K, OnlyConstraints(K))
    )
    assert dual_error(path, truth)[1] < 10 * tol


@pytest.mark.parametrize("inverse", [False, True])
def test_a_curved_sum_with_a_polytope_known_by_its_vertices(inverse):
    listed, hidden = (cf.Ball(4) + 0.2 * C for C in (VERTICES, OnlyVertices(VERTICES)))
    loss, w0 = fitting_problem(listed, 0, inverse=inverse)
    flow = cf.inverse_scale_space if inverse else cf.limiting_flow
    path, truth = (flow(C, loss, w0, horizon=2, tol=1e-4) for C in (hidden, listed))
    assert dual_error(path, truth)[1] < 1e-3


def test_an_inverse_flow_by_constraints_may_keep_w_at_the_apex():
    # w is only rounding here, so it gives no unit of length.
    K = (cf.SecondOrderCone(4) + cf.Simplex(4)).polar()
    loss = cf.LeastSquares(np.eye(4)[:3], [3, 1, -1])
    path = cf.inverse_scale_space(OnlyConstraints(K), loss, horizon=1e-3, tol=1e-5)
    assert np.abs(path.dual(1e-3)).max() < 1e-10


@pytest.mark.parametrize(
    ("wrapper", "settings"),
    [(OnlyConstraints, ConicSettings(margin=1e-4)), (OnlySupportPoint, SupportSettings(1e-2))],
)
def test_other_settings_give_other_solves_of_the_same_flow(wrapper, settings, tune):
    loss = cf.LeastSquares([[1, 0.5, 0], [0, 1, 2]], [2, 1])
    usual = cf.inverse_scale_space(wrapper(EGG), loss, horizon=1, tol=1e-2).dual(1)
    tune(settings)
    other = cf.inverse_scale_space(wrapper(EGG), loss, horizon=1, tol=1e-2).dual(1)
    assert 0 < np.abs(other - usual).max() <= 1e-2 * np.abs(usual).max()


def test_a_users_projection_may_fail_far_out_on_an_unbounded_set():
    def project(x):
        if abs(x).max() > 1e15:
            raise cf.ConvergenceError("Too far.")
        return np.minimum(x, 1.0)

    path = cf.inverse_scale_space(cf.define_set(2, project=project), cf.SquaredDistance([2, 1]))
    np.testing.assert_allclose(path.times, [0, 0.5, 1], rtol=1e-6)
