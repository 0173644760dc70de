"""Raw data, rounding that blurs the slope, and users' losses that are wrong in plausible ways."""

import numpy as np
import pytest
from scipy.special import expit, softmax

import convexflow as cf
from convexflow.losses import as_datafit
from tests.support.other_losses import CurvedSigmoid, Sigmoid

RNG = np.random.default_rng(0)
A = RNG.standard_normal((30, 4))
Y = RNG.random(30) < expit(A @ [2, -1, 0, 0])
B = A @ [2, -1, 0, 0] + RNG.standard_t(2, 30)
L1 = cf.norms.l1(4)


def test_long_phases_on_raw_columns_keep_w_on_its_face():
    X, y = pytest.importorskip("sklearn.datasets").load_breast_cancer(return_X_y=True)
    kept = np.r_[:228, 342:569]
    X, y = X[kept] - X[kept].mean(axis=0), y[kept]
    design, radii = np.column_stack([X, np.ones(len(y))]), np.append(np.ones(30), 0)
    loss = cf.Logistic(design, y) + 2.5e-5 * cf.LeastSquares(design, np.zeros(len(y)))
    path = cf.inverse_scale_space(cf.norms.l1(31, radii), loss)
    assert path.at_rest and len(path.attempts) == 1
    x, w = path.primal(path.horizon), path.dual(path.horizon)
    np.testing.assert_allclose(w, radii * np.sign(x), atol=1e-6)
    gradient = design.T @ (expit(design @ x) - y + 2.5e-5 * design @ x)
    np.testing.assert_allclose(gradient / np.linalg.norm(design, axis=0), 0, atol=1e-11)


def test_a_large_level_in_b_does_not_move_the_path_of_a_narrow_huber_loss():
    design = np.column_stack([np.ones(30), A * np.logspace(-3, 3, 4)])
    norm, b = cf.norms.l1(5, [0, 1, 1, 1, 1]), B + 1e3
    high, low = (cf.inverse_scale_space(norm, cf.Huber(design, t, 1e-5)) for t in (b, b - 1e3))
    np.testing.assert_allclose(high.times, low.times, rtol=1e-10)
    np.testing.assert_allclose(high.dual(low.times), low.dual(low.times), atol=1e-9)


def test_a_slope_that_is_lost_in_the_rounding_of_the_fit_is_reported():
    with pytest.raises(cf.ConvergenceError, match="badly conditioned"):
        cf.inverse_scale_space(L1, cf.Huber(A, B, 1e-12))


def test_a_tiny_multiple_only_changes_the_clock():
    slow, plain = (cf.inverse_scale_space(L1, a * cf.Logistic(A, Y)) for a in (1e-150, 1.0))
    np.testing.assert_allclose(1e-150 * slow.times, plain.times, rtol=1e-10)


@pytest.mark.parametrize("labels", [[*"ab" * 14, "a", np.nan], [*"12" * 14, 1, 2]])
def test_a_number_among_strings_is_no_class(labels):
    with pytest.raises(cf.InputError, match="missing labels"):
        cf.Multinomial(A, labels)


def test_text_labels_are_sent_to_multinomial():
    with pytest.raises(cf.InputError, match=r"y holds text.*Multinomial"):
        cf.Logistic(A, np.where(Y, "yes", "no"))


def test_the_multinomial_metric_is_a_root_of_the_hessian():
    terms = as_datafit(cf.Multinomial(A[:3], [0, 1, 2])).terms
    u, identity = A[3:6, :3].ravel(), np.eye(9)
    metric, p = terms.metric(u, terms.residual(u), 1e-10), softmax(u[:3])
    hessian = metric.adjoint(metric.apply(identity))
    np.testing.assert_allclose(hessian[:3, :3], np.diag(p) - np.outer(p, p), atol=1e-15)
    np.testing.assert_allclose((metric.matrix.T @ metric.matrix).toarray(), hessian, atol=1e-15)


def of_residuals(value, slope, b=B, **methods):
    methods |= {"value": lambda _, u: value(u - b).sum(), "slope": lambda _, u: slope(u - b)}
    return type("Mine", (cf.Loss,), methods)(A)


def sigmoid(labels=Y, **methods):
    return type("Mine", (Sigmoid,), methods)(A, labels * 1.0)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (sigmoid(curvature=lambda s, u: 1e12 * CurvedSigmoid.curvature(s, u)), "curvature is"),
        (sigmoid(curvature=lambda s, u: np.ones(30)), "curvature is 1 in row"),
        (sigmoid(slope=lambda s, u: np.float32(expit(u) - s.y)), "returned float32"),
        (sigmoid(value=lambda s, u: np.nan if u.any() else 1.0), "value is not finite"),
        (of_residuals(np.abs, np.sign), "slope jumps by 2"),
        (of_residuals(lambda r: r * r / 2 + r.clip(0), lambda r: r + (r > 0)), "slope jumps by 1"),
        (of_residuals(lambda r: np.log1p(r * r), lambda r: 2 * r / (1 + r * r)), "not convex"),
    ],
)
def test_a_loss_that_would_mislead_newtons_method_is_refused(loss, message):
    with pytest.raises(cf.OracleError, match=message):
        cf.Ball(4).minimize(loss)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_a_steep_slope_is_no_kink_and_its_curvature_is_believed(scale):
    b = scale * B
    methods = {"curvature": lambda _, u: 1.0 * (abs(u - b) <= 1)}
    value, slope = lambda r: np.where(abs(r) <= 1, r * r / 2, abs(r) - 0.5), lambda r: r.clip(-1, 1)
    mine = cf.inverse_scale_space(L1, of_residuals(value, slope, b, **methods))
    np.testing.assert_allclose(mine.times, cf.inverse_scale_space(L1, cf.Huber(A, b, 1)).times)


def test_a_slope_that_overflows_on_separable_classes_is_named():
    class Naive(Sigmoid):
        def slope(self, u):
            return np.exp(u) / (1 + np.exp(u)) - self.y

    with pytest.warns(cf.AccuracyWarning, match=r"Naive.slope was NaN.*separable"):
        cf.Orthant(1).minimize(Naive([[-1.0], [0.001], [1.0]], np.array([0.0, 1.0, 1.0])))
