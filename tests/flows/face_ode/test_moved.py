"""A negated, scaled or shifted spectral set has the flow of the unmoved one."""

import pickle

import numpy as np
import pytest

import convexflow as cf
from convexflow.flows.methods.face_ode.spectral.settings import SpectralSettings

TIMES = np.linspace(0, 2, 15)
MOVES = [(-1, 0), (-0.02, 0), (1, 1), (-3, 1), (40, 1e3)]


def data(shape, size):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((14, *shape))
    b = np.tensordot(A, np.eye(*shape) / 3) + 0.3 * rng.standard_normal(14)
    return A, b, size * rng.standard_normal(shape)


def assert_close(values, expected, tol):
    np.testing.assert_allclose(values, expected, rtol=0, atol=tol * np.abs(expected).max())


def limiting_pair(C, factor, size, **options):
    """Return the flows on C and on factor·C + shift, for losses with the same fit in y."""
    A, b, shift = data(C.shape, size)
    w0 = -np.eye(*C.shape) * np.arange(1, C.shape[1] + 1)
    plain = cf.limiting_flow(C, cf.LeastSquares(A, b), w0, horizon=2)
    loss = cf.LeastSquares(A, factor * b + np.tensordot(A, shift))
    return (
        plain,
        cf.limiting_flow(factor * C + shift, loss, factor * w0, horizon=2, **options),
        shift,
    )


@pytest.mark.parametrize(("factor", "size"), MOVES)
@pytest.mark.parametrize(
    "C", [cf.PSDCone(3), cf.Spectraplex(3), cf.Fantope(3, 1), cf.NuclearBall((2, 3))], ids=repr
)
def test_limiting_flow(C, factor, size):
    plain, path, shift = limiting_pair(C, factor, size)
    path = pickle.loads(pickle.dumps(path))
    assert path.method == "face_ode" and len(plain.times) > 1
    assert [e.rank for e in path.events] == [e.rank for e in plain.events]
    assert_close(path.times, plain.times, 1e-5)
    assert_close(path.dual(TIMES) / factor, plain.dual(TIMES), 1e-5)
    assert_close((path.primal(TIMES) - shift) / factor, plain.primal(TIMES), 1e-3)
    assert_close([e.loss / factor**2 for e in path.events], [e.loss for e in plain.events], 1e-3)


@pytest.mark.parametrize(("factor", "size"), MOVES)
def test_inverse_flow(factor, size):
    K = cf.SpectralBall((2, 3))
    A, b, shift = data(K.shape, size)
    plain = cf.inverse_scale_space(K, cf.LeastSquares(A, b), horizon=2)
    path = cf.inverse_scale_space(
        factor * K + shift, cf.LeastSquares(A, factor * b), shift, horizon=2
    )
    assert path.method == "face_ode"
    assert_close(path.times, plain.times, 1e-5)
    assert_close((path.dual(TIMES) - shift) / factor, plain.dual(TIMES), 1e-5)
    assert_close(path.primal(TIMES) / factor, plain.primal(TIMES), 1e-3)


@pytest.mark.parametrize("horizon", [1e-4, 1])
def test_tol_is_relative_to_the_w_of_the_user_from_a_start_on_the_boundary(horizon):
    A, b, _ = data((2, 3), 0)
    shift = -np.eye(2, 3)
    path = cf.inverse_scale_space(
        cf.SpectralBall((2, 3)) + shift, cf.LeastSquares(A, b), horizon=horizon
    )
    plain = cf.inverse_scale_space(
        cf.SpectralBall((2, 3)), cf.LeastSquares(A, b), -shift, horizon=horizon, tol=1e-11
    )
    assert path.method == "face_ode"
    assert_close(path.dual(horizon), plain.dual(horizon) + shift, 3e-6)


def test_a_handover_keeps_counting_the_unshifted_rank(tune):
    plain, _, _ = limiting_pair(cf.PSDCone(3), 1, 0)
    tune(SpectralSettings(max_trials=10))
    _, path, _ = limiting_pair(cf.PSDCone(3), -3, 1, tol=1e-4)
    assert path.method == "face_ode+implicit"
    assert [e.rank for e in path.events] == [e.rank for e in plain.events]
    assert_close(path.dual(TIMES) / -3, plain.dual(TIMES), 1e-3)


def test_a_start_is_held_against_the_moved_set():
    loss = cf.LeastSquares(np.eye(4), np.ones(4))
    with pytest.raises(cf.AssumptionError, match="exposes no face"):
        cf.limiting_flow(-cf.PSDCone(2), loss, -np.eye(2))
    with pytest.raises(cf.AssumptionError, match="not in K"):
        cf.inverse_scale_space(cf.SpectralBall((2, 2)) + 2 * np.eye(2), loss)
