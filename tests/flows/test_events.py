"""Each jump of Ax that matters at tol is an event, and a stretch that is only steep is none."""

from dataclasses import replace
from itertools import count

import numpy as np
import pytest

import convexflow as cf
from convexflow.flows.methods.face_ode.spectral.integrator import Phases
from convexflow.flows.methods.face_ode.spectral.state import Breakdown
from convexflow.flows.methods.proximal.steppers.proximal import ProximalStepper
from tests.support.described import OnlyConstraints, OnlyFaces
from tests.sweeps.events import Case, OnlyProject, faults

# From the start (−1, −0.5), each entry of w passes zero once before s = 0.6.
CROSSING = cf.LeastSquares([[1, 0.4], [0, 1]], [2, 1.5])


class RoundedBox(cf.ClosedConvexSet):
    """An ℓp ball plus a box: x is steep where an entry of w is zero, and jumps by the width."""

    def __init__(self, p, width):
        super().__init__(shape=2)
        self.p, self.width = p, width

    def support_point(self, w):
        x = np.sign(w) * np.abs(w) ** (1 / (self.p - 1))
        return x / np.linalg.norm(x, self.p) + self.width / 2 * np.sign(w)


class RoundedBoxByFaces(cf.ClosedConvexSet):
    def __init__(self, p, width):
        super().__init__(shape=2)
        self.inner = RoundedBox(p, width)

    def project_dual(self, w):
        return w

    def argmin_on_face(self, loss, w):
        return self.inner.support_point(w, tol=0.0)


@pytest.mark.parametrize(
    "case",
    [
        Case("cf.Orthant(6)", False, 1, "constraints", 1e-6),
        Case("cf.Orthant(6)", False, 0, "faces", 1e-3),
        Case("cf.Simplex(6)", False, 1, "project", 1e-8),
        Case("cf.L1Ball(5)", False, 3, "support_point", 1e-4),
        Case("cf.L1Ball(5)", True, 1, "constraints", 1e-3),
        Case("cf.Ball(4)", True, 1, "project", 1e-4),
        Case("cf.PSDCone(3)", False, 1, "itself", 1e-4),
        Case("cf.PSDCone(3)", False, 1, "project", 1e-6),
        Case("cf.SpectralBall((3, 2))", True, 4, "implicit", 1e-4),
        Case("cf.L1Ball(5)", False, 2, "constraints", 1e-6),
        Case("cf.PSDCone(3)", False, 3, "constraints", 1e-6),
    ],
    ids=str,
)
def test_one_description_has_the_events_of_the_built_in(case):
    jumps, missed, spurious = faults(case, case.solve())
    assert jumps and not missed and not spurious


def test_the_comparison_reports_both_faults():
    case = Case("cf.Orthant(6)", False, 1, "itself", 1e-6)
    path = case.solve()
    path.times = path.times * np.where(np.arange(len(path.times)) == 1, 0.5, 1)
    _, missed, spurious = faults(case, path)
    assert len(missed) == len(spurious) == 1


@pytest.mark.parametrize("seed", range(6))
def test_the_only_jump_on_a_cone_of_constraints_ends_the_path(seed):
    generator = np.random.default_rng(seed)
    A, b = generator.standard_normal((15, 10)), 3 * generator.standard_normal(15)
    C, q = OnlyConstraints(cf.SecondOrderCone(10)), A.T @ b
    path = cf.limiting_flow(C, cf.LeastSquares(A, b), -np.eye(10)[0], max_events=1)
    time = 1 / (q[0] + np.linalg.norm(q[1:]))
    np.testing.assert_allclose([*path.times, path.horizon], [0, time, time], rtol=1e-5)


