import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.integrate import solve_ivp

import convexflow as cf
from convexflow.networks import diagonal_network, diagonal_network_limit

RNG = np.random.default_rng(1)
A, B = RNG.standard_normal((4, 6)), RNG.standard_normal(4)
LOSS = cf.LeastSquares(A, B)
U0, V0 = 0.3 * RNG.standard_normal((2, 6))
S = np.linspace(0, 3, 31)


def direct(field, start, mu):
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14, "t_eval": mu * S}
    return solve_ivp(lambda t, y: field(y), (0, mu * S[-1]), start, **options).y.T


@pytest.mark.parametrize("scale", [0.01, 1, 5])
def test_tied_weights_follow_gradient_flow(scale):
    u0 = scale * U0
    path = diagonal_network(LOSS, u0, horizon=3, tol=1e-9)
    assert path.mu == pytest.approx(np.linalg.norm(np.log(abs(u0))) / 2)
    u = direct(lambda u: -2 * u * LOSS.gradient(u * u), u0, path.mu)
    np.testing.assert_allclose(path.u(S), u, atol=1e-7)
    np.testing.assert_allclose(path.primal(S), path.u(S) * path.v(S), rtol=1e-12)


@pytest.mark.parametrize(("scale", "mu"), [(0.01, None), (1, None), (5, 1.0)])
def test_two_layers_follow_gradient_flow(scale, mu):
    u0, v0 = scale * U0, scale * V0
    path = diagonal_network(LOSS, u0, v0, horizon=3, mu=mu, tol=1e-9)
    path = pickle.loads(pickle.dumps(path))
    assert path.mu == pytest.approx(mu or np.linalg.norm(np.log(np.abs([u0 + v0, u0 - v0]) / 2)))

    def field(y):
        return -np.roll(y, 6) * np.tile(LOSS.gradient(y[:6] * y[6:]), 2)

    y = direct(field, np.concatenate([u0, v0]), path.mu)
    np.testing.assert_allclose(np.hstack([path.u(S), path.v(S)]), y, atol=1e-7)
    np.testing.assert_allclose(path.primal(S), y[:, :6] * y[:, 6:], atol=1e-7)


def test_tiny_and_unequal_weights_keep_their_digits():
    u0, v0 = 1e-200 * U0, V0 * np.array([1e-300, 1e-240, 1e-200, 1e-200, 1e-100, 0])
    path = diagonal_network(LOSS, u0, v0, horizon=0)
    np.testing.assert_allclose([path.u(0), path.v(0)], [u0, v0], rtol=1e-11)


def test_a_zero_second_layer_gives_the_l1_flow():
    limit = diagonal_network_limit(cf.LeastSquares(sparse.csr_array(A), B), 2e-100, 0)
    l1 = cf.inverse_scale_space(cf.L1Ball(6).polar(), LOSS)
    assert limit.exact and limit.mu == pytest.approx(np.sqrt(12) * np.log(1e100))
    np.testing.assert_allclose(limit.lambdas, 1 / np.sqrt(12))
    np.testing.assert_allclose(limit.times, l1.times / np.sqrt(12), rtol=1e-10)
    np.testing.assert_allclose(limit.u(1e3) * limit.v(1e3), l1.primal(1e3), atol=1e-12)


@pytest.mark.parametrize("is_tied", [True, False])
def test_a_network_tends_to_its_limit(is_tied):
    errors = []
    for epsilon in (1e-10, 1e-40, 1e-150):
        sizes = epsilon ** np.linspace(1, 2, 6)
        start = [U0 * sizes] if is_tied else [U0 * sizes, V0 * sizes]
        path, limit = (
            diagonal_network(LOSS, *start, horizon=3),
            diagonal_network_limit(LOSS, *start),
        )
        assert path.mu == limit.mu
        errors.append(np.abs(path.dual(S) - limit.dual(S)).max())
    assert errors[0] > 2 * errors[1] > 4 * errors[2] and errors[2] < 0.01
    for weights in ("u", "v"):
        gaps = np.abs(getattr(path, weights)(S) - getattr(limit, weights)(S)).max(axis=1)
        assert np.median(gaps) < 1e-3


def test_the_limit_may_start_on_the_boundary_where_the_theorem_allows():
    loss = cf.LeastSquares([[1, -1, 1]], [1])
    assert diagonal_network_limit(loss, [1, 1e-9, -1]).loss(0) == pytest.approx(0)
    assert diagonal_network_limit(loss, [1.5, 1.5, 1e-9], [0.5, -0.5, 0]).exact
    for start in ([[1, 1, 1e-9]], [[1.5, 1.5, 1e-9], [0.5, 0.5, 0]], [[2, 1e-9, 1e-9], 0]):
        with pytest.raises(cf.AssumptionError, match="Span M"):
            diagonal_network_limit(loss, *start)
    for start in ([[1e-9, 1.1, 1e-9]], [[1e-9, 1.1, 1e-9], [0, -1, 0]]):
        with pytest.raises(cf.AssumptionError, match="at index 1, above 1"):
            diagonal_network_limit(loss, *start)


@pytest.mark.parametrize("function", [diagonal_network, diagonal_network_limit])
@pytest.mark.parametrize(
    ("start", "error", "message"),
    [
        ([[0.1, 0]], cf.AssumptionError, r"u0\[1\] is zero"),
        ([[0.1, 0.2], [0, -0.2]], cf.AssumptionError, r"u0\[1\].*u0 = ±v0"),
        ([[0, 0.2], 0], cf.AssumptionError, "both zero"),
        ([[1, -1]], cf.AssumptionError, "mu is zero"),
        ([[0.1] * 3], cf.InputError, "u0 has shape"),
        ([0.1, [0, np.nan]], cf.InputError, r"v0\[1\] is NaN"),
    ],
)
def test_a_bad_start_is_named(function, start, error, message):
    with pytest.raises(error, match=message):
        function(cf.LeastSquares(np.eye(2), [1, 1]), *start, horizon=1)
