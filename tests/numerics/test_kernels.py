"""The small kernels that several solvers share, each against an independent answer."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, sparse

import convexflow as cf
from convexflow.losses import as_datafit
from convexflow.losses.datafit import model
from convexflow.numerics.hull.weights import NonNegativeFit, ratio_test
from convexflow.numerics.hull.wolfe import Corral, Objective
from convexflow.numerics.linalg.anderson import Anderson, secant_weights
from convexflow.numerics.linalg.krylov import conjugate_gradients
from convexflow.numerics.linalg.scaling import equilibrate, natural_units, row_weights
from convexflow.numerics.newton.proximal import Trial, next_damping
from convexflow.numerics.newton.search import line_search
from convexflow.operators import LinearMap


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def definite(rng, order):
    root = rng.standard_normal((2 * order, order))
    return root.T @ root


@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_conjugate_gradients_solve_and_report_their_steps(rng, size):
    H, right = definite(rng, 8), size * rng.standard_normal(8)
    directions, lengths = [], []

    def apply(direction):
        directions.append(direction)
        return H @ direction

    x, is_solved = conjugate_gradients(
        apply, right, 1e-12, 30, lambda r: r / H.diagonal(), on_step=lengths.append
    )
    assert is_solved
    np.testing.assert_allclose(x, np.linalg.solve(H, right), rtol=1e-9)
    np.testing.assert_allclose(np.array(lengths) @ directions, x, rtol=1e-9)


def test_conjugate_gradients_say_when_they_fall_short(rng):
    H, right = definite(rng, 8), rng.standard_normal(8)
    assert not conjugate_gradients(H.dot, right, 1e-12, 2)[1]
    assert not conjugate_gradients(np.zeros_like, right, 1e-12, 30)[1]
    x, is_solved = conjugate_gradients(H.dot, 0 * right, 1e-12, 30)
    assert is_solved and not x.any()


def test_conjugate_gradients_on_complex_symmetric_rows(rng):
    H, shifts = definite(rng, 6), np.array([[0.3], [0.2 + 0.4j], [1j]])
    right = (rng.standard_normal((3, 6)) + 1j * rng.standard_normal((3, 6))) * [[1], [1], [0]]
    x, _ = conjugate_gradients(
        lambda rows: rows + shifts * (rows @ H), right, 1e-12, 30, measure=np.linalg.norm
    )
    expected = np.linalg.solve(np.eye(6) + shifts[..., None] * H, right[..., None])[..., 0]
    np.testing.assert_allclose(x, expected, atol=1e-10)


def test_secant_weights_are_ridge_regression(rng):
    secants, residual, ridge = rng.standard_normal((5, 3)), rng.standard_normal(3), rng.random(5)
    expected = np.linalg.solve(secants @ secants.T + np.diag(ridge**2), secants @ residual)
    units = np.logspace(-100, 100, 5)
    found = secant_weights(units[:, None] * secants, residual, units * ridge)
    np.testing.assert_allclose(units * found, expected)


def test_mixing_finds_the_fixed_point_of_a_slow_contraction(rng):
    rates, target = np.array([0.02, 0.1, 0.5, 1.0]), rng.standard_normal(4)
    mixing, p = Anderson(4), np.zeros(4)
    for _ in range(40):
        r = rates * (target - p)
        p = mixing.mixed(p + r, r, np.linalg.norm(r)) if r.any() else p
    np.testing.assert_allclose(p, target, atol=1e-6)


def test_the_ratio_test_drops_the_first_weight_to_run_out():
    weights, change = np.array([1.0, 2.0, 3.0]), np.array([1.0, -1.0, -1.0])
    moved, t, spent = ratio_test(weights, change)
    assert (moved.tolist(), t, spent) == ([2, 1, 2], 1, None)
    moved, t, spent = ratio_test(weights, change, math.inf)
    assert (moved.tolist(), t, spent) == ([3, 1], 2, 1)


@pytest.mark.parametrize("shape", [(12, 8), (8, 30)])
def test_the_non_negative_fit_is_scipys(rng, shape):
    columns, target = rng.standard_normal(shape) + 0.5, rng.standard_normal(shape[0]) + 1
    fit, used = NonNegativeFit(target), []
    while (slopes := fit.residual @ columns).max() > 1e-12:
        used.append(np.flatnonzero(slopes > 1e-12)[0])
        for spent in fit.add(columns[:, used[-1]]):
            del used[spent]
    expected = columns @ optimize.nnls(columns, target)[0]
    assert fit.weights.min() >= 0
    np.testing.assert_allclose(columns[:, used] @ fit.weights, expected, atol=1e-12)
    np.testing.assert_allclose(fit.residual, target - expected, atol=1e-12)


@pytest.mark.parametrize("tilt", [0.0, 1.0])
def test_wolfes_method_follows_one_objective_after_another(rng, tilt):
    points, A = rng.standard_normal((30, 6)), rng.standard_normal((4, 6))
    objectives = [
        Objective(LinearMap(A), 6 * rng.standard_normal(4), tilt * rng.standard_normal(6), 2.0)
        for _ in range(100)
    ]
    corral = Corral(objectives[0], points[0])
    for objective in objectives:
        corral.aim(objective)
        while (gains := (points - corral.x) @ corral.W).max() > 1e-10:
            corral.add(points[gains.argmax()])
    weights = cp.Variable(30, nonneg=True)
    x = weights @ points
    value = cp.sum_squares(A @ x - objective.b) - objective.w @ x
    cp.Problem(cp.Minimize(value), [cp.sum(weights) == 1]).solve("CLARABEL")
    np.testing.assert_allclose(A @ corral.x, A @ x.value, atol=1e-5)
    np.testing.assert_allclose(corral.y, objective.move(corral.x), atol=1e-11)


SLOPES = {
    "line": lambda t: t - 1,
    "exponential": lambda t: math.expm1(t - 1) if t < 700 else math.inf,
    "kink": lambda t: max(-1.0, 1e6 * (t - 1)),
    "plateaus": lambda t: min(max(1e4 * (t - 1), -1.0), 1.0),
    "pole": lambda t: 1 / (1.5 - t) - 2 if t < 1.5 else math.nan,
}


@pytest.mark.parametrize("root", [1e-100, 2e-3, 0.7, 30.0, 1e100])
@pytest.mark.parametrize("name", SLOPES)
def test_the_line_search_finds_a_known_minimiser(name, root):
    def slope(t):
        return SLOPES[name](t / root)

    found = line_search(slope, (slope(0), slope(1)), (-1e-12, 0.0))
    assert found == pytest.approx(root, rel=1e-9, abs=0) and slope(found) <= 0


def test_the_line_search_stays_in_the_domain():
    def slope(t):
        return -1.0 if t < 0.3 else math.inf

    assert 0.3 - 1e-9 < line_search(slope, (-1.0, math.inf), (-0.1, 0.1)) < 0.3
    assert line_search(lambda t: math.nan, (-1.0, math.nan), (-0.1, 0.1)) == 0


def test_proximal_newton_from_a_far_start_meets_the_conditions_of_a_minimum(rng):
    A, y = rng.standard_normal((40, 5)), (rng.random(40) < 0.5).astype(float)
    loss, u, damping = as_datafit(cf.Logistic(A, y)), A @ np.full(5, 20.0), 1e-3
    for _ in range(40):
        v = loss.terms.residual(u)
        metric = loss.terms.metric(u, v, damping)
        quadratic = model(loss, metric, u, v)
        x = optimize.nnls(quadratic.A.dense(), quadratic.b)[0]
        trial = Trial(loss, metric, u, v, x)
        length = trial.length()
        u, damping = u + length * trial.move, next_damping(damping, length)
    gradient = A.T @ (1 / (1 + np.exp(-A @ x)) - y)
    assert x.any() and trial.error <= 1e-14 * trial.size
    np.testing.assert_allclose(np.minimum(x, gradient), 0, atol=1e-12)


@pytest.fixture
def disguised(rng):
    """A sparse matrix of signs, with its rows and columns in wild units."""
    signs = rng.choice([-1.0, 0.0, 1.0], (7, 9))
    rows, columns = 10.0 ** rng.integers(-8, 9, 7), 10.0 ** rng.integers(-8, 9, 9)
    return sparse.csc_array(rows[:, None] * signs * columns), rows, columns


def test_a_fit_of_logarithms_recovers_the_units(disguised):
    matrix, rows, columns = disguised
    assert np.ptp(np.log2(natural_units(matrix, np.arange(9)) * columns)) < 1e-3
    assert np.abs(np.log2(row_weights(matrix, columns) * rows)).max() <= 0.51


def test_one_stray_entry_hardly_moves_the_units(disguised):
    matrix, _, columns = disguised
    matrix.data[0] *= 1e-15
    assert np.ptp(np.log2(natural_units(matrix, np.arange(9)) * columns)) < 0.1


@pytest.mark.parametrize("exponent", [0.5, 1.0])
def test_equilibration_gives_each_row_and_column_a_peak_of_one(disguised, exponent):
    scales, weights = equilibrate(disguised[0], np.ones(9), 40, exponent)
    entries = np.abs(weights[:, None] * disguised[0].toarray() * scales)
    np.testing.assert_allclose([*entries.max(axis=0), *entries.max(axis=1)], 1, rtol=1e-6)
