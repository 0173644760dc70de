"""Faces that are large enough for a kept inverse Hessian, and what is read off their paths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit, logsumexp, softmax

import convexflow as cf
from convexflow.losses import as_datafit
from convexflow.losses.hessian import hessian
from convexflow.numerics.newton import bounded
from convexflow.numerics.newton.curvature import Curvature


class Choice(cf.Loss):
    """The conditional logit of one choice in each four rows, with no `curvature`."""

    calls = 0

    def value(self, u):
        return (logsumexp(u.reshape(-1, 4), axis=1) - u[::4]).sum()

    def slope(self, u):
        self.calls += 1
        return (softmax(u.reshape(-1, 4), axis=1) - np.eye(4)[0]).ravel()


def problem(kind):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1600, 80)) * 10 ** rng.uniform(-1, 1, 80)
    if kind == "classes":
        return cf.Multinomial(A[:, :25], rng.integers(4, size=1600)) + cf.SquaredDistance(
            np.zeros((25, 4))
        )
    if kind == "choices":
        return Choice(A)
    A = sparse.csr_array(A * (rng.random(A.shape) < 0.2)) if kind == "sparse" else A
    return cf.Logistic(A, rng.random(1600) < expit(A @ rng.standard_normal(80) / 30))


@pytest.mark.parametrize("kind", ["dense", "sparse", "classes", "choices"])
def test_each_stage_is_the_fit_on_its_face(monkeypatch, kind):
    loss, factors = problem(kind), []
    factorise = bounded.BoundedNewton._factorise
    monkeypatch.setattr(
        bounded.BoundedNewton, "_factorise", lambda s: factors.append(0) or factorise(s)
    )
    path = cf.inverse_scale_space(cf.norms.l1(loss.shape), loss, max_events=70)
    assert kind != "choices" or loss.calls < 3 * 1600
    assert kind == "sparse" or len(factors) < 100
    w = 0
    for start, stop in zip(path.times, path.times[1:], strict=False):
        w = w - (stop - start) * loss.gradient(x := path.primal(start))
        assert abs(w).max() < 1 + 1e-9 and abs(w - np.sign(x))[x != 0].max(initial=0) < 1e-9
    assert_allclose(path.dual(path.horizon), w, atol=1e-9)


def test_the_kept_inverse_follows_borders_removals_and_secants():
    rng, kept = np.random.default_rng(0), Curvature()
    H = np.cov(rng.standard_normal((5, 40)))
    kept.renew(np.arange(2), np.linalg.cholesky(H[:2, :2]).T, np.ones(2))
    kept.border(np.arange(2, 5), H[2:])
    kept.keep(np.arange(5) != 1)
    assert_allclose(kept.solve(H[np.ix_(kept.ids, kept.ids)]), np.eye(4), atol=1e-12)
    kept.update(step := rng.standard_normal(4), change := np.arange(1, 5) * step)
    assert_allclose(kept.solve(change), step)


def test_an_inverse_that_cannot_take_new_variables_is_given_up():
    kept = Curvature()
    kept.renew(np.arange(1), np.eye(1), np.ones(1))
    # Each new variable depends on the others, so each pivot is at its floor.
    kept.border(np.arange(1, 40), np.ones((39, 40)))
    assert not kept.is_known


@pytest.mark.parametrize("scale", [1, 100])
def test_the_hessian_of_classes_is_that_of_its_columns(scale):
    fit = as_datafit(problem("classes"))
    u = scale * fit.A.apply(np.random.default_rng(1).standard_normal(100)) / 10
    metric, chosen = fit.terms.metric(u, fit.terms.residual(u), 1e-10), np.arange(0, 100, 3)
    root = metric.apply(fit.A.columns(chosen))
    assert_allclose(hessian(metric, fit.A.part(chosen)), root.T @ root, rtol=1e-8, atol=1e-8)


def test_entry_times_and_means_have_closed_forms_on_orthogonal_columns():
    b, loss = np.array([3.0, 4, 0, -2, 0, 0]), cf.LeastSquares(np.eye(6), [3, 4, 0, -2, 0, 0])
    path = cf.inverse_scale_space(cf.norms.l1(6), loss)
    assert_allclose(path.entry_times(), [1 / 3, 1 / 4, np.inf, 1 / 2, np.inf, np.inf])
    lasso = [0 * b, np.sign(b) * np.maximum(abs(b) - 2.5, 0), b - np.sign(b) / 50]
    assert_allclose(path.average([0, 0.4, 50]), lasso, atol=1e-12)
    path = cf.inverse_scale_space(cf.norms.group(list("bbaacc")), loss, horizon=1)
    assert_allclose(path.entry_times(), [1 / 2, 1 / 5, np.inf])
    assert_allclose(path.average(1), b * [0.8, 0.8, 0, 0.5, 0, 0], atol=1e-6)
