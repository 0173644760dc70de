"""Smooth flows against closed forms and an independent solver."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.special import expit

import convexflow as cf
from convexflow.flows.methods.collocation.settings import CollocationSettings
from convexflow.flows.path import solution_of
from tests.support.smooth_problems import (
    MIRROR_MAPS,
    ElasticNet,
    Exponential,
    Lens,
    problem,
    reference,
    shrink,
)
from tests.sweeps import curved

UNIT = cf.LeastSquares([[1]], [1])


def inside_each_step(path):
    nodes = solution_of(path).trajectory.nodes()
    return np.append(nodes[:-1] + 0.37 * np.diff(nodes), nodes[-1])


def assert_matches(path, mirror_map, A, b, w0, tol=1e-6):
    times = inside_each_step(path)
    w, x = reference(mirror_map, A, b, w0, times)
    assert_allclose(path.dual(times), w, rtol=0, atol=tol * np.abs(w).max())
    assert_allclose(path.primal(times), x, rtol=0, atol=3 * tol * np.abs(x).max())
    miss = (path.dual(times) - w).reshape(len(times), -1)
    assert np.linalg.norm(miss, axis=1).max() <= path.error_bound <= 1e3 * tol


@pytest.mark.parametrize("h", [cf.Entropy(1), Exponential(1)], ids=repr)
@pytest.mark.parametrize("w0", [-1, np.log(1e-20), np.log(1e-100), -1e4, -1e6, -1e8])
def test_the_logistic_closed_form(h, w0):
    middle = np.log1p(-np.exp(w0)) - w0
    times = np.append(np.linspace(0, -2 * w0), np.clip(middle + np.arange(-9, 9), 0, -2 * w0))
    for path, mu in [
        (cf.mirror_flow(h, UNIT, [w0], horizon=-2 * w0), 1),
        (cf.rescaled_flow(h, UNIT, [w0], horizon=2), -w0),
    ]:
        assert path.method == "smooth"
        assert_allclose(path.primal(times / mu)[:, 0], expit(times - middle), rtol=0, atol=1e-6)
        expected = -np.logaddexp(0, middle - times) / mu
        assert_allclose(path.dual(times / mu)[:, 0], expected, rtol=0, atol=path.error_bound)


@pytest.mark.parametrize("mu", [1, 130, 650])
@pytest.mark.parametrize("name", MIRROR_MAPS)
def test_the_entropies_against_lsoda(name, mu):
    h, A, b, w0 = problem(name, d=3)
    path = cf.mirror_flow(h / mu, cf.LeastSquares(A, b), w0, horizon=2)
    assert_matches(path, lambda w: MIRROR_MAPS[name](mu * w), A, b, w0)


@pytest.mark.parametrize("C", [cf.L1Ball(4).polar(), Lens(4)], ids=repr)
def test_a_mirror_map_with_kinks(C):
    _, A, b, w0 = problem("Entropy")
    path = cf.mirror_flow(cf.Euclidean(C) / 30, cf.LeastSquares(A, b), w0, horizon=2)
    assert_matches(path, lambda w: C.project(30 * w), A, b, w0)


def test_a_product():
    _, A, b, w0 = problem("Entropy", d=5)
    h = cf.Entropy(2) / 40 * (cf.SimplexEntropy(3) / 9)

    def mirror_map(w):
        return np.append(np.exp(40 * w[:2]), MIRROR_MAPS["SimplexEntropy"](9 * w[2:]))

    assert_matches(cf.mirror_flow(h, cf.LeastSquares(A, b), w0, horizon=2), mirror_map, A, b, w0)


def test_potentials_with_only_a_prox_take_implicit_steps():
    _, A, b, w0 = problem("Entropy")
    times = np.linspace(0, 2, 9)
    path = cf.mirror_flow(ElasticNet(4), cf.LeastSquares(A, b), w0, horizon=2)
    assert path.method == "implicit"
    assert_allclose(path.dual(times), reference(shrink, A, b, w0, times)[0], atol=1e-5)

    mixed = cf.Entropy(1) * cf.Indicator(cf.Orthant(1))
    path = cf.mirror_flow(mixed, cf.LeastSquares(np.eye(2), [1, 2]), [-np.log(2), -1], horizon=2)
    assert_allclose(path.primal([0.4, 2]), [[expit(0.4), 0], [expit(2), 2]], atol=1e-5)


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_other_tolerances(tol):
    h, A, b, w0 = problem("Entropy")
    path = cf.mirror_flow(h / 50, cf.LeastSquares(A, b), w0, horizon=2, tol=tol)
    assert_matches(path, lambda w: np.exp(50 * w), A, b, w0, tol)


def test_a_tolerance_below_rounding_is_reported():
    with pytest.warns(cf.AccuracyWarning, match="Rounding"):
        cf.mirror_flow(cf.Entropy(1), UNIT, [-5], horizon=9, tol=1e-17)


@pytest.mark.parametrize("name", MIRROR_MAPS)
@pytest.mark.parametrize("mu", [1e7, 1e15, 1e100])
def test_sharp_flows_are_their_limit(name, mu):
    h, A, b, w0 = problem(name, d=3)
    loss, times = cf.LeastSquares(A, b), np.linspace(0, 2, 10)
    path = cf.mirror_flow(h / mu, loss, w0, horizon=2)
    limit = cf.limiting_flow(h.domain, loss, w0, horizon=2)
    assert_allclose(path.dual(times), limit.dual(times), atol=1e-5)
    assert_allclose(path.loss(times), limit.loss(times), atol=1e-4 * path.loss(0))


def test_a_sharp_flow_with_no_prox_says_what_it_lost():
    with pytest.warns(cf.AccuracyWarning, match="x is accurate only"):
        cf.mirror_flow(Exponential(1) / 1e11, UNIT, [-1], horizon=2)
    with pytest.raises(cf.ConvergenceError, match="too sharp") as caught:
        cf.mirror_flow(Exponential(1) / 1e15, UNIT, [-1], horizon=2)
    assert caught.value.path.dual(0.5) == pytest.approx(-0.5)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_only_rescale_the_answer(scale):
    h, A, b, w0 = problem("Entropy")
    h, times = h / 100, np.linspace(0, 2, 30)
    x = cf.mirror_flow(h, cf.LeastSquares(A, b), w0, horizon=2).primal(times)
    path = cf.mirror_flow(h, cf.LeastSquares(scale * A, scale * b), w0, horizon=2 / scale**2)
    assert_allclose(path.primal(times / scale**2), x, atol=1e-6)
    path = cf.mirror_flow(scale * h, cf.LeastSquares(A, b), scale * w0, horizon=2 * scale)
    assert_allclose(path.primal(times * scale), x, atol=1e-6)


@pytest.mark.parametrize("form", [sparse.csr_array, aslinearoperator])
def test_other_forms_of_the_matrix(form):
    h, A, b, w0 = problem("Entropy", d=9)
    path = cf.mirror_flow(h / 50, cf.LeastSquares(form(A), b), w0, horizon=2)
    assert_matches(path, lambda w: np.exp(50 * w), A, b, w0)


def test_many_rows_are_solved_without_a_dense_matrix():
    d, times = 1500, np.linspace(0, 3, 40)
    b = np.resize([1.0, 2.0, 3.0], d)
    loss = cf.LeastSquares(sparse.eye_array(d), b)
    path = cf.mirror_flow(cf.Entropy(d) / 1e3, loss, -np.ones(d), horizon=3)
    expected = b * expit(1e3 * (np.outer(times, b) - 1) - np.log(b))
    assert_allclose(path.primal(times), expected, atol=3e-6)
    assert len(solution_of(path).trajectory.nodes()) < 200


@pytest.mark.parametrize(
    "h", [cf.Entropy(2), Exponential(2), cf.Euclidean(cf.Orthant(2))], ids=repr
)
def test_rest_is_not_mistaken_for_a_long_plateau(h):
    path = cf.mirror_flow(h / 100, cf.LeastSquares(np.eye(2), [1, 1e-4]), [-1, -1])
    assert path.at_rest
    assert_allclose(path.primal(path.horizon), [1, 1e-4], atol=2e-6)


@pytest.mark.parametrize("name", MIRROR_MAPS)
def test_rest_is_at_the_minimum_over_the_domain(name):
    h, A, b, w0 = problem(name, d=3, n=12)
    loss = cf.LeastSquares(A, b + 3 * np.random.default_rng(1).standard_normal(12))
    path = cf.mirror_flow(h / 100, loss, w0)
    assert_allclose(path.primal(path.horizon), h.domain.minimize(loss), atol=1e-4)


def test_a_start_far_above_the_data():
    path = cf.mirror_flow(cf.Entropy(1), UNIT, [40])
    assert path.primal(path.horizon) == pytest.approx(1, abs=2e-6)


def test_long_steps_go_on_at_rest_when_b_is_zero():
    _, A, _, w0 = problem("Entropy", d=7, n=8)
    h = cf.Euclidean(cf.L1Ball(7).polar()) / 1e5
    path = cf.mirror_flow(h, cf.LeastSquares(A, np.zeros(8)), w0, horizon=1e3)
    assert path.loss(1e3) < 1e-15
    assert len(solution_of(path).trajectory.nodes()) < 500


@pytest.mark.parametrize("options", [{"horizon": 0}, {"max_events": 0}])
def test_a_path_of_no_length(options):
    path = cf.mirror_flow(cf.Entropy(1), UNIT, [-1], **options)
    assert (path.horizon, path.times.tolist(), path.dual(0).tolist()) == (0, [0], [-1])


def test_the_face_is_the_point_itself():
    path = cf.mirror_flow(cf.Entropy(1), UNIT, [-1], horizon=1)
    assert_allclose(path.face(1).project([9]), path.primal(1))


def test_a_bad_start_names_its_cause():
    with pytest.raises(cf.AssumptionError, match=r"w0.*overflows"):
        cf.mirror_flow(cf.Entropy(1), UNIT, [800], horizon=1)
    with pytest.raises(cf.AssumptionError, match="empty"):
        cf.mirror_flow(cf.Euclidean(cf.Empty(1)), UNIT, [0], horizon=1)


@pytest.mark.parametrize("start", [-2, -2.1, -3, -1.5])
def test_a_mirror_map_that_fails_on_the_way(start):
    class Hollow(cf.Potential):
        def mirror_map(self, w):
            return np.where(w < -1, np.exp(w), np.nan)

    class Raising(cf.Potential):
        def mirror_map(self, w):
            return np.exp(w) if w[0] < -1 else {}["own"]

    with pytest.raises(cf.OracleError, match=r"Hollow\.mirror_map"):
        cf.mirror_flow(Hollow(1), UNIT, [start], horizon=5)
    with pytest.raises(KeyError, match="own"):
        cf.mirror_flow(Raising(1), UNIT, [start], horizon=5)


def test_a_mirror_map_that_jumps():
    class Jump(cf.Potential):
        def mirror_map(self, w):
            return 2.0 * (w > 0)

    with pytest.raises(cf.ConvergenceError) as caught:
        cf.mirror_flow(Jump(1), UNIT, [-1], horizon=5)
    assert caught.value.path.horizon == pytest.approx(1)


def test_the_limit_on_steps_is_not_silent(tune):
    tune(CollocationSettings(max_steps=3))
    with pytest.raises(cf.ConvergenceError, match="3 steps"):
        cf.mirror_flow(Exponential(1), UNIT, [-50], horizon=100)


def test_progress(capsys):
    cf.mirror_flow(cf.Entropy(1), UNIT, [-1], horizon=1, progress=True)
    assert "smooth" in capsys.readouterr().err


def test_no_heavy_import():
    script = (
        "import sys, convexflow as cf;"
        "cf.mirror_flow(cf.VonNeumann(1), cf.LeastSquares([[1]], [1]), [[-9]]);"
        "assert not {'cvxpy', 'sympy', 'matplotlib', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_flow_at_rest_reaches_any_horizon_and_keeps_its_bound():
    A = np.random.default_rng(3).standard_normal((6, 8))
    h, loss = cf.Entropy(8) / 100, cf.LeastSquares(A, A @ np.linspace(0.5, 1, 8))
    path, endless = (cf.mirror_flow(h, loss, -np.ones(8), horizon=end) for end in (1e3, 1e300))
    assert_allclose(endless.dual(1e300), path.dual(1e3), atol=1e-7)
    assert endless.method == "smooth" and endless.error_bound < 1e-3


def test_a_loss_with_no_minimiser_ends_with_a_warning():
    # X₁₁ = −1 and X₁₂ = 1 are approached only as X₁₁ → 0 and X₂₂ → ∞.
    R = np.array([[0.6, 0.8], [-0.8, 0.6]])
    loss = cf.LeastSquares(R @ [[[1, 0], [0, 0]], [[0, 0.5], [0.5, 0]]] @ R.T, [-1, 1])
    with pytest.warns(cf.AccuracyWarning) as caught:
        path = cf.mirror_flow(cf.VonNeumann(2) / 100, loss, -np.eye(2))
    assert "no minimiser" in str(caught[-1].message) and not path.at_rest
    assert path.loss(path.horizon) == pytest.approx(0.5, abs=0.01)


def test_steps_that_stall_on_a_tie_hand_over_to_implicit_steps():
    problem = curved.draw(0, 58)
    assert problem.code == "cf.SpectralBall((5, 4))"
    C, arguments = cf.SpectralBall((5, 4)), (problem.loss, problem.w0)
    path = cf.mirror_flow(cf.Euclidean(C) / 1e7, *arguments, horizon=2.1)
    limit = cf.limiting_flow(C, *arguments, horizon=2.1)
    np.testing.assert_allclose(path.dual([1, 2]), limit.dual([1, 2]), atol=1e-4)
