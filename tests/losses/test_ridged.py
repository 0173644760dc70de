"""A ridge on the fitted values, against the sum of two losses that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf
from convexflow.losses import as_datafit
from convexflow.losses.hessian import hessian
from convexflow.losses.ridged import Ridged


def both(kind, rows=30, columns=4):
    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((rows, columns)), np.arange(rows) % 3
    loss = {
        "logistic": cf.Logistic(A, y > 0), "poisson": cf.Poisson(A, y),
        "classes": cf.Multinomial(A, y),
    }[kind]  # fmt: skip
    ridge, centre = rng.random(rows) / 100, rng.standard_normal(3 if kind == "classes" else 1)
    roots = np.sqrt(ridge)[:, None]
    return Ridged(loss, ridge, centre), loss + cf.LeastSquares(
        roots * A, (roots * centre).squeeze()
    )


@pytest.mark.parametrize("kind", ["logistic", "poisson", "classes"])
def test_it_has_the_flow_of_the_sum(kind):
    ridged, summed = both(kind)
    path, true = (cf.inverse_scale_space(cf.norms.l1(summed.shape), f) for f in (ridged, summed))
    assert path.exact and path.check().ok and len(true.times) > 3
    assert_allclose(path.times, true.times, rtol=1e-9)
    assert_allclose([e.loss for e in path.events], [e.loss for e in true.events], rtol=1e-12)


@pytest.mark.parametrize("scale", [1, 300])
def test_the_metric_of_classes_is_a_root_of_the_hessian(scale):
    fit, true = map(as_datafit, both("classes", 400, 25))
    x = scale * np.random.default_rng(1).standard_normal(75) / 5
    metric, other = (f.terms.metric(f.A.apply(x), f.residual(x), 0.0) for f in (fit, true))
    expected, A = hessian(other, true.A), fit.A.dense()
    root = metric.apply(A)
    for found in hessian(metric, fit.A), root.T @ root, A.T @ metric.adjoint(metric.matrix @ A):
        assert_allclose(found, expected, atol=1e-11 * expected.max())
    assert_allclose(metric.adjoint(metric.whiten(A)), A, atol=1e-11)
