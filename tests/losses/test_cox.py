"""Cox's loss against its definition as a double sum, and offsets against shifted data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.special import logsumexp, softmax

import convexflow as cf
from convexflow.losses import as_datafit


def survival(seed, n=60, d=4):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, d))
    return A, np.ceil(4 * rng.exponential(np.exp(-A[:, 0]))), rng.random(n) < 0.7


def naive(u, times, observed):
    """Return the value, the gradient and the Hessian in u."""
    at_risk = np.where(times >= times[observed, None], u, -np.inf)
    p = softmax(at_risk, axis=1)
    value = (logsumexp(at_risk, axis=1) - u[observed]).sum()
    return value, p.sum(axis=0) - observed, np.diag(p.sum(axis=0)) - p.T @ p


@pytest.mark.parametrize("spread", [1, 30, 1000])
def test_the_formulas_are_those_of_the_definition(spread):
    A, times, observed = survival(0)
    loss, u = cf.Cox(A, times, observed), 500 + spread * A[:, 1]
    value, slope, hessian = naive(u, times, observed)
    assert_allclose(loss.value(u), value, rtol=1e-12)
    assert_allclose(loss.slope(u), slope, atol=1e-10)
    assert_allclose(loss.curvature(u), hessian.diagonal(), atol=1e-10)
    if spread < 100:
        terms = as_datafit(loss).terms
        W = terms.metric(u, -slope, 0.0)
        assert_allclose(W.adjoint(W.apply(A)), hessian @ A, atol=1e-10)
        W = terms.metric(u, -slope, 1e-3)
        assert_allclose(W.adjoint(W.whiten(slope)), slope, atol=1e-10)


@pytest.mark.parametrize("norm", [cf.norms.l1(4), cf.norms.group([0, 0, 1, 1]), cf.L1Ball(4)])
@pytest.mark.parametrize("ridge", [0, 2])
def test_the_end_point_is_an_independent_fit_with_ties(norm, ridge):
    A, times, observed = survival(1)
    offset = np.linspace(-1, 1, 60)
    assert len(np.unique(times[observed])) < observed.sum() / 2

    def gradient(x):
        return naive(A @ x + offset, times, observed)[1] @ A + ridge * x

    loss = cf.Cox(sparse.csr_array(A) if ridge else A, times, observed, offset=offset)
    loss = loss + ridge * cf.SquaredDistance(np.zeros(4)) if ridge else loss
    path = cf.inverse_scale_space(norm, loss)
    assert path.at_rest and path.check().ok
    expected = optimize.root(gradient, np.zeros(4), tol=1e-13).x
    assert_allclose(path.primal(path.horizon), expected, atol=1e-9 if path.exact else 1e-3)


def test_a_column_that_orders_the_events_ends_the_path():
    A, times, observed = survival(2)
    A[:, 2] = -0.001 * times
    with pytest.warns(cf.AccuracyWarning, match="hazard ratio is infinite"):
        assert cf.inverse_scale_space(cf.norms.l1(4), cf.Cox(A, times, observed)).separated


@pytest.mark.parametrize("family", [cf.Logistic, cf.Poisson, lambda *a, **k: cf.Huber(*a, 1, **k)])
def test_an_offset_is_a_column_with_a_fixed_coefficient(family):
    A, _, y = survival(3)
    held = cf.Box([-np.inf] * 3 + [1], [np.inf] * 3 + [1]).minimize(family(A, y))
    path = cf.inverse_scale_space(cf.norms.l1(3), family(A[:, :3], y, offset=A[:, 3]))
    assert_allclose(path.primal(path.horizon), held[:3], atol=1e-9)


@pytest.mark.parametrize(
    ("times", "observed", "offset", "message"),
    [
        ([1, -2], [1, 1], None, r"times\[1\] is -2"),
        ([1, np.nan], [1, 1], None, r"times\[1\]"),
        ([1, 2, 3], [1, 1], None, "times has 3 entries"),
        (np.array([1, 2], "datetime64[D]"), [1, 1], None, "times holds dates"),
        ([1, 2], [0, 0], None, "no event"),
        ([1, 2], [1, 2], None, r"observed\[1\] is 2"),
        ([1, 2], [1, 1], [1, 2, 3], "offset has 3 entries"),
    ],
)
def test_bad_input_is_named(times, observed, offset, message):
    with pytest.raises(cf.InputError, match=message):
        cf.Cox(np.eye(2), times, observed, offset=offset)
