"""Starts that vary with μ, the distance of x, networks, and part (c) of the main theorem."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.integrate import quad, solve_ivp
from scipy.special import expit

import convexflow as cf
from convexflow.flows.study import distances
from convexflow.networks import diagonal_network, diagonal_network_limit

UNIT = cf.LeastSquares([[1]], [1])


def table(study):
    return np.array([study.dual_error, study.gradient_error, study.loss_error, study.primal_error])


@pytest.mark.parametrize("a", [1, 1e-20, 3e20])
def test_a_start_that_varies_in_closed_form(a):
    # With ℓ = ½(ax − 1)² and ax(0) = 3 exp(−μa), ax is the logistic function.
    mus = np.array([20.0, 1e3]) / a

    def start(mu):
        return [math.log(3 / a) / mu - a]

    study = cf.convergence_study(
        cf.Entropy(1), cf.LeastSquares([[a]], [1]), start, mus, horizon=2, tol=1e-8
    )
    for rate, found in zip(mus * a, study.primal_error, strict=True):
        shift = math.log(3) - rate - math.log1p(-3 * math.exp(-rate))

        def square(s, rate=rate, shift=shift):
            return (expit(rate * s + shift) - (s > 1)) ** 2 * s

        integral = quad(square, 0, 2, points=1 + np.array([-19, -5, 0, 5, 19]) / rate)[0]
        assert found * a == pytest.approx(math.sqrt(integral), rel=1e-5)
    assert_allclose(study.gradient_error, a**2 * study.primal_error, rtol=1e-5)
    assert_allclose(study.limit.times, [0, 1])
    assert repr(study).split()[-1] == f"{study.primal_error[-1]:.3e}"


@pytest.mark.parametrize("layers", [1, 2])
def test_a_network_against_gradient_flow_on_its_weights(layers):
    A, mu = np.array([[1, 0.5], [-0.3, 1.2], [0.4, 0.1]]), 12.0
    loss = cf.LeastSquares(A, A @ [1.5, 0.8 if layers == 1 else -0.8])

    def start(mu):
        rows = np.array([[-0.5, -0.4], [-0.3, -0.6]]) + np.array([[1, -1], [0.5, 2]]) / mu
        return rows[0] if layers == 1 else rows

    def weights(logs):
        if layers == 1:
            return [np.exp(2 * logs)]
        plus, minus = np.exp(logs)
        return [plus + minus, plus - minus]

    def velocity(s, state):
        u, v = state[:2], state[-4:-2]
        gradient = loss.gradient(u * v)
        moves = [2 * u * gradient] if layers == 1 else [v * gradient, u * gradient]
        return -np.concatenate([*(mu * move for move in moves), gradient])

    study = cf.convergence_study(diagonal_network, loss, start, [mu], horizon=2)
    limit = diagonal_network_limit(loss, *weights(start(math.inf)), mu=1)
    assert_allclose(study.limit.times, limit.times[limit.times <= 2])
    assert len(study.limit.times) > 2

    w0 = start(mu) if layers == 1 else (start(mu)[0] - start(mu)[1]) / 2
    first, s = np.concatenate([*weights(mu * start(mu)), w0]), (np.arange(50_000) + 0.5) * 4e-5
    state = solve_ivp(velocity, (0, 2), first, "DOP853", s, rtol=1e-9, atol=1e-16).y.T
    x, y = state[:, :2] * state[:, -4:-2], limit.primal(s)
    values = [((point @ A.T - loss.b) ** 2).sum(axis=1) / 2 for point in (x, y)]
    expected = [
        np.linalg.norm(state[:, -2:] - limit.dual(s), axis=1).max(),
        np.sqrt(2 * np.mean((((x - y) @ A.T @ A) ** 2).sum(axis=1) * s)),
        2 * np.mean(np.abs(values[0] - values[1]) * s),
        np.sqrt(2 * np.mean(((x - y) ** 2).sum(axis=1) * s)),
    ]
    assert_allclose(table(study)[:, 0], expected, rtol=1e-3)


def test_a_network_whose_weights_are_below_the_float_range():
    # But for a term of size exp(−2μ), x is expit(2μ(s − 1)), as for the entropy at 2μ.
    arguments = diagonal_network, UNIT, lambda mu: [[-1], [-1]], [1e3, 1e5]
    study, rates = cf.convergence_study(*arguments, horizon=2), np.array([2e3, 2e5])
    assert_allclose(study.primal_error, np.sqrt((2 * math.log(2) - 1) / rates), rtol=1e-5)
    with ThreadPoolExecutor(2) as pool:
        shared = cf.convergence_study(*arguments, horizon=2, executor=pool)
    assert_array_equal(table(shared), table(study))


@pytest.mark.parametrize("dense_columns", [0, 2000])
@pytest.mark.parametrize(
    ("A", "is_invertible"),
    [
        ([[1, 2]], False),
        ([[1, 2], [2, 4], [0.1, 0.2]], False),
        ([[1, 0], [2, 0]], False),
        ([[1, 1e-12], [2, 3e-12]], True),
        (sparse.csr_array([[1.0, 1], [0, 1]]), True),
    ],
)
def test_x_is_measured_only_if_m_is_invertible(A, is_invertible, dense_columns, monkeypatch):
    monkeypatch.setattr(distances, "_DENSE_COLUMNS", dense_columns)
    loss = cf.LeastSquares(A, np.ones(np.shape(A)[0]))
    study = cf.convergence_study(cf.Entropy(2), loss, [-1, -1], [3], horizon=0.2)
    assert np.isfinite(table(study)[:, 0]).tolist() == [True, True, True, is_invertible]
    assert repr(study).endswith("n/a") != is_invertible


def test_on_the_psd_cone_m_acts_on_symmetric_matrices():
    # These are orthonormal and span the symmetric matrices, so that ‖Δ∇ℓ‖ = ‖Δx‖.
    A = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 0.5**0.5], [0.5**0.5, 0]]])
    full, short = (
        cf.convergence_study(cf.VonNeumann(2), loss, -np.eye(2), [10], horizon=1)
        for loss in (cf.LeastSquares(A, [2, 1, 1]), cf.LeastSquares(A[[0, 1, 1]], [2, 1, 1]))
    )
    assert_allclose(full.primal_error, full.gradient_error, rtol=1e-5)
    assert np.isnan(short.primal_error).all()


def test_part_c_each_limit_of_x_minimises_the_loss_on_the_face():
    # ℓ = ½(x₀ + x₁ − 1)² + ½(x₂ − ½)². The first two enter together at s = 1, and any split of 1
    # between them is a minimiser. Their ratio c never changes, so it chooses the limit.
    loss = cf.LeastSquares([[1, 1, 0], [0, 0, 1]], [1, 0.5])
    limit = cf.limiting_flow(cf.Orthant(3), loss, -np.ones(3))
    for c, mu in [(1 / 3, 1e3), (4, 1e4)]:
        start = np.log([c, 1, 1]) / mu - 1
        path = cf.mirror_flow(cf.Entropy(3) / mu, loss, start, horizon=3, tol=1e-9)
        for s in (0.5, 1.5, 2.5):
            x, face = path.primal(s), limit.face(s)
            expected = [c / (1 + c) * (s > 1), 1 / (1 + c) * (s > 1), 0.5 * (s > 2)]
            assert_allclose(x, expected, atol=1e-7)
            assert_allclose(face.project(x), x, atol=1e-7)
            assert loss(x) == pytest.approx(loss(face.minimize(loss)), abs=1e-7)
        assert np.abs(x - limit.primal(2.5)).max() > 0.1


def test_the_starts_may_not_move_along_a_line_of_the_domain():
    h = cf.Euclidean(cf.Box([0, -np.inf], [np.inf, np.inf]))
    loss = cf.LeastSquares(np.eye(2), [1, 1])
    study = cf.convergence_study(h, loss, lambda mu: [1 / mu - 1, 0], [10], horizon=0.5)
    assert study.dual_error[0] > 0.1
    with pytest.raises(cf.AssumptionError, match="aff dom"):
        cf.convergence_study(h, loss, lambda mu: [1 / mu - 1, mu**-0.5], [10], horizon=0.5)


@pytest.mark.parametrize(
    ("h", "w0", "message"),
    [
        (cf.Entropy(1), lambda mu: [np.log(mu) / mu - 1], r"w0\(inf\) must be the limit"),
        (cf.Entropy(1), lambda mu: [math.log(math.exp(-mu)) / mu], r"w0\(inf\) must be the limit"),
        (cf.Entropy(1), lambda mu: [-1] * (1 + (mu < 20)), r"w0\(10\)"),
        (diagonal_network, [-1, -1], "two layers"),
        (diagonal_network, lambda mu: [[-1], [-1]] if mu < 20 else [-1], "must agree"),
        (diagonal_network, [[-1], [0.5]], "small initialisation"),
        (diagonal_network, [[0], [0]], "Span M"),
        (diagonal_network_limit, [-1], "h must be"),
    ],
)
def test_bad_starts(h, w0, message):
    with pytest.raises(cf.InputError, match=message):
        cf.convergence_study(h, UNIT, w0, [10], horizon=1)
