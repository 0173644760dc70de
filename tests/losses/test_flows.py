"""The flows of losses that are no quadratics, against their equations and against SciPy's ODEs."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.special import softmax

import convexflow as cf
from convexflow.flows.methods.pivots.newton import separable
from tests.support.other_losses import FAMILIES, case, l1_error, ode

EVERY = [*FAMILIES, "user", "curved user"]


@pytest.mark.parametrize("family", EVERY)
def test_the_l1_flow_meets_its_equations_and_is_the_limit_of_smooth_flows(family):
    problem = case(family)
    d, mu = problem.size, 1e4
    path = cf.inverse_scale_space(cf.norms.l1(d), problem.loss)
    assert (path.exact, path.at_rest, path.error_bound) == (True, True, np.inf)
    assert l1_error(path, problem.gradient, np.ones(d)) < 1e-11
    np.testing.assert_allclose(problem.gradient(path.primal(1e9)), 0, atol=1e-11)
    losses = [problem.value(x) for x in path.primal(path.times)]
    np.testing.assert_allclose([event.loss for event in path.events], losses)
    assert (np.diff(losses) < 0).all()
    # The potential ‖x‖₁ + ‖x‖² / 2μ is within ‖x‖ / μ of the limit.
    times = np.linspace(0, 1.2 * path.horizon, 30)
    smooth = ode(problem.gradient, lambda w: mu * (w - w.clip(-1, 1)), np.zeros(d), times)
    assert abs(smooth - path.dual(times)).max() < 10 / mu


@pytest.mark.parametrize("kind", ["binary", "repeated", "scaled", "sparse", "operator"])
@pytest.mark.parametrize("family", FAMILIES)
def test_hard_data_with_a_free_intercept_and_weights(family, kind):
    rng = np.random.default_rng(3)
    A = 1.0 * (rng.random((120, 6)) < 0.4) if kind == "binary" else rng.standard_normal((120, 6))
    if kind == "repeated":
        A[:, 2], A[:, 3], A[:, 4] = A[:, 1], -A[:, 1], 0
    A *= np.logspace(-2, 2, 6) if kind == "scaled" else 1
    A[:, 0] = 1
    wrap = {"sparse": sparse.csr_array, "operator": aslinearoperator}.get(kind, np.asarray)
    problem = case(family, A=A, wrap=wrap, weights=1e5 * rng.integers(0, 3, 120))
    radii = np.repeat(np.arange(6) > 0, problem.size // 6) * 1.0
    path = cf.inverse_scale_space(cf.norms.l1(problem.size, radii), problem.loss)
    assert path.at_rest and len(path.attempts) == 1
    assert l1_error(path, problem.gradient, radii) < 1e-9


def test_a_real_size_stops_where_it_is_told():
    problem = case("logistic", n=300, d=1500)
    norm = cf.norms.l1(1500)
    path = cf.inverse_scale_space(norm, problem.loss, max_events=30)
    assert (len(path.times), path.horizon, path.at_rest) == (31, path.times[-1], False)
    assert l1_error(path, problem.gradient, np.ones(1500)) < 1e-11
    early = cf.inverse_scale_space(norm, problem.loss, horizon=(end := path.times[5:7].mean()))
    assert (early.events, early.horizon) == (path.events[:6], end)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_flow_on_a_simplex_is_the_limit_of_entropic_flows(family):
    problem = case(family, seed=2)
    d, mu = problem.size, 1e3
    w0, times = -np.arange(d) / d, np.linspace(0, 0.5, 20)
    limit = cf.limiting_flow(3 * cf.Simplex(d), problem.loss, w0, horizon=0.5)
    assert limit.exact and len(limit.times) > 1
    true = ode(problem.gradient, lambda w: 3 * softmax(mu * w), w0, times)
    assert abs(limit.dual(times) - true).max() < 10 / mu


@pytest.mark.parametrize("family", EVERY[:5])
def test_the_smooth_flow_meets_tol(family):
    problem = case(family)
    w0, times = -np.ones(problem.size), np.linspace(0, 2, 20)
    path = cf.mirror_flow(cf.Entropy(problem.size) / 30, problem.loss, w0, horizon=2)
    true = ode(problem.gradient, lambda w: np.exp(30 * w), w0, times)
    assert (path.method, path.error_bound) == ("smooth", np.inf)
    assert abs(path.dual(times) - true).max() < 1e-6 * abs(true).max()


@pytest.mark.parametrize("family", FAMILIES)
def test_implicit_steps_meet_tol_on_a_ball(family):
    problem = case(family)
    w0, times = np.arange(1.0, problem.size + 1), np.linspace(0, 0.3, 10)
    path = cf.limiting_flow(cf.Ball(problem.size), problem.loss, w0, horizon=0.3, tol=1e-5)
    true = ode(problem.gradient, lambda w: w / np.linalg.norm(w), w0, times)
    assert path.method == "implicit"
    assert abs(path.dual(times) - true).max() < 1e-5 * abs(true).max()


@pytest.mark.parametrize(
    ("method", "tol", "factor"),
    [("implicit", 1e-5, 1e-9), ("implicit", 1e-5, 1e9), ("projected", 0.1, 1)],
)
def test_other_methods_find_the_events_in_any_units(method, tol, factor):
    loss, w0 = factor * case("poisson").loss, -np.ones(4)
    exact = cf.limiting_flow(cf.Orthant(4), loss, w0)
    path = cf.limiting_flow(cf.Orthant(4), loss, w0, method=method, tol=tol)
    assert path.at_rest and len(path.times) > 1
    assert [event.entered for event in path.events] == [event.entered for event in exact.events]
    np.testing.assert_allclose(path.times, exact.times, rtol=tol)
    np.testing.assert_allclose(path.primal(path.horizon), exact.primal(1e99), atol=1e-5)


def test_a_lifting_and_a_group_norm_follow_their_smoothed_flows():
    problem, mu, times = case("logistic"), 1e5, np.linspace(0, 0.5, 10)

    def shrink(w):
        pairs = w.reshape(2, 2)
        return mu * np.ravel(pairs - pairs / np.hypot(*pairs.T).clip(1)[:, None])

    path = cf.inverse_scale_space(cf.norms.group([0, 0, 1, 1]), problem.loss, horizon=0.5, tol=1e-4)
    assert len(path.times) > 1
    assert abs(path.dual(times) - ode(problem.gradient, shrink, np.zeros(4), times)).max() < 1e-4
    L, w0 = np.random.default_rng(0).standard_normal((4, 6)), 5 * np.arange(1.0, 5)
    path = cf.limiting_flow(L @ cf.Ball(6) + cf.Ball(4) * 0.5 + L[:, ::-1] @ cf.Ball(6),
                            problem.loss, w0, horizon=0.5, tol=1e-4)  # fmt: skip
    unit = lambda v: v / np.linalg.norm(v)  # noqa: E731
    true = ode(problem.gradient, lambda w: 2 * L @ unit(w @ L) + unit(w) / 2, w0, times)
    assert abs(path.dual(times) - true).max() < 1e-4 * 20


def test_descent_takes_the_plain_steps_and_notices_a_long_one():
    problem, w = case("huber"), np.zeros(4)
    path = cf.mirror_flow(cf.Entropy(4), problem.loss, w, method="descent", step=0.01, horizon=0.5)
    for _ in range(50):
        w = w - 0.01 * problem.gradient(np.exp(w))
    np.testing.assert_allclose(path.dual(0.5), w)
    with pytest.warns(cf.AccuracyWarning, match="step is too long"):
        cf.mirror_flow(cf.Entropy(4), problem.loss, w, method="descent", step=2, horizon=100)


@pytest.mark.parametrize(
    "K",
    [
        cf.Polyhedron(np.vstack([np.eye(4), -np.eye(4)]), np.ones(8)),
        cf.define_set(4, project=lambda w: w.clip(-1, 1), polyhedral=True),
        cf.define_set(4, support_point=lambda x: np.where(x < 0, -1, 1), polyhedral=True),
    ],
    ids=["rows", "project", "vertices"],
)
def test_any_description_of_a_polytope_gives_the_exact_flow(K):
    problem = case("logistic")
    path = cf.inverse_scale_space(K, problem.loss)
    assert path.exact and path.at_rest and len(path.times) == 5
    box = cf.inverse_scale_space(cf.norms.l1(4), problem.loss)
    np.testing.assert_allclose(path.times, box.times, rtol=1e-9)
    np.testing.assert_allclose(path.primal(path.times), box.primal(box.times), atol=1e-9)


def test_a_wrong_path_fails_its_check_and_the_next_route_takes_over(monkeypatch):
    problem = case("logistic")
    monkeypatch.setattr(separable, "SAME_TIME", 0.5)
    path = cf.inverse_scale_space(cf.norms.l1(4), problem.loss)
    assert "defining equations" in path.attempts[0].outcome
    np.testing.assert_allclose(problem.gradient(path.primal(1e9)), 0, atol=1e-10)


def test_minimize_agrees_with_cvxpy_and_overrides_get_only_quadratics():
    class Own(cf.ClosedConvexSet):
        def project(self, x):
            return cf.Ball(4).project(x)

        def minimize(self, loss, tilt=None):
            assert isinstance(loss, cf.Quadratic)
            return cf.Ball(4).minimize(loss, tilt)

    rng, x = np.random.default_rng(0), cp.Variable(4)
    A, b, tilt = rng.standard_normal((20, 4)), 5 * rng.standard_normal(20), rng.standard_normal(4)
    loss, objective = cf.Huber(A, b, 0.1), cp.sum(cp.huber(A @ x - b, 0.1)) / 2
    least = cp.Problem(cp.Minimize(objective - tilt @ x), [cp.norm(x) <= 1]).solve("CLARABEL")
    found = Own(4).minimize(loss, tilt)
    assert loss(found) - tilt @ found == pytest.approx(least, rel=1e-7)
    least = cp.Problem(cp.Minimize(objective), [x >= 0, cp.sum(x) == 1, x[0] == 0]).solve(
        "CLARABEL"
    )
    found = cf.Simplex(4).argmin_on_face(loss, [0, 1, 1, 1])
    assert (found[0], loss(found)) == (0, pytest.approx(least, rel=1e-7))


def test_networks_and_studies_near_their_limits():
    loss = case("logistic").loss
    limit = cf.networks.diagonal_network_limit(loss, 1e-100, 0)
    path = cf.networks.diagonal_network(loss, 1e-100, 0, horizon=2 * limit.horizon)
    np.testing.assert_allclose(path.dual(limit.times), limit.dual(limit.times), atol=5 / path.mu)
    np.testing.assert_allclose(path.primal(path.horizon), limit.primal(1e9), atol=1e-4)
    study = cf.convergence_study(cf.Entropy(4), loss, -np.ones(4), [30, 300], horizon=1)
    assert study.dual_error[0] / study.dual_error[1] == pytest.approx(10, rel=0.3)
    assert study.loss_error[1] < study.loss_error[0] / 3


def test_what_surrounds_a_path():
    problem = case("multinomial", wrap=lambda A: pd.DataFrame(A, columns=["a", "b"]))
    norm = cf.norms.l1((2, 3))
    path = pickle.loads(pickle.dumps(cf.inverse_scale_space(norm, problem.loss, max_events=2)))
    assert path.events[1].entered[0] in problem.loss.labels
    least = problem.value(cf.inverse_scale_space(norm, problem.loss).primal(1e9))
    assert path.excess_loss(0) == pytest.approx(30 * np.log(3) - least)
    assert path.face(path.horizon).contains(path.primal(path.horizon))
    drawn = path.plot(panels=["loss"])
    assert np.ravel(drawn)[0].lines[0].get_ydata()[0] == pytest.approx(path.excess_loss(0))
    plt.close("all")
    assert "Newton's method on the columns in use" in str(cf.explain(norm, problem.loss))
    assert "face_ode" not in str(cf.explain(cf.NuclearBall((2, 3)), problem.loss))


def test_a_wrong_start_is_refused():
    loss = case("logistic").loss
    for flow, C in (cf.inverse_scale_space, cf.norms.l1(4)), (cf.limiting_flow, cf.Orthant(4)):
        with pytest.raises(cf.AssumptionError, match=r"w0\[2\] = 3"):
            flow(C, loss, [0, 0, 3, 0])
