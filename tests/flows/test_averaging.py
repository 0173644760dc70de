"""Averaged support points, against the exact flow and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf

RNG = np.random.default_rng(0)
A, W0, Y = RNG.standard_normal((30, 20)), RNG.standard_normal(20), RNG.random(30) < 0.5
LOSSES = [cf.LeastSquares(A / 3, Y), cf.Logistic(3 * A, Y), cf.Poisson(A, Y), cf.Huber(A / 3, Y, 1)]
BALL = cf.L1Ball(20)


def averaged(C, loss, w0=W0, **options):
    return cf.limiting_flow(C, loss, w0, **{"method": "averaging", "tol": 1e-2, **options})


@pytest.mark.parametrize("loss", LOSSES, ids=lambda loss: type(loss).__name__)
def test_w_and_its_estimate_are_right_for_any_loss(loss):
    """With the gradients at the vertices themselves, the logistic flow would be off by 40%."""
    path, exact = averaged(BALL, loss, horizon=1), cf.limiting_flow(BALL, loss, W0)
    s = np.linspace(0, 1, 200)
    errors = path.dual(s) - exact.dual(s)
    assert np.abs(errors).max() < 1.5e-2 * np.abs(exact.dual(s)).max()
    assert 0.5 < path.error_estimate / np.linalg.norm(errors, axis=1).max() < 10
    assert np.abs(path.primal(s)).sum(axis=1).max() < 1 + 1e-12
    assert np.diff(path.loss(s)).max() <= 1e-12 and path.events[0].loss == pytest.approx(
        path.loss(0)
    )
    assert path.check().ok and path.least_jump == np.inf and "not resolved" in repr(path)


@pytest.mark.parametrize("target", [Y - 2.0, A[:, :3] @ [0.3, -0.2, 0.1]], ids=["far", "perfect"])
def test_with_no_horizon_it_comes_to_rest(target):
    loss = cf.LeastSquares(A / 3, target / 3)
    path, best = averaged(BALL, loss), loss(BALL.minimize(loss))
    assert path.at_rest and path.loss(path.horizon) - best < 1e-2 * (path.loss(0) - best)


def test_a_curved_set_follows_its_closed_form():
    """With a gradient that is nearly constant, w moves on a line and x is its direction."""
    C = cf.define_set(20, support_point=lambda w: w / np.linalg.norm(w))
    path = cf.limiting_flow(C, cf.LeastSquares(np.eye(20), 1e6 * A[0]), W0, horizon=1e-4, tol=1e-3)
    assert path.method == "averaging"
    assert_allclose(path.dual(5e-5), W0 + 50 * A[0], atol=0.05)


def test_units_do_not_matter():
    path = averaged(BALL, LOSSES[0], horizon=1)
    scaled = averaged(2.0**70 * BALL, cf.LeastSquares(A / 3, 2.0**70 * Y), W0, horizon=2.0**-70)
    assert_allclose(scaled.dual(2.0**-70), path.dual(1), atol=1e-9)


@pytest.mark.parametrize("late", [lambda w: w * np.nan, lambda w: w[1:], lambda w: None])
def test_a_late_fault_of_the_oracle_is_named(late):
    def support_point(w):
        return BALL.support_point(w) if abs(w[0] / w[1] - W0[0] / W0[1]) < 0.1 else late(w)

    with pytest.raises(cf.OracleError, match="support_point"):
        averaged(cf.define_set(20, support_point=support_point), LOSSES[0], horizon=9)


def test_a_product_finds_the_vertices_of_its_parts_together():
    parts = [cf.Simplex(3), cf.L1Ball(3, 2), cf.Ball(2), cf.Simplex(3, 5), cf.L1Ball((2, 2))]
    C = cf.Product(*parts)
    each = [part.support_point(w) for part, w in zip(parts, C.split(W0[:15]), strict=True)]
    assert_allclose(C.support_point(W0[:15]), C.join(each))
