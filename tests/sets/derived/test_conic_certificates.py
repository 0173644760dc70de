"""A conic oracle says +∞ with a ray, empty with a Farkas vector, and a value with a small gap."""

import contextlib
import math
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import convexflow as cf
from convexflow.numerics.conic import support
from convexflow.numerics.conic.solvers import Program, Solution
from convexflow.sets.plan import derived_route
from tests.support.described import Constrained

or_loud = contextlib.suppress(cf.AccuracyWarning, cf.ConvergenceError)


def turned(rule, w, seed):
    """Return the set and the direction in random orthogonal coordinates, or for seed 0 as given."""
    n = len(w)
    Q = np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0] if seed else np.eye(n)
    return Constrained(n, lambda x: rule(Q @ x)), Q.T @ w


def chain(x):
    """x₀ ≥ 5 + 1/x₁, and each later entry is at least the square of the one before."""
    corners = [(x[0] - 5, 1, x[1]), *((x[i + 1], x[i], 1) for i in range(1, x.size - 1))]
    return [cp.bmat([[a, b], [b, c]]) >> 0 for a, b, c in corners]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("rule", "w", "value"),
    [
        (lambda x: [cp.power(x[1], -1 / 7) <= x[0] - 2], [-1, 0], -2),
        (lambda x: [cp.PowCone3D(x[0] - 1, x[1], 1, 0.9)], [-1, 0], -1),
        (lambda x: [cp.geo_mean(x) >= 1], [-1, -1, 0], 0),
        (lambda x: [cp.norm(cp.hstack([x[0], 1])) <= x[1] - 2], [1, -1], -2),
        (chain, [-1, 0, 0], -5),
        (lambda x: [cp.power(x[0], 4) <= x[1]], [1, 0], math.inf),
        (lambda x: [cp.log(cp.log(x[1])) >= x[0]], [1, 0], math.inf),
        (lambda x: [cp.inv_pos(x[0]) <= x[1]], [1e-7, -1], math.inf),
    ],
)
def test_a_supremum_that_is_not_attained(rule, w, value, seed):
    C, w = turned(rule, w, seed)
    assert C.support(w) == pytest.approx(value, abs=1e-8)
    assert C.subdifferential(w).is_empty
    assert_allclose(C.project_dual(w), w, atol=2e-7 if value == math.inf else 1e-10)


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize(
    ("rule", "w", "value"),
    [
        (chain, [-1, 0, 0, 0], -5),
        (chain, [-1, 0, 0, 0, 0, 0], -5),
        (lambda x: [cp.inv_pos(cp.log(x[1])) <= x[0] - 1], [-1, 0], -1),
        (lambda x: [cp.square(x[0]) <= x[1]], [1, -1e-4], 2500),
        (lambda x: [cp.exp(x[0]) <= x[1], x[1] <= 1e8], [1, 0], math.log(1e8)),
    ],
)
def test_a_value_that_lies_far_out_is_right_or_loud(rule, w, value, seed):
    C, w = turned(rule, w, seed)
    with or_loud:
        assert C.support(w) == pytest.approx(value, rel=1e-6)


def test_a_minimum_that_is_not_attained_is_loud():
    C = Constrained(4, chain)
    with pytest.raises((cf.AccuracyWarning, cf.ConvergenceError)):
        C.minimize(cf.LeastSquares(np.zeros((1, 4)), [0]), [-1, 0, 0, 0])


@pytest.mark.parametrize(
    "rule",
    [
        lambda x: [cp.norm(cp.multiply([1e-12, 1], x)) <= 1],
        lambda x: [x[0] <= 1e12 * x[1], x[1] <= 1],
    ],
)
def test_a_small_coefficient_makes_no_ray(rule):
    with or_loud:
        assert Constrained(2, rule).support([1, 0]) == pytest.approx(1e12)


@pytest.mark.parametrize("spread", [0, 1, 2])
def test_the_gain_of_a_linear_system(spread):
    """By the bounded real lemma. A symmetric system has its largest gain at frequency 0."""
    rng, n = np.random.default_rng(spread), 4
    rates, B = np.logspace(0, spread, n), rng.standard_normal((n, 1))
    gain, T = float(np.sum(B[:, 0] ** 2 / rates)), rng.standard_normal((n, n)) + 2 * np.eye(n)
    A, B, C = -T * rates @ linalg.inv(T), T @ B, B.T @ linalg.inv(T)

    def rule(x):
        P, g, zero = cp.Variable((n, n), PSD=True), x.reshape((1, 1), order="C"), np.zeros((1, 1))
        return [cp.bmat([[A.T @ P + P @ A, P @ B, C.T], [B.T @ P, -g, zero], [C, zero, -g]]) << 0]

    assert Constrained(1, rule).support([-1]) == pytest.approx(-gain, rel=1e-6)


def planted(seed, orders=(5, 4, 1), rows=12, spread=0.0):
    """Return F, F₀ and c, with the maximum of ⟨F₀, X⟩ over FX = c and X ⪰ 0 in each block."""
    rng, blocks = np.random.default_rng(seed), []
    for n in orders:
        Q, is_used = np.linalg.qr(rng.standard_normal((n, n)))[0], np.arange(n) < (n + 1) // 2
        F = rng.standard_normal((rows, n, n)) * 10 ** rng.uniform(0, spread)
        F[0] = np.eye(n)
        X, S = ((Q * rng.uniform(1, 2, n) * part @ Q.T).ravel() for part in (is_used, ~is_used))
        blocks.append(((F + F.transpose(0, 2, 1)).reshape(rows, -1), X, S))
    F, X, S = map(np.hstack, zip(*blocks, strict=True))
    F0 = rng.standard_normal(rows) @ F - S
    return F, F0, F @ X, F0 @ X