def test_rough_solves_around_a_jump_do_not_hide_it(monkeypatch):
    solve = ProximalStepper.solve

    def rough(self, z, tau, accuracy):
        step = solve(self, z, tau, accuracy)
        is_near = tau < 1e-5 and abs(step.z[0] - 1) < 1e-6
        return replace(step, error=3 * tau) if is_near else step

    monkeypatch.setattr(ProximalStepper, "solve", rough)
    C, loss = OnlyProject(cf.Box([1], [5])), cf.LeastSquares([[1]], [3])
    with pytest.warns(cf.AccuracyWarning):
        path = cf.limiting_flow(C, loss, [-1], horizon=1, tol=1e-5)
    np.testing.assert_allclose(path.times, [0, 0.5], rtol=1e-4)
    np.testing.assert_allclose(path.primal([0.499, path.times[1]]), [[1], [3]], atol=1e-4)


@pytest.mark.parametrize(
    ("C", "tol"),
    [
        (cf.LpBall(2, 4), 1e-4),
        (OnlyConstraints(cf.LpBall(2, 6)), 1e-3),
        (RoundedBox(12, 0), 1e-6),
        (RoundedBoxByFaces(8, 0), 1e-3),
    ],
)
def test_a_steep_stretch_is_no_event(C, tol):
    path = cf.limiting_flow(C, CROSSING, [-1, -0.5], horizon=0.6, tol=tol, max_events=1)
    assert len(path.times) == 1 and (path.dual(0.6) > 0).all()


@pytest.mark.parametrize(
    ("C", "tol"),
    [
        (RoundedBox(8, 0.6), 1e-3),
        (RoundedBox(8, 0.6), 1e-6),
        (RoundedBoxByFaces(4, 0.6), 1e-3),
        (RoundedBox(2, 5e-4), 1e-6),
    ],
)
def test_a_jump_within_a_steep_or_moving_stretch_is_an_event(C, tol):
    path = cf.limiting_flow(C, CROSSING, [-1, -0.5], horizon=0.6, tol=tol)
    assert len(path.times) == 3
    np.testing.assert_allclose(np.abs(path.dual(path.times[1:])).min(axis=1), 0, atol=10 * tol)


def test_two_jumps_in_one_fixed_step_are_an_event():
    loss = cf.LeastSquares(np.eye(2), [1, 1])
    path = cf.limiting_flow(OnlyFaces(cf.Orthant(2)), loss, [-0.52, -0.58], horizon=1, step=0.1)
    np.testing.assert_allclose(path.times, [0, 0.6])


def test_multipliers_that_are_not_unique_make_no_events():
    generator = np.random.default_rng(1)
    loss = cf.LeastSquares(generator.standard_normal((4, 3)), generator.standard_normal(4))
    K = cf.hull(cf.Ball(3), cf.Box([-0.7] * 3, [0.7] * 3))
    path = cf.inverse_scale_space(K, loss, horizon=5, tol=1e-5)
    # w reaches the boundary, and later a corner of the box, where it stays.
    assert len(path.times) == 3 and abs(path.primal(0.999 * path.times[1])).max() < 1e-9
    np.testing.assert_allclose(np.abs(path.dual(path.times[2])), 0.7, rtol=1e-3)


@pytest.mark.parametrize("broken", [0, 1])
def test_a_handover_at_a_jump_lists_it_even_if_the_rank_stays(monkeypatch, broken):
    cross, calls = Phases._cross, count()

    def failing(self, *arguments):
        if next(calls) == broken:
            raise Breakdown("injected")
        return cross(self, *arguments)

    monkeypatch.setattr(Phases, "_cross", failing)
    # On diagonal data this is a flow on the simplex, from vertex to vertex.
    a, w0 = np.array([1.0, 2, 3]), np.array([0, -1.0, -3])
    exact = cf.limiting_flow(cf.Simplex(3), cf.LeastSquares([a], [5]), w0, horizon=1)
    loss = cf.LeastSquares(np.diag(a)[None], [5])
    path = cf.limiting_flow(cf.Spectraplex(3), loss, np.diag(w0), horizon=1)
    assert path.method == "face_ode+implicit" and len(exact.times) == 3
    np.testing.assert_allclose(path.times, exact.times, rtol=1e-5)
