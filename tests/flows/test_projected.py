"""The projected scheme."""

import numpy as np
import pytest
from scipy.optimize import nnls

import convexflow as cf
from convexflow.flows.methods.first_order.projected.settings import ProjectedSettings
from tests.support.built_ins import SETS
from tests.support.described import OnlyFaces, dual_error, fitting_problem


class Nonnegative(cf.ClosedConvexSet):
    def project_dual(self, w):
        return np.minimum(w, 0)

    def argmin_on_face(self, loss, w):
        x, free = np.zeros(self.shape), w > -1e-12
        if free.any():
            x[free] = nnls(loss.A[:, free], loss.b)[0]
        return x


class Disc(cf.ClosedConvexSet):
    def project_dual(self, w):
        return w

    def argmin_on_face(self, loss, w):
        return w / np.linalg.norm(w) if w.any() else cf.Ball(2).minimize(loss)


ORTHANT = Nonnegative(shape=6)
LOSS, W0 = fitting_problem(cf.Orthant(6), 3, rows=5)
EXACT = cf.limiting_flow(cf.Orthant(6), LOSS, W0)


def test_on_a_cone_no_fixed_step_is_taken_again():
    path = cf.limiting_flow(ORTHANT, LOSS, W0, horizon=3, step=0.01)
    w = W0
    for k in range(300):
        x = ORTHANT.argmin_on_face(LOSS, w)
        np.testing.assert_allclose(path.dual(0.01 * k), w, atol=1e-12)
        np.testing.assert_allclose(path.primal(0.01 * (k + 0.5)), x, atol=1e-12)
        w = np.minimum(w - 0.01 * LOSS.gradient(x), 0)
    assert (path.method, path.error_bound, path.exact) == ("projected", np.inf, False)


def test_the_default_tol_to_rest_finds_each_event():
    path = cf.limiting_flow(ORTHANT, LOSS, W0)
    assert path.at_rest and dual_error(path, EXACT)[1] <= 1e-6
    np.testing.assert_allclose(path.times, EXACT.times, rtol=1e-4)
    for event, expected in zip(path.events, EXACT.events, strict=True):
        assert (event.entered, event.left) == (expected.entered, expected.left)
        assert event.loss == pytest.approx(expected.loss)


def test_max_events_and_a_zero_horizon():
    path = cf.limiting_flow(ORTHANT, LOSS, W0, max_events=2)
    assert path.horizon == path.times[2] == pytest.approx(EXACT.times[2], rel=1e-4)
    for limit in ({"horizon": 0}, {"max_events": 0}):
        np.testing.assert_array_equal(cf.limiting_flow(ORTHANT, LOSS, W0, **limit).dual(0), W0)


@pytest.mark.parametrize(
    "code", [code for code in SETS if "Empty" not in code and "Space" not in code]
)
def test_each_built_in_by_its_two_routines(code):
    C = eval(code, {"cf": cf, "np": np})
    loss, w0 = fitting_problem(C, 1)
    end = min(1, 2 * np.abs(w0).max() / np.abs(loss.gradient(C.argmin_on_face(loss, w0))).max())
    path = cf.limiting_flow(OnlyFaces(C), loss, w0, horizon=end, step=end / 40)
    assert dual_error(path, cf.limiting_flow(C, loss, w0, horizon=end, tol=1e-3))[1] <= 0.05


def test_x_does_not_hop_between_the_vertices_of_a_tie():
    loss = cf.LeastSquares(np.eye(3), [0.5, 0.3, 0.2])
    exact = cf.limiting_flow(cf.Simplex(3), loss, [1, 0.3, 0])
    path = cf.limiting_flow(OnlyFaces(cf.Simplex(3)), loss, [1, 0.3, 0], step=0.07)
    np.testing.assert_allclose(path.times, exact.times, atol=0.08)
    np.testing.assert_allclose(path.primal(path.times), exact.primal(exact.times), atol=1e-9)


def test_the_error_falls_with_tol_on_a_curved_set():
    loss = cf.LeastSquares([[1, 0.5], [0, 1]], [2, 1])
    truth = cf.limiting_flow(cf.Ball(2), loss, [-1, 0.2], horizon=2)
    errors = []
    for tol in (1e-2, 5e-4):
        path = cf.limiting_flow(Disc(shape=2), loss, [-1, 0.2], horizon=2, tol=tol)
        errors.append(dual_error(path, truth)[1])
        assert errors[-1] <= tol and len(path.times) == 1
    assert errors[1] < errors[0] / 3


def test_a_tol_out_of_reach_warns_with_an_honest_figure(tune):
    tune(ProjectedSettings(enough_steps=100))
    loss = cf.LeastSquares([[1, 0.5], [0, 1]], [2, 1])
    with pytest.warns(cf.AccuracyWarning, match="the flow reached about") as caught:
        path = cf.limiting_flow(Disc(shape=2), loss, [-1, 0.2], horizon=2, tol=1e-9)
    stated = float(str(caught[0].message).split("about ")[1].split(". ")[0])
    truth = cf.limiting_flow(cf.Ball(2), loss, [-1, 0.2], horizon=2)
    assert stated / 10 <= dual_error(path, truth)[1] <= stated


def test_no_end_in_sight_raises_with_the_path_so_far(tune):
    tune(ProjectedSettings(max_idle_steps=50))
    with pytest.raises(cf.ConvergenceError, match="50 steps") as caught:
        cf.limiting_flow(ORTHANT, LOSS, W0, step=1e-9)
    assert caught.value.path.horizon == pytest.approx(51e-9)


def test_inverse_scale_space():
    K, loss = cf.L1Ball(2).polar(), cf.LeastSquares(np.eye(2), [2, -1])
    path = cf.inverse_scale_space(K, loss, method="projected", tol=1e-3)
    np.testing.assert_allclose(path.times, [0, 0.5, 1], atol=1e-3)
    np.testing.assert_allclose(path.primal(path.horizon), [2, -1])


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_only_rescale_time(unit):
    loss = cf.LeastSquares(unit * LOSS.A, unit * LOSS.b)
    path = cf.limiting_flow(cf.Orthant(6), loss, W0, method="projected", tol=1e-2, max_events=2)
    np.testing.assert_allclose(path.times * unit**2, EXACT.times[:3], rtol=1e-2)


def test_derived_oracles_hand_the_routine_a_dense_loss():
    x = np.array([1.0, -2, 3, -4, 5, -6])
    np.testing.assert_allclose(ORTHANT.project(x), x.clip(0))
    tilted = cf.Orthant(6).minimize(LOSS, W0)
    np.testing.assert_allclose(ORTHANT.minimize(LOSS, W0), tilted, atol=1e-9)


def test_a_start_outside_the_domain():
    with pytest.raises(cf.AssumptionError, match=r"w0\[0\] = 1 is positive"):
        cf.limiting_flow(ORTHANT, LOSS, np.eye(6)[0])