@pytest.mark.parametrize(("seed", "spread"), [(0, 0), (1, 2), (2, 4)])
def test_a_semidefinite_programme_and_its_dual(seed, spread):
    F, F0, c, value = planted(seed, spread=spread)
    C = cf.Product(*map(cf.PSDCone, (5, 4, 1))) & cf.Affine(F, c)
    assert C.support(F0) == pytest.approx(value, rel=1e-7)
    spans = [(0, 5), (25, 4), (41, 1)]
    dual = Constrained(
        len(c),
        lambda y: [(F.T @ y - F0)[k : k + n * n].reshape((n, n), order="C") >> 0 for k, n in spans],
    )
    assert dual.support(-c) == pytest.approx(-value, rel=1e-7)


def correlations(n):
    return cf.PSDCone(n) & cf.Affine(np.array([np.diag(row) for row in np.eye(n)]), np.ones(n))


def test_the_structure_of_an_expression_chooses_its_solver():
    by_projection = cf.define_set((3, 3), project=cf.Ball((3, 3)).project)
    for C, name in [
        (correlations(4), "constraints"),
        (correlations(40), "lifting"),
        (correlations(3) & by_projection, "lifting"),
        (cf.Ball(3) & cf.Box(-0.1, np.ones(3)) & cf.SecondOrderCone(3), "lifting"),
    ]:
        assert derived_route(C, "support").name == name


@pytest.mark.parametrize("size", [10, 1e10])
def test_the_correlation_matrix_nearest_to_a_far_point(size):
    v = np.array([1, -2, 3, 1])
    nearest = correlations(4).project(size * np.outer(v, v))
    assert_allclose(nearest, np.sign(np.outer(v, v)), atol=1e-9)


def test_a_set_whose_points_are_all_far_larger_than_its_constants():
    C = Constrained(2, lambda x: [cp.bmat([[x[0] - 1, 0], [0, x[1] - 2e3 * x[0]]]) >> 0])
    assert C.support([0, -1]) == pytest.approx(-2e3)


@pytest.mark.parametrize("rank", [1, 3, 6])
def test_an_empty_spectrahedron_is_proved_so(rank):
    """Y ⪰ 0 is orthogonal to each Fᵢ, and has ⟨Y, F₀⟩ > 0."""
    rng = np.random.default_rng(rank)
    V, F = rng.standard_normal((6, rank)), rng.standard_normal((9, 6, 6))
    y, F = (V @ V.T).ravel(), (F + F.transpose(0, 2, 1)).reshape(9, -1)
    F += np.outer(np.eye(9)[0] * 1e-2 - F @ y, y) / (y @ y)
    C = Constrained(8, lambda x: [(F[1:].T @ x - F[0]).reshape((6, 6), order="C") >> 0])
    assert C.is_empty
    assert C.support(np.ones(8)) == -math.inf


@pytest.mark.parametrize(
    "rule",
    [lambda x: [cp.log(x[0]) >= 60], lambda x: [x[0] >= 10, cp.square(x[:-1]) <= x[1:]]],
)
def test_a_set_beyond_the_solver_is_not_called_empty_in_silence(rule):
    with or_loud:
        assert not Constrained(6, rule).is_empty


def disc():
    C = Constrained(2, lambda x: [cp.norm(x) <= 1])
    assert not C.is_empty
    return C


def test_a_false_ray_is_not_believed(monkeypatch):
    steepest = support._steepest

    def false(recession, w):
        found = steepest(recession, w)
        return replace(found, solution=replace(found.solution, u=np.ones(recession.variables)))

    monkeypatch.setattr(support, "_steepest", false)
    assert disc().support([3, 4]) == pytest.approx(5)
    with pytest.raises(cf.ConvergenceError):
        disc().project_dual([3, 4])


def test_a_false_claim_of_no_bound_is_not_believed(monkeypatch):
    C = disc()
    monkeypatch.setattr(
        Program, "solve", lambda self, d, q, h, *_: Solution("unbounded", -q, 0 * h, 0 * h)
    )
    with pytest.warns(cf.AccuracyWarning, match="may be finite"):
        C.support([3, 4])
    with pytest.raises(cf.ConvergenceError):
        C.minimize(cf.LeastSquares([[1, 0]], [0]), [0, 1])


def test_another_setting_is_tried_after_a_failure(monkeypatch):
    clarabel = Program._clarabel

    def failed(self, P, q, h, *_):
        return Solution("failed", 0 * q, 0 * h, 0 * h)

    def flaky(self, P, q, h, tuning, force):
        return (failed if tuning.chordal else clarabel)(self, P, q, h, tuning, force)

    monkeypatch.setattr(Program, "_scs", failed)
    monkeypatch.setattr(Program, "_clarabel", flaky)
    assert disc().support([3, 4]) == pytest.approx(5, rel=1e-9)
