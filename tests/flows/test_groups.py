"""The inverse flow on a product of balls, against closed forms, exact flows and a penalty."""

import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator

import convexflow as cf
from convexflow.flows.methods.face_ode.groups.settings import GroupSettings
from convexflow.flows.path import solution_of


def regression(n, d, seed, correlation=0.0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, d)) + correlation * rng.standard_normal((n, 1))
    return A, rng.standard_normal(n)


def lengths(x, labels):
    return np.sqrt(np.bincount(labels, x**2))


def changes(path):
    return [(event.entered, event.left) for event in path.events]


def test_orthogonal_groups_enter_whole_at_weight_over_length():
    b = np.array([3.0, 1.0, 4.0, 2.0, 0.0, 0.0])
    norm = cf.norms.group(["u", "v", "u", "w", "v", "z"], {"u": 1, "v": 3, "w": 6, "z": 1})
    path = cf.inverse_scale_space(norm, cf.LeastSquares(np.eye(6), b))
    assert (path.method, path.at_rest) == ("face_ode", True)
    assert path.times == pytest.approx([0, 0.2, 3], rel=1e-12)
    assert changes(path) == [((), ()), (("u",), ()), (("v", "w"), ())]
    assert path.primal(1) == pytest.approx([3, 0, 4, 0, 0, 0], abs=1e-9)
    assert path.dual(1) == pytest.approx([0.6, 1, 0.8, 2, 0, 0])
    assert [event.loss for event in path.events] == pytest.approx([15, 2.5, 0], abs=1e-12)


def test_a_plain_product_names_coordinates_and_sees_an_event_at_the_horizon():
    loss = cf.LeastSquares(np.eye(4), [1, 0, 3, 4])
    path = cf.inverse_scale_space(cf.Ball(2) * cf.Ball(2), loss, horizon=0.2)
    assert changes(path) == [((), ()), ((2, 3), ())]
    assert (path.horizon, path.at_rest) == (0.2, False)


def test_a_start_on_the_sphere_turns_by_the_closed_form():
    # w = (cos θ, sin θ) has θ′ = −sin θ, so tan(θ/2) falls as e^−s.
    loss, w0 = cf.LeastSquares(np.eye(2), [1, 0]), [np.cos(1), np.sin(1)]
    path = cf.inverse_scale_space(cf.norms.group([7, 7]), loss, w0, horizon=1e9, tol=1e-9)
    s = np.array([0, 0.3, 2, 10, 40, 1e9])
    angles = 2 * np.arctan(np.tan(0.5) * np.exp(-s))
    error = np.linalg.norm(path.dual(s) - np.c_[np.cos(angles), np.sin(angles)], axis=1).max()
    assert error < 1e-9 and error < path.error_bound < 1e-2
    assert changes(path) == [((7,), ())] and path.at_rest


@pytest.mark.parametrize("seed", range(3))
def test_groups_of_one_follow_the_exact_flow_as_they_enter_and_leave(seed):
    loss = cf.LeastSquares(*regression(12, 25, seed, correlation=1))
    weights = np.r_[0, np.linspace(1, 2, 24)]
    exact = cf.inverse_scale_space(cf.norms.l1(25, weights), loss)
    path = cf.inverse_scale_space(cf.norms.group(range(25), weights), loss)
    assert any(event.left for event in path.events)
    for ours, true in zip(changes(path)[1:], changes(exact)[1:], strict=True):
        assert [set(names) for names in ours] == [set(names) - {0} for names in true]
    assert path.times == pytest.approx(exact.times, rel=1e-9)
    middles = (path.times[1:] + path.times[:-1]) / 2
    assert path.primal(middles) == pytest.approx(exact.primal(middles), abs=1e-9)


def penalised(A, b, labels, weights, s):
    """Return w for x_g = μ·max(‖w_g‖ − weight, 0)·w_g / ‖w_g‖, which is within O(1 / μ)."""

    def velocity(_, z):
        w = z @ A
        excess = 1 - weights / np.maximum(lengths(w, labels), weights)
        return b - A @ (1e9 * excess[labels] * w)

    def jacobian(_, z):
        w = z @ A
        sizes = np.maximum(lengths(w, labels), weights)[labels]
        shares = weights[labels] / sizes
        radial = (labels == labels[:, None]) * np.outer(w, w) * (shares < 1) * shares / sizes**2
        return -1e9 * A @ (np.diag(1 - shares) + radial) @ A.T

    run = solve_ivp(velocity, (0, s[-1]), 0 * b, "LSODA", s, jac=jacobian, rtol=1e-11, atol=1e-12)
    return run.y.T @ A


@pytest.mark.parametrize(("n", "seed"), [(6, 0), (9, 3), (30, 2)])
def test_tol_and_the_bound_hold_against_a_stiff_penalty(n, seed):
    labels = np.random.default_rng(seed).permutation(np.arange(18) % 6)
    weights, (A, b) = np.array([1, 2, 1, 0.5, 1, 1]), regression(n, 18, seed, correlation=2)
    path = cf.inverse_scale_space(cf.norms.group(labels, weights), cf.LeastSquares(A, b), horizon=2)
    s = np.linspace(0, 2, 101)
    errors = path.dual(s) - penalised(A, b, labels, weights, s)
    assert path.method == "face_ode" and abs(errors).max() < 1e-6 * abs(path.dual(s)).max()
    assert np.linalg.norm(errors, axis=1).max() < path.error_bound < 0.1
    used = set()
    for event, end in zip(path.events, [*path.times[1:], 2], strict=True):
        used = (used | set(event.entered)) - set(event.left)
        assert set(np.flatnonzero(lengths(path.primal((event.time + end) / 2), labels))) == used


