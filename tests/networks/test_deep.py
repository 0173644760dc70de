"""Deep diagonal networks and two factors, against gradient flow on the weights themselves."""

import io
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import convexflow as cf
from convexflow.networks import deep_diagonal_network, deep_diagonal_network_limit
from convexflow.networks.depth import Poles

rng = np.random.default_rng(0)
LOSS = cf.LeastSquares(rng.standard_normal((4, 6)), rng.standard_normal(4))


def weights(rate, start, s):
    return solve_ivp(
        lambda t, y: rate(y), (0, s[-1]), start, "DOP853", s, rtol=1e-11, atol=1e-18
    ).y.T


@pytest.mark.parametrize("depth", [3, 4, 7])
@pytest.mark.parametrize("loss", [LOSS, cf.Logistic(LOSS.A, [0, 1, 1, 0])])
def test_a_deep_network_is_gradient_flow_on_its_weights(depth, loss):
    u0, v0, s = np.linspace(0.2, 0.4, 6), np.full(6, 0.3), np.linspace(0.2, 4, 12)
    path = deep_diagonal_network(loss, u0, v0, depth=depth, horizon=4)
    assert_allclose(path.mu, 0.4 ** (2 - depth) / (depth * (depth - 2)))

    def rate(y):
        slope = loss.gradient(y[:6] ** depth - y[6:] ** depth)
        return -path.mu * depth * y ** (depth - 1) * np.append(slope, -slope)

    assert_allclose(np.hstack([path.u(s), path.v(s)]), weights(rate, [*u0, *v0], s), rtol=2e-5)


@pytest.mark.parametrize(("depth", "scale"), [(3, 1e-6), (3, 1e-9), (5, 1e-8), (9, 1e-120)])
def test_small_weights_are_within_their_distance_from_the_edge_of_the_limit(depth, scale):
    path = deep_diagonal_network(LOSS, scale, 2 * scale, depth=depth, horizon=50)
    limit = deep_diagonal_network_limit(LOSS, scale, 2 * scale, depth=depth)
    s = (limit.times[:-1] + limit.times[1:]) / 2
    s = s[s < 50]
    assert len(s) > 2 and not path.exact and path.check().ok
    assert_allclose(path.dual(s), limit.dual(s), atol=1e3 * scale ** (depth - 2) + 1e-12)
    assert_allclose(path.u(s) ** depth - path.v(s) ** depth, limit.primal(s), atol=1e-3)
    assert_allclose([path.u(0), path.v(0)], np.outer([1, 2], np.full(6, scale)), rtol=1e-12)


def test_the_prox_holds_where_the_edge_is_below_rounding():
    y = np.array([-3, -0.5, 0.2, 1.5, 40])
    sharp = Poles(np.ones((2, 5)), 4, np.log(1e40))
    assert_allclose(sharp.prox(y, 1.0), np.sign(y) * (abs(y) - 1).clip(0), atol=1e-14)
    mild = Poles(np.outer([1, 2], np.ones(5)), 3, 1.0)
    assert_allclose(mild.mirror_map((y - mild.prox(y, 0.7)) / 0.7), mild.prox(y, 0.7), rtol=1e-9)


def test_a_study_finds_the_rate_one_over_mu():
    network = partial(deep_diagonal_network, depth=3)
    study = cf.convergence_study(network, cf.LeastSquares([[1]], [8]), 1, [1e3, 1e5], horizon=1)
    # At rest δ = 1 / (3μ·x^⅓), and more is lost on the way.
    assert (study.mus * study.dual_error >= 1 / 6).all()
    assert_allclose(*(study.mus * study.dual_error), rtol=0.02)


@pytest.mark.parametrize("outside", [None, np.inf, np.nan])
def test_a_users_mirror_map_is_not_followed_past_its_pole(outside):
    class Cubic(cf.Potential):
        def mirror_map(self, w):
            x = (1e-5 / (1 - w)) ** 3 - (1e-5 / (1 + w)) ** 3
            return x if outside is None else np.where(abs(w) < 1, x, outside)

    path, s = cf.mirror_flow(Cubic(6), LOSS, np.zeros(6), horizon=3), np.linspace(0, 3, 200)
    expected = deep_diagonal_network(LOSS, 1e-5, 1e-5, depth=3, horizon=3)
    assert_allclose(path.dual(s), expected.dual(s), atol=1e-6)
    assert_allclose(path.primal(3), expected.primal(3), atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: deep_diagonal_network(LOSS, 1, 1, depth=2, horizon=1), "depth is 2"),
        (lambda: deep_diagonal_network_limit(LOSS, 1, 0, depth=3), r"v0\[0\] = 0"),
        (lambda: cf.convergence_study(deep_diagonal_network, LOSS, 1, [9], horizon=1), "its depth"),
        (
            lambda: cf.networks.matrix_factorization(LOSS, np.eye(2), np.eye(3), horizon=1),
            "columns",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(cf.ConvexflowError, match=message):
        call()


@pytest.mark.parametrize("rank", [1, 2, 6])
def test_two_factors_are_gradient_flow_on_both_and_are_saved(rank):
    start, s = 1e-3 * np.random.default_rng(rank).standard_normal((5, rank)), np.linspace(1, 6, 8)
    path = cf.networks.matrix_factorization(LOSS, start[:2], start[2:], horizon=6, mu=1)

    def rate(y):
        U, V = np.split(y.reshape(5, rank), [2])
        G = LOSS.gradient(U @ V.T)
        return -np.vstack([G @ V, G.T @ U]).ravel()

    U, V = np.split(weights(rate, start.ravel(), s).reshape(-1, 5, rank), [2], axis=1)
    path.save(file := io.BytesIO())
    assert np.load(io.BytesIO(file.getvalue()))["convexflow_format"] == 2 and path.check().ok
    for each in path, cf.load(io.BytesIO(file.getvalue())):
        for found, true in (each.U(s), U), (each.V(s), V), (each.primal(s), U @ V.mT):
            assert_allclose(found, true, atol=2e-5)


def test_two_tiny_factors_have_the_times_of_the_nuclear_norm():
    loss, Z = cf.SquaredDistance([[4, 0, 0], [0, 1, 0]]), 1e-100 * np.eye(5)
    path, s = cf.networks.matrix_factorization(loss, Z[:2], Z[2:], horizon=1.2), [0.2, 0.5, 1.2]
    limit = cf.inverse_scale_space(cf.norms.nuclear((2, 3)), loss, horizon=1.2)
    assert_allclose(path.primal(s), limit.primal(s), atol=1e-6)
    assert_allclose(path.dual(s), limit.dual(s), atol=1e-2)


@pytest.mark.parametrize("scale", [1e-4, 1e-7])
def test_an_entry_that_is_left_on_the_edge_creeps_away(scale):
    """After the exact fit by the second column, the first has δ′ = c·x with δ = α² / √x."""
    loss = cf.LeastSquares([[3, 1], [1, 0]], [1, 0])
    path = deep_diagonal_network(loss, scale, scale, depth=4, horizon=1e3)
    gap = 1 - path.dual(1e3)[0]
    expected = (3 * 993 * scale**4) ** (1 / 3)
    assert abs(gap - expected) <= max(path.error_estimate, 0.01 * expected) < expected / 2 + 1e-6