def test_a_group_leaves_with_no_jump():
    # The first group turns from (0, 1) towards (1, 0), and takes over what the second explained.
    A, b = np.array([[1, 0, 0.5], [0, 1, 0], [0, 0, 1]]), np.array([3, 1, -0.2])
    labels, norm = np.array([0, 0, 1]), cf.norms.group([0, 0, 1])
    path = cf.inverse_scale_space(norm, cf.LeastSquares(A, b), [0, 1, 1], horizon=3)
    assert changes(path) == [((0, 1), ()), ((), (1,))]
    early, late = path.primal(path.times[1] * np.array([1 - 1e-6, 1 + 1e-6]))
    assert lengths(late, labels)[1] == 0 < lengths(early, labels)[1] < 1e-4
    assert early == pytest.approx(late, abs=1e-4)


@pytest.mark.parametrize("n", [10, 40])
def test_it_rests_at_a_least_squares_fit(n):
    A, b = regression(n, 20, 5)
    path = cf.inverse_scale_space(cf.norms.group(np.arange(20) // 4), cf.LeastSquares(A, b))
    assert path.at_rest and path.method == "face_ode"
    assert A @ path.primal(path.horizon) == pytest.approx(A @ np.linalg.lstsq(A, b)[0], abs=1e-5)


def test_max_events_ends_the_path_just_after_that_event():
    norm, loss = cf.norms.group(np.arange(30) // 3), cf.LeastSquares(*regression(20, 30, 1))
    whole = cf.inverse_scale_space(norm, loss, max_events=5)
    for count in (0, 3):
        part = cf.inverse_scale_space(norm, loss, max_events=count)
        assert part.events == whole.events[: count + 1] and part.horizon == whole.times[count]
        assert part.loss(part.horizon) == pytest.approx(part.events[-1].loss)
    assert pickle.loads(pickle.dumps(part)).primal(0.1) == pytest.approx(whole.primal(0.1))


@pytest.mark.parametrize(
    ("form", "a", "c"),
    [
        (sparse.csr_array, 1, 1),
        (aslinearoperator, 1, 1),
        (np.array, 1e80, 1e-60),
        (np.array, 1e-9, 1),
    ],
)
def test_units_and_storage_change_nothing(form, a, c):
    (A, b), norm = regression(10, 12, 4), cf.norms.group(np.arange(12) % 4)
    plain = cf.inverse_scale_space(norm, cf.LeastSquares(A, b))
    path = cf.inverse_scale_space(3 * norm, cf.LeastSquares(form(a * A), c * b))
    assert changes(path) == changes(plain) and path.method == "face_ode"
    assert path.times * a * c / 3 == pytest.approx(plain.times, rel=1e-6)


def test_repeated_and_empty_groups_add_no_events():
    A, b = regression(10, 12, 6)
    plain = cf.inverse_scale_space(cf.norms.group(np.arange(12) // 3), cf.LeastSquares(A, b))
    loss = cf.LeastSquares(np.hstack([A, A, 0 * A]), b)
    path = cf.inverse_scale_space(cf.norms.group(np.arange(36) // 3), loss)
    assert path.method == "face_ode" and path.times == pytest.approx(plain.times, rel=1e-5)


def test_a_start_outside_is_refused():
    with pytest.raises(cf.AssumptionError, match="w0 is not in K"):
        cf.inverse_scale_space(cf.norms.group([0, 0]), cf.LeastSquares(np.eye(2), [1, 0]), [1, 1])


@pytest.mark.parametrize("limit", ["max_rows", "max_steps"])
def test_what_it_cannot_finish_goes_to_implicit_steps(tune, limit):
    A, b = regression(6, 6, 0)
    norm, loss = cf.norms.group(list("abcabc")), cf.LeastSquares(sparse.csr_array(A), b)
    plain = cf.inverse_scale_space(norm, loss, horizon=1, tol=1e-4)
    tune(GroupSettings(**{limit: 2}))
    path = cf.inverse_scale_space(norm, loss, horizon=1, tol=1e-4)
    assert [attempt.method for attempt in path.attempts] == ["face_ode", "implicit"]
    assert changes(path) == changes(plain) and len(path.times) > 1
    assert path.dual(1) == pytest.approx(plain.dual(1), abs=2e-4)


def test_weak_groups_take_few_steps():
    labels, weights, (A, b) = np.arange(6) // 2, np.array([1, 1e2, 1e4]), regression(8, 6, 1)
    norm, loss, s = cf.norms.group(labels, weights), cf.LeastSquares(A, b), np.geomspace(1, 2e4, 30)
    path = cf.inverse_scale_space(norm, loss, horizon=s[-1])
    plain = cf.inverse_scale_space(norm, loss, horizon=s[-1], method="implicit")
    assert path.method == "face_ode" and changes(path) == changes(plain)
    assert abs((path.dual(s) - plain.dual(s)) / weights[labels]).max() < 1e-5
    steps = [len(solution_of(run).trajectory.nodes()) for run in (path, plain)]
    assert steps[0] < steps[1]
